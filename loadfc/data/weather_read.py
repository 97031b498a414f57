"""Makes a history's weather: its stations are combined, and the result is screened and laid on the grid."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from loadfc.numerics.arrays import Floats, Ints
from loadfc.quality.implausible import Implausible
from loadfc.site import Site
from loadfc.timekeeping.calendar import Days
from loadfc.timekeeping.clock import DAY_MINUTES, DAY_US, date_of
from loadfc.weather.estimated_weather import weather_for
from loadfc.weather.known_weather import KnownWeather
from loadfc.weather.screening import screen_weather
from loadfc.weather.sources import WeatherSources
from loadfc.weather.station_learning import LEARNING_DAYS, learn_mix
from loadfc.weather.station_mix import StationMix
from loadfc.weather.weather_grid import WeatherGrid
from loadfc.weather.weather_statistics import WeatherStatistics

_MONTHLY_FROM_DAYS = 120  # a younger site learns its mix from all its days
_UNSETTLED_DAYS = 2  # the readings of the last days before a month began may not have been in by then

_Read = tuple[KnownWeather, tuple[Implausible, ...]]


@dataclass(frozen=True)
class WeatherRead:
    """The weather that was known at one time, on the rows of a history."""

    site: Site
    sources: WeatherSources
    as_of_us: int
    oldest_us: int  # older observations are left out
    days: Days
    today: int
    issues_us: Ints
    load_mw: Floats
    statistics: WeatherStatistics | None
    refused: tuple[Implausible, ...]
    _made: dict[str | None, _Read] = field(default_factory=dict, repr=False, compare=False)

    def weather(self, stations: StationMix | None) -> _Read:
        """Return the weather and its failed checks. Without `stations`, a mix is learned if there are several."""
        mix = stations.including(self._names) if stations else self._learned
        if (key := mix.key if mix else None) not in self._made:
            self._made[key] = self._weather(mix)
        return self._made[key]

    def _weather(self, mix: StationMix | None) -> _Read:
        site, first_day = self.site, int(self.days.numbers[0])
        observations, faults = self.sources.observed(self.as_of_us, mix)
        observations = observations.between(self.oldest_us, self.issues_us[-1] + DAY_US)
        forecasts, forecast_faults = self.sources.forecast(self.as_of_us, mix)
        screened = screen_weather(site, first_day + self.today, observations, forecasts)
        slot_minutes = DAY_MINUTES // self.load_mw.shape[1]
        weather = weather_for(
            site, slot_minutes, first_day, screened.observations, screened.vendors, self.issues_us, self.statistics
        )
        return replace(weather, stations=mix, faults=faults + forecast_faults), screened.implausible + self.refused

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return self.sources.stations(self.as_of_us)

    @cached_property
    def _learned(self) -> StationMix | None:
        """Learn from the days before this month, so that a reader without a tuning gets the month's weights too."""
        if len(self._names) < 2:
            return None
        end = self.today + 1 - date_of(self.days.numbers[self.today]).day - _UNSETTLED_DAYS - self.site.delay.days
        metered = np.flatnonzero(np.isfinite(self.load_mw).any(axis=1))
        if np.count_nonzero(metered < end) < _MONTHLY_FROM_DAYS:
            end = max(self.today, 1)
        # The load may end years before the weather does, as for the baseline of a saving.
        first = max(min(end, int(metered.max(initial=0)) + 1) - LEARNING_DAYS, 0)
        grid = WeatherGrid(self.site.timezone, 60, int(self.days.numbers[first]), end - first, hourly=True)
        stations = self.sources.by_station(self.as_of_us, int(grid.slots_us[0, 0]))
        return learn_mix(stations, grid, self.load_mw[first:end], self.days.day_type[first:end])
