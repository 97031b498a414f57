"""Find where a table begins, and the names of its columns."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from loadfc.io.cells.column_names import KEYWORD, role_of, words
from loadfc.io.cells.date_formats import DESCRIBE_IT
from loadfc.io.cells.dates import looks_like_date
from loadfc.io.cells.energy_flows import Flow, flow_of
from loadfc.io.cells.numbers import is_numeric
from loadfc.io.cells.units import LOAD_UNITS, units_in
from loadfc.io.errors import Fix, NoRowsError, Question, listed, quoted
from loadfc.io.grid import Grid
from loadfc.io.layouts.known import Layout, layout_of
from loadfc.io.limits import HEAD_ROWS

_MAX_HEADER_ROWS = 6
_TIME_ROLES = {"timestamp", "year", "day"}
MIN_SLOTS = 23
_REAL_RUN_ROWS = 5


@dataclass(frozen=True)
class Heading:
    index: int
    name: str
    above: str = ""  # The cell above the name, such as a group or a station.
    below: str = ""  # The cells below the name, such as a unit or "quality flag".
    meaning: str = ""  # The role and unit that a known layout gives the column.
    is_ignored: bool = False  # The known layout lists the relevant columns, and this is not one of them.

    @property
    def text(self) -> str:
        return f"{self.name} {self.below}".strip()

    @property
    def flow(self) -> Flow:
        return flow_of(self.meaning or self.text)

    @property
    def load_units(self) -> list[str]:
        return units_in(self.text, LOAD_UNITS)

    @property
    def label(self) -> str:
        return self.text or f"column {self.index + 1}"

    @property
    def key(self) -> str:
        """The name without its unit, case or punctuation, which identifies the column from one export to the next."""
        return words(self.name) or "value"

    @cached_property
    def role(self) -> tuple[str, int] | None:
        if self.meaning:
            return role_of(self.meaning.split()[0])
        if self.is_ignored:
            return "other", KEYWORD
        by_name, by_text = role_of(self.name), role_of(self.text)
        if by_name and (not by_text or by_text[0] == by_name[0]):
            return by_name
        return by_text or (role_of(self.above) if not self.name else None)

    def is_called(self, name: str) -> bool:
        return folded(name) in (folded(self.name), folded(self.text), folded(f"{self.above} {self.name}"))


@dataclass(frozen=True)
class Header:
    headings: list[Heading]
    preamble: list[list[str]]  # The rows above the column names.
    width: int | None  # The number of cells in the row of names, if there is such a row.
    first_row: int
    recognised: bool  # The header names both a time column and the wanted values.
    layout: Layout | None = None

    @property
    def names(self) -> list[str]:
        return [folded(heading.text) for heading in self.headings]

    @property
    def title(self) -> str:
        return "\n".join(" ".join(row) for row in self.preamble)


def labels_of(headings: Iterable[Heading]) -> str:
    """List the columns for a message."""
    return listed(heading.label for heading in headings)


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def find_header(grid: Grid, wanted_roles: Collection[str], set_names: Collection[str]) -> Header:
    """Return the header of the first long run of data rows. Dates in a preamble make short runs, which are skipped."""
    rows: list[list[str]] = []
    headers: list[Header] = []
    lengths: list[int] = []
    for begins_run in _data_rows(grid, rows):
        if begins_run:
            header = _header_above(rows, len(rows) - 1, wanted_roles, set_names)
            if not (headers and headers[-1].recognised and _continues(headers[-1], header)):
                headers.append(header)
                lengths.append(0)
        lengths[-1] += 1
        if headers[-1].recognised and lengths[-1] >= _REAL_RUN_ROWS:
            break
    if headers:
        runs = zip(headers, lengths, strict=True)
        best = max(runs, key=lambda run: (run[0].recognised, min(run[1], _REAL_RUN_ROWS), run[0].width is not None))[0]
        return _below_header_record(best, rows)
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled or (len(grid) <= HEAD_ROWS and _clues(rows[filled[-1]], wanted_roles, set_names)[0]):
        raise NoRowsError("There are no rows of data. Export the file again.")
    shown = " | ".join(rows[filled[min(1, len(filled) - 1)]])
    raise Question(
        f"No row with a date and a value was found in the first {HEAD_ROWS} lines; one reads {quoted(shown)}.",
        [Fix({"separator": separator}) for separator in ";,\t| " if grid.is_text],
        f"Dates must have their year, as in 2024-01-31 13:00. {DESCRIBE_IT}",
        code="missing_table",
    )


def _below_header_record(header: Header, rows: list[list[str]]) -> Header:
    """Skip a first row such as "HDR,..." above rows of "DET,...". It has the file's dates, but in other columns."""
    first = rows[header.first_row : header.first_row + 3]
    if header.width is not None or len(first) < 3 or not all(first):
        return header
    shapes = [
        (row[0], [index for index, cell in enumerate(row) if looks_like_date(cell) and not is_numeric(cell)])
        for row in first
    ]
    if shapes[1] != shapes[2] or any(one == other for one, other in zip(*shapes[:2], strict=True)):
        return header
    headings = [Heading(index, "") for index in range(len(first[1]))]
    return replace(header, headings=headings, first_row=header.first_row + 1)


def header_at(grid: Grid, row: int, wanted_roles: Collection[str], set_names: Collection[str]) -> Header | None:
    """Return the header of another table, if this row names a time column and data follows it."""
    names = grid.row(row)
    if _is_data(names) or sum(map(bool, names)) < 2 or not _clues(names, wanted_roles, set_names)[0]:
        return None
    rows = [names]
    for index in range(row + 1, min(len(grid), row + _MAX_HEADER_ROWS)):
        rows.append(grid.row(index))
        if _is_data(rows[-1]) and len(rows[-1]) > 1:
            return replace(_header_above(rows, len(rows) - 1, wanted_roles, set_names), first_row=index)
    return None


def _continues(header: Header, later: Header) -> bool:
    """Return True if the rows above a later run of data are only an interruption, or the same header again."""
    names, later_names = ([heading.name for heading in each.headings] for each in (header, later))
    return not later.recognised or names == later_names


def _data_rows(grid: Grid, rows: list[list[str]]) -> Iterator[bool]:
    """Append the grid's first rows to `rows`. For each data row, yield whether it starts a run of data."""
    in_data = False
    for index in range(min(len(grid), HEAD_ROWS)):
        rows.append(row := grid.row(index))
        if any(row):
            was_in_data, in_data = in_data, _is_data(row)
            if in_data:
                yield not was_in_data


def _is_data(row: list[str]) -> bool:
    if re.search(r"(?:^|,)(?:19|20)\d\d,\d\d?,\d\d?,", ",".join(row[:12])):  # year, month and day
        return True
    dates = [cell for cell in row[:40] + row[40:][-4:] if looks_like_date(cell)]
    if dates and all(map(str.isdigit, dates)):  # A header may name a column after a meter's number.
        return (role_of(row[0]) or ("",))[0] != "timestamp"
    return bool(dates)


def _clues(row: list[str], wanted_roles: Collection[str], set_names: Collection[str]) -> tuple[bool, bool]:
    """Return whether a row names a time column, and whether it names a value column."""
    roles = {role[0] for cell in row if (role := role_of(cell))}
    is_set = any(folded(cell) in set_names for cell in row)
    has_slots = sum(any(map(str.isdigit, cell)) for cell in row) >= MIN_SLOTS
    return is_set or bool(roles & _TIME_ROLES), is_set or has_slots or not roles.isdisjoint(wanted_roles)


def _header_above(rows: list[list[str]], first: int, wanted_roles: Collection[str], names: Collection[str]) -> Header:
    block: list[int] = []
    for index in reversed(range(first)):
        if len(block) == _MAX_HEADER_ROWS or _is_data(rows[index]):
            break
        if len(rows[index]) > 1 and any(rows[index]):
            block.append(index)
    if not block:
        return Header([Heading(index, "") for index in range(len(rows[first]))], [], None, first, False)
    clues = {index: _clues(rows[index], wanted_roles, names) for index in block}
    layouts = {index: layout_of(rows[index]) for index in block}
    named = max(block, key=lambda at: (bool(layouts[at]), sum(clues[at]), clues[at][0], sum(map(bool, rows[at]))))
    lower = [index for index in reversed(block) if index > named]

    def cell(row: int, column: int) -> str:
        return rows[row][column] if row >= 0 and column < len(rows[row]) else ""

    headings = [
        Heading(
            column, cell(named, column), cell(named - 1, column), " ".join(cell(row, column) for row in lower).strip()
        )
        for column in range(max(len(rows[row]) for row in (named, *lower, first)))
    ]
    has_values = any(clues[index][1] for index in (named, *lower))
    recognised = (bool(layouts[named]) or (clues[named][0] and has_values)) and len(rows[first]) > 1
    width = max(len(rows[row]) for row in (named, *lower))
    return Header(headings, rows[:named], width, first, recognised, layouts[named])
