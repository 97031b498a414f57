"""Read CSV, TSV and other delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.io.errors import LineError, ReadError, quoted
from loadfc.io.formats.decoding import decode
from loadfc.io.grid import Grid
from loadfc.io.limits import HEAD_ROWS, MAX_CELLS, MAX_ROWS, check_limit, check_shape
from loadfc.io.options import ReadOptions

_SEPARATORS = ("\t", ";", "|", ",")  # Commas come last because they also occur in numbers.
_USUAL_DECIMAL = {",": ".", ";": ","}
_SAMPLE_CHARS = 200_000
_NOT_TABLES = {
    r"\s*<(?:[!?]|[a-zA-Z][\w:]*[\s>])": "a web page or XML, such as a log-in or error page",
    r'\s*(?:\{\s*"|\[\s*[\[{])': "JSON",
}


def read_text(data: bytes, settings: ReadOptions) -> Grid:
    text, encoding = decode(data, settings.encoding)
    for opening, kind in _NOT_TABLES.items():
        if re.match(opening, text):
            raise ReadError(f"This is {kind}, not a table. Set `path` to a CSV, Excel or Parquet export.")
    check_limit(text.count("\n"), MAX_ROWS, "rows")
    separator = settings.separator or _separator(text[:_SAMPLE_CHARS])
    check_limit(text.count(separator), MAX_CELLS, "cells")
    form = f"{encoding} text separated by {'tabs' if separator == chr(9) else quoted(separator)}"
    last_line = text[text.rfind("\n") + 1 :]
    if last_line.count('"') % 2:
        text, last_line = text.removesuffix(last_line), ""
        form += ", without a last line that ends inside quotes"
    plain = _unquoted(text.encode(errors="replace"), separator)
    grid = Grid.from_records(_records(text, separator), form) if plain is None else _split(plain, form)
    if '="' in text:  # Portals write ="text" to keep spreadsheets from converting it.
        grid = replace(grid, cells=pc.replace_substring_regex(grid.cells, r'^="([^"]*)"$', r"\1"))
    return replace(grid, usual_decimal=_USUAL_DECIMAL.get(separator, ""), is_text=True, open_ended=bool(last_line))


def other_separators(text: str, settings: ReadOptions) -> list[str]:
    """Return the unused marks that nearly every line has equally often, and that may therefore separate its cells."""
    used = settings.separator or _separator(text[:_SAMPLE_CHARS])
    lines = [line for line in text[:_SAMPLE_CHARS].split("\n")[:HEAD_ROWS] if line]
    counts = Counter(item for line in lines for item in Counter(re.findall(r'[^\w"]', re.sub(" +", " ", line))).items())
    steady = [mark for (mark, _), count in counts.most_common() if count > 0.8 * len(lines)]
    # If the present separator splits the lines evenly, only the usual ones are likelier.
    return [mark for mark in steady if mark not in f"-+./{used}" and (used not in steady or mark in _SEPARATORS[:-1])]


def _separator(sample: str) -> str:
    if declared := re.match(r'"?sep=([^\w\n"])', sample, re.IGNORECASE):
        return declared[1]
    lines = re.sub(r'"[^"\n]*"', "", "\n".join(sample.split("\n", HEAD_ROWS)[:HEAD_ROWS])).split("\n")
    lines = [line for line in lines if not line.startswith("#")] or lines

    def agreeing_lines(separator: str) -> int:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        return max(counts.values(), default=0)

    agreement = {separator: agreeing_lines(separator) for separator in _SEPARATORS}
    most = max(agreement.values())
    return next((separator for separator, count in agreement.items() if count > most * 0.6), ",")


def _unquoted(data: bytes, separator: str) -> bytes | None:
    """Replace separators by NUL and remove quotes, so that the text can be split several times faster than parsed.

    Returns None unless every pair of quotes simply encloses a cell on one line.
    """
    if separator == " " or not separator.isascii():
        return None
    if b'"' not in data:
        return data.replace(separator.encode(), b"\0")
    chars = np.frombuffer(b"\n" + data + b"\n", np.uint8).copy()
    is_quote, is_separator, is_line_end = (chars == ord(char) for char in ('"', separator, "\n"))
    is_inside, quotes = np.logical_xor.accumulate(is_quote), np.flatnonzero(is_quote)
    neighbours = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])
    if (is_inside & is_line_end).any() or not (is_separator | is_line_end)[neighbours].all():
        return None
    chars[is_separator & ~is_inside] = 0
    return chars[1:-1].tobytes().translate(None, b'"')


def _split(plain: bytes, form: str) -> Grid:
    lines = pc.split_pattern(pa.array([plain.removesuffix(b"\n")]).view(pa.string()), "\n").values
    grid = Grid.from_lists(pc.split_pattern(lines, "\0"), np.arange(1, len(lines) + 1), form)
    check_shape(len(grid), grid.widths.max(), len(grid.cells))
    return grid


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    unclosed = "A quotation mark opens here and is not closed. Close or remove it."
    line = 1
    try:
        for cells in reader:
            # A quoted cell may contain line breaks, but if it contains data rows, its closing quote is missing.
            if reader.line_num > line and any(_holds_rows(cell, separator) for cell in cells):
                raise LineError(line, unclosed)
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise LineError(line, unclosed) from None


def _holds_rows(cell: str, separator: str) -> bool:
    return any(separator in line and re.search(r"\d[-/.:]\d", line) for line in cell.split("\n")[1:])
