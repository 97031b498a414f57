"""Read a table of events, such as shutdowns, tests and new plant."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.errors import InputError
from loadfc.io.cells.column_names import words
from loadfc.io.cells.stamps import parse_stamps
from loadfc.io.cells.units import LOAD_UNITS, scale_in, scaled_unit, units_in
from loadfc.io.errors import LineError, quoted
from loadfc.io.grid import mask
from loadfc.io.layouts.clock_changes import as_utc, midnight_instants
from loadfc.io.layouts.data_rows import keep_data_rows
from loadfc.io.layouts.header import Heading, labels_of
from loadfc.io.layouts.row_times import independent_instants, issue_times, stamp_zone
from loadfc.io.layouts.stated_units import scale_of, set_unit, unit_column_text
from loadfc.io.layouts.table import Table
from loadfc.io.request import ReadRequest

_NAMES = {
    "start": r"(?:event )?(?:start|begin|beginn|from|von|debut)(?: date| time| at)?|date|開始",
    "end": r"(?:event )?(?:end|ende|to|until|bis|fin)(?: date| time| at)?|終了",
    "name": r"(?:event )?name|event|title|description|名称",
}
_POWER_UNITS = [unit for unit in LOAD_UNITS if not unit.endswith("h")]
_HAS_CLOCK = r"\d[:：h時]|\d ?[AaPp]\.?[Mm]|[ T]\d\d?\.\d\d$|\dT\d|^\d{8}[ _]?\d\d|^\d{5}[.,]"


def event_rows(table: Table, request: ReadRequest) -> pd.DataFrame:
    start, end, name = (_required(table, role) for role in _NAMES)
    sizes = [heading for heading in table.headings if heading.load_units] or table.with_role("load")
    size = table.set_column("mw") or table.only(sizes, "mw")
    announced = table.set_column("announced_at") or table.column("issued_at")
    table.body = replace(table.body, open_ended=False)  # People type these files, so keep an unterminated last line.
    keep_data_rows(table, [start], [end, name, *filter(None, [size])])
    starts, ends = _spans(table, start, end, request.timezone)
    names = table.body.column(name.index).to_pylist()
    if "" in names:
        raise LineError(table.body.lines[names.index("")], "This event has no name. Give it one.")
    table.note(f"The columns of the events' start, end and name are {labels_of([start, end, name])}.")
    rows = pd.DataFrame({"event_start": as_utc(starts), "duration_h": (ends - starts) / 3600, "name": names})
    if size:
        rows["event_mw"] = _sizes_mw(table, size)
    if announced:
        rows["announced_at"] = as_utc(issue_times(table, announced, request.timezone, needs_clock=False))
    return rows.assign(line=table.body.lines)


def _required(table: Table, role: str) -> Heading:
    called = (heading for heading in table.headings if re.fullmatch(_NAMES[role], words(heading.name)))
    dates = [heading for heading in called if _clock_column(table, heading)]
    if heading := table.set_column(role) or table.only(dates, role) or table.column_called(role, _NAMES[role]):
        return heading
    raise table.missing(role)


def _clock_column(table: Table, date: Heading) -> Heading | None:
    """Return the "Start time" column that belongs to a "Start date" column, if there is one."""
    name = words(date.name).replace("date", "time")
    return next((other for other in table.headings if words(other.name) == name != words(date.name)), None)


def _with_clocks(table: Table, heading: Heading, dates: pa.Array) -> pa.Array:
    if not (clocks := _clock_column(table, heading)):
        return dates
    dates = pc.replace_substring_regex(dates, "[ T]00:00(?::00)?$", "")  # A workbook stores a date as midnight.
    return pc.utf8_rtrim_whitespace(pc.binary_join_element_wise(dates, table.body.column(clocks.index), " "))


def _spans(table: Table, start: Heading, end: Heading, site_timezone: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each event's start and exclusive end. An `end` that is a date is inclusive; no `end` means one day."""
    body, count = table.body, len(table.body)
    firsts, lasts = body.column(start.index), body.column(end.index)
    lasts = pc.if_else(pc.equal(lasts, ""), firsts, lasts)
    cells = pa.concat_arrays([_with_clocks(table, start, firsts), _with_clocks(table, end, lasts)])
    zone = stamp_zone(table, [start, end], site_timezone)
    stamps = parse_stamps(cells, np.tile(body.lines, 2), table.settings.date_order, zone)
    is_date = ~mask(pc.match_substring_regex(cells, _HAS_CLOCK))
    if body.is_workbook:  # A workbook stores a date as midnight.
        is_date |= np.tile(~stamps.seconds.reshape(2, count).any(axis=0), 2)
    midnights = midnight_instants(stamps.days + (np.arange(2 * count) >= count), site_timezone)
    timed = independent_instants(replace(stamps, offsets=np.where(is_date, 0, stamps.offsets)), zone, later=False)
    starts, ends = np.where(is_date, midnights, timed).reshape(2, count)
    if (backwards := ends <= starts).any():
        raise LineError(body.lines[backwards.argmax()], "This event does not end after it starts. Correct its end.")
    return starts, ends


def _sizes_mw(table: Table, heading: Heading) -> np.ndarray:
    numbers = table.numbers(heading)
    if unit := set_unit(table, _POWER_UNITS):
        scale = scale_of(table, heading, unit)
    else:
        # Event names are not searched.
        said = (numbers.unit or "", heading.text, unit_column_text(table, heading), "MW")
        text = next(text for text in said if units_in(text, LOAD_UNITS))
        unit, scale = numbers.unit or " and ".join(units_in(text, LOAD_UNITS)), scale_in(text)
    if unit not in _POWER_UNITS:
        raise InputError(
            f"{quoted(heading.label)} is in {unit}. Give each event's size in one unit of power, such as MW."
        )
    table.note(f"Sizes are from {quoted(heading.label)}, in {unit}.")
    scale = table.settings.scale or scale
    table.findings.interpret(column=heading.key, unit=scaled_unit(unit, scale))
    return numbers.values * scale * LOAD_UNITS[unit]
