"""Read all the files of a source: each file to a table, each table to rows, and all rows to one series."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import PurePath

import pandas as pd

from loadfc.data.input_kinds import kind_name
from loadfc.data.schema import empty
from loadfc.errors import InputError
from loadfc.io.cells.column_names import TEMPERATURES
from loadfc.io.cells.date_formats import date_order_of, with_iso_dates
from loadfc.io.errors import Fix, NoRowsError, Question, correct_setting, naming, quoted
from loadfc.io.findings import Findings
from loadfc.io.formats.advice import date_fixes, text_fixes
from loadfc.io.formats.archive import File
from loadfc.io.formats.detect import read_grids
from loadfc.io.grid import Grid
from loadfc.io.layouts.choose_tables import netting_columns
from loadfc.io.layouts.find_table import find_tables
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
from loadfc.io.series.stations import keeping_stations, with_stations_settled
from loadfc.io.series.vendors import vendor_means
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
    _workbooks: dict[tuple[str, str, str | None], dict[str, Grid]] = field(default_factory=dict)

    def rows(self, settings: ReadOptions, findings: Findings) -> pd.DataFrame:
        rows = pd.DataFrame()
        try:
            rows = with_stations_settled(self._all_rows(settings, findings), self.request, settings, findings)
            settled = resolve_duplicates(rows, self.request.series, settings.duplicates, self.request.timezone)
        except Conflict as conflict:
            tables = {}
            for file in self._with_data(Findings()):
                with suppress(NoRowsError):
                    tables[file.name] = self._tables(file, settings, Findings())[0]
            conflict.suggest_where(tables, findings.used_columns, may_add=self.request.series == "load")
            if "station" in rows and conflict.file_name in tables:
                conflict.fixes = keeping_stations(conflict.fixes, tables[conflict.file_name])
            raise
        if len(settled) < len(rows):
            findings.note(f"Rows that repeat a time are merged: {len(rows) - len(settled):,}.")
        if settings.duplicates == "mean":
            settled = vendor_means(rows, settled, self.request.series, findings)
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
                    tables = self._tables(file, settings, findings)
                    if read_rows:
                        frames += [read_rows(table, self.request).assign(file=file.name) for table in tables]
                    else:
                        channels += read_channels(tables, self.request)
                    row_count += sum(len(table.body) for table in tables)
                    check_limit(row_count, MAX_ROWS, "rows, with the files before this one")
                names.append(file.name)
            except NoRowsError as error:
                if self.request.series != "events" or not file.data.strip():  # A header alone means no events.
                    empties.append(error)
                    findings.empty_files += [] if settings.where else [file.name]
                findings.note(f"{file.name} holds no values of this series, and is left out.")
        if not names and empties:
            raise empties[0]
        if not names:
            return empty(self.request.series).drop(columns="available_at")
        findings.file_name = names[0]
        if unmatched := next(filter(None, findings.unmatched.values()), None):
            with naming(names[0]):
                raise unmatched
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

    def other_readings(self, question: Question, settings: ReadOptions) -> list[Fix]:
        """Suggest other ways to read the cells of a file in which a table, a column or a date was not found."""
        file = next((file for file in self.files if file.name == question.file_name), None)
        if not file or question.code not in ("missing_table", "missing_column", "bad_date"):
            return []
        grids = {}
        with suppress(InputError):
            grids = self._grids(file, settings)
        return [*text_fixes(file.data, settings), *date_fixes(grids.values(), question), *self._netting_fixes(settings)]

    def _netting_fixes(self, settings: ReadOptions) -> list[Fix]:
        """Suggest a list of columns if some files hold the import and others the export."""
        tables = []
        if self.request.series == "load" and len(self.files) > 1 and "load" not in settings.columns:
            with suppress(InputError):
                tables = [self._tables(file, settings, Findings())[0] for file in self._with_data(Findings())]
        return netting_columns(tables)

    def _tables(self, file: File, settings: ReadOptions, findings: Findings) -> list[Table]:
        grids = self._grids(file, settings)
        if pattern := settings.date_format:
            dated = {name: with_iso_dates(grid, pattern) for name, grid in grids.items()}
            if not any(dated.values()) and any(grid.is_text and len(grid) > 1 for grid in grids.values()):
                remedy = f"{correct_setting('date_format', findings.established)}."
                raise Question(f"No column has dates like {quoted(pattern)}.", [], remedy, code="bad_date")
            grids = {name: dated[name] or grid for name, grid in grids.items()}
            settings = settings.model_copy(update={"date_order": settings.date_order or date_order_of(pattern)})
        return find_tables(grids, settings, _READERS[kind_name(self.request.series)][0], findings)

    def _grids(self, file: File, settings: ReadOptions) -> dict[str, Grid]:
        key = file.name, repr(settings.sheet), settings.decimal
        grids = self._workbooks.get(key) or read_grids(file.data, settings)
        if "" not in grids:  # Workbooks are slow to parse, so they are cached for further attempts.
            self._workbooks[key] = grids
        return grids
