"""Split a grid that holds several tables, one below another."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from loadfc.io.cells.dates import looks_like_date
from loadfc.io.grid import Grid, mask
from loadfc.io.layouts.header import Header, folded, header_at
from loadfc.io.limits import MAX_FILES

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


def blocks_from(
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
    while (
        last + 1 < header_row
        and any(cell[:1].isdigit() for cell in grid.row(last + 1)[1:2])
        and not grid.row(last + 1)[0]
    ):
        last += 1  # A date is often written only on the first row of its day.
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
