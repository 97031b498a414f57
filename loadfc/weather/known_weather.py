"""The weather as a forecaster knew it: now, and on each earlier issue day."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from loadfc.numerics.arrays import Bools, Ints, known_mean
from loadfc.timekeeping.clock import DAY_US, HOUR_US
from loadfc.weather.weather_grid import (
    ANOMALY_KEPT_PER_DAY,
    Weather,
    WeatherGrid,
    WeatherRows,
    annual_harmonics,
    continue_observed,
    fill_towards_normal,
    has_temperature,
    normal_harmonics,
    trailing_bias_c,
    whole_days,
)
from loadfc.weather.weather_statistics import WeatherStatistics

# A window holds the days before the issue day, the issue day, and the days up to the target, which is last. A week is
# as far back as `adaptive`'s weather covariates look.
DAYS_BEFORE_ISSUE = 7
_NORMAL_SPAN_DAYS = 3653  # normal weather is fitted on ten years at most


@dataclass(frozen=True)
class KnownWeather:
    """The weather of a `History`, on the same rows. Its arrays are [day, slot] if `hourly`, otherwise [day].

    Hourly weather has `temp_c`; daily weather has one or more of `temp_max_c`, `temp_min_c` and `temp_mean_c`.
    Either may have `humidity_pct`, `radiation_w_m2` and `wind_m_s`. With no weather, `variables` is empty.
    This is the plain weather, which `paper` takes; `adaptive` takes `EstimatedWeather`.
    """

    grid: WeatherGrid
    variables: tuple[str, ...]
    observations: WeatherRows
    forecasts: WeatherRows
    issues_us: Ints  # when each day's forecast is issued
    # These are set for an incremental update, whose rows cover only recent weeks: too few for a hindcast.
    statistics: WeatherStatistics | None = None
    _issued: dict[int, Weather] = field(default_factory=dict, repr=False, compare=False)

    @property
    def hourly(self) -> bool:
        """Whether weather is by slot, and not by day."""
        return self.grid.hourly

    @cached_property
    def values(self) -> Weather:
        """The best estimate, without gaps: observed, else the newest forecast minus its bias, else near normal."""
        return {
            name: fill_towards_normal(values, self._normal[name]) if np.isnan(values).any() else values
            for name, values in self._sourced.items()
        }

    @cached_property
    def observed(self) -> Bools:
        """The days on which every variable was observed. Only these may be fitted on."""
        whole = [whole_days(values) for values in self._observed.values()]
        return np.all(whole, axis=0) if whole else np.zeros(self.grid.day_count, bool)

    @cached_property
    def sourced(self) -> Bools:
        """The days whose temperature was observed or forecast, rather than assumed."""
        return whole_days(self._sourced[self.variables[0]]) if self.variables else self.observed

    def latest(self, issue_days: Ints, lead_days: int) -> Weather:
        """Return windows of `values`, as [issue, day of window] or [issue, day of window, slot]."""
        rows = _window_rows(issue_days, lead_days)
        return {name: values[rows] for name, values in self.values.items()}

    def expected(self, issue_days: Ints, lead_days: int) -> Weather:
        """Return windows with the forecasts that were current at each issue, or `values` where none is archived."""
        windows = self.latest(issue_days, lead_days)
        for ahead in range(lead_days + 1 if self.forecasts else 0):
            for name, window in windows.items():
                forecast = self._as_issued(ahead)[name][issue_days + ahead] - self._bias[name][issue_days]
                usable = np.isfinite(forecast)
                if self.hourly and ahead == 0:
                    usable &= self.grid.slots_us[issue_days] >= self.issues_us[issue_days, None]
                np.copyto(window[:, DAYS_BEFORE_ISSUE + ahead], forecast, where=usable)
        return windows

    def unforecast(self, issue_days: Ints, lead_days: int) -> Weather:
        """Return windows as they would have been with no weather forecast at all."""
        windows = self.latest(issue_days, lead_days)
        rows = _window_rows(issue_days, lead_days)
        kept = ANOMALY_KEPT_PER_DAY ** np.arange(1, lead_days + 2)
        for name, window in windows.items():
            normal = self._normal[name][rows]
            anomaly = known_mean((window - normal)[:, DAYS_BEFORE_ISSUE - 1].reshape(len(rows), -1), axis=1)
            window[:, DAYS_BEFORE_ISSUE:] = (normal[:, DAYS_BEFORE_ISSUE:].T + np.outer(kept, anomaly)).T
        return windows

    def archived(self, issue_days: Ints, lead_days: int) -> Bools:
        """Return whether there was a forecast for the target day at each issue."""
        if not (self.forecasts and self.variables):
            return np.zeros(len(issue_days), bool)
        return whole_days(self._as_issued(lead_days)[self.variables[0]])[issue_days + lead_days]

    def learned(self) -> WeatherStatistics | None:
        """Return the statistics that an intraday update can reuse. This class has none, so updates read all rows."""
        return None

    def patched(self, day: int) -> tuple[str, ...]:
        """Return the variables whose forecast for a day was partly estimated. This class never estimates any."""
        return ()

    def forecast_age_hours(self, day: int, as_of_us: int) -> float | None:
        """Return the age of the newest forecast for a day, or None if there is none."""
        rows = self.forecasts.between(self.grid.slots_us[day, 0], self.grid.slots_us[day, -1] + 1)
        issued_us = np.concatenate(
            [each["issued_us"][has_temperature(each)] for each in (rows.readings, rows.summaries)]
        )
        return float((as_of_us - issued_us.max()) / HOUR_US) if len(issued_us) else None

    @cached_property
    def _observed(self) -> Weather:
        return {name: self.grid.lay(self.observations, name) for name in self.variables}

    @cached_property
    def _sourced(self) -> Weather:
        if not self.forecasts:
            return self._observed
        sourced = {}
        for name, observed in self._observed.items():
            forecast = self.grid.lay(self.forecasts, name) - self._bias[name]
            if self.hourly:
                # The newest reading is carried forward for a while, but a forecast is better there.
                held = (self.grid.slots_us > self.observations.readings.time_us[-1]) & np.isfinite(forecast)
                observed = np.where(held, np.nan, observed)
            sourced[name] = continue_observed(name, observed, forecast)
        return sourced

    @cached_property
    def _bias(self) -> Weather:
        """How far the next day's temperatures had recently been forecast too high, as known on each day."""
        return {
            name: trailing_bias_c(self._as_issued(1)[name] - values)
            if name.startswith("temp")
            else np.zeros_like(values)
            for name, values in self._observed.items()
        }

    @cached_property
    def _normal(self) -> Weather:
        return self._normal_from(self._harmonics_of(self.variables))

    def _normal_from(self, harmonics: Weather) -> Weather:
        design = annual_harmonics(self.grid.day_numbers)
        return {name: design @ own for name, own in harmonics.items()}

    def _harmonics_of(self, names: tuple[str, ...]) -> Weather:
        end_day = self.grid.first_day + self.grid.day_count
        first_day = max(self.observations.span_us[0] // DAY_US, end_day - _NORMAL_SPAN_DAYS)
        long_grid = replace(self.grid, first_day=first_day, day_count=max(end_day - first_day, 1))
        return {name: normal_harmonics(long_grid.lay(self.observations, name), long_grid.day_numbers) for name in names}

    def _as_issued(self, days_ahead: int) -> Weather:
        """Return, for each day, the forecast that was current at the issue time `days_ahead` days before it."""
        if days_ahead not in self._issued:
            series, rows = [], self.forecasts.between(self.grid.slots_us[0, 0], self.grid.slots_us[-1, -1] + DAY_US)
            for versions in (rows.readings, rows.summaries):
                issue_days = self.grid.days_of(versions.time_us) - days_ahead
                in_time = versions.available_us <= self.issues_us.take(issue_days, mode="clip")
                series.append(versions.take((issue_days >= 0) & in_time))
            self._issued[days_ahead] = {name: self.grid.lay(WeatherRows(*series), name) for name in self.variables}
        return self._issued[days_ahead]


def _window_rows(issue_days: Ints, lead_days: int) -> Ints:
    return np.maximum(issue_days[:, None] + np.arange(-DAYS_BEFORE_ISSUE, lead_days + 1), 0)
