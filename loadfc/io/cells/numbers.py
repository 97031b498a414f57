"""Numbers, however they are spelt."""

import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.io.cells.units import unit_named
from loadfc.io.faults import LineError, Offer, Question, quoted
from loadfc.io.grid import mask

_MISSING = re.compile(
    r"[-–—―ー.*/?×x]*|[-+]?(?:nan|inf|infinity|∞)|n[./]?[ade]\.?|<na>|null|none|missing|no data|\\n|欠測|#[\w/]+[!?]?"
    r"|m|mm|nil|nat|void|unavailable|unknown|undefined|invalid|err(?:or)?|offline"
    r"|(?:not|no) (?:available|read\w*|value)"
    r"|n[./]?[bcrv]\.?|k\. ?a\.?|s/d|fehl(?:t|end|wert)|ungültig|manquante?|onbekend|sin datos|mq",
    re.IGNORECASE,
)
_OTHER = {".": ",", ",": "."}
_EITHER = r"^[-+]?(?:[1-9]\d{0,2}[.,]\d{3}|[^.,]*)$"  # gives no clue to the decimal mark
_BARE = r"^(?:[-+]?\d[\d.,]*)?$"
_DRESSED = re.compile(r"(\()?([-+])? ?([.,]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?) ?([^0-9()-][^()-]{0,11})?(?(1)\)|(-)?)")
_GROUP_GAP = re.compile(r"(?<=[0-9])[ '’](?=[0-9]{3}(?![0-9]))")


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where missing
    decimal: str
    unit: str | None  # written beside the numbers


def parse_numbers(cells: pa.Array, lines: np.ndarray, label: str, decimal: str | None, usual: str) -> Numbers:
    """Read a column. `usual` has the marks that count as decimal if no cell shows which is."""
    if "." in (decimal or usual):
        with suppress(pa.ArrowInvalid):
            return Numbers(_cast(cells), ".", None)
    bare, unit = _undressed(cells, lines, label)
    decimal = decimal or _decimal_mark(bare, lines, label, usual)
    is_valid = mask(pc.match_substring_regex(bare, _valid(decimal)))
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise Question(
            f'{quoted(cells[row].as_py())} in {quoted(label)} is not a number with the decimal mark "{decimal}".',
            [Offer({"decimal": _OTHER[decimal]})],
            "Correct or empty the cell if it is wrong.",
            line=lines[row],
            code="bad_line",
        )
    values = _cast(pc.replace_substring(pc.replace_substring(bare, _OTHER[decimal], ""), decimal, "."))
    return Numbers(values, decimal, unit)


def is_numeric(text: str) -> bool:
    return _undress(text) is not None


def _cast(cells: pa.Array) -> np.ndarray:
    """Raises `ArrowInvalid` unless every cell is empty or a number as programs write them."""
    filled = pc.if_else(pc.equal(cells, ""), None, cells)
    filled[:64].cast(pa.float64())  # a cast fails only after it has tried every cell
    values = filled.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.abs(values) < 1e100, values, np.nan)


def _valid(decimal: str) -> str:
    group = re.escape(_OTHER[decimal])
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d\d\d?)*{group}\d{{3}}"
    return rf"^(?:[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d{{1,3}})?)?$"


def _undressed(cells: pa.Array, lines: np.ndarray, label: str) -> tuple[pa.Array, str | None]:
    """The cells as digits, marks and a leading sign, and the unit that was beside them."""
    is_dressed = pc.invert(pc.match_substring_regex(cells, _BARE))
    rows = np.flatnonzero(mask(is_dressed))
    if not len(rows):
        return cells, None
    texts, column_unit = [], None
    for row, text in zip(rows, cells.take(rows).to_pylist(), strict=True):
        if (parts := _undress(text)) is None:
            raise LineError(
                lines[row], f"{quoted(text)} in {quoted(label)} is not a number. Correct or empty the cell."
            )
        number, unit = parts
        column_unit = column_unit or unit
        if unit and unit != column_unit:
            raise LineError(lines[row], f"{quoted(text)} follows values in {column_unit}. Use one unit in a column.")
        texts.append(number)
    return pc.replace_with_mask(cells, is_dressed, pa.array(texts)), column_unit


def _undress(text: str) -> tuple[str, str | None] | None:
    if _MISSING.fullmatch(text):
        return "", None
    if text.lower() == "calm":
        return "0", None
    text = _GROUP_GAP.sub("", unicodedata.normalize("NFKC", text.replace("º", "°")).replace("−", "-").replace("–", "-"))
    if not (match := _DRESSED.fullmatch(text)):
        return None
    bracket, sign, digits, suffix, trailing_minus = match.groups()
    unit = suffix and unit_named(suffix)
    if suffix and not unit and suffix != "°":
        return None
    return ("-" if bracket or trailing_minus or sign == "-" else "") + digits, unit


def _decimal_mark(bare: pa.Array, lines: np.ndarray, label: str, usual: str) -> str:
    # The opening nearly always tells, and every cell is checked against the answer afterwards.
    for cells in (bare[:64], bare):
        telling = cells.filter(pc.invert(pc.match_substring_regex(cells, _EITHER)))
        if len(telling):
            return "." if re.match(_valid("."), telling[0].as_py()) else ","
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
        [Offer({"decimal": mark}, "for a fraction"), Offer({"decimal": _OTHER[mark]}, f"for {text.replace(mark, '')}")],
        line=lines[marked[0]],
    )
