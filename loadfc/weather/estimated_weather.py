"""The weather for `adaptive`, with forecasts corrected, gaps estimated and the sun added. See docs/weather.md."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.site import Site, issue_instants
from loadfc.timekeeping.clock import DAY_US, HOUR_US, MINUTE_US
from loadfc.weather.climatology import Climatology, Layout
from loadfc.weather.corrected_vendors import CorrectedVendors
from loadfc.weather.forecast_correction import RECORD_DAYS, ForecastCorrection, GivenFit
from loadfc.weather.forecast_record import ForecastRecord
from loadfc.weather.known_weather import DAYS_BEFORE_ISSUE, KnownWeather
from loadfc.weather.sun import clear_sky_w_m2, share_through_cloud, sun_height
from loadfc.weather.vendor_blend import Blend, VendorBlend
from loadfc.weather.weather_grid import (
    Weather,
    WeatherGrid,
    WeatherRows,
    choose_variables,
    continue_observed,
    whole_days,
)
from loadfc.weather.weather_statistics import WeatherStatistics

# These are known for any day if the site has coordinates: the sine of the sun's elevation by slot, and the day number,
# which lets the effect of solar panels grow.
ALMANAC = ("sun_height", "day_number")
_RECENT_DAYS = 70  # more than the weeks over which a forecast's bias is taken
_CORRECTED_DAYS = 420  # a hindcast's year, the month before it, and the days ahead
# The variables are chosen from observations in this span, so that incremental and full reads agree.
_CHOOSING_US = 6 * 365 * DAY_US


@dataclass(frozen=True)
class EstimatedWeather(KnownWeather):
    """`variables` are all those observed, whether or not they are forecast, and then the `ALMANAC`."""

    @cached_property
    def observed(self) -> Bools:
        """The days whose temperature was observed: nearly all of it, or half of it if there are later readings."""
        days = self._layout.has_temperature(self._layout.table(self._observed))
        if not self.hourly:
            return days
        over = self.grid.slots_us[:, -1] <= self.observations.readings.time_us[-1]
        return whole_days(self._observed["temp_c"]) | (days & over)

    @cached_property
    def sourced(self) -> Bools:
        """The days whose temperature was observed or forecast, at least in good part, rather than assumed."""
        return self.observed | whole_days(self._joined[self.variables[0]])

    def expected(self, issue_days: Ints, lead_days: int) -> Weather:
        """Return windows with the corrected forecasts that were current at each issue; see `_foreseen`."""
        windows = self.latest(issue_days, lead_days)
        if not self.vendors:
            return windows
        leads = [self._weather(self._foreseen(issue_days + self._offset, n)) for n in range(lead_days + 1)]
        for name in self._layout.variables:
            forecast, window = np.stack([lead[name] for lead in leads], axis=1), windows[name][:, DAYS_BEFORE_ISSUE:]
            if self.hourly:
                slots_us = self.grid.slots_us[issue_days[:, None] + np.arange(lead_days + 1)]
                seen = np.where(slots_us <= self._newest_reading_us[issue_days, None, None], window, np.nan)
                forecast = continue_observed(name, seen, forecast)
            np.copyto(window, forecast, where=np.isfinite(forecast))
        return windows

    def archived(self, issue_days: Ints, lead_days: int) -> Bools:
        """Return whether there was a usable forecast for the target day at each issue."""
        if not self.vendors:
            return np.zeros(len(issue_days), bool)
        return self._layout.has_temperature(self._correction.as_issued(issue_days + self._offset, lead_days))

    def learned(self) -> WeatherStatistics:
        """Return the statistics of the full record that an incremental intraday update reuses."""
        correction = self._correction.learned(self.site.lead_days) if self.vendors else None
        return WeatherStatistics(self._harmonics, self._climatology, correction)

    def patched(self, day: int) -> tuple[str, ...]:
        """Return the variables that are usually forecast, but are missing or implausible for part of this day."""
        if not self.vendors or self.observed[day]:
            return ()
        record, row = self._correction.record, day + self._offset
        lacking = self._correction.lacking(row, int(self._leads[day])) & np.isnan(record.observed[row])
        return tuple(dict.fromkeys(self._layout.names[lacking].tolist()))

    def _foreseen(self, issues: Ints, lead_days: int) -> Floats:
        """Return the forecast on these rows of the record, [issue, column], or NaN where `values` should replace it.

        `values` replace only the variables that the source forecasts. The rest are estimated from those, as in a live
        run. Otherwise a site without archived forecasts would be tuned and calibrated on cloud that it never knows in
        advance.
        """
        record, table = self._correction.record, self._correction.as_issued(issues, lead_days)
        unarchived = np.isnan(table).all(axis=1) & (issues >= 0)
        if unarchived.any() and not self._correction.supplied.all():
            rows = issues[unarchived] + lead_days
            given = np.where(self._correction.supplied, record.observed[rows], np.nan)
            estimates = self._climatology.completed(given, record.grid.day_numbers[rows])
            table[unarchived] = np.where(self._correction.supplied, np.nan, estimates)
        return table

    @cached_property
    def _climatology(self) -> Climatology:
        if self.statistics:
            return self.statistics.climatology
        record = self._correction.record
        return Climatology.of(self._layout, record.observed[-RECORD_DAYS:], record.grid.day_numbers[-RECORD_DAYS:])

    @cached_property
    def _layout(self) -> Layout:
        return Layout(tuple(name for name in self.variables if name not in ALMANAC), self.hourly)

    @cached_property
    def _almanac(self) -> Weather:
        if self.site.latitude is None or self.site.longitude is None:
            return {}
        middles_us = self.grid.slots_us + self.grid.slot_minutes * MINUTE_US // 2
        height = sun_height(middles_us, self.site.latitude, self.site.longitude)
        return {"sun_height": height, "day_number": self.grid.day_numbers.astype(float)}

    @cached_property
    def _observed(self) -> Weather:
        return {name: self.grid.lay(self.observations, name) for name in self._layout.variables}

    @cached_property
    def _harmonics(self) -> Weather:
        return self.statistics.harmonics if self.statistics else self._harmonics_of(self._layout.variables)

    @cached_property
    def _normal(self) -> Weather:
        normal = self._normal_from(self._harmonics)
        for name, observed in self._observed.items():
            if self.hourly and np.isnan(observed).any(axis=1).all():  # no day is complete: use each hour's own normal
                by_hour = self._weather(self._climatology.normal(self.grid.day_numbers))[name]
                normal[name] = np.where(np.isnan(by_hour), normal[name], by_hour)
        return normal | self._almanac

    @cached_property
    def _joined(self) -> Weather:
        """Observations, and where there are none the newest forecast, corrected."""
        if not self.vendors:
            return self._observed
        observed = self._observed
        if self.hourly:
            # The newest reading is carried forward for a while, but a forecast is better there.
            held = self.grid.slots_us > self.observations.readings.time_us[-1]
            observed = {name: np.where(held, np.nan, values) for name, values in observed.items()}
        days = np.flatnonzero(_has_gaps(observed) & (np.arange(self.grid.day_count) >= -self._offset))
        days = days[self._correction.has_forecast[days + self._offset]]
        leads = self._leads[days]
        forecasts = {name: np.full_like(values, np.nan) for name, values in observed.items()}
        for lead in np.unique(leads).tolist():
            table = self._correction.newest(days[leads == lead] + self._offset, lead)
            for name, values in self._weather(table).items():
                forecasts[name][days[leads == lead]] = values
        return {name: continue_observed(name, values, forecasts[name]) for name, values in observed.items()}

    @cached_property
    def _sourced(self) -> Weather:
        """`_joined`, with each gap estimated from the rest of its day."""
        days = np.flatnonzero(_has_gaps(self._joined))
        table = self._layout.table({name: values[days] for name, values in self._joined.items()})
        partial = np.isfinite(table).any(axis=1)
        if not partial.any():
            return self._joined | self._almanac
        days = days[partial]
        estimates = self._weather(self._climatology.completed(table[partial], days + self.grid.first_day))
        sourced = {name: values.copy() for name, values in self._joined.items()}
        for name, values in sourced.items():
            values[days] = np.where(np.isnan(values[days]), estimates[name], values[days])
        return sourced | self._almanac

    @cached_property
    def _correction(self) -> CorrectedVendors:
        """The forecast correction. It has its own grid, since an intraday run's history holds only some weeks."""
        end_day = self.grid.first_day + self.grid.day_count
        oldest_day = min(self.observations.span_us[0] // DAY_US, self.grid.first_day + self._today)
        first_day = max(oldest_day, end_day - RECORD_DAYS - _CORRECTED_DAYS)
        grid = replace(self.grid, slot_minutes=60, first_day=first_day, day_count=end_day - first_day)
        issues_us = issue_instants(self.site, np.arange(first_day, end_day))
        fit, corrections = self.statistics.correction if self.statistics else None, {}
        for name, rows in (self.vendors or {"": self.forecasts}).items():
            record = ForecastRecord(grid, self._layout, self.observations, rows, issues_us)
            given = GivenFit(fit.climatology, fit.coefficients[name]) if fit else None
            corrections[name] = ForecastCorrection(record, self.grid.first_day + self._today - first_day, given)
        return CorrectedVendors(corrections)

    @cached_property
    def _blend(self) -> VendorBlend:
        return self._correction.blend

    def _newest_blend(self, day: int, lead_days: int) -> tuple[Blend, int]:
        row = day + self._offset
        return self._correction.newest_blend(np.array([row]), lead_days)[1], row

    @cached_property
    def _newest_reading_us(self) -> Ints:
        """The time of the newest observation that was known at each day's issue."""
        readings = self.observations.readings
        first_known_us = np.minimum.accumulate(readings.available_us[::-1])[::-1]
        return np.append(0, readings.time_us)[np.searchsorted(first_known_us, self.issues_us, side="right")]

    @property
    def _offset(self) -> int:
        """What to add to a day to get its row in the record."""
        return self.grid.first_day - self._correction.record.grid.first_day

    def _weather(self, table: Floats) -> Weather:
        return self._layout.weather(table, self.grid.slots_us.shape[1])


def weather_for(
    site: Site,
    slot_minutes: int,
    first_day: int,
    observations: WeatherRows,
    vendors: Mapping[str, WeatherRows],
    issues_us: Ints,
    statistics: WeatherStatistics | None = None,
) -> KnownWeather:
    """Return the weather on the days of `issues_us` for the site's model. Only `adaptive` uses estimated weather.

    `statistics` replace all but the most recent weeks of rows, unless the sources have changed which variables they
    supply, or there is a new vendor.
    """
    if statistics:
        start_us = min(first_day * DAY_US, int(issues_us[-1]) - (site.lead_days + _RECENT_DAYS) * DAY_US) - 2 * DAY_US
        span_us = start_us, np.iinfo(np.int64).max
        active = {name: own for name, rows in vendors.items() if (own := rows.between(*span_us))}
        recent = weather_for(site, slot_minutes, first_day, observations.between(*span_us), active, issues_us)
        fitted = statistics.correction.coefficients.keys() if statistics.correction else set()
        if (
            isinstance(recent, EstimatedWeather)
            and recent._layout == statistics.climatology.layout
            and active.keys() <= fitted
            and bool(active) == bool(fitted)
        ):
            return replace(recent, statistics=statistics)
    lately = observations.last(_CHOOSING_US)
    hourly, variables = choose_variables(lately, lately.between(0, 0))
    grid = WeatherGrid(site.timezone, slot_minutes, first_day, len(issues_us), hourly)
    if site.model != "adaptive" or not variables:
        hourly, variables = choose_variables(observations, WeatherRows.merged(vendors.values(), observations))
        return KnownWeather(site, replace(grid, hourly=hourly), variables, observations, vendors, issues_us)
    variables += ("cloud_pct",) if "cloud_pct" in lately.supplies() else ()
    if site.latitude is not None and site.longitude is not None:
        variables += ALMANAC
        if "radiation_w_m2" in variables:
            vendors = {name: _with_radiation(rows, site.latitude, site.longitude) for name, rows in vendors.items()}
    return EstimatedWeather(site, grid, variables, observations, vendors, issues_us)


def _with_radiation(rows: WeatherRows, latitude: float, longitude: float) -> WeatherRows:
    """Return the rows, with radiation computed from cloud where they give only that."""
    series = []
    for versions, within_us in ((rows.readings, np.array([0])), (rows.summaries, np.arange(24) * HOUR_US)):
        radiation_w_m2 = versions["radiation_w_m2"].copy()
        wanted = np.isnan(radiation_w_m2) & np.isfinite(versions["cloud_pct"])
        clear_w_m2 = clear_sky_w_m2(sun_height(versions.time_us[wanted, None] + within_us, latitude, longitude))
        radiation_w_m2[wanted] = clear_w_m2.mean(axis=1) * share_through_cloud(versions["cloud_pct"][wanted])
        series.append(replace(versions, columns={**versions.columns, "radiation_w_m2": radiation_w_m2}))
    return WeatherRows(series[0], series[1])


def _has_gaps(weather: Weather) -> Bools:
    return np.any([np.isnan(values).reshape(len(values), -1).any(axis=1) for values in weather.values()], axis=0)
