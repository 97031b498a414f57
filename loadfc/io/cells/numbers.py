"""Parse numbers in their many notations."""

import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.io.cells.units import unit_named
from loadfc.io.errors import Fix, LineError, Question, quoted
from loadfc.io.grid import mask

_MISSING = re.compile(
    r"[-–—―ー.*/?×x]*|[-+]?(?:nan|inf|infinity|∞)|n[./]?[ade]\.?|<na>|null|none|missing|no data|\\n|欠測|#[\w/]+[!?]?"
    r"|m|mm|nil|nat|void|unavailable|unknown|undefined|invalid|err(?:or)?|offline"
    r"|(?:not|no) (?:available|read\w*|value)"
    r"|n[./]?[bcrv]\.?|k\. ?a\.?|s/d|fehl(?:t|end|wert)|ungültig|manquante?|onbekend|sin datos|mq",
    re.IGNORECASE,
)
_OTHER = {".": ",", ",": "."}
_EITHER = r"^[-+]?(?:[1-9]\d{0,2}[.,]\d{3}|[^.,]*)$"  # Such a number does not reveal the decimal mark.
_BARE = r"^(?:[-+]?\d[\d.,]*)?$"
_DECORATED = re.compile(
    r"(\()?([-+])? ?([.,]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?) ?([^0-9()-][^()-]{0,11})?(?(1)\)|(-)?)"
)
_GROUP_GAP = re.compile(r"(?<=[0-9])[ '’](?=[0-9]{3}(?![0-9]))")


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where missing
    decimal: str
    unit: str | None  # The unit that is written next to the numbers, if any.


def parse_numbers(cells: pa.Array, lines: np.ndarray, label: str, decimal: str | None, usual: str) -> Numbers:
    """Parse a column of numbers. `usual` holds the marks that count as decimal if no cell reveals the mark."""
    if "." in (decimal or usual):
        with suppress(pa.ArrowInvalid):
            return Numbers(_cast(cells), ".", None)
    bare, unit = _bare_numbers(cells, lines, label)
    decimal = decimal or _decimal_mark(bare, lines, label, usual)
    is_valid = mask(pc.match_substring_regex(bare, _valid(decimal)))
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise Question(
            f'{quoted(cells[row].as_py())} in {quoted(label)} is not a number with the decimal mark "{decimal}".',
            [Fix({"decimal": _OTHER[decimal]})],
            "Correct or empty the cell if it is wrong.",
            line=lines[row],
            code="bad_line",
        )
    values = _cast(pc.replace_substring(pc.replace_substring(bare, _OTHER[decimal], ""), decimal, "."))
    return Numbers(values, decimal, unit)


def is_numeric(text: str) -> bool:
    return _bare_number(text) is not None


def blank_non_numbers(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Empty each cell that is no number in any notation. Also return the positions of those cells."""
    with suppress(pa.ArrowInvalid):
        _cast(cells)
        return cells, np.zeros(0, np.int64)
    odd = cells.filter(pc.invert(pc.match_substring_regex(cells, _BARE))).unique().to_pylist()
    is_bad = pc.is_in(cells, pa.array([text for text in odd if not is_numeric(text)], cells.type))
    return pc.if_else(is_bad, "", cells), np.flatnonzero(mask(is_bad))


def _cast(cells: pa.Array) -> np.ndarray:
    """Convert cells to floats. Raises `ArrowInvalid` unless every cell is empty or a plain number."""
    filled = pc.if_else(pc.equal(cells, ""), None, cells)
    filled[:64].cast(pa.float64())  # Fail early: Arrow tries every cell before it raises.
    values = filled.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.abs(values) < 1e100, values, np.nan)


def _valid(decimal: str) -> str:
    group = re.escape(_OTHER[decimal])
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d\d\d?)*{group}\d{{3}}"
    return rf"^(?:[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d{{1,3}})?)?$"


def _bare_numbers(cells: pa.Array, lines: np.ndarray, label: str) -> tuple[pa.Array, str | None]:
    """Reduce the cells to digits, separators and a leading sign. Also return the unit that they contained."""
    is_decorated = pc.invert(pc.match_substring_regex(cells, _BARE))
    rows = np.flatnonzero(mask(is_decorated))
    if not len(rows):
        return cells, None
    texts, column_unit = [], None
    for row, text in zip(rows, cells.take(rows).to_pylist(), strict=True):
        if (parts := _bare_number(text)) is None:
            raise LineError(
                lines[row], f"{quoted(text)} in {quoted(label)} is not a number. Correct or empty the cell."
            )
        number, unit = parts
        column_unit = column_unit or unit
        if unit and unit != column_unit:
            raise LineError(lines[row], f"{quoted(text)} follows values in {column_unit}. Use one unit in a column.")
        texts.append(number)
    return pc.replace_with_mask(cells, is_decorated, pa.array(texts)), column_unit


def _bare_number(text: str) -> tuple[str, str | None] | None:
    if _MISSING.fullmatch(text):
        return "", None
    if text.lower() == "calm":
        return "0", None
    text = _GROUP_GAP.sub("", unicodedata.normalize("NFKC", text.replace("º", "°")).replace("−", "-").replace("–", "-"))
    if not (match := _DECORATED.fullmatch(text)):
        return None
    bracket, sign, digits, suffix, trailing_minus = match.groups()
    unit = suffix and unit_named(suffix)
    if suffix and not unit and suffix != "°":
        return None
    return ("-" if bracket or trailing_minus or sign == "-" else "") + digits, unit


def _decimal_mark(bare: pa.Array, lines: np.ndarray, label: str, usual: str) -> str:
    # The first cells nearly always reveal the mark, and every cell is validated against it afterwards.
    for cells in (bare[:64], bare):
        decisive = cells.filter(pc.invert(pc.match_substring_regex(cells, _EITHER)))
        if len(decisive):
            return "." if re.match(_valid("."), decisive[0].as_py()) else ","
    marked = np.flatnonzero(mask(pc.match_substring_regex(bare, "[.,]")))
    if not len(marked):
        return "."
    text = bare[int(marked[0])].as_py()
    if (mark := text[-4]) in usual:
        return mark
    if usual == ".":
        return "."
    raise Question(
        f"{quoted(text)} in {quoted(label)} can be read in two ways.",
        [Fix({"decimal": mark}, "for a fraction"), Fix({"decimal": _OTHER[mark]}, f"for {text.replace(mark, '')}")],
        line=lines[marked[0]],
    )
