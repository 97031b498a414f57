"""Read all the files of a source: each file to a table, each table to rows, and all rows to one series."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import PurePath

import pandas as pd

from loadfc.data.input_kinds import kind_name
from loadfc.data.schema import empty
from loadfc.io.cells.column_names import TEMPERATURES
from loadfc.io.errors import NoRowsError, naming
from loadfc.io.findings import Findings
from loadfc.io.formats.archive import File
from loadfc.io.formats.detect import read_grids
from loadfc.io.grid import Grid
from loadfc.io.layouts.find_table import find_table
from loadfc.io.layouts.table import Table
from loadfc.io.limits import MAX_ROWS, check_limit
from loadfc.io.options import ReadOptions
from loadfc.io.request import ReadRequest
from loadfc.io.series.channels import Channel, read_channels
from loadfc.io.series.daily_cycle import check_cycle
from loadfc.io.series.drivers import driver_rows
from loadfc.io.series.duplicates import Conflict, resolve_duplicates
from loadfc.io.series.events import event_rows
from loadfc.io.series.infections import infection_rows
from loadfc.io.series.load import load_series
from loadfc.io.series.weather import weather_rows

# For each input: the roles that identify its table, and its row reader. Load is read through channels instead.
_READERS = {
    "load": (("load",), None),
    "reference": (("load",), None),
    "weather": (TEMPERATURES, weather_rows),
    "weather_forecast": (TEMPERATURES, weather_rows),
    "infections": (("cases",), infection_rows),
    "events": (("timestamp",), event_rows),
    "drivers": (("timestamp",), driver_rows),
}
_DOCUMENTATION = re.compile(
    r"read ?me|meta[-_ ]?dat|(?<![a-z])meta(?![a-z])|licen[cs]e|descri|beschreib|manifest"
    r"|\.(?:pdf|html?|md|xslt?|css|png|jpe?g|docx?)$",
    re.IGNORECASE,
)


@dataclass
class FileSet:
    """A source's files. They may be read several times with different settings, to test suggested fixes."""

    files: list[File]
    request: ReadRequest
    _workbooks: dict[tuple[str, str | None, str | None], dict[str, Grid]] = field(default_factory=dict)

    def rows(self, settings: ReadOptions, findings: Findings) -> pd.DataFrame:
        try:
            rows = self._all_rows(settings, findings)
            settled = resolve_duplicates(rows, self.request.series, settings.duplicates, self.request.timezone)
        except Conflict as conflict:
            file = next(file for file in self.files if file.name == conflict.file_name)
            conflict.suggest_where(self._table(file, settings, Findings()), may_add=self.request.series == "load")
            raise
        if len(settled) < len(rows):
            findings.note(f"Rows that repeat a time are merged: {len(rows) - len(settled):,}.")
        if settings.sense_check and not settings.timezone:
            check_cycle(settled, self.request.timezone, findings)
        return settled

    def _all_rows(self, settings: ReadOptions, findings: Findings) -> pd.DataFrame:
        read_rows = _READERS[kind_name(self.request.series)][1]
        frames: list[pd.DataFrame] = []
        channels: list[Channel] = []
        names: list[str] = []
        empties: list[NoRowsError] = []
        row_count = 0
        for file in self._with_data(findings):
            findings.file_name = file.name
            try:
                with naming(file.name):
                    table = self._table(file, settings, findings)
                    if read_rows:
                        frames.append(read_rows(table, self.request).assign(file=file.name))
                    else:
                        channels += read_channels(table, self.request)
                    row_count += len(table.body)
                    check_limit(row_count, MAX_ROWS, "rows, with the files before this one")
                names.append(file.name)
            except NoRowsError as error:
                if self.request.series != "events" or not file.data.strip():  # A header alone means no events.
                    empties.append(error)
                findings.note(f"{file.name} holds no values of this series, and is left out.")
        if not names and empties:
            raise empties[0]
        if not names:
            return empty(self.request.series).drop(columns="available_at")
        findings.file_name = names[0]
        if len(names) > 1:
            findings.notes.insert(0, f"{len(names):,} files, from {names[0]} to {names[-1]}.")
        return pd.concat(frames, ignore_index=True) if frames else load_series(channels, self.request, findings)

    def _with_data(self, findings: Findings) -> Iterator[File]:
        """Yield the files, skipping an archive's notes and station descriptions."""
        documentation = [
            file.is_member and bool(_DOCUMENTATION.search(PurePath(file.name).name)) for file in self.files
        ]
        for file, is_documentation in zip(self.files, documentation, strict=True):
            if is_documentation and not all(documentation):
                findings.assume(f"{file.name} is not data, judging by its name.")
            else:
                yield file

    def _table(self, file: File, settings: ReadOptions, findings: Findings) -> Table:
        key = file.name, settings.sheet, settings.decimal
        grids = self._workbooks.get(key) or read_grids(file.data, settings)
        if "" not in grids:  # Workbooks are slow to parse, so they are cached for further attempts.
            self._workbooks[key] = grids
        return find_table(grids, settings, _READERS[kind_name(self.request.series)][0], findings)
