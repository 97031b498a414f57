"""The kinds of input, each declared once.

Settings keys, `init`'s flags, stored tables, fetching, staleness alerts and `status` all follow from `INPUT_KINDS`.
Instants are `datetime64[us, UTC]`. A calendar date is a naive midnight.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.site import LONGEST_HORIZON_DAYS, Site
from loadfc.timekeeping.clock import (
    DATE,
    DAY_US,
    INSTANT,
    MINUTE_US,
    day_starts,
    instants_of,
    local_dates,
    microseconds,
    stamps,
)

InputKind = str  # a key of `INPUT_KINDS`; for one of several named series, such as "drivers.production", with its name

# A daily row is stamped at local midnight and has the three daily temperatures; any other row has `temp_c`.
# Humidity, radiation, wind and cloud are day means in a daily row.
WEATHER_VALUES = (
    "temp_c",
    "temp_max_c",
    "temp_min_c",
    "temp_mean_c",
    "humidity_pct",
    "radiation_w_m2",
    "wind_m_s",
    "cloud_pct",
)


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """The schema of one kind of input, and the timing of its rows."""

    noun: str  # what a message calls one row
    table: str
    columns: dict[str, str]  # with their pandas types
    key: tuple[str, ...]  # the first is the time that a row describes
    values: tuple[str, ...]  # a row with none of these is empty
    defaults: dict[str, object] = field(default_factory=dict)  # for the columns that a source may leave out
    complete_at: Callable[[pd.DataFrame, str], pd.Series]  # the earliest that rows can be known, given the zone
    delay: timedelta  # how long after that they are known, unless the source says otherwise
    stale_after: timedelta = timedelta.max  # how long past the delay a row may be overdue before that is an alert
    refetch_after: timedelta  # how long intraday runs wait before they fetch a feed again
    # This is set for a series that may be discontinued. After this long without a row it counts as ended.
    ends_after: timedelta | None = None
    required: bool = False  # there is no forecast without it
    is_list: bool = False  # its file is a complete list, so a row that leaves the file is withdrawn
    named: bool = False  # a site may have several, distinguished by the column `name`
    # The column that says when a row about the future was issued, and its default where the user gives none.
    issue_column: str | None = None
    usual_issue: Callable[[pd.Series, Site], pd.Series] | None = None

    @property
    def time_column(self) -> str:
        """The time that a row describes."""
        return self.key[0]

    @property
    def by_date(self) -> bool:
        """Whether that time is a calendar date, and not an instant."""
        return self.columns[self.time_column] == DATE

    @property
    def is_issued(self) -> bool:
        """Whether rows describe the future."""
        return self.issue_column is not None

    @property
    def is_weather(self) -> bool:
        """Whether its values are weather variables."""
        return self.values == WEATHER_VALUES

    @property
    def freshness_column(self) -> str:
        """The time that says how new a row is."""
        return self.issue_column or self.time_column


def _interval_end(rows: pd.DataFrame, timezone: str) -> pd.Series:
    return rows["interval_start"] + rows["interval_minutes"].to_numpy().astype("timedelta64[m]")


def _issue_time(rows: pd.DataFrame, timezone: str) -> pd.Series:
    return rows["issued_at"]


def _announcement(rows: pd.DataFrame, timezone: str) -> pd.Series:
    return rows["announced_at"]


def _well_ahead(times: pd.Series, site: Site) -> pd.Series:
    """Return an issue time that is early enough for the longest horizon in any market's zone."""
    return times - timedelta(days=LONGEST_HORIZON_DAYS + 3)


def _issue_on_the_day_before(times: pd.Series, site: Site) -> pd.Series:
    days_us = microseconds(local_dates(times, site.market_zone)) - DAY_US
    clock_us = (site.issue_time.hour * 60 + site.issue_time.minute) * MINUTE_US
    return pd.Series(stamps(instants_of(days_us + clock_us, site.market_zone), "UTC"), times.index)


def _day_end(rows: pd.DataFrame, timezone: str) -> pd.Series:
    return day_starts(rows["date"] + timedelta(days=1), timezone)


def _observation_end(rows: pd.DataFrame, timezone: str) -> pd.Series:
    ends, daily = rows["valid_at"].copy(), rows["daily"]
    if daily.any():
        ends[daily] = day_starts(local_dates(ends[daily], timezone) + timedelta(days=1), timezone)
    return ends


_WEATHER_COLUMNS = {"valid_at": INSTANT, "daily": "bool", **dict.fromkeys(WEATHER_VALUES, "float64")}
_WEATHER_MODEL_RUN = timedelta(hours=3)  # weather models are rerun only every few hours

INPUT_KINDS: dict[InputKind, Declaration] = {
    "load": Declaration(
        noun="load reading",
        table="loads",
        columns={"interval_start": INSTANT, "interval_minutes": "int64", "load_mw": "float64"},
        key=("interval_start",),
        values=("load_mw",),
        complete_at=_interval_end,
        delay=timedelta(hours=1),
        stale_after=timedelta(hours=3),
        refetch_after=timedelta(0),
        required=True,
    ),
    "weather": Declaration(
        noun="weather observation",
        table="weather",
        columns=_WEATHER_COLUMNS,
        key=("valid_at", "daily"),
        values=WEATHER_VALUES,
        defaults=dict.fromkeys(WEATHER_VALUES, np.nan),
        complete_at=_observation_end,
        delay=timedelta(hours=1),
        stale_after=timedelta(hours=30),
        refetch_after=_WEATHER_MODEL_RUN,
    ),
    "weather_forecast": Declaration(
        noun="weather forecast",
        table="weather_forecasts",
        columns={"issued_at": INSTANT, **_WEATHER_COLUMNS},
        key=("valid_at", "daily", "issued_at"),
        values=WEATHER_VALUES,
        defaults=dict.fromkeys(WEATHER_VALUES, np.nan),
        complete_at=_issue_time,
        issue_column="issued_at",
        delay=timedelta(0),
        stale_after=timedelta(hours=23.5),  # a day-old forecast is the one that the previous run already had
        refetch_after=_WEATHER_MODEL_RUN,
    ),
    # `cases` covers the `period_days` that end on `date`. Counts of different `measure` are not comparable.
    "infections": Declaration(
        noun="infection count",
        table="infections",
        columns={"date": DATE, "period_days": "int64", "measure": "str", "cases": "float64"},
        key=("date", "measure"),
        values=("cases",),
        defaults={"period_days": 1, "measure": "cases"},
        complete_at=_day_end,
        delay=timedelta(days=1),
        stale_after=timedelta(days=10),
        refetch_after=timedelta(days=1),
        ends_after=timedelta(days=28),
    ),
    # `event_mw` is added to the load throughout; NaN if the user does not know it.
    "events": Declaration(
        noun="event",
        table="events",
        columns={
            "event_start": INSTANT,
            "duration_h": "float64",
            "name": "str",
            "event_mw": "float64",
            "announced_at": INSTANT,
        },
        key=("event_start", "name"),
        values=("duration_h", "event_mw"),
        defaults={"event_mw": np.nan},
        complete_at=_announcement,
        issue_column="announced_at",
        is_list=True,
        usual_issue=_well_ahead,
        delay=timedelta(0),
        refetch_after=timedelta(0),
    ),
    # Any series known ahead, in its own unit. A daily row is stamped at local midnight.
    "drivers": Declaration(
        noun="driver value",
        table="drivers",
        columns={"issued_at": INSTANT, "name": "str", "valid_at": INSTANT, "daily": "bool", "value": "float64"},
        key=("valid_at", "name", "daily", "issued_at"),
        values=("value",),
        defaults={"name": "driver"},
        complete_at=_issue_time,
        issue_column="issued_at",
        usual_issue=_well_ahead,
        delay=timedelta(0),
        refetch_after=timedelta(0),
        named=True,
    ),
    # A third party's forecast of this load.
    "reference": Declaration(
        noun="reference forecast",
        table="reference_forecasts",
        columns={"issued_at": INSTANT, "interval_start": INSTANT, "interval_minutes": "int64", "load_mw": "float64"},
        key=("interval_start", "issued_at"),
        values=("load_mw",),
        complete_at=_issue_time,
        issue_column="issued_at",
        usual_issue=_issue_on_the_day_before,
        delay=timedelta(0),
        refetch_after=timedelta(hours=1),
    ),
}


def kind_name(series: InputKind) -> str:
    """Return the series' key in `INPUT_KINDS`: "drivers" for "drivers.production"."""
    return series.partition(".")[0]


def own_name(series: InputKind) -> str:
    """Return the name of one of several series of a kind, such as "production", or else an empty string."""
    return series.partition(".")[2]


def kind_of(series: InputKind) -> Declaration:
    """Return the declaration of the series' kind."""
    return INPUT_KINDS[kind_name(series)]
