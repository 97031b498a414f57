"""Turn the pieces of a large source into tables."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from loadfc.io.cells.date_formats import date_order_of, with_iso_dates
from loadfc.io.findings import Findings
from loadfc.io.formats.detect import read_grids
from loadfc.io.formats.pieces import Piece, TypedGrid
from loadfc.io.grid import Grid
from loadfc.io.layouts.find_table import find_tables, where_signs
from loadfc.io.layouts.header import Header, Heading
from loadfc.io.layouts.table import Table
from loadfc.io.options import ReadOptions


@dataclass
class PieceTables:
    """Give it the pieces of one file in order. The first one's header is used for the others."""

    settings: ReadOptions
    wanted_roles: Collection[str]
    findings: Findings
    written_names: list[str] = field(default_factory=list)  # A heading's name is normalised, and these are not.
    _head: bytes = b""
    _typed_header: Header | None = None

    def table(self, piece: Piece) -> Table:
        """Return the piece's table, reduced to the rows that `where` selects."""
        table = self._whole_table(piece)
        table.settings = table.settings.model_copy(update={"where": self.settings.where})
        for name in self.settings.where:
            table.body = table.body.select(np.flatnonzero(where_signs(table, name)))
        return table

    def _whole_table(self, piece: Piece) -> Table:
        if isinstance(piece.content, bytes):
            settings = self.settings.model_copy(update={"encoding": piece.encoding or self.settings.encoding})
            grids = read_grids(self._head + piece.content, settings)
            shift = piece.lines_before - self._head.count(b"\n")
            table = self._found({name: replace(grid, lines=grid.lines + shift) for name, grid in grids.items()})
            if not self._head and table.body.is_text and len(table.body):
                count = grids[""].lines[table.header.first_row] - 1
                self._head = b"".join(line + b"\n" for line in piece.content.split(b"\n", count)[:count])
            return table
        grid = TypedGrid.of(piece.content, piece.lines_before, self.settings.decimal or ".")
        if self.settings.date_format:
            return self._found({"": grid.as_text_grid()})
        if not self._typed_header:
            self.written_names = [name.strip() for name in piece.content.schema.names]
            headings = [Heading(index, name) for index, name in enumerate(self.written_names)]
            self._typed_header = Header(headings, [], len(headings), 0, True)
        return Table(grid, self._typed_header, self.settings, self.findings)

    def _found(self, grids: dict[str, Grid]) -> Table:
        settings = self.settings.model_copy(update={"where": {}})
        if pattern := settings.date_format:
            grids = {name: with_iso_dates(grid, pattern) or grid for name, grid in grids.items()}
            settings = settings.model_copy(update={"date_order": settings.date_order or date_order_of(pattern)})
        table = find_tables(grids, settings, self.wanted_roles, self.findings)[0]
        grid = next(grid for grid in grids.values() if grid.cells is table.body.cells)
        row = len(table.header.preamble)
        names = grid.cells.slice(grid.starts[row], grid.widths[row]).to_pylist() if table.header.width else []
        self.written_names = [name.strip() for name in names]
        return table
