"""Read a table of infection counts."""

import numpy as np
import pandas as pd

from loadfc.errors import InputError
from loadfc.io.errors import quoted
from loadfc.io.layouts.data_rows import keep_data_rows
from loadfc.io.layouts.row_times import local_days, read_stamps, stamp_zone
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.time_columns import find_time_columns
from loadfc.io.layouts.values import read_values, require_values
from loadfc.io.request import ReadRequest

_WEEK_DAYS = 7


def infection_rows(table: Table, request: ReadRequest) -> pd.DataFrame:
    if table.settings.unit:
        raise InputError("Counts of infections have no unit. Remove `unit`.")
    times = find_time_columns(table, with_time_of_day=False)
    column = table.value_column("cases", times.all)
    keep_data_rows(table, times.all, [column])
    stamps = read_stamps(table, times, stamp_zone(table, times.all, request.timezone))
    cases = read_values(table, column).values
    require_values(cases, [column])
    table.note(f"Cases are from {quoted(column.label)}.")
    table.findings.interpret(column=column.key)
    counted = ~np.isnan(cases)
    days = local_days(stamps, request.timezone)
    starts = (table.settings.stamps or stamps.side) == "start"
    periods = np.ones(len(days), np.int64)
    periods[counted] = _period_days(days[counted])
    if (periods > 1).any():
        table.note(f"Counts a week apart each cover the week that {'starts' if starts else 'ends'} on their date.")
    dates = (days + starts * (periods - 1)).astype("datetime64[D]").astype("datetime64[us]")
    return pd.DataFrame({"date": dates, "period_days": periods, "cases": cases, "line": stamps.lines})


def _period_days(days: np.ndarray) -> np.ndarray:
    """Return the days that each count covers: 7 in a stretch of dates that are whole weeks apart, and otherwise 1."""
    dates, places = np.unique(days, return_inverse=True)
    steps = np.diff(dates)
    if len(steps) < 2:
        return np.ones(len(days), np.int64)
    in_weeks = steps % _WEEK_DAYS == 0
    stretches = np.cumsum(~in_weeks)
    is_weekly = in_weeks & (np.bincount(stretches, weights=steps == _WEEK_DAYS) >= 2)[stretches]
    return np.where(np.insert(is_weekly, 0, is_weekly[0]), _WEEK_DAYS, 1)[places]
