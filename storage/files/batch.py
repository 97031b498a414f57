"""Collects the new rows of many sites, so that each table gets one file for all of them instead of one for each."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pyarrow as pa

from storage.files.layout import runs_folder
from storage.files.parquet import to_arrow
from storage.files.run_files import write_run_file
from storage.tables import Table


@dataclass
class Batch:
    """No reader sees the rows before `write` is called."""

    root: Path
    _rows: dict[Table, dict[str, list[pa.Table]]] = field(default_factory=dict)  # by table and site

    def append(self, site: str, table: Table, rows: pd.DataFrame) -> None:
        if len(rows):
            self._rows.setdefault(table, {}).setdefault(site, []).append(to_arrow(table, site, rows))

    def write(self) -> None:
        for table, by_site in self._rows.items():
            write_run_file(runs_folder(self.root, table.name), table, by_site)
        self._rows.clear()
