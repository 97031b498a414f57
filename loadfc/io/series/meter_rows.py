"""Parse the pieces of a source of many meters into compact records. A bad row costs only its own meter."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.errors import InputError
from loadfc.io.cells.numbers import blank_non_numbers, parse_numbers
from loadfc.io.cells.stamps import DAY_SECONDS, Stamps, parse_stamps
from loadfc.io.errors import LineError, NoRowsError, Question, as_toml, masked, quoted
from loadfc.io.findings import Findings
from loadfc.io.formats.pieces import Piece, TypedGrid
from loadfc.io.grid import Grid
from loadfc.io.layouts.clock_changes import SKIPPED, possible_instants
from loadfc.io.layouts.data_rows import keep_data_rows
from loadfc.io.layouts.header import Heading, folded, labels_of
from loadfc.io.layouts.interval_ends import closing_midnights, stamps_are_ends
from loadfc.io.layouts.meter_columns import MeterColumns, find_meter_columns, load_factor
from loadfc.io.layouts.piece_tables import PieceTables
from loadfc.io.layouts.row_times import read_stamps, stamp_zone
from loadfc.io.layouts.stated_zones import zone_column
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.values import on_the_minute
from loadfc.io.limits import LONGEST_METER_NAME, MAX_METER_READINGS, MAX_METERS, check_limit
from loadfc.io.options import ReadOptions

# `wall` is in seconds since 1970, on a clock that is `offset` seconds ahead of UTC (NaN if none is written).
# `value` is in MW or MWh, `updated` is in UTC seconds or 0, and `file` is a position in `MeterReader.files`.
RECORD = np.dtype(
    [("wall", "i8"), ("offset", "f4"), ("value", "f8"), ("updated", "u4"), ("line", "u4"), ("file", "u2")]
    + [(flag, "?") for flag in ("estimated", "is_energy")]
)
_TOTALS = ("total", "grand total", "sum", "summe", "gesamt")
_MOST_BAD_ROWS = 200  # In one piece. More than that is a fault of the source, and not of some meters.
_MOST_BAD_ROWS_OF_METER = 3  # After this many, the meter's other rows in the piece are not tried.


class Stamping(NamedTuple):
    """What a source's timestamps mean. One piece may be too little to show it, so it is decided once."""

    are_ends: bool  # Each marks the end of its interval.
    midnight_closes_day: bool  # 00:00 stands for 24:00.


@dataclass(frozen=True)
class Records:
    names: list[str]
    codes: np.ndarray  # Each record's position in `names`.
    rows: np.ndarray  # Of the type `RECORD`.


@dataclass(frozen=True)
class SourceFile:
    name: str
    zone: tzinfo
    slot_seconds: int | None
    columns: MeterColumns


@dataclass
class MeterReader:
    """Give it the pieces of all files in order."""

    settings: ReadOptions
    timezone: str  # Of timestamps without an offset, unless the settings or the file name another.
    estimated: Collection[str] = ()
    stamping: Stamping | None = None  # The first piece decides, unless this is known from an earlier read.
    findings: Findings = field(default_factory=Findings)
    files: list[SourceFile] = field(default_factory=list)
    faults: dict[str, str] = field(default_factory=dict)  # The first one of each meter.
    meters: set[str] = field(default_factory=set)
    row_count: int = 0
    uses_site_zone: bool = False  # Some timestamps are in `timezone` only for lack of any other.
    empty: NoRowsError | None = None  # Why a piece had no rows.
    _tables: PieceTables = field(init=False)
    _columns: MeterColumns | None = None
    _factors: dict[tuple[int, str | None], tuple[float, bool]] = field(default_factory=dict)

    def read(self, piece: Piece) -> Records | None:
        """Return the piece's readings, or None if it has none. Raises `InputError` if the fault is not one meter's."""
        if not piece.lines_before:
            self._tables, self._columns, self._factors = PieceTables(self.settings, ("load",), self.findings), None, {}
        self.findings.file_name = piece.name
        try:
            with located(piece.name):
                records = self._read_sound_rows(self._tables.table(piece))
                self.meters.update(records.names)
                self.row_count += len(records.rows)
                check_limit(len(self.meters), MAX_METERS, "meters", "Split them between several stores.")
                check_limit(self.row_count, MAX_METER_READINGS, "readings", "Leave out the oldest years.")
        except NoRowsError as error:
            self.empty = self.empty or error
            return None
        return records

    def _read_sound_rows(self, table: Table) -> Records:
        """Parse the table, and again without each row that fails."""
        strikes: Counter[str] = Counter()
        while True:
            if not len(table.body):
                raise NoRowsError("There are no rows of data. Export the readings again.")
            self._columns = columns = self._columns or self._find_columns(table)
            try:
                return self._records(replace(table), columns)
            except (LineError, Question) as error:
                is_bad = table.body.lines == error.line
                is_of_row = error.code in ("bad_line", "bad_date") and is_bad.any()
                if not (columns.meter and is_of_row) or strikes.total() == _MOST_BAD_ROWS:
                    raise
                names, codes = _labels(table.body, columns.meter)
                name = names[codes[is_bad.argmax()]]
                self._fault(name, error)
                strikes[name] += 1
                is_bad |= (strikes[name] == _MOST_BAD_ROWS_OF_METER) & (codes == codes[is_bad.argmax()])
                table.body = table.body.select(~is_bad)

    def _find_columns(self, table: Table) -> MeterColumns:
        columns = find_meter_columns(table)
        if self.estimated and not columns.quality:
            raise table.missing("quality")
        if columns.meter:
            table.note(f"Meters are from {labels_of([columns.meter])}, and load from {labels_of(columns.values)}.")
        else:
            table.note("Each column is a meter.")
        if columns.quality and not self.estimated:
            table.assume(f"No value of {labels_of([columns.quality])} marks an estimate: `estimated` is not set.")
        return columns

    def _records(self, table: Table, columns: MeterColumns) -> Records:
        if not isinstance(table.body, TypedGrid):
            keep_data_rows(table, columns.times.all, [*columns.values, *filter(None, [columns.meter])])
        body, width = table.body, len(columns.values)
        if columns.meter:
            names, codes = _labels(body, columns.meter)
        else:
            names = [plain_spaces(self._tables.written_names[heading.index]) for heading in columns.values]
            codes = np.repeat(np.arange(width), len(body))
        rows = np.zeros((width, len(body)), RECORD)
        for own, own_codes, heading in zip(rows, codes.reshape(width, -1), columns.values, strict=True):
            own["value"], own["is_energy"] = self._values(table, columns, heading, names, own_codes)
        zone = stamp_zone(table, columns.times.all, self.timezone)
        stamps, places = self._stamps(table, columns, zone, rows[0]["value"], codes[: len(body)] == codes[0])
        rows["wall"], rows["offset"], rows["line"] = stamps.wall[places], stamps.offsets[places], body.lines
        self.uses_site_zone |= self.findings.zone_is_assumed and bool(np.isnan(stamps.offsets).any())
        if columns.quality:
            labels, places = _labels(body, columns.quality)
            marks = set(map(folded, self.estimated))
            rows["estimated"] = np.array([folded(label) in marks for label in labels])[places]
        if columns.updated_at:
            rows["updated"] = _update_times(table, columns.updated_at, zone)
        if not self.files or self.files[-1].columns is not columns:
            self.files.append(SourceFile(self.findings.file_name, zone, stamps.slot_seconds, columns))
        rows["file"] = len(self.files) - 1
        is_named = np.array([is_meter_name(name) for name in names])
        for code in np.intersect1d(np.flatnonzero(~is_named), codes) if not is_named.all() else ():
            line = body.lines[(codes == code).argmax() % len(body)]
            self._fault(names[code], bad_name(names[code], line))
        for code in () if columns.meter else np.flatnonzero([name.casefold() in _TOTALS for name in names]):
            is_named[code] = False  # As a meter, it would count the others twice.
            problem = f"{quoted(names[code])} looks like the sum of the meters. Remove the column, or rename it."
            self._fault(names[code], InputError(problem))
        # A meter's column may be empty before it joins, so a row without a value is neither a reading nor a fault.
        flat, kept = rows.ravel(), is_named[codes] & ~np.isnan(rows["value"].ravel())
        return Records(names, codes, flat) if kept.all() else Records(names, codes[kept], flat[kept])

    def _values(
        self, table: Table, columns: MeterColumns, heading: Heading, names: list[str], codes: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        cells, beside = _cells(table.body, heading), None
        if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            values = np.where(np.isfinite(values), values, np.nan)
        else:
            texts, lines = table.body.column(heading.index), table.body.lines
            sound, bad = blank_non_numbers(texts)
            for row in bad[np.unique(codes[bad], return_index=True)[1]]:
                problem = f"{quoted(texts[row].as_py())} is not a number. Correct or empty the cell."
                self._fault(names[codes[row]], LineError(lines[row], problem))
            try:
                values, _, beside = parse_numbers(
                    sound, lines, heading.label, table.settings.decimal, table.body.usual_decimal
                )
            except (LineError, Question) as error:
                if columns.meter or error.code != "bad_line":
                    raise
                self._fault(names[codes[0]], error)
                values = np.full(len(lines), np.nan)
        if (key := (heading.index, beside)) not in self._factors:
            self._factors[key] = load_factor(table, columns, heading, beside)
        factor, is_energy = self._factors[key]
        return values * factor, is_energy

    def _stamps(
        self, table: Table, columns: MeterColumns, zone: tzinfo, values: np.ndarray, of_first_meter: np.ndarray
    ) -> tuple[Stamps, np.ndarray]:
        """Return the timestamps, and each row's position among them. Meters share them, so each is parsed once."""
        places = np.arange(len(table.body))
        if len(columns.times.all) == 1 and not zone_column(table):
            firsts, places = _distinct_rows(table.body, columns.times.date[0])
            table, values = replace(table, body=table.body.select(firsts)), values[firsts]
        stamps = read_stamps(table, columns.times, zone)
        if stamps.date_order and not table.settings.date_order:  # A later piece may have too few days to show it.
            self._tables.settings = self._tables.settings.model_copy(update={"date_order": stamps.date_order})
        own = replace(stamps, days=stamps.days[places[of_first_meter]], seconds=stamps.seconds[places[of_first_meter]])
        if closes := self.stamping.midnight_closes_day if self.stamping else closing_midnights(own) is not own:
            stamps = replace(stamps, seconds=np.where(stamps.seconds == 0, DAY_SECONDS, stamps.seconds))
        if not self.stamping:
            timed = replace(table, header=replace(table.header, headings=columns.times.all))
            self.stamping = Stamping(stamps_are_ends(timed, stamps, values[:, None], zone, self.timezone), closes)
        return on_the_minute(table, stamps, self.ends), places

    @property
    def ends(self) -> bool:
        return bool(self.stamping and self.stamping.are_ends)

    def _fault(self, meter: str, error: InputError) -> None:
        self.faults.setdefault(meter[:LONGEST_METER_NAME], str(with_place(error, self.findings.file_name)))


def plain_spaces(name: str) -> str:
    return name.replace("\N{NO-BREAK SPACE}", " ")


def is_meter_name(name: str) -> bool:
    return 0 < len(name) <= LONGEST_METER_NAME and name.isprintable()


def bad_name(name: str, line: int) -> LineError:
    return LineError(line, f"{quoted(name)} is not a name. Use 1 to {LONGEST_METER_NAME} printable characters.")


def with_place(error: InputError, file_name: str) -> InputError:
    """Return the error with its file, its line and any settings that may resolve it. Those have not been tried."""
    line, advice = getattr(error, "line", None), ""
    if isinstance(error, Question):
        choices = [
            " and ".join(f"{key} = {as_toml(value)}" for key, value in fix.settings.items()) + f" {fix.when}".rstrip()
            for fix in error.fixes
        ]
        advice = (f" Set {', or '.join(choices)}." * bool(choices) + f" {error.otherwise}").rstrip()
    kind = NoRowsError if isinstance(error, NoRowsError) else InputError
    return kind(masked(f"{file_name}{f', line {line}' if line else ''}: {error}{advice}"), code=error.code)


@contextmanager
def located(file_name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise with_place(error, file_name) from None


def _cells(body: Grid, heading: Heading) -> pa.Array:
    return body.values(heading.index) if isinstance(body, TypedGrid) else body.column(heading.index)


def _distinct_rows(body: Grid, heading: Heading) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row with each distinct cell of a column, and each row's position among those."""
    cells = _cells(body, heading)
    cells = cells.indices if pa.types.is_dictionary(cells.type) else cells
    codes = pc.dictionary_encode(cells, null_encoding="encode").indices.to_numpy()
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1)), codes


def _labels(body: Grid, heading: Heading) -> tuple[list[str], np.ndarray]:
    firsts, codes = _distinct_rows(body, heading)
    return list(map(plain_spaces, body.select(firsts).column(heading.index).to_pylist())), codes


def _update_times(table: Table, heading: Heading, zone: tzinfo) -> np.ndarray:
    """Return UTC seconds, or 0 for an empty cell. At a clock change, the later instant avoids look-ahead."""
    cells = _cells(table.body, heading)
    if pa.types.is_timestamp(cells.type):
        wall = pc.floor_temporal(cells.cast(pa.timestamp(cells.type.unit)), unit="second").cast(pa.timestamp("s"))
        wall, places = wall.cast(pa.int64()).fill_null(0).to_numpy(), np.arange(len(cells))
        if cells.type.tz:
            return wall.clip(0, 2**32 - 1)
        offsets = np.full(len(wall), np.nan)
    else:
        firsts, places = _distinct_rows(table.body, heading)
        texts = pc.replace_substring_regex(table.body.select(firsts).column(heading.index), r"(:\d\d)[.,]\d+", r"\1")
        wall, offsets = np.zeros(len(texts), np.int64), np.zeros(len(texts))
        if len(given := np.flatnonzero(pc.not_equal(texts, ""))):
            stamps = parse_stamps(texts.take(given), table.body.lines[firsts][given], table.settings.date_order, zone)
            wall[given], offsets[given] = stamps.wall, stamps.offsets
    instants, naive = wall - np.nan_to_num(offsets).astype(np.int64), np.isnan(offsets) & (wall > 0)
    late = possible_instants(wall[naive], zone)[1]
    late[late == SKIPPED] = possible_instants(wall[naive][late == SKIPPED] + 3600, zone)[1]
    instants[naive] = late
    return instants.clip(0, 2**32 - 1)[places]
