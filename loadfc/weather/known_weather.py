"""The weather as a forecaster knew it: now, and on each earlier issue day."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean
from loadfc.quality.implausible import Implausible
from loadfc.site import Site
from loadfc.timekeeping.clock import DAY_US, HOUR_US
from loadfc.weather.screening import vendor_subject
from loadfc.weather.station_mix import StationMix
from loadfc.weather.vendor_blend import Blend, Evidence, VendorBlend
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
from loadfc.weather.weights import WeatherFault, WeatherWeight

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

    site: Site
    grid: WeatherGrid
    variables: tuple[str, ...]
    observations: WeatherRows
    vendors: Mapping[str, WeatherRows]  # the forecasts of each one that has any
    issues_us: Ints  # when each day's forecast is issued
    # These are set for an incremental update, whose rows cover only recent weeks: too few for a hindcast.
    statistics: WeatherStatistics | None = None
    stations: StationMix | None = None  # by which the rows were combined, if there are several stations
    faults: tuple[WeatherFault, ...] = ()  # those that affect every day's forecast
    _issued: dict[int, Weather] = field(default_factory=dict, repr=False, compare=False)
    _blends: dict[int, tuple[Blend, int]] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def hourly(self) -> bool:
        """Whether weather is by slot, and not by day."""
        return self.grid.hourly

    @cached_property
    def forecasts(self) -> WeatherRows:
        """The rows of all vendors."""
        return WeatherRows.merged(self.vendors.values(), self.observations)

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
        for ahead in range(lead_days + 1 if self.vendors and len(issue_days) else 0):
            for name, window in windows.items():
                each = self._as_issued(ahead)[name][:, issue_days + ahead] - self._bias[name][:, issue_days]
                forecast = each[0] if len(each) == 1 else self._combined(name, each, issue_days + ahead, ahead)[0]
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
        if not (self.vendors and self.variables):
            return np.zeros(len(issue_days), bool)
        whole = [whole_days(each) for each in self._as_issued(lead_days)[self.variables[0]]]
        return np.any(whole, axis=0)[issue_days + lead_days]

    def weights(self) -> tuple[WeatherWeight, ...]:
        """Return the weights of the stations, and today's of the vendors' temperatures, where there are several."""
        mix, weights = self.stations, []
        for name, weight in zip(mix.names, mix.weights.tolist(), strict=True) if mix else ():
            weights.append(WeatherWeight("station", name, None, weight))
        for lead in range(1, self.site.lead_days + 1) if len(self.vendors) > 1 and self.variables else ():
            usual = self._blend.usual_weights(*self._day_blend(self._today + lead)).tolist()
            if any(usual):
                weights += [
                    WeatherWeight("vendor", name, lead, own) for name, own in zip(self.vendors, usual, strict=True)
                ]
        return tuple(weights)

    def faults_on(self, day: int, implausible: Iterable[Implausible]) -> list[WeatherFault]:
        """Return the stations and vendors that others replace on a day, among them vendors that are `implausible`."""
        if len(self.vendors) < 2 or not self.variables:
            return list(self.faults)
        reasons = {each.subject: each.reason for each in implausible}
        doubts = {name: reasons[subject] for name in self.vendors if (subject := vendor_subject(name)) in reasons}
        is_ahead = day > self._today
        if not (is_ahead or doubts):
            return list(self.faults)
        found = self._blend.faults(*self._day_blend(day), doubts)
        # At night the last issue of some vendors is a day old, so today only those in doubt are reported.
        return [*self.faults, *(each for each in found if is_ahead or each.name in doubts)]

    def error_growth(self, day: int) -> float:
        """Return how many times larger a day's temperature error is expected to be for lack of the usual vendors."""
        return self._blend.error_growth(*self._day_blend(day))

    def learned(self) -> WeatherStatistics | None:
        """Return the statistics that an intraday update can reuse. This class has none, so updates read all rows."""
        return None

    def patched(self, day: int) -> tuple[str, ...]:
        """Return the variables whose forecast for a day was partly estimated. This class never estimates any."""
        return ()

    def forecast_age_hours(self, day: int, as_of_us: int) -> float | None:
        """Return the age of the newest forecast for a day, or None if there is none."""
        span_us = self.grid.slots_us[day, 0], self.grid.slots_us[day, -1] + 1
        rows = WeatherRows.merged((each.between(*span_us) for each in self.vendors.values()), self.observations)
        issued_us = np.concatenate(
            [each["issued_us"][has_temperature(each)] for each in (rows.readings, rows.summaries)]
        )
        return float((as_of_us - issued_us.max()) / HOUR_US) if len(issued_us) else None

    @cached_property
    def _observed(self) -> Weather:
        return {name: self.grid.lay(self.observations, name) for name in self.variables}

    @cached_property
    def _sourced(self) -> Weather:
        if not self.vendors:
            return self._observed
        sourced = {}
        for name, observed in self._observed.items():
            each = self._newest[name]
            forecast = each[0].copy()
            for lead in range(self.site.lead_days + 1) if len(each) > 1 else ():
                own = np.flatnonzero(self._leads == lead)
                forecast[own] = self._combined(name, each[:, own], own, lead, newest=True)[0]
            if self.hourly:
                # The newest reading is carried forward for a while, but a forecast is better there.
                held = (self.grid.slots_us > self.observations.readings.time_us[-1]) & np.isfinite(forecast)
                observed = np.where(held, np.nan, observed)
            sourced[name] = continue_observed(name, observed, forecast)
        return sourced

    @cached_property
    def _newest(self) -> Weather:
        """Each vendor's newest forecast minus its bias, [vendor, day] or [vendor, day, slot]."""
        return {
            name: np.array([self.grid.lay(rows, name) for rows in self.vendors.values()]) - self._bias[name]
            for name in self.variables
        }

    @cached_property
    def _bias(self) -> Weather:
        """How far each vendor's temperatures for the next day had recently been too high, as known on each day."""
        return {
            name: np.array([trailing_bias_c(each - values) for each in self._as_issued(1)[name]])
            if name.startswith("temp")
            else np.zeros((len(self.vendors), *values.shape))
            for name, values in self._observed.items()
        }

    @cached_property
    def _blend(self) -> VendorBlend:
        vendors = self.vendors
        if self.hourly:  # daily rows are not used then, so a vendor that has only those is never missed
            vendors = {name: replace(rows, summaries=rows.summaries.take(slice(0))) for name, rows in vendors.items()}
        return VendorBlend(self.grid, vendors, self.issues_us, self.grid.settled_us(self.observations))

    def _day_blend(self, day: int) -> tuple[Blend, int, int]:
        """Return how the newest temperatures for a day are combined, the day's row in `_blend`, and its lead."""
        lead = int(self._leads[day])
        if day not in self._blends:
            self._blends[day] = self._newest_blend(day, lead)
        return *self._blends[day], lead

    def _newest_blend(self, day: int, lead_days: int) -> tuple[Blend, int]:
        name, days = self.variables[0], np.array([day])
        return self._combined(name, self._newest[name][:, days], days, lead_days, newest=True)[1], day

    def _combined(
        self, name: str, forecasts: Floats, days: Ints, lead_days: int, *, newest: bool = False
    ) -> tuple[Floats, Blend]:
        """Combine the vendors' forecasts for these days: the `newest`, or else those issued `lead_days` before."""
        count, shape = self.grid.day_count, forecasts.shape
        observed, normal = (each[name].reshape(count, -1) for each in (self._observed, self._normal))
        spread = np.fmax(np.sqrt(known_mean((observed - normal) ** 2)), 1e-3)
        errors = observed - (self._as_issued(lead_days)[name] - self._bias[name]).reshape(shape[0], count, -1)
        blend = self._blend.combine(
            forecasts.reshape(*shape[:2], -1),
            Evidence(normal, spread, 0, errors / spread, observed),
            days,
            np.full(len(days), self._today) if newest else days - lead_days,
            None if newest else lead_days,
        )
        return blend.values.reshape(shape[1:]), blend

    @cached_property
    def _leads(self) -> Ints:
        """Each day's lead in days, limited to the horizon. The vendors are weighted by their errors at that lead."""
        return (np.arange(self.grid.day_count) - self._today).clip(0, self.site.lead_days)

    @property
    def _today(self) -> int:
        return self.grid.day_count - self.site.lead_days - 2  # a history ends a day past the horizon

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
        """Return, for each vendor and day, the forecast that was current at the issue time `days_ahead` days before."""
        if days_ahead not in self._issued:
            known = [self._in_time(rows, days_ahead) for rows in self.vendors.values()]
            laid = {name: np.array([self.grid.lay(rows, name) for rows in known]) for name in self.variables}
            self._issued[days_ahead] = laid
        return self._issued[days_ahead]

    def _in_time(self, rows: WeatherRows, days_ahead: int) -> WeatherRows:
        series, rows = [], rows.between(self.grid.slots_us[0, 0], self.grid.slots_us[-1, -1] + DAY_US)
        for versions in (rows.readings, rows.summaries):
            issue_days = self.grid.days_of(versions.time_us) - days_ahead
            in_time = versions.available_us <= self.issues_us.take(issue_days, mode="clip")
            series.append(versions.take((issue_days >= 0) & in_time))
        return WeatherRows(series[0], series[1])


def _window_rows(issue_days: Ints, lead_days: int) -> Ints:
    return np.maximum(issue_days[:, None] + np.arange(-DAYS_BEFORE_ISSUE, lead_days + 1), 0)
