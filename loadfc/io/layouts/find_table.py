"""Select the wanted table among a file's sheets, and among tables that are stacked one below another."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from loadfc.errors import InputError
from loadfc.io.cells.dates import looks_like_date
from loadfc.io.errors import Fix, NoRowsError, Question, ReadError, correct_setting, listed, quoted
from loadfc.io.findings import Findings
from loadfc.io.grid import Grid, distinct, mask
from loadfc.io.layouts.header import Header, Heading, find_header, folded, header_at
from loadfc.io.layouts.known import Layout, bare
from loadfc.io.layouts.table import Table
from loadfc.io.limits import MAX_FILES
from loadfc.io.options import ReadOptions, as_list

_MIN_ROWS = 5  # A shorter table next to a longer one is taken to be a summary.
_MAX_FIXES = 6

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
        return [folded(heading.text) for heading in self.header.headings]


def find_table(
    grids: dict[str, Grid], settings: ReadOptions, wanted_roles: Collection[str], findings: Findings
) -> Table:
    """Return the table that has the wanted values, reduced to the rows that `where` selects."""
    set_names = {
        folded(name) for names in settings.columns.values() for name in as_list(names) if isinstance(name, str)
    }
    grid, header = _sheet(grids, wanted_roles, set_names)
    findings.note(f"Read as {grid.form}.")
    blocks = _blocks_from(grid, header, wanted_roles, set_names, may_repeat=bool(settings.duplicates))
    block = _chosen(blocks, grid, settings, findings)
    table = Table(grid.select(block.rows), block.header, settings, findings)
    if block.header.layout:
        _apply(table, block.header.layout)
    for name in settings.where:
        table.body = table.body.select(where_signs(table, name) != 0)
    return table


def where_signs(table: Table, name: str) -> np.ndarray:
    """For each row, return 1 if this key of `where` selects it, -1 if it does so with a minus, and 0 otherwise."""
    heading, wanted = table.named(name, "where"), table.settings.where[name]
    texts, codes = distinct(table.body.column(heading.index))
    labels, signs = np.array([folded(text) for text in texts], object), np.zeros(len(texts), np.int64)
    for label in map(str, as_list(wanted)):
        is_negated = isinstance(wanted, list) and label.startswith("-") and folded(label) not in labels
        matches = labels == folded(label[is_negated:])
        if not matches.any():
            remedy = correct_setting("where", table.findings.established)
            raise NoRowsError(f"No row has {quoted(label)} in {quoted(heading.label)}, only {listed(texts)}. {remedy}.")
        signs[matches] = -1 if is_negated else 1
    return signs[codes]


def _sheet(grids: dict[str, Grid], wanted_roles: Collection[str], set_names: Collection[str]) -> tuple[Grid, Header]:
    headers: dict[str, Header] = {}
    failure: InputError = ReadError("The workbook has no sheet of cells. Export it again.")
    for sheet, grid in reversed(grids.items()):
        try:
            headers = {sheet: find_header(grid, wanted_roles, set_names)} | headers
        except InputError as error:
            failure = error
    sheets = [sheet for sheet, header in headers.items() if header.recognised] or list(headers)
    if not sheets:
        raise failure
    if len(sheets) > 1:
        fixes = [Fix({"sheet": sheet}) for sheet in sheets[:_MAX_FIXES]]
        raise Question(f"The sheets {listed(sheets)} each hold a table.", fixes)
    return grids[sheets[0]], headers[sheets[0]]


def _chosen(blocks: list[Block], grid: Grid, settings: ReadOptions, findings: Findings) -> Block:
    if settings.table:
        if settings.table > len(blocks):
            remedy = correct_setting("table", findings.established)
            raise InputError(f"There is no table {settings.table}, only {len(blocks)}. {remedy}.", code="missing_table")
        return blocks[settings.table - 1]
    fitting = [block for block in blocks if block.header.recognised] or blocks
    fitting = [block for block in fitting if len(block.rows) >= _MIN_ROWS] or fitting
    if len(fitting) > 1 and _follow_on(fitting):
        return Block(fitting[0].header, [block.rows for block in fitting])
    if len(fitting) > 1:
        fixes = [
            Fix({"table": blocks.index(block) + 1}, f"for the one from line {grid.lines[block.header.first_row]}")
            for block in fitting[:_MAX_FIXES]
        ]
        problem = f"There are {len(fitting)} tables below one another, and nothing says which is wanted."
        share_a_header = len({tuple(block.names) for block in fitting}) < len(fitting)
        if share_a_header or len({block.names[0] for block in fitting}) > 1:
            raise Question(problem, fixes)
        findings.ask("several_tables", Question(problem, fixes, "If they are one series, give them one header."))
        return Block(fitting[0].header, [block.rows for block in fitting])
    if len(blocks) > 1:
        line = grid.lines[fitting[0].header.first_row]
        findings.assume(f"Of {len(blocks)} tables, only the one from line {line} has the wanted values.")
    return fitting[0]


def _follow_on(blocks: list[Block]) -> bool:
    """Return True if the tables are one series whose header gained or lost trailing columns."""
    width = min(len(block.names) for block in blocks)
    has_one_start = len({tuple(block.names[:width]) for block in blocks}) == 1
    return has_one_start and len({len(block.names) for block in blocks}) == len(blocks) and width > 1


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
            headers.append(found)
    blocks: list[Block] = []
    for header, end in zip(headers, [*ends, len(grid)], strict=True):
        block = Block(header, [np.arange(header.first_row, end)])
        alike = [other for other in blocks if other.names == block.names]
        if alike and (may_repeat or not _starts_again(grid, alike[-1].spans[0], block.spans[0], column)):
            alike[-1].spans += block.spans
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
