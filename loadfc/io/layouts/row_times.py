"""Read a table's timestamps and determine their time zone."""

from dataclasses import replace
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.io.cells.clocks import DAY_SECONDS
from loadfc.io.cells.column_names import stamp_side
from loadfc.io.cells.stamps import Stamps, parse_stamps
from loadfc.io.cells.zones import zone_named
from loadfc.io.errors import listed
from loadfc.io.layouts.clock_changes import as_utc
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.slots import with_times
from loadfc.io.layouts.stated_zones import declared_zone, report_inferred_zone, stated_zone, with_stated_offsets
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.time_columns import TimeColumns

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def stamp_zone(table: Table, columns: list[Heading], site_timezone: str) -> tzinfo:
    """Return the zone of timestamps without an offset: from the settings, else the file, else the site."""
    zone = given_zone(table, columns)
    table.findings.zone_is_assumed = zone is None
    table.findings.has_plain_stamps = columns[0].name == "timestamp"
    is_set = table.settings.timezone and not table.has_layout_zone
    table.plain_zone = None if is_set else declared_zone(table, columns) or ZoneInfo(site_timezone)
    return zone or ZoneInfo(site_timezone)


def given_zone(table: Table, columns: list[Heading]) -> tzinfo | None:
    return (zone_named(table.settings.timezone) if table.settings.timezone else None) or stated_zone(table, columns)


def read_stamps(table: Table, columns: TimeColumns, zone: tzinfo) -> Stamps:
    body, settings = table.body, table.settings
    dates = date_cells(table, columns)
    stamps = parse_stamps(dates, body.lines, settings.date_order, zone)
    if columns.time:
        hours, *minutes = (body.column(heading.index) for heading in columns.time)
        if minutes and ":" not in hours[0].as_py():
            hours = _joined([hours, pc.utf8_lpad(minutes[0], 2, "0")], ":")
        stamps = with_times(stamps, hours, columns.time[0].label, settings, zone)
    if stamps.has_clock and np.isnan(stamps.offsets).all():
        if table.findings.zone_is_assumed:
            stamps = with_stated_offsets(table, columns.all, stamps, zone)
        report_inferred_zone(table, stamps, zone)
    order = f", {_ORDER_NAMES[stamps.date_order]}" if stamps.date_order else ""
    table.note(f"Times are from {listed(heading.label for heading in columns.all)}{order}.")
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
