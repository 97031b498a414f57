"""One reading of a source: each file to a table, each table to rows, and all rows to one series."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import PurePath

import pandas as pd

from loadfc.data.input_kinds import kind_name
from loadfc.data.schema import empty
from loadfc.io.cells.column_names import TEMPERATURES
from loadfc.io.faults import NoRowsError, naming
from loadfc.io.findings import Findings
from loadfc.io.formats.archive import File
from loadfc.io.formats.detect import read_grids
from loadfc.io.grid import Grid
from loadfc.io.layouts.finding import find_table
from loadfc.io.layouts.table import Table
from loadfc.io.limits import MAX_ROWS, check_limit
from loadfc.io.options import ReadOptions
from loadfc.io.request import ReadRequest
from loadfc.io.series.channels import Channel, read_channels
from loadfc.io.series.daily_cycle import check_cycle
from loadfc.io.series.drivers import driver_rows
from loadfc.io.series.duplicates import Clash, settle_repeats
from loadfc.io.series.events import event_rows
from loadfc.io.series.infections import infection_rows
from loadfc.io.series.load import load_series
from loadfc.io.series.weather import weather_rows

# For each series: the columns that mark its table, and how that becomes rows. Load's go by way of channels.
_READERS = {
    "load": (("load",), None),
    "reference": (("load",), None),
    "weather": (TEMPERATURES, weather_rows),
    "weather_forecast": (TEMPERATURES, weather_rows),
    "infections": (("cases",), infection_rows),
    "events": (("timestamp",), event_rows),
    "drivers": (("timestamp",), driver_rows),
}
_PAPERWORK = re.compile(
    r"read ?me|meta[-_ ]?dat|(?<![a-z])meta(?![a-z])|licen[cs]e|descri|beschreib|manifest"
    r"|\.(?:pdf|html?|md|xslt?|css|png|jpe?g|docx?)$",
    re.IGNORECASE,
)


@dataclass
class Reading:
    """A source's files, which may be read more than once, with different settings."""

    files: list[File]
    request: ReadRequest
    _workbooks: dict[tuple[str, str | None, str | None], dict[str, Grid]] = field(default_factory=dict)

    def rows(self, settings: ReadOptions, findings: Findings) -> pd.DataFrame:
        try:
            rows = self._all_rows(settings, findings)
            settled = settle_repeats(rows, self.request.series, settings.duplicates, self.request.timezone)
        except Clash as clash:
            file = next(file for file in self.files if file.name == clash.file_name)
            clash.offer_labels(self._table(file, settings, Findings()), may_add=self.request.series == "load")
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
                if self.request.series != "events" or not file.data.strip():  # a header alone is no events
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
        """The files, less an archive's notes and descriptions of stations."""
        paperwork = [file.is_member and bool(_PAPERWORK.search(PurePath(file.name).name)) for file in self.files]
        for file, is_paperwork in zip(self.files, paperwork, strict=True):
            if is_paperwork and not all(paperwork):
                findings.assume(f"{file.name} is no data, by its name.")
            else:
                yield file

    def _table(self, file: File, settings: ReadOptions, findings: Findings) -> Table:
        key = file.name, settings.sheet, settings.decimal
        grids = self._workbooks.get(key) or read_grids(file.data, settings)
        if "" not in grids:  # slow to parse, so kept for the trials of advice
            self._workbooks[key] = grids
        return find_table(grids, settings, _READERS[kind_name(self.request.series)][0], findings)
