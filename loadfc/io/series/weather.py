"""Read a table of observed or forecast weather."""

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import WEATHER_COLUMNS
from loadfc.errors import InputError
from loadfc.io.cells.column_names import TEMPERATURES, WEATHER_ROLES, words
from loadfc.io.cells.stamps import DAY_SECONDS, Stamps
from loadfc.io.errors import Question, quoted
from loadfc.io.layouts.clock_changes import as_utc, midnight_instants, to_instants
from loadfc.io.layouts.data_rows import keep_data_rows
from loadfc.io.layouts.header import Heading, labels_of
from loadfc.io.layouts.interval_ends import closing_midnights, weather_stamps_are_ends
from loadfc.io.layouts.row_times import issue_times, local_days, read_stamps, stamp_zone
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.time_columns import find_time_columns
from loadfc.io.layouts.values import on_the_minute, require_values, step_seconds
from loadfc.io.layouts.wide import wide_to_long
from loadfc.io.request import ReadRequest
from loadfc.io.series.stations import station_names
from loadfc.io.series.weather_values import other_values, temperatures_c

_VENDOR_COLUMNS = ("vendor", "provider", "source", "model")


def weather_rows(table: Table, request: ReadRequest) -> pd.DataFrame:
    wide_to_long(table, "temp")
    times = find_time_columns(table)
    columns = _columns(table)
    issue_column = table.column("issued_at") if request.series == "weather_forecast" else None
    if request.series == "weather_forecast" and not issue_column:
        missing = table.missing("issued_at")
        problem = f"A forecast needs the time at which it was issued. {missing}"
        raise Question(problem, missing.fixes, missing.otherwise, code=missing.code)
    keep_data_rows(table, times.all, [*columns.values(), *filter(None, [issue_column])])
    zone = stamp_zone(table, times.all, request.timezone)
    stamps = read_stamps(table, times, zone)
    issues = issue_times(table, issue_column, request.timezone, required=True) if issue_column else None

    days = local_days(stamps, request.timezone)
    daily = _is_daily(stamps, days, columns, issues)
    span_seconds = DAY_SECONDS if daily else step_seconds(table, stamps)
    columns = _for_resolution(table, columns, daily)
    values = {}
    for role, heading in columns.items():
        if role in TEMPERATURES:
            values[WEATHER_COLUMNS[role]] = temperatures_c(table, role, heading, days, request.site)
            continue
        try:
            values[WEATHER_COLUMNS[role]] = other_values(table, role, heading, span_seconds)
        except InputError as error:
            if role in table.settings.columns:
                raise
            problem = f"`{role}` is left out, as {quoted(heading.label)} cannot be read. {error}"
            table.findings.warn(
                "weather_column_unreadable", problem, [], "Correct or remove the column.", getattr(error, "line", None)
            )
    temperatures = {role: heading for role, heading in columns.items() if role in TEMPERATURES}
    require_values(np.array([values[WEATHER_COLUMNS[role]] for role in temperatures]), temperatures.values())
    table.findings.interpret(column=", ".join(sorted(heading.key for heading in temperatures.values())))

    rows = pd.DataFrame({"daily": daily, **values, "line": stamps.lines})
    groups = issues  # rows of different groups may share a time
    if (stations := station_names(table)) is not None:
        rows["station"] = stations
        codes, names = stations.factorize()
        groups = codes if issues is None else issues * len(names) + codes
    if issues is not None:
        rows["issued_at"] = as_utc(issues)
        for heading in table.headings:
            if table.settings.duplicates == "mean" and words(heading.name) in _VENDOR_COLUMNS:
                rows["vendor_label"] = table.body.column(heading.index).to_pylist()
    if daily:
        return rows.assign(valid_at=as_utc(midnight_instants(days, request.timezone)))
    stamps = closing_midnights(stamps)
    ends = weather_stamps_are_ends(table, stamps, may_ask=issues is None and not table.header.layout)
    if ends:
        table.note(f"Each timestamp ends a span of {span_seconds // 60} minutes, and is moved to its start.")
    stamps = on_the_minute(table, stamps, ends)
    instants, exists = to_instants(table, stamps, zone, np.column_stack(list(values.values())), ends, groups)
    return rows.assign(valid_at=as_utc(instants - ends * span_seconds))[exists]


def _columns(table: Table) -> dict[str, Heading]:
    """Find each variable's column. An ambiguous variable is skipped, unless it is the only temperature."""
    found = {role: list(table.set_columns(role)) or table.best_named(role) for role in WEATHER_ROLES}
    columns = {role: headings[0] for role, headings in found.items() if len(headings) == 1}
    unclear = [role for role, headings in found.items() if len(headings) > 1]
    for role in unclear:
        is_spare = "temp" in columns or (role in ("temp", "temp_mean") and "temp_max" in columns)
        if role in TEMPERATURES and not is_spare:
            raise table.choice(found[role], role)
        table.assume(f"`{role}` is left out: it could be {labels_of(found[role])}. Choose in `columns`.")
    if columns.keys().isdisjoint(TEMPERATURES):
        raise table.missing("temp")
    return columns


def _is_daily(stamps: Stamps, days: np.ndarray, columns: dict[str, Heading], issues: np.ndarray | None) -> bool:
    if not stamps.has_clock:
        return True
    if "temp" in columns and columns.keys().isdisjoint(("temp_max", "temp_min")):
        return not stamps.seconds.any() and stamps.days.min() < stamps.days.max()
    keys = pd.DataFrame({"issue": 0 if issues is None else issues, "day": days, "wall": stamps.wall})
    return not keys.drop_duplicates().duplicated(["issue", "day"]).any()


def _for_resolution(table: Table, columns: dict[str, Heading], daily: bool) -> dict[str, Heading]:
    """Adjust roles to the resolution: a daily `temp` is the day's mean, and an hourly mean is `temp`."""
    others = {role: heading for role, heading in columns.items() if role not in TEMPERATURES}
    if daily:
        mean = {"temp_mean": columns["temp"]} if "temp" in columns else {}
        return mean | {role: heading for role, heading in columns.items() if role != "temp"}
    if heading := columns.get("temp") or columns.get("temp_mean"):
        return {"temp": heading} | others
    candidates = table.best_named("temp") or [heading for role, heading in columns.items() if role in TEMPERATURES]
    raise Question(
        "There are several rows a day, but no one column of temperature.", table.choice(candidates, "temp").fixes
    )
