"""Weather on the grid of days and slots: as observed, as forecast, and as is normal for the season."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean, newest_known, trailing_sums
from loadfc.numerics.versioned import VersionedSeries, is_last
from loadfc.timekeeping.clock import DAY_US, HOUR_US, slot_instants

Weather = dict[str, Floats]

DAILY_TEMPERATURES = ("temp_max_c", "temp_min_c", "temp_mean_c")
OTHER_VARIABLES = ("humidity_pct", "radiation_w_m2", "wind_m_s")
VARIABLES = ("temp_c", *DAILY_TEMPERATURES, *OTHER_VARIABLES, "cloud_pct")

LONGEST_BRIDGE_US = 6 * HOUR_US  # forecasts often come in steps of three or six hours
_LONGEST_HOLD_US = 2 * HOUR_US  # how long a reading is carried into a longer gap
_WHOLE_DAY_SHARE = 0.9
_USABLE_SHARE = 0.7  # of the span, which readings must cover for weather to count as hourly
_RECENT_US = 60 * DAY_US  # the forecasts of this span show what a source supplies now
ANOMALY_KEPT_PER_DAY = 0.7  # the AR(1) coefficient assumed for a departure from normal weather
SEASONS_SEEN_DAYS = 330
_BIAS_DAYS = 56
_BIAS_PRIOR_DAYS = 10  # days of zero error added to the mean, to shrink it
_MAX_BIAS_C = 2.0
_MISS_HALF_LIFE_H = 4.0


@dataclass(frozen=True)
class WeatherRows:
    """Observations or forecasts: readings through the day, and daily summaries stamped at local midnight.

    With several `stations` or `vendors`, the column "station" or "vendor" has each row's place among those names.
    """

    readings: VersionedSeries
    summaries: VersionedSeries
    stations: tuple[str, ...] = ("",)
    vendors: tuple[str, ...] = ("",)

    @classmethod
    def merged(cls, parts: Iterable["WeatherRows"], otherwise: "WeatherRows") -> "WeatherRows":
        """Return the rows of all `parts` in order of time and issue. With no part, return none of `otherwise`."""
        first, *others = [*parts] or [otherwise.between(0, 0)]
        if not others:
            return first
        readings = VersionedSeries.joined([each.readings for each in (first, *others)])
        summaries = VersionedSeries.joined([each.summaries for each in (first, *others)])
        ordered = [each.take(np.lexsort((each["issued_us"], each.time_us))) for each in (readings, summaries)]
        return cls(ordered[0], ordered[1])

    def __bool__(self) -> bool:
        return bool(len(self.readings) or len(self.summaries))

    def known_at(self, as_of_us: int) -> "WeatherRows":
        """Return only the versions that were known at this time."""
        return self.changed(lambda versions: versions.known_at(as_of_us))

    def between(self, start_us: int, end_us: int) -> "WeatherRows":
        """Return the rows for times from `start_us` up to, but not including, `end_us`."""
        return self.changed(lambda versions: versions.between(start_us, end_us))

    def by_station(self) -> dict[str, "WeatherRows"]:
        """Return each station's rows."""
        return {name: replace(rows, stations=(name,)) for name, rows in self._split("station", self.stations)}

    def by_vendor(self) -> dict[str, "WeatherRows"]:
        """Return each vendor's rows."""
        return {name: replace(rows, vendors=(name,)) for name, rows in self._split("vendor", self.vendors)}

    def _split(self, column: str, names: tuple[str, ...]) -> Iterator[tuple[str, "WeatherRows"]]:
        for place, name in enumerate(names):

            def own(versions: VersionedSeries, place: int = place) -> VersionedSeries:
                return versions.take(np.flatnonzero(versions[column] == place))

            yield name, self.changed(own) if len(names) > 1 else self

    def changed(self, change: Callable[[VersionedSeries], VersionedSeries]) -> "WeatherRows":
        """Return the rows with both their readings and their summaries changed."""
        return WeatherRows(change(self.readings), change(self.summaries), self.stations, self.vendors)

    @property
    def span_us(self) -> tuple[int, int]:
        """The first and the last time described. There must be a row."""
        series = [each for each in (self.readings, self.summaries) if len(each)]
        return min(int(each.time_us[0]) for each in series), max(int(each.time_us[-1]) for each in series)

    def last(self, span_us: int) -> "WeatherRows":
        """Return the rows within this span of the last one, if there are any."""
        newest_us = self.span_us[1] if self else 0
        return self.between(newest_us - span_us, newest_us + 1)

    @property
    def hourly(self) -> bool:
        """Whether readings through the day cover most of the span, and have not given way to daily rows."""
        first_us, last_us = self.span_us
        times_us = self.readings.time_us
        if len(times_us) < 2 or times_us[-1] < last_us - DAY_US // 2:
            return False
        return bool(times_us[-1] - times_us[0] >= _USABLE_SHARE * (last_us - first_us - DAY_US))

    def supplies(self) -> set[str]:
        """Return the variables that most rows have, or that can be computed from them."""
        versions = self.readings if self.hourly or not len(self.summaries) else self.summaries
        # Services omit today's minimum once it has passed, so half of the rows is enough.
        names = {name for name, own in versions.columns.items() if 2 * np.count_nonzero(own == own) >= len(own) > 0}
        return names | set(DAILY_TEMPERATURES) if "temp_c" in names else names


@dataclass(frozen=True)
class WeatherGrid:
    """Maps rows onto a span of days: as [day, slot] if `hourly`, and otherwise as [day]."""

    timezone: str
    slot_minutes: int
    first_day: int
    day_count: int
    hourly: bool
    gap_us: int = 0  # time put between one day and the next; see `cut_off`

    @cached_property
    def slots_us(self) -> Ints:
        """When each slot starts, [day, slot]."""
        slots_us = slot_instants(self.timezone, self.slot_minutes, self.first_day, self.day_count)
        return slots_us + self.gap_us * np.arange(self.day_count)[:, None] if self.gap_us else slots_us

    @property
    def day_numbers(self) -> Ints:
        """Each row's day, counted from 1970."""
        return self.first_day + np.arange(self.day_count)

    def lay(self, rows: WeatherRows, name: str) -> Floats:
        """Return the newest value of a variable at each place on the grid, or NaN where there is none."""
        rows = rows.between(self.slots_us[0, 0] - LONGEST_BRIDGE_US, self.slots_us[-1, -1] + LONGEST_BRIDGE_US)
        return self._slots(rows.readings, name) if self.hourly else self.lay_days(rows, name)

    def lay_days(self, rows: WeatherRows, name: str) -> Floats:
        """Return a variable for each day, [day]: its daily value if there is one, or else a summary of its readings."""
        days = np.full(self.day_count, np.nan)
        if len(rows.readings):
            slots = self._slots(rows.readings, "temp_c" if name in DAILY_TEMPERATURES else name)
            whole = np.isfinite(slots).mean(axis=1) >= _WHOLE_DAY_SHARE
            summarise = {"temp_max_c": np.nanmax, "temp_min_c": np.nanmin}.get(name, np.nanmean)
            days[whole] = summarise(slots[whole], axis=1)
        times_us, values = _newest_values(rows.summaries, name)
        places = self.days_of(times_us)
        inside = (places >= 0) & (places < self.day_count)
        days[places[inside]] = values[inside]
        return days

    def cut_off(self, rows: WeatherRows, cutoffs_us: Ints) -> tuple["WeatherGrid", WeatherRows]:
        """Return a grid and rows on which each day has only what was known at its own cut-off.

        The days are separated in time, and each gets a copy of the readings just beyond its ends. Otherwise an evening
        would be interpolated towards a midnight that became known a day later.
        """
        series = []
        for versions, margin_us in ((rows.readings, LONGEST_BRIDGE_US), (rows.summaries, 0)):
            firsts, ends = (
                np.searchsorted(versions.time_us, edge_us)
                for edge_us in (self.slots_us[:, 0] - margin_us, self.slots_us[:, -1] + margin_us + 1)
            )
            days = np.repeat(np.arange(self.day_count), ends - firsts)
            places = np.arange(len(days)) + (ends - np.cumsum(ends - firsts))[days]
            known = versions.available_us[places] <= cutoffs_us[days]
            copies = versions.take(places[known])
            series.append(replace(copies, time_us=copies.time_us + days[known] * DAY_US))
        return replace(self, gap_us=DAY_US), WeatherRows(series[0], series[1])

    def settled_us(self, rows: WeatherRows) -> Ints:
        """Return when each day's rows last changed: no earlier than the end of the day."""
        settled_us = np.append(self.slots_us[:, -1], 0)  # the extra element collects rows that are off the grid
        for versions in (rows.readings, rows.summaries):
            np.maximum.at(settled_us, self.days_of(versions.time_us), versions.available_us)
        return settled_us[:-1]

    def days_of(self, times_us: Ints) -> Ints:
        """Return the row on which each instant falls: -1 before the grid, and `day_count` after it."""
        end_us = self.slots_us[-1, -1] + DAY_US // self.slots_us.shape[1]
        return np.searchsorted(np.append(self.slots_us[:, 0], end_us), times_us, side="right") - 1

    def _slots(self, readings: VersionedSeries, name: str) -> Floats:
        times_us, values = _newest_values(readings, name)
        if not len(values):
            return np.full(self.slots_us.shape, np.nan)
        before = np.searchsorted(times_us, self.slots_us, side="right") - 1
        since_us = self.slots_us - times_us[np.maximum(before, 0)]
        bridged = np.append(np.diff(times_us) <= LONGEST_BRIDGE_US, False)[before]
        between = np.interp(self.slots_us, times_us, values)
        return np.where(
            bridged, between, np.where(np.abs(since_us) <= _LONGEST_HOLD_US, values[before.clip(0)], np.nan)
        )


def choose_variables(observed: WeatherRows, forecasts: WeatherRows) -> tuple[bool, tuple[str, ...]]:
    """Choose between hourly and daily weather, and choose the variables that are both observed and forecast."""
    if not observed:
        return False, ()
    hourly, names = observed.hourly, observed.supplies()
    if forecasts:
        recent = forecasts.last(_RECENT_US)
        hourly, names = hourly and recent.hourly, names & recent.supplies()
    temperatures = [name for name in (("temp_c",) if hourly else DAILY_TEMPERATURES) if name in names]
    if forecasts and not temperatures:
        return choose_variables(observed, forecasts.between(0, 0))  # normal weather is better than no model
    return hourly, (*temperatures, *(name for name in OTHER_VARIABLES if name in names)) if temperatures else ()


def has_temperature(versions: VersionedSeries) -> Bools:
    """Mark the rows that have a temperature of any kind."""
    return np.any([np.isfinite(versions[name]) for name in ("temp_c", *DAILY_TEMPERATURES)], axis=0)


def whole_days(values: Floats) -> Bools:
    """Return the days on which nearly every value is known."""
    return np.isfinite(values).reshape(len(values), -1).mean(axis=1) >= _WHOLE_DAY_SHARE


def normal_harmonics(values: Floats, days: Ints) -> Floats:
    """Fit normal weather as coefficients of `annual_harmonics` to `values`, [day] or [day, slot], on `days`.

    It has a mean and two annual harmonics. With under 330 whole days it is the mean of the last four weeks.
    """
    known = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    design = annual_harmonics(days[known])
    if known.sum() >= SEASONS_SEEN_DAYS:
        return np.linalg.solve(design.T @ design, design.T @ values[known]).astype(float)
    harmonics = np.zeros((design.shape[1], *values.shape[1:]))
    harmonics[0] = known_mean(values[known][-28:], axis=0) if known.any() else known_mean(values)
    return harmonics


def fill_towards_normal(values: Floats, normal: Floats) -> Floats:
    """Fill gaps by damped anomaly persistence: normal weather, plus what is left of the last departure from it."""
    anomaly = known_mean((values - normal).reshape(len(values), -1), axis=1)
    source = newest_known(np.isfinite(anomaly))
    lingering = np.where(source >= 0, anomaly[source], 0.0) * ANOMALY_KEPT_PER_DAY ** (np.arange(len(values)) - source)
    return np.where(np.isnan(values), (normal.T + lingering).T, values)


def trailing_bias_c(errors_c: Floats) -> Floats:
    """Return a forecast's mean error over the eight weeks before each day, shrunk towards zero if errors are few.

    A forecast for a grid cell or a district is often steadily warmer or colder than the station fitted on.
    """
    sums_c, counts = trailing_sums(errors_c, _BIAS_DAYS)
    return (sums_c / (counts + _BIAS_PRIOR_DAYS)).clip(-_MAX_BIAS_C, _MAX_BIAS_C)


def continue_observed(name: str, observed: Floats, forecast: Floats) -> Floats:
    """Continue observations with the forecast. For hourly temperature, the last error decays so that there is no jump.

    The arrays may be [day, slot] or [window, day, slot].
    """
    if name == "temp_c":
        misses_c = (observed - forecast).reshape(-1, observed.shape[-2] * observed.shape[-1]).T
        source = newest_known(np.isfinite(misses_c))
        ages_h = (np.arange(len(source))[:, None] - source) * 24 / observed.shape[-1]
        last_c = np.where(source >= 0, np.take_along_axis(misses_c, source, axis=0), 0.0)
        forecast = forecast + (last_c * np.exp2(-ages_h / _MISS_HALF_LIFE_H)).T.reshape(forecast.shape)
    return np.where(np.isnan(observed), forecast, observed)


def _newest_values(versions: VersionedSeries, name: str) -> tuple[Ints, Floats]:
    # This works by variable, so that an issue that omits one does not erase the previous issue's value.
    known = np.isfinite(versions[name])
    times_us, values = versions.time_us[known], versions[name][known]
    last = is_last(times_us)
    return times_us[last], values[last]


def annual_harmonics(days: Ints) -> Floats:
    """Return a constant, and the sines and cosines of the year and the half-year, [day, 5], at these day numbers."""
    angles = np.outer(days, [1, 2]) * (2 * np.pi / 365.25)
    return np.column_stack([np.ones(len(days)), np.sin(angles), np.cos(angles)])
