"""Leaves out weather that is physically possible but contradicts the site's own record, as after a change of unit.

An issue of the forecast is compared with the previous issue, and a day's observations with their forecast. Where there
is nothing to compare with, the test is how far the values lie outside the range of the week before.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean, known_median, newest_known
from loadfc.numerics.versioned import VersionedSeries, is_last
from loadfc.quality.implausible import Implausible
from loadfc.site import Site
from loadfc.timekeeping.clock import DAY_US, HOUR_US, date_of, stamps
from loadfc.weather.weather_grid import DAILY_TEMPERATURES, WeatherGrid, WeatherRows
from loadfc.weather.weights import forecast_noun


class _Quantity(NamedTuple):
    """A weather quantity, with the smallest limits on a day's mean difference. They rise with the site's usual ones."""

    noun: str
    unit: str
    hourly_name: str
    daily_names: tuple[str, ...]
    from_forecast: float
    from_range: float


_QUANTITIES = (
    _Quantity("temperature", "°C", "temp_c", DAILY_TEMPERATURES, 6.0, 12.0),
    _Quantity("humidity", "percentage points", "humidity_pct", ("humidity_pct",), 45.0, 35.0),
    _Quantity("radiation", "W/m²", "radiation_w_m2", ("radiation_w_m2",), 300.0, 200.0),
)
_TIMES_USUAL = 4.0  # of the median daily forecast error, or of the median change from one day to the next
_CONFIRMED_WIDENING = 1.5  # of the limit on the range, if a forecast agrees: one vendor may change the unit of both
_RECORD_DAYS = 35  # an intraday update reads these too, so it reaches the same result
_WEEK_DAYS = 7
_LIMIT_GROWTH_PER_DAY = 0.2  # forecasts for later days are revised more
_COMPARABLE_AGE_US = 2 * DAY_US  # after this long, a new issue is believed although an old one contradicts it
_SHORTEST_DAY_HOURS = 16  # a difference over fewer hours, such as a thunderstorm, counts as spread over this many
_LARGEST_SHARE = 2.0  # of the limit, so that a few wild values do not discredit an issue
_RECENT_DAYS = 3  # observations that are older than this hardly affect a forecast


class Screened(NamedTuple):
    observations: WeatherRows
    vendors: Mapping[str, WeatherRows]
    implausible: tuple[Implausible, ...] = ()


def screen_weather(site: Site, today: int, observations: WeatherRows, vendors: Mapping[str, WeatherRows]) -> Screened:
    """Blank the implausible values of recent weeks, and report those that affect a forecast made on this day number."""
    if not observations:
        return Screened(observations, vendors)
    grid = WeatherGrid(site.timezone, 60, today - _RECORD_DAYS, _RECORD_DAYS + site.lead_days + 1, hourly=True)
    found: list[Implausible] = []
    forecasts = dict(vendors) or {"": observations.between(0, 0)}
    for quantity in _QUANTITIES:
        records = [_Record(site, grid, quantity, observations, rows, name) for name, rows in forecasts.items()]
        if np.isnan(records[0].observed).all():
            continue
        for each in _without_wild_observations(records, found):
            record = _without_wild_issues(each, found)
            observations, forecasts[record.vendor] = record.observations, record.forecasts
            found += _lasting_forecast_error(record)
    return Screened(observations, {name: forecasts[name] for name in vendors}, tuple(found))


def vendor_subject(vendor: str) -> str:
    """Return the subject of the findings about this vendor."""
    return f"weather_forecast.{vendor}" if vendor else "weather_forecast"


@dataclass(frozen=True)
class _Record:
    """One quantity in recent weeks. Its tables are [day, column]: the hours, or else the day's summaries."""

    site: Site
    grid: WeatherGrid
    quantity: _Quantity
    observations: WeatherRows
    forecasts: WeatherRows
    vendor: str

    @cached_property
    def observed(self) -> Floats:
        return self._table(self.observations, self._is_hourly(self.observations))

    @cached_property
    def paired(self) -> tuple[Floats, Floats]:
        """The observations and the newest forecasts, in the same columns."""
        hourly = self._is_hourly(self.observations) and self._is_hourly(self.forecasts)
        return self._table(self.observations, hourly), self._table(self.forecasts, hourly)

    @cached_property
    def errors(self) -> Floats:
        """The forecast's mean absolute error on each day, or NaN."""
        observed, forecast = self.paired
        return _day_means(np.abs(observed - forecast))

    @cached_property
    def error_limit(self) -> float:
        least = self.quantity.from_forecast
        # It has a ceiling, or a fault that lasts for weeks would become the usual error.
        return min(float(np.fmax(least, _TIMES_USUAL * known_median(self.errors))), 2 * least)

    @cached_property
    def range_limit(self) -> float:
        changes = np.abs(np.diff(known_mean(self.observed, axis=1)))
        return float(np.fmax(self.quantity.from_range, _TIMES_USUAL * known_median(changes)))

    def beyond_range(self, values: Floats, days: Ints, accepted: Bools | bool = True) -> Floats:
        """Return how far values lie outside the `accepted` observations of the last week with any before `days`."""
        bounds = []
        for extreme in (np.fmin, np.fmax):
            daily = np.where(accepted, extreme.reduce(self.observed, axis=1), np.nan)
            weeks = sliding_window_view(np.append(np.full(_WEEK_DAYS, np.nan), daily), _WEEK_DAYS)
            weekly = extreme.reduce(weeks, axis=1)
            bounds.append(weekly[newest_known(np.isfinite(weekly)).clip(0)][days.clip(0)])
        return np.maximum(bounds[0] - values, values - bounds[1]).clip(0)

    def changes_more(self, accepted: Bools) -> Bools:
        """Mark the days whose observations are further from the last `accepted` day's than their forecast is."""
        observed, forecast = self.paired
        before = observed[np.append(0, newest_known(accepted & np.isfinite(observed).any(axis=1))[:-1]).clip(0)]
        return known_mean(np.abs(observed - before), axis=1) > known_mean(np.abs(forecast - before), axis=1)

    def is_checked(self, series: str) -> Bools:
        """The days that the site's `accept_until` does not cover."""
        return self.grid.day_numbers > self.site.last_accepted_day(series)

    def blanked(self, versions: VersionedSeries, rows: Bools) -> VersionedSeries:
        names = (self.quantity.hourly_name, *self.quantity.daily_names)
        blanks = {name: np.where(rows, np.nan, versions[name]) for name in names}
        return replace(versions, columns={**versions.columns, **blanks})

    def recent(self, rows: WeatherRows, days: int = _RECORD_DAYS) -> WeatherRows:
        return rows.between(self.grid.slots_us[_RECORD_DAYS - days, 0], self.grid.slots_us[-1, -1] + 1)

    def _is_hourly(self, rows: WeatherRows) -> bool:
        return bool(np.isfinite(self.recent(rows, _WEEK_DAYS).readings[self.quantity.hourly_name]).any())

    def _table(self, rows: WeatherRows, hourly: bool) -> Floats:
        if hourly:
            return self.grid.lay(rows, self.quantity.hourly_name)
        return np.column_stack([self.grid.lay_days(self.recent(rows), name) for name in self.quantity.daily_names])


def _without_wild_issues(record: _Record, found: list[Implausible]) -> _Record:
    """Blank the past week's implausible issues, oldest first, so that each is compared with an accepted one."""
    recent = record.recent(record.forecasts, _WEEK_DAYS)
    rejected_us: list[int] = []
    while wild := _first_wild_issue(record, recent, rejected_us):
        rejected_us.append(wild)
    if not rejected_us:
        return record
    ahead = recent.between(record.grid.slots_us[_RECORD_DAYS + 1, 0], np.iinfo(np.int64).max)
    newest_us = max(int(each["issued_us"].max(initial=0)) for each in (ahead.readings, ahead.summaries))
    if newest_us in rejected_us:
        issued_at = stamps(np.array([newest_us]), record.site.timezone)[0]
        reason = (
            f"the {record.quantity.noun} in {forecast_noun(record.vendor)} issued at {issued_at:%Y-%m-%d %H:%M} is too "
            "far from the previous issue or from the past week's weather: it is left out"
        )
        found.append(Implausible(vendor_subject(record.vendor), reason, issued_at.date()))
    series = (record.forecasts.readings, record.forecasts.summaries)
    readings, summaries = (record.blanked(each, np.isin(each["issued_us"], rejected_us)) for each in series)
    return replace(record, forecasts=WeatherRows(readings, summaries))


def _first_wild_issue(record: _Record, recent: WeatherRows, rejected_us: list[int]) -> int | None:
    """Return the time of the oldest issue whose mean difference on some day is over the limit."""
    quantity, wild_us = record.quantity, []
    for versions, names in ((recent.readings, (quantity.hourly_name,)), (recent.summaries, quantity.daily_names)):
        # A corrected value replaces the one that its issue had before.
        versions = versions.take(is_last(versions.time_us) | is_last(versions["issued_us"]))
        versions = versions.take(~np.isin(versions["issued_us"], rejected_us))
        parts = [_differences(record, versions, name) for name in names if np.isfinite(versions[name]).any()]
        if not parts:
            continue
        issued_us, days, shares = map(np.concatenate, zip(*parts, strict=True))
        issues_us, issues = np.unique(issued_us, return_inverse=True)
        cells, steps_us = issues * record.grid.day_count + days, np.diff(versions.time_us)
        step_us = np.median(steps_us[steps_us > 0]) if steps_us.any() else DAY_US
        means = np.bincount(cells, shares) / np.maximum(np.bincount(cells), _SHORTEST_DAY_HOURS * HOUR_US / step_us)
        wild_us += issues_us[np.flatnonzero(means > 1) // record.grid.day_count].tolist()
    return min(wild_us, default=None)


def _differences(record: _Record, versions: VersionedSeries, name: str) -> tuple[Ints, Ints, Floats]:
    """Return the issue time, the day, and the difference as a share of its limit, for each value that is checked."""
    known = np.isfinite(versions[name])
    times_us, issued_us, values = versions.time_us[known], versions["issued_us"][known], versions[name][known]
    days, issue_days = record.grid.days_of(times_us), record.grid.days_of(issued_us)
    has_previous = (np.roll(times_us, 1) == times_us) & (issued_us - np.roll(issued_us, 1) <= _COMPARABLE_AGE_US)
    has_previous[0] = False
    leads = (days - issue_days).clip(0)
    beyond = record.beyond_range(values, issue_days) / record.range_limit
    revised = np.abs(values - np.roll(values, 1)) / record.error_limit
    shares = np.where(has_previous, np.fmax(revised, beyond / _CONFIRMED_WIDENING), beyond)
    shares /= 1 + _LIMIT_GROWTH_PER_DAY * (leads - 1).clip(0)
    used = np.isfinite(shares) & (leads <= record.site.lead_days)
    used &= record.is_checked("weather_forecast").take(issue_days, mode="clip")
    return issued_us[used], days[used], shares[used].clip(max=_LARGEST_SHARE)


def _without_wild_observations(records: list[_Record], found: list[Implausible]) -> list[_Record]:
    """Blank the implausible days, oldest first, so that each is compared with accepted ones.

    A day is compared with the forecast of the vendor that was nearest to it.
    """
    record, days = records[0], np.arange(records[0].grid.day_count)
    accepted, shares = np.ones(len(days), bool), np.array([each.errors / each.error_limit for each in records])
    nearest = np.nan_to_num(shares, nan=np.inf).argmin(axis=0)
    errors = shares[nearest, days]
    while True:
        beyond = _day_means(record.beyond_range(record.observed, days[:, None], accepted)) / record.range_limit
        # If a day and its forecast disagree, the one that is further from the last accepted day is taken to be wrong.
        wild = (errors > 1) & np.array([each.changes_more(accepted) for each in records])[nearest, days]
        wild |= beyond > np.where(np.isnan(errors), 1, _CONFIRMED_WIDENING)
        # A fault is taken to last until a day agrees with its forecast. Today may have too few readings to show that.
        lasting = (errors > 1 / 2) | (days == _RECORD_DAYS)
        wild[1:] |= ~accepted[:-1] & lasting[1:]
        if not (wild := wild & accepted & record.is_checked("weather")).any():
            break
        accepted[wild.argmax()] = False
    if accepted.all():
        return records
    rejected = np.flatnonzero(~accepted & np.isfinite(record.observed).any(axis=1))
    if len(recent := rejected[rejected >= _RECORD_DAYS - _RECENT_DAYS]):
        first_day, last_day = (date_of(int(record.grid.day_numbers[each])) for each in recent[[0, -1]])
        reason = (
            f"the {record.quantity.noun} observed on {first_day} is too far from its forecast or from the week "
            "before: it is left out"
        )
        found.append(Implausible("weather", reason, last_day))
    series = (record.observations.readings, record.observations.summaries)
    readings, summaries = (
        record.blanked(each, np.isin(record.grid.days_of(each.time_us), rejected)) for each in series
    )
    return [replace(each, observations=WeatherRows(readings, summaries)) for each in records]


def _lasting_forecast_error(record: _Record) -> list[Implausible]:
    """Report a forecast that was far off yesterday and has not returned towards the observations since."""
    (observed, forecast), today, quantity = record.paired, _RECORD_DAYS, record.quantity
    if not (record.errors[today - 1] > record.error_limit and record.is_checked("weather_forecast")[today]):
        return []
    to_forecast, to_observed = (known_mean(np.abs(forecast[today] - each[today - 1])) for each in (forecast, observed))
    if to_observed <= to_forecast:
        return []
    reason = (
        f"yesterday's {quantity.noun} was {record.errors[today - 1]:.0f} {quantity.unit} from "
        f"{forecast_noun(record.vendor)}, against a usual {known_median(record.errors):.1f}, and the newest issue may "
        "be as wrong"
    )
    return [Implausible(vendor_subject(record.vendor), reason, date_of(int(record.grid.day_numbers[today])))]


def _day_means(table: Floats) -> Floats:
    """Average each day's known values. The hours of an incomplete day are spread over most of a day."""
    counts = np.isfinite(table).sum(axis=1)
    fewest = _SHORTEST_DAY_HOURS if table.shape[1] == 24 else 1
    return np.where(counts > 0, np.nansum(table, axis=1) / counts.clip(fewest), np.nan)
