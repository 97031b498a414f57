"""The kinds of input, each declared once.

Settings keys, `init`'s flags, stored tables, fetching, staleness alerts and `status` all follow from `INPUT_KINDS`.
Instants are `datetime64[us, UTC]`. A calendar date is a naive midnight.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.site import LONGEST_HORIZON_DAYS, Site, issue_instants
from loadfc.timekeeping.clock import DATE, DAY_US, INSTANT, day_starts, local_dates, microseconds, stamps, wall_us

InputKind = str  # a key of `INPUT_KINDS`; for one of several named series, such as "drivers.production", with its name
UNNAMED = "default"  # what the settings and the reports call a station or a vendor whose name is empty

# A daily row is stamped at local midnight and has the three daily temperatures; any other row has `temp_c`.
# Humidity, radiation, wind and cloud are day means in a daily row.
WEATHER_COLUMNS = {  # by their names in the user's files and frames
    "temp": "temp_c",
    "temp_max": "temp_max_c",
    "temp_min": "temp_min_c",
    "temp_mean": "temp_mean_c",
    "humidity": "humidity_pct",
    "radiation": "radiation_w_m2",
    "wind": "wind_m_s",
    "cloud": "cloud_pct",
}
WEATHER_VALUES = tuple(WEATHER_COLUMNS.values())


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """The schema of one kind of input, and the timing of its rows."""

    noun: str  # what a message calls one row
    table: str
    columns: dict[str, str]  # with their pandas types
    key: tuple[str, ...]  # the first is the time that a row describes
    values: tuple[str, ...]  # a row with none of these is empty
    defaults: dict[str, object] = field(default_factory=dict)  # for the columns that a source may leave out
    end_of: Callable[[pd.DataFrame, str], pd.Series] | None = None  # when each observation ends, given the zone
    delay: timedelta = timedelta(0)  # how long after its end or issue a row is known, unless the source says otherwise
    stale_after: timedelta = timedelta.max  # how long past the delay a row may be overdue before that is an alert
    refetch_after: timedelta = timedelta(0)  # how long intraday runs wait before they fetch a feed again
    # This is set for a series that may be discontinued. After this long without a row it counts as ended.
    ends_after: timedelta | None = None
    required: bool = False  # there is no forecast without it
    is_list: bool = False  # its file is a complete list, so a row that leaves the file is withdrawn
    name_column: str | None = None  # set if a site may have several series, each with a source of its own
    # The column that says when a row about the future was issued, and its default where the user gives none.
    issue_column: str | None = None
    usual_issue: Callable[[pd.Series, Site], pd.Series] | None = None

    def complete_at(self, rows: pd.DataFrame, timezone: str) -> pd.Series:
        """Return the earliest that each row can be known: the end of an observation, or the issue of any other row."""
        return self.end_of(rows, timezone) if self.end_of else rows[self.issue_column]

    @property
    def time_column(self) -> str:
        """The time that a row describes."""
        return self.key[0]

    @property
    def named(self) -> bool:
        """Whether every series must have a name. A site's only weather forecast has none."""
        return self.name_column is not None and self.defaults[self.name_column] != ""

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


def _well_ahead(times: pd.Series, site: Site) -> pd.Series:
    """Return an issue time that is early enough for the longest horizon in any market's zone."""
    return times - timedelta(days=LONGEST_HORIZON_DAYS + 3)


def _issue_on_the_day_before(times: pd.Series, site: Site) -> pd.Series:
    day_numbers = wall_us(microseconds(times), site.market_zone) // DAY_US
    return pd.Series(stamps(issue_instants(site, day_numbers - 1), "UTC"), times.index)


def _day_end(rows: pd.DataFrame, timezone: str) -> pd.Series:
    return day_starts(rows["date"] + timedelta(days=1), timezone)


def _observation_end(rows: pd.DataFrame, timezone: str) -> pd.Series:
    ends, daily = rows["valid_at"].copy(), rows["daily"]
    if daily.any():
        ends[daily] = day_starts(local_dates(ends[daily], timezone) + timedelta(days=1), timezone)
    return ends


# `station` is empty in a row that describes the site as a whole.
_WEATHER_COLUMNS = {"valid_at": INSTANT, "daily": "bool", **dict.fromkeys(WEATHER_VALUES, "float64"), "station": "str"}
_WEATHER_DEFAULTS: dict[str, object] = {**dict.fromkeys(WEATHER_VALUES, np.nan), "station": ""}
_WEATHER_MODEL_RUN = timedelta(hours=3)  # weather models are rerun only every few hours

INPUT_KINDS: dict[InputKind, Declaration] = {
    "load": Declaration(
        noun="load reading",
        table="loads",
        columns={"interval_start": INSTANT, "interval_minutes": "int64", "load_mw": "float64"},
        key=("interval_start",),
        values=("load_mw",),
        end_of=_interval_end,
        delay=timedelta(hours=1),
        stale_after=Site.stale_after,
        required=True,
    ),
    "weather": Declaration(
        noun="weather observation",
        table="weather",
        columns=_WEATHER_COLUMNS,
        key=("valid_at", "daily", "station"),
        values=WEATHER_VALUES,
        defaults=_WEATHER_DEFAULTS,
        end_of=_observation_end,
        delay=timedelta(hours=1),
        stale_after=timedelta(hours=30),
        refetch_after=_WEATHER_MODEL_RUN,
    ),
    "weather_forecast": Declaration(
        noun="weather forecast",
        table="weather_forecasts",
        columns={"issued_at": INSTANT, **_WEATHER_COLUMNS, "vendor": "str"},
        key=("valid_at", "daily", "issued_at", "station", "vendor"),
        values=WEATHER_VALUES,
        defaults=_WEATHER_DEFAULTS | {"vendor": ""},
        name_column="vendor",
        issue_column="issued_at",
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
        end_of=_day_end,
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
        issue_column="announced_at",
        is_list=True,
        usual_issue=_well_ahead,
    ),
    # Any series known ahead, in its own unit. A daily row is stamped at local midnight.
    "drivers": Declaration(
        noun="driver value",
        table="drivers",
        columns={"issued_at": INSTANT, "name": "str", "valid_at": INSTANT, "daily": "bool", "value": "float64"},
        key=("valid_at", "name", "daily", "issued_at"),
        values=("value",),
        defaults={"name": "driver"},
        issue_column="issued_at",
        usual_issue=_well_ahead,
        name_column="name",
    ),
    # A third party's forecast of this load.
    "reference": Declaration(
        noun="reference forecast",
        table="reference_forecasts",
        columns={"issued_at": INSTANT, "interval_start": INSTANT, "interval_minutes": "int64", "load_mw": "float64"},
        key=("interval_start", "issued_at"),
        values=("load_mw",),
        issue_column="issued_at",
        usual_issue=_issue_on_the_day_before,
        refetch_after=timedelta(hours=1),
    ),
}


def kind_name(series: InputKind) -> str:
    """Return the series' key in `INPUT_KINDS`: "drivers" for "drivers.production"."""
    return series.partition(".")[0]


def own_name(series: InputKind) -> str:
    """Return the name of one of several series of a kind, such as "production", or else an empty string."""
    return series.partition(".")[2]


def vendor_series(name: str) -> InputKind:
    """Return the series of a weather forecast vendor, such as "weather_forecast.a"."""
    return "weather_forecast" if name in ("", UNNAMED) else f"weather_forecast.{name}"


def kind_of(series: InputKind) -> Declaration:
    """Return the declaration of the series' kind."""
    return INPUT_KINDS[kind_name(series)]
