"""Find a file's tables: on each sheet, and stacked one below another."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
import pyarrow.compute as pc

from loadfc.errors import InputError
from loadfc.io.cells.dates import LAST_YEAR, looks_like_date
from loadfc.io.cells.zones import zone_named
from loadfc.io.errors import Fix, NoRowsError, Question, ReadError, correct_setting, listed, quoted
from loadfc.io.findings import Findings
from loadfc.io.grid import Grid, distinct, mask
from loadfc.io.layouts.choose_tables import chosen_sheets, chosen_tables
from loadfc.io.layouts.header import Header, Heading, find_header, folded, header_at
from loadfc.io.layouts.known import Layout, bare
from loadfc.io.layouts.table import Table
from loadfc.io.limits import HEAD_ROWS, MAX_FILES
from loadfc.io.options import ReadOptions, as_list

_OPENS_WITH_DATE = r"^(?:[^\s\d:=#]+ ){0,2}\d"  # A weekday and a month may come first.
_COMPARED_ROWS = 200


@dataclass
class Block:
    """A header, and the rows of the grid below it or below its repetitions."""

    header: Header
    spans: list[np.ndarray]

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate(self.spans)

    @property
    def names(self) -> list[str]:
        return self.header.names


def find_tables(
    grids: dict[str, Grid], settings: ReadOptions, wanted_roles: Collection[str], findings: Findings
) -> list[Table]:
    """Return the tables that have the wanted values, reduced to the rows that `where` selects."""
    set_names = {
        folded(name) for names in settings.columns.values() for name in as_list(names) if isinstance(name, str)
    }
    is_load = "load" in wanted_roles

    def tables_on(grid: Grid, header: Header) -> list[Table]:
        may_repeat = bool(settings.duplicates) and not isinstance(settings.table, list)
        blocks = _blocks_from(grid, header, wanted_roles, set_names, may_repeat)
        return [_table(grid, block, settings, findings) for block in blocks]

    sheets = {
        name: tables_on(grids[name], header)
        for name, header in _headers(grids, settings, wanted_roles, set_names).items()
    }
    chosen = []
    for name, sheet_term in chosen_sheets(sheets, settings, is_load).items():
        findings.note(f"Read as {grids[name].form}.")
        for table in chosen_tables(sheets[name], grids[name], is_load):
            label, sign = f"{sheet_term.label} {table.term.label}", sheet_term.sign * table.term.sign
            chosen.append(replace(table, term=sheet_term.within(table.term, label, sign)))
    for table in chosen:
        if table.term.sign < 0 and not is_load:
            raise InputError(f"Only load can be subtracted. Remove the minus from {table.term.label}.")
        if table.header.layout:
            _apply(table, table.header.layout)
        if is_load:
            _narrow_load_columns(table)
        for name in settings.where:
            table.body = table.body.select(where_signs(table, name) != 0)
    return chosen


def _table(grid: Grid, block: Block, settings: ReadOptions, findings: Findings) -> Table:
    body, header = grid.select(block.rows), block.header
    # Rows may be wider than the first. Without a header, or if a setting names them, those cells are columns too.
    given = [name for names in settings.columns.values() for name in as_list(names)]
    numbers = [abs(name) for name in given if isinstance(name, int)] + [
        int(name) for name in settings.where if name.isdecimal()
    ]
    width = min(max(numbers, default=0), body.widths.max())
    if header.width is None:
        width = max(width, int(np.median(body.widths)))
    if settings.uneven_rows or width > (header.width or 0):
        more = [Heading(index, "") for index in range(len(header.headings), width)]
        header = replace(header, headings=header.headings + more, width=None)
    if grid.timezone and not settings.timezone:
        settings = settings.model_copy(update={"timezone": grid.timezone})
    elif grid.timezone and settings.timezone and settings.sense_check and _changes_clocks(settings.timezone):
        problem = f"This format is in {grid.timezone} all year, but `timezone` names a zone with daylight saving time."
        fixes = [Fix({"timezone": grid.timezone}), Fix({"sense_check": False}, "if this file is in local time")]
        findings.warn("timezone_overrides_format", problem, fixes)
    return Table(body, header, settings, findings)


def _narrow_load_columns(table: Table) -> None:
    """If the table has only some of the columns that are to be summed, leave the rest to other files that do."""
    errors: dict[str | int, Question | None] = {}
    for name in as_list(table.settings.columns.get("load", [])):
        try:
            replace(table, settings=table.settings.model_copy(update={"columns": {"load": [name]}})).set_columns("load")
            errors[name] = None
        except Question as error:
            error.file_name, errors[name] = table.findings.file_name, error
    own = [name for name, error in errors.items() if not error]
    if 0 < len(own) < len(errors):
        unmatched = table.findings.unmatched
        for name, missing in errors.items():
            unmatched["", str(name)] = unmatched.get(("", str(name)), missing) if missing else None
        table.settings = table.settings.model_copy(update={"columns": table.settings.columns | {"load": own}})
        table.term = replace(table.term, identity=repr(own))


def _changes_clocks(timezone: str) -> bool:
    zone = zone_named(timezone)
    return len({datetime(LAST_YEAR, month, 1, tzinfo=zone).utcoffset() for month in (1, 7)}) > 1


def where_signs(table: Table, name: str) -> np.ndarray:
    """For each row, return 1 if this key of `where` selects it, -1 if it does so with a minus, and 0 otherwise.

    A file may lack some labels of a list, as other files may have them. `findings.unmatched` keeps track of that.
    """
    heading, wanted = table.named(name, "where"), table.settings.where[name]
    texts, codes = distinct(table.body.column(heading.index))
    labels, signs = np.array([folded(text) for text in texts], object), np.zeros(len(texts), np.int64)
    errors, unmatched = [], table.findings.unmatched
    for label in map(str, as_list(wanted)):
        is_negated = isinstance(wanted, list) and label.startswith("-") and folded(label) not in labels
        matches = labels == folded(label[is_negated:])
        if matches.any():
            unmatched[name, label] = None
        else:
            remedy = correct_setting("where", table.findings.established)
            problem = f"No row has {quoted(label)} in {quoted(heading.label)}, only {listed(texts)}."
            errors.append(NoRowsError(f"{problem} {remedy}."))
            unmatched.setdefault((name, label), errors[-1])
        signs[matches] = -1 if is_negated else 1
    if not signs.any() and errors:
        raise errors[0]
    return signs[codes]


def _headers(
    grids: dict[str, Grid], settings: ReadOptions, wanted_roles: Collection[str], set_names: Collection[str]
) -> dict[str, Header]:
    """Return the first header of each sheet that has one. A sheet that the settings name must have one."""
    headers: dict[str, Header] = {}
    failures: list[InputError] = []
    for sheet, grid in grids.items():
        try:
            headers[sheet] = find_header(grid, wanted_roles, set_names)
        except InputError as error:
            failures.append(error)
    if not headers or (failures and settings.sheet):
        raise failures[0] if failures else ReadError("The workbook has no sheet of cells. Export it again.")
    return headers


def _apply(table: Table, layout: Layout) -> None:
    """Apply a known layout's settings and column meanings, except where the user has set them."""
    added = {key: value for key, value in layout.settings.items() if getattr(table.settings, key) is None}
    table.settings = table.settings.model_copy(update=added)
    table.has_layout_zone = "timezone" in added
    if "stamps" in added:
        fixes = [Fix({"stamps": "end"}, "if that is right"), Fix({"stamps": "start"}, "if not")]
        table.findings.infer(
            "inferred_interval_ends", f"Each timestamp is taken as the end of its interval, as in {layout.name}.", fixes
        )
    meanings = {bare(name): meaning for name, meaning in layout.columns.items()}
    has_time = not {"date", "timestamp"}.isdisjoint(" ".join(meanings.values()).split())

    def is_ignored(heading: Heading) -> bool:
        is_time = bool(heading.role and heading.role[0] == "timestamp")
        return bool(meanings) and bare(heading.name) not in meanings and (has_time or not is_time)

    headings = [
        replace(heading, meaning=meanings.get(bare(heading.name), ""), is_ignored=is_ignored(heading))
        for heading in table.headings
    ]
    table.header = replace(table.header, headings=headings)
    facts = [f"{heading.name} is {heading.meaning}" for heading in headings if heading.meaning]
    facts += [f"{key} is {value}" for key, value in added.items()]
    table.assume(f"The header is that of {layout.name}{', where ' if facts else ''}{'; '.join(facts)}.")


def _blocks_from(
    grid: Grid, first: Header, wanted_roles: Collection[str], set_names: Collection[str], may_repeat: bool
) -> list[Block]:
    """Return the tables from this header on. A repeated header continues its table, unless the times start again."""
    column = next((index for index, cell in enumerate(grid.row(first.first_row)) if looks_like_date(cell)), 0)
    dates = grid.column(column)
    is_dated = mask(pc.match_substring_regex(dates, _OPENS_WITH_DATE))
    candidates = np.flatnonzero(~is_dated & mask(pc.not_equal(dates, "")) & (grid.widths > 1))
    headers, ends = [first], []
    for row in candidates[candidates > first.first_row][:MAX_FILES]:
        if row > headers[-1].first_row and (found := header_at(grid, int(row), wanted_roles, set_names)):
            ends.append(_end_above(grid, is_dated, headers[-1].first_row, int(row)))
            headers.append(replace(found, preamble=[grid.row(at) for at in range(ends[-1], row)[-HEAD_ROWS:]]))
    blocks: list[Block] = []
    for header, end in zip(headers, [*ends, len(grid)], strict=True):
        block = Block(header, [np.arange(header.first_row, end)])
        for other in blocks:
            edges = other.spans[0], other.spans[-1]
            if other.names == block.names and (
                may_repeat or not any(_starts_again(grid, span, block.spans[0], column) for span in edges)
            ):
                other.spans += block.spans
                break
        else:
            blocks.append(block)
    return blocks


def _end_above(grid: Grid, is_dated: np.ndarray, first_row: int, header_row: int) -> int:
    """Return the row at which a table ends, excluding the titles of the next table."""
    last = first_row + int(np.flatnonzero(is_dated[first_row:header_row]).max(initial=0))
    # A date is often written only on the first row of its day.
    while last + 1 < header_row and len(row := grid.row(last + 1)) > 1 and not row[0] and row[1][:1].isdigit():
        last += 1
    return last + 1


def _starts_again(grid: Grid, earlier: np.ndarray, later: np.ndarray, column: int) -> bool:
    """Return True if the later table has different values for the same times."""
    count = min(len(earlier), len(later), _COMPARED_ROWS)
    firsts = [
        [cell for cell in grid.row(span[0])[column:] if ":" in cell or looks_like_date(cell)]
        for span in (earlier, later)
    ]
    if firsts[0] != firsts[1]:
        return False
    return any(grid.row(one) != grid.row(other) for one, other in zip(earlier[:count], later[:count], strict=True))
