"""Read a driver: any series that is known in advance, such as a production plan."""

from dataclasses import replace

import numpy as np
import pandas as pd

from loadfc.errors import InputError
from loadfc.io.cells.numbers import is_numeric
from loadfc.io.errors import quoted
from loadfc.io.layouts.clock_changes import as_utc, midnight_instants, to_instants
from loadfc.io.layouts.data_rows import keep_data_rows
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.interval_ends import closing_midnights, stamps_are_ends
from loadfc.io.layouts.row_times import issue_times, local_days, read_stamps, stamp_zone
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.time_columns import find_time_columns
from loadfc.io.layouts.values import on_the_minute, require_values, step_seconds
from loadfc.io.layouts.wide import wide_to_long
from loadfc.io.request import ReadRequest


def driver_rows(table: Table, request: ReadRequest) -> pd.DataFrame:
    if table.settings.unit:
        raise InputError("A driver is used in its own unit, whatever that is. Remove `unit`.")
    table.body = replace(table.body, open_ended=False)  # A plan may end in a sudden zero, so keep the last line.
    wide_to_long(table, "value")
    times, issue_column = find_time_columns(table), table.column("issued_at")
    column = _value_column(table, [*times.all, *filter(None, [issue_column])])
    keep_data_rows(table, times.all, [column])
    zone = stamp_zone(table, times.all, request.timezone)
    stamps = closing_midnights(read_stamps(table, times, zone))
    values = table.numbers(column).values
    require_values(values, [column])
    table.note(f"Values are from {quoted(column.label)}.")
    table.findings.interpret(column=column.key)
    issues = issue_times(table, issue_column, request.timezone, needs_clock=False) if issue_column else None
    days = local_days(stamps, request.timezone)
    midnights = midnight_instants(days, request.timezone)
    is_midnight = not stamps.seconds.any() or np.array_equal(stamps.wall - stamps.offsets, midnights)
    daily = not stamps.has_clock or bool(is_midnight and days.min() < days.max())
    rows = pd.DataFrame({"daily": daily, "value": values, "line": stamps.lines})
    if issues is not None:
        rows["issued_at"] = as_utc(issues)
    if daily:
        return rows.assign(valid_at=as_utc(midnights))
    ends = stamps_are_ends(table, stamps, values[:, np.newaxis], zone, request.timezone)
    stamps = on_the_minute(table, stamps, ends)
    instants, exists = to_instants(table, stamps, zone, values[:, np.newaxis], ends, issues)
    return rows.assign(valid_at=as_utc(instants - ends * step_seconds(table, stamps)))[exists]


def _value_column(table: Table, taken: list[Heading]) -> Heading:
    """Return the column called "value", or else the only one that holds numbers."""
    free = [heading for heading in table.headings if heading not in taken]
    numeric = [heading for heading in free if (texts := table.sample(heading)) and is_numeric(texts[0])]
    numeric = [heading for heading in numeric if heading.name] or numeric
    chosen = table.column_called("value", "value") or table.only(numeric, "value")
    if not chosen:
        raise table.missing("value")
    return chosen
