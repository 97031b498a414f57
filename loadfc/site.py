"""The settings of a site that the models need: its time zone, its calendar and its market."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from difflib import get_close_matches
from functools import cached_property
from math import inf, isfinite
from numbers import Real
from typing import Literal, get_args, get_type_hints
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import pandas as pd

from loadfc.errors import InputError
from loadfc.numerics.arrays import Ints
from loadfc.timekeeping.calendar import Calendar
from loadfc.timekeeping.clock import DAY_US, MINUTE_US, day_number, instants_of
from loadfc.timekeeping.supply import Supply

# `loadfc.models.registry` fills this list. The models import this module, so it cannot import them.
MODEL_NAMES: list[str] = []
DailyVariable = Literal["temp_max", "temp_min", "temp_mean", "humidity", "radiation", "wind"]

RESOLUTIONS_MINUTES = (15, 30, 60)
LONGEST_HORIZON_DAYS = 7
LONGEST_OUTLOOK_MONTHS = 24
_CHECKED = ("load", "weather", "weather_forecast", "reference", "second_opinion", "drivers", "events", "forecast")
# The offset between two zones is at its extremes around these days, since only one may use daylight saving time.
_SOLSTICES = (date(2025, 6, 21), date(2025, 12, 21))


@dataclass(frozen=True, kw_only=True)
class PaperOptions:
    """The choices that Hirose's paper leaves to the user. Only the `paper` model reads them."""

    day_types: Literal[7, 2] = 7
    estimator: Literal["nnls", "lse"] = "nnls"
    weather: tuple[DailyVariable, ...] = ("temp_max",)
    intervals: Literal["empirical", "post_selection"] = "empirical"

    def __post_init__(self) -> None:
        for name in ("day_types", "estimator", "intervals"):
            choices = get_args(get_type_hints(PaperOptions)[name])
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"paper.{name} is {value!r}. Choose {' or '.join(map(repr, choices))}.")
        variables = get_args(DailyVariable)
        if not self.weather or len(set(self.weather).intersection(variables)) != len(self.weather):
            raise InputError(f"paper.weather is {self.weather!r}. List one or more of {', '.join(variables)}, once.")


@dataclass(frozen=True, kw_only=True)
class Site:
    """A place where load is measured, and the schedule of its forecasts. Times of day are in the market's zone.

    `days_off` and `working_days` hold dates, or "MM-DD" for every year. `delay` is how long after its interval ends a
    reading is known. Without `resolution`, the newest readings set it. `latitude` and `longitude`, in degrees north and
    east, give the sun's position. Forecasts stay within `min_mw` and `max_mw`. `market_timezone` is for a market whose
    day, `issue_time` and `gate` are not in the site's own zone. `accept_until` turns off the plausibility checks up to
    a date, for each kind of input that it names or for the "forecast" itself. The service forecasts only the
    delivery days in `supply`: those from `start` to `end` that are also `contracted`. `second_opinion` is
    "chronos-2", or a folder that holds that model.
    """

    timezone: str
    country: str
    subdivision: str | None = None
    days_off: tuple[date | str, ...] = ()
    working_days: tuple[date | str, ...] = ()
    issue_time: time = time(9)
    gate: time = time(10)
    delay: timedelta = timedelta(hours=1)
    resolution: timedelta | None = None
    horizon_days: int = 1
    model: str = "adaptive"
    paper: PaperOptions = field(default_factory=PaperOptions)
    latitude: float | None = None
    longitude: float | None = None
    min_mw: float | None = None
    max_mw: float | None = None
    market_timezone: str | None = None
    limit_mw: float | None = None
    accept_until: Mapping[str, date] = field(default_factory=dict, hash=False)
    start: date | None = None
    end: date | None = None
    contracted: Supply = field(default_factory=Supply)
    stale_after: timedelta = timedelta(hours=3)  # readings that are this much later than `delay` degrade a forecast
    outlook_months: int | None = None  # for the service's weekly outlook
    second_opinion: str | None = None

    def __post_init__(self) -> None:
        check_timezone(self.timezone)
        self.calendar.check()
        self._check_numbers()
        self._check_market()
        self._check_accept_until()
        if self.start and self.end and self.end < self.start:
            raise InputError(f"end, {self.end}, is before start, {self.start}. Correct one of them.")
        if self.issue_time >= self.gate:
            raise InputError(
                f"issue_time {self.issue_time:%H:%M} is not before the gate at {self.gate:%H:%M}, "
                "so every forecast would be late. Set an earlier issue_time or a later gate."
            )
        if self.resolution is not None and self.resolution / timedelta(minutes=1) not in RESOLUTIONS_MINUTES:
            raise InputError('resolution must be "15min", "30min" or "60min". Leave it out to follow the load data.')
        if not 1 <= self.horizon_days <= LONGEST_HORIZON_DAYS:
            raise InputError(f"horizon_days is {self.horizon_days}. Set it between 1 and {LONGEST_HORIZON_DAYS}.")
        if self.outlook_months is not None:
            check_outlook_months(self.outlook_months, "outlook_months")
        if self.second_opinion is not None and not (isinstance(self.second_opinion, str) and self.second_opinion):
            raise InputError(
                f'second_opinion is {self.second_opinion!r}. Give "chronos-2", or a folder\'s path as text.'
            )
        if self.model not in MODEL_NAMES:
            raise InputError(f"There is no model {self.model!r}. Choose one of {', '.join(MODEL_NAMES)}.")

    @property
    def calendar(self) -> Calendar:
        """The site's working days and days off."""
        return Calendar(self.country, self.subdivision, tuple(self.days_off), tuple(self.working_days))

    @cached_property
    def supply(self) -> Supply:
        """The delivery days on which the site is supplied."""
        return self.contracted.between(self.start, self.end)

    def instant(self, when: datetime | str) -> pd.Timestamp:
        """Convert `when` to the site's zone. A naive time is local, and an ambiguous one means its first occurrence."""
        stamp = pd.Timestamp(when).as_unit("us")
        if stamp.tzinfo is None:
            return stamp.tz_localize(self.timezone, ambiguous=True, nonexistent="shift_forward")
        return stamp.tz_convert(self.timezone)

    def at(self, day: date, clock: time = time(0)) -> pd.Timestamp:
        """Return the instant at which the site's clock shows this time on this day."""
        return self.instant(datetime.combine(day, clock))

    @property
    def market_zone(self) -> str:
        """The zone of the delivery day, the issue time and the gate."""
        return self.market_timezone or self.timezone

    @property
    def lead_days(self) -> int:
        """The number of local days ahead that a forecast reaches. A market day in another zone spans two local days."""
        return self.horizon_days + (self.market_zone != self.timezone)

    @property
    def local_issue_time(self) -> time:
        """The issue time in the site's own zone. If it changes with the season, this is the earliest."""
        return min(self.issue_at(day).time() for day in _SOLSTICES) if self.market_timezone else self.issue_time

    def market_date(self, now: pd.Timestamp) -> date:
        """Return the delivery day in which an instant lies."""
        return self.instant(now).tz_convert(self.market_zone).date()

    def market_at(self, day: date, clock: time = time(0)) -> pd.Timestamp:
        """Return the instant, in the site's zone, at which the market's clock shows this time on this day."""
        stamp = pd.Timestamp(datetime.combine(day, clock)).as_unit("us")
        return self.instant(stamp.tz_localize(self.market_zone, ambiguous=True, nonexistent="shift_forward"))

    def issue_at(self, day: date) -> pd.Timestamp:
        """Return the time at which this day's day-ahead run, which forecasts the next day, is due."""
        return self.market_at(day, self.issue_time)

    def due_day(self, now: pd.Timestamp) -> date:
        """Return the last delivery day whose forecast is due: today before the issue time, and tomorrow after it."""
        market = self.instant(now).tz_convert(self.market_zone)
        return market.date() + timedelta(days=market.time() >= self.issue_time)

    def gate_for(self, delivery_day: date) -> pd.Timestamp:
        """Return the time at which the day-ahead market closes for this delivery day."""
        return self.market_at(delivery_day - timedelta(days=1), self.gate)

    def last_accepted_day(self, subject: str) -> int:
        """Return the last day number on which a kind of input, or the forecast, is exempt from plausibility checks."""
        return day_number(self.accept_until.get(subject, date.min))

    def _check_accept_until(self) -> None:
        for subject, day in self.accept_until.items():
            if subject not in _CHECKED:
                raise InputError(f"accept_until has the key {subject!r}. Choose among {', '.join(_CHECKED)}.")
            if not isinstance(day, date) or isinstance(day, datetime):
                raise InputError(f"accept_until.{subject} is {day!r}. Give a date, such as 2025-06-17.")

    def _check_numbers(self) -> None:
        for name, largest in {"latitude": 90, "longitude": 180, "min_mw": inf, "max_mw": inf, "limit_mw": inf}.items():
            value = getattr(self, name)
            if value is not None and (isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value)):
                raise InputError(f"{name} is {value!r}. Give a number, or leave it out.")
            if value is not None and abs(float(value)) > largest:
                raise InputError(f"{name} is {value}. Give degrees between -{largest} and {largest}.")
        if (self.latitude is None) != (self.longitude is None):
            raise InputError("Only one of latitude and longitude is given. Give both, or neither.")
        if self.min_mw is not None and self.max_mw is not None and self.min_mw >= self.max_mw:
            raise InputError(f"min_mw, {self.min_mw}, is not below max_mw, {self.max_mw}. Correct one of them.")

    def _check_market(self) -> None:
        if self.market_timezone is None:
            return
        check_timezone(self.market_timezone)
        if any(self.issue_at(day).date() != day for day in _SOLSTICES):
            raise InputError(
                f"At the issue_time, {self.issue_time:%H:%M} in {self.market_timezone}, it is another day in "
                f"{self.timezone}. Check market_timezone, or choose another issue_time."
            )


def issue_instants(site: Site, day_numbers: Ints) -> Ints:
    """Return the day-ahead issue time on each of these days, in microseconds since the epoch."""
    clock_us = (site.issue_time.hour * 60 + site.issue_time.minute) * MINUTE_US
    return instants_of(day_numbers * DAY_US + clock_us, site.market_zone)


def check_outlook_months(months: object, name: str = "months") -> None:
    """Raise `InputError` unless this is a number of months that an outlook can have."""
    if isinstance(months, bool) or months not in range(1, LONGEST_OUTLOOK_MONTHS + 1) or isinstance(months, float):
        raise InputError(f"{name} is {months!r}. Give a whole number from 1 to {LONGEST_OUTLOOK_MONTHS}.")


def check_timezone(name: str) -> None:
    """Raise `InputError`, suggesting the closest name, unless this is an IANA time zone."""
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        zones = {spelling.lower(): zone for zone in available_timezones() for spelling in (zone, zone.split("/")[-1])}
        nearest = get_close_matches(name.lower(), zones, n=1)
        remedy = f'Did you mean "{zones[nearest[0]]}"?' if nearest else 'Use an IANA name such as "Europe/Paris".'
        raise InputError(f"Unknown time zone {name!r}. {remedy}") from None
