"""Read a table's timestamps, and the times at which its rows were issued, and determine their time zone."""

import re
from dataclasses import replace
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.io.cells.column_names import stamp_side, words
from loadfc.io.cells.stamps import DAY_SECONDS, Stamps, parse_stamps, with_clocks
from loadfc.io.cells.zones import zone_named
from loadfc.io.errors import Fix, LineError, Question, quoted
from loadfc.io.grid import distinct, mask
from loadfc.io.layouts.clock_changes import as_utc, possible_instants, shown
from loadfc.io.layouts.header import Heading, labels_of
from loadfc.io.layouts.stated_zones import (
    declared_zone,
    report_inferred_zone,
    stated_zone,
    with_stated_offsets,
    zone_in_use,
)
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.time_columns import TimeColumns
from loadfc.io.options import ReadOptions

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_SLOT_MINUTES = (60, 30, 15, 10, 5)
_HOUR_NAME = re.compile(r"^(?:hour|hr|he|stunde|hora|heure|ora|時)(?: ending| beginning)?$")

NOT_GIVEN = np.iinfo(np.int64).min  # numpy's NaT


def stamp_zone(table: Table, columns: list[Heading], site_timezone: str) -> tzinfo:
    """Return the zone of timestamps without an offset: from the settings, else the file, else the site."""
    zone = _given_zone(table, columns)
    table.findings.zone_is_assumed = zone is None
    table.findings.has_plain_stamps = columns[0].name == "timestamp"
    is_set = table.settings.timezone and not table.has_layout_zone
    table.plain_zone = None if is_set else declared_zone(table, columns) or ZoneInfo(site_timezone)
    return zone or ZoneInfo(site_timezone)


def _given_zone(table: Table, columns: list[Heading]) -> tzinfo | None:
    return (zone_named(table.settings.timezone) if table.settings.timezone else None) or stated_zone(table, columns)


def read_stamps(table: Table, columns: TimeColumns, zone: tzinfo) -> Stamps:
    body, settings = table.body, table.settings
    dates = date_cells(table, columns)
    stamps = parse_stamps(dates, body.lines, settings.date_order, zone)
    if columns.time:
        hours, *minutes = (body.column(heading.index) for heading in columns.time)
        if minutes and ":" not in hours[0].as_py():
            hours = _joined([hours, pc.utf8_lpad(minutes[0], 2, "0")], ":")
        stamps = _with_times(stamps, hours, columns.time[0].label, settings, zone)
    if stamps.has_clock:
        table.findings.interpret(timezone=zone_in_use(table, stamps, zone))
    if stamps.has_clock and np.isnan(stamps.offsets).all():
        if table.findings.zone_is_assumed:
            stamps = with_stated_offsets(table, columns.all, stamps, zone)
        report_inferred_zone(table, stamps, zone)
    order = f", {_ORDER_NAMES[stamps.date_order]}" if stamps.date_order else ""
    table.note(f"Times are from {labels_of(columns.all)}{order}.")
    return replace(stamps, side=stamps.side or stamp_side((columns.time or columns.date)[0].name))


def date_cells(table: Table, columns: TimeColumns) -> pa.Array:
    dates = _joined([table.body.column(heading.index) for heading in columns.date], "-")
    if columns.time:  # A date is often written only on the first row of its day.
        dates = pc.fill_null_forward(pc.if_else(pc.equal(dates, ""), None, dates)).fill_null("")
    return dates


def _joined(columns: list[pa.Array], glue: str) -> pa.Array:
    return columns[0] if len(columns) == 1 else pc.binary_join_element_wise(*columns, glue)


def local_days(stamps: Stamps, site_timezone: str) -> np.ndarray:
    """Return each timestamp's date as written, or in the site's zone if they are all midnight there."""
    if np.isnan(stamps.offsets).any() or not stamps.seconds.any():
        return stamps.days
    instants = as_utc(stamps.wall - stamps.offsets.astype(np.int64))
    days, seconds = np.divmod(instants.tz_convert(site_timezone).tz_localize(None).as_unit("s").asi8, DAY_SECONDS)
    return stamps.days if seconds.any() else days


def _with_times(stamps: Stamps, cells: pa.Array, name: str, settings: ReadOptions, zone: tzinfo) -> Stamps:
    """Add times of day to dates. A cell may be 13:30, 1330, a fraction of a day, or the number of an hour or slot."""
    texts, codes = distinct(cells)
    texts = [re.sub(r"^(?:HE ?)?([0-9]{1,3}) ?[*ABXabx]?$", r"\1", text) for text in texts]  # "2*" is a repeated hour
    if all(re.fullmatch(r"[01]|0[.,][0-9]+", text) for text in texts) and max(map(len, texts)) > 1:
        minutes = np.array([round(float(text.replace(",", ".")) * 1440) for text in texts])
        return replace(stamps, seconds=minutes[codes] * 60, has_clock=True)
    if not all(re.fullmatch(r"[0-9]{1,4}(?:\.0)?", text) for text in texts):
        return with_clocks(stamps, cells, zone, has_date=False)
    numbers = np.array([int(float(text)) for text in texts])
    if numbers.max() > 300 or min(map(len, texts)) == 4 == max(len(text.removesuffix(".0")) for text in texts):
        return with_clocks(stamps, pa.array([f"{number:04}" for number in numbers]).take(codes), zone, has_date=False)
    return _with_slot_numbers(stamps, numbers[codes], name, settings)


def _with_slot_numbers(stamps: Stamps, numbers: np.ndarray, name: str, settings: ReadOptions) -> Stamps:
    """Convert slot numbers to times. Numbering from 0 marks each slot's start, and numbering from 1 its end."""
    from_one = int(numbers.min() > 0)
    count = numbers.max() + 1 - from_one
    fitting = [minutes for minutes in _SLOT_MINUTES if count * minutes in (23 * 60, 24 * 60, 25 * 60)]
    if stamps.days.min() == stamps.days.max() and stamps.lines[0] != stamps.lines[-1]:
        fitting = []  # A single day may still be incomplete.
    is_hour = bool(_HOUR_NAME.match(words(name)))
    minutes = settings.interval_minutes or next(iter(fitting), 60 if is_hour else None)
    line = stamps.lines[numbers.argmax()]
    if minutes is None or count * minutes * 60 > DAY_SECONDS + 3600:
        raise Question(
            f"{quoted(name)} counts up to {numbers.max()}, which does not show how long a slot is.",
            [Fix({"interval": f"{length}min"}) for length in _SLOT_MINUTES[:3]],
            "Correct the number if it is wrong.",
            line=line,
        )
    is_partial_day = from_one and is_hour and count < 24 and words(name) not in ("he", "hour ending")
    if is_partial_day and not settings.stamps:
        fixes = [Fix({"stamps": "end"}, "if hour 1 ends at 01:00"), Fix({"stamps": "start"}, "if it starts then")]
        raise Question(f"{quoted(name)} has neither 0 nor 24.", fixes, line=line)
    side = "end" if from_one else "start"
    return replace(stamps, seconds=numbers * minutes * 60, has_clock=True, side=side, slot_seconds=minutes * 60)


def issue_times(
    table: Table, heading: Heading, site_timezone: str, *, required: bool = False, needs_clock: bool = True
) -> np.ndarray:
    """Return issue times in UTC seconds since 1970. An empty cell gives `NOT_GIVEN`, or raises if `required`."""
    cells = table.body.column(heading.index)
    given = np.flatnonzero(mask(pc.not_equal(cells, "")) | required)
    issues = np.full(len(cells), NOT_GIVEN)
    if not len(given):
        return issues
    zone = _given_zone(table, [heading]) or ZoneInfo(site_timezone)
    stamps = parse_stamps(cells.take(given), table.body.lines[given], table.settings.date_order, zone)
    if needs_clock and not stamps.has_clock and table.settings.delay is None:
        raise Question(
            f"{quoted(heading.label)} has no time of day, so a forecast would seem to be known from midnight.",
            [Fix({"delay": "6h"}, "or however long after midnight it is issued")],
            "Or add the time.",
        )
    table.note(f"Issue times are from {quoted(heading.label)}.")
    issues[given] = independent_instants(stamps, zone, later=True)  # The later of a repeated hour avoids look-ahead.
    return issues


def independent_instants(stamps: Stamps, zone: tzinfo, later: bool) -> np.ndarray:
    """Convert timestamps that do not form a series to UTC. In a repeated hour, `later` selects the occurrence."""
    naive = np.isnan(stamps.offsets)
    instants = stamps.wall - np.nan_to_num(stamps.offsets).astype(np.int64)
    if naive.any():
        instants[naive] = possible_instants(stamps.wall[naive], zone)[later]
    if (skipped := instants < stamps.wall - DAY_SECONDS).any():
        row = skipped.argmax()
        raise LineError(
            stamps.lines[row], f"{shown(stamps.wall[row])} does not exist in {zone}. Correct it, or set `timezone`."
        )
    return instants
