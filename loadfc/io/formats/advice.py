"""Suggest other ways to read a file's cells, when its table, a column or a date cannot be found."""

from collections.abc import Iterable

from loadfc.errors import InputError
from loadfc.io.cells.date_formats import format_fixes
from loadfc.io.cells.dates import looks_like_date
from loadfc.io.errors import Fix, Question
from loadfc.io.formats.decoding import decode, encoding_fixes, is_garbled
from loadfc.io.formats.delimited import other_separators
from loadfc.io.grid import Grid
from loadfc.io.limits import HEAD_ROWS
from loadfc.io.options import ReadOptions, as_list

_DATE_COLUMNS = 20  # A timestamp is looked for in this many columns.


def text_fixes(data: bytes, settings: ReadOptions) -> list[Fix]:
    """Return the encodings and separators that the text points to. Other formats get none."""
    try:
        text, encoding = decode(data, settings.encoding)
    except InputError:
        return []
    given = [*settings.where, *(name for names in settings.columns.values() for name in as_list(names))]
    names = [name.removeprefix("-") for name in map(str, given)]
    lacking = [name for name in names if not name.isascii() and name not in text]
    fixes = encoding_fixes(data, lacking) if lacking or is_garbled(text) or settings.encoding else []
    fixes = [fix for fix in fixes if fix.settings["encoding"] != encoding]
    return [*fixes, *(Fix({"separator": mark}) for mark in other_separators(text, settings))]


def date_fixes(grids: Iterable[Grid], question: Question) -> list[Fix]:
    """Return the values of `date_format` that fit the refused line, or else the cells that are not yet dates."""
    cells = []
    for grid in grids:
        rows = (grid.lines == question.line).nonzero()[0] if question.line else range(min(len(grid), HEAD_ROWS))
        cells += [cell for row in rows for cell in grid.row(row)[:_DATE_COLUMNS]]
    is_refused = question.code == "bad_date"
    return format_fixes(cell for cell in cells if is_refused or not looks_like_date(cell))
