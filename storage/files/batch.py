"""Holds back the rows that many sites add in one run, so that each table gets one file for them all."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa

from storage.files.atomic import StoreError
from storage.files.layout import runs_folder
from storage.files.run_files import write_run_file
from storage.tables import DELIVERIES, FETCHES, FORECASTS, INPUT_TABLES, LOAD_FLAGS, LOADS, Table

# In the order of writing, so that a kill leaves no forecast without its inputs, and no fetch without its rows.
_HELD = (*INPUT_TABLES.values(), LOAD_FLAGS, FETCHES, FORECASTS, DELIVERIES)
_MOST_HELD_ROWS = 4096  # more is a site's history, which goes straight to its own folder


@dataclass
class Batch:
    root: Path
    afterwards: list[Callable[[], None]] = field(default_factory=list)  # called once the rows are stored
    _rows: dict[str, dict[str, list[pa.Table]]] = field(default_factory=dict)  # by table and site

    def hold(self, table: Table, site: str, rows: pa.Table) -> bool:
        """Returns whether it has taken the rows."""
        is_taken = table in _HELD and len(rows) <= _MOST_HELD_ROWS
        if is_taken:
            self._rows.setdefault(table.name, {}).setdefault(site, []).append(rows)
        return is_taken

    def held(self, table: Table, site: str) -> list[pa.Table]:
        return self._rows.get(table.name, {}).get(site, [])

    def write(self) -> StoreError | None:
        """Store what is held. Returns the error of a table that forecasts can do without, and raises any other's.

        What is not stored is dropped, as a run that was killed would lose it.
        """
        rows, self._rows, spared = self._rows, {}, None
        for table in _HELD:
            if not (by_site := rows.get(table.name)) or (spared and table is FETCHES):
                continue
            if table is FORECASTS:
                now = datetime.now(UTC)
                by_site = {site: [_published(each, now) for each in own] for site, own in by_site.items()}
            try:
                write_run_file(runs_folder(self.root, table.name), table, by_site)
            except StoreError as error:
                if table in (LOADS, FORECASTS, DELIVERIES):
                    raise
                spared = error
        for call in () if spared else self.afterwards:
            call()
        self.afterwards.clear()
        return spared


def _published(rows: pa.Table, now: datetime) -> pa.Table:
    column = rows.schema.field("published_at")
    return rows.set_column(
        rows.schema.get_field_index(column.name), column, pa.repeat(pa.scalar(now, column.type), len(rows))
    )
