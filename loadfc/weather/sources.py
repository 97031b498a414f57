"""Point-in-time reads of a site's weather, with its stations combined into one series for each source."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from loadfc.errors import some_names
from loadfc.numerics.versioned import VersionedSeries
from loadfc.timekeeping.clock import DAY_US
from loadfc.weather.station_mix import StationMix
from loadfc.weather.station_rows import combine_forecasts, combine_observations
from loadfc.weather.weather_grid import WeatherRows
from loadfc.weather.weights import WeatherFault, forecast_noun

END_OF_TIME_US = 2**62
# Rows from before the start of a block are combined once for all the days of a backtest that lie in it.
_BLOCK_US = 32 * DAY_US
_OPEN_US = 8 * DAY_US  # the rows of this span are always combined anew
_MARGIN_US = 4 * DAY_US  # a combined row depends on its neighbours
_OLDEST_US = 20 * 365 * DAY_US


@dataclass(frozen=True)
class WeatherSources:
    """Every version of the rows of every station and vendor."""

    timezone: str
    observations: WeatherRows
    forecasts: WeatherRows
    hindsight: bool  # observations count as known from the start
    _older: dict[str | None, tuple[tuple, WeatherRows]] = field(default_factory=dict, repr=False, compare=False)

    def stations(self, as_of_us: int) -> tuple[str, ...]:
        """Return the stations that had an observation by this time."""
        return tuple(name for name, first_us in self._first_known_us.items() if self.hindsight or first_us <= as_of_us)

    def by_station(self, as_of_us: int, start_us: int) -> dict[str, WeatherRows]:
        """Return each of the `stations`' observations from `start_us` on."""
        rows = self.observations.between(start_us, as_of_us).known_at(END_OF_TIME_US if self.hindsight else as_of_us)
        own = rows.by_station()
        return {name: own[name] for name in self.stations(as_of_us)}

    def observed(self, as_of_us: int, mix: StationMix | None) -> tuple[WeatherRows, tuple[WeatherFault, ...]]:
        """Return the site's observations, and the stations that were replaced. A single station needs no `mix`."""
        known_us = END_OF_TIME_US if self.hindsight else as_of_us
        if mix is None:
            return self.observations.known_at(known_us), ()
        full = mix.including(self.observations.stations)
        split_us, older = self._before(
            None,
            self.observations,
            as_of_us,
            known_us,
            full,
            lambda rows: combine_observations(rows, full, self.timezone, as_of_us)[0],
        )
        rows = self.observations.between(split_us - _MARGIN_US, as_of_us + _BLOCK_US).known_at(known_us)
        newer, faults = combine_observations(rows, full, self.timezone, as_of_us)
        return _joined([older, newer.between(split_us, END_OF_TIME_US)]), faults

    def forecast(
        self, as_of_us: int, mix: StationMix | None
    ) -> tuple[dict[str, WeatherRows], tuple[WeatherFault, ...]]:
        """Return the forecasts of each vendor that has any, and the faults of the stations in them."""
        made = {name: self._forecast(name, as_of_us, mix) for name in self._by_vendor}
        faults = tuple(fault for _, own in made.values() for fault in own)
        return {name: rows for name, (rows, _) in made.items() if rows}, faults

    def _forecast(
        self, vendor: str, as_of_us: int, mix: StationMix | None
    ) -> tuple[WeatherRows, tuple[WeatherFault, ...]]:
        rows = self._by_vendor[vendor]
        if len(rows.stations) == 1 and not (mix and rows.stations[0] in mix.names):
            return rows.known_at(as_of_us), ()
        mix = mix or StationMix.of_one(*self.stations(as_of_us))
        full = mix.including(rows.stations)
        combine = partial(combine_forecasts, mix=full, timezone=self.timezone, now_us=as_of_us, vendor=vendor)
        split_us, older = self._before(vendor, rows, as_of_us, as_of_us, full, lambda each: combine(each)[0])
        rows = rows.between(split_us - _MARGIN_US, END_OF_TIME_US).known_at(as_of_us)
        newer, faults = combine(rows)
        faults += _unmatched(vendor, rows.between(as_of_us, END_OF_TIME_US), mix)
        return _joined([older, newer.between(split_us, END_OF_TIME_US)]), faults

    def _before(
        self,
        vendor: str | None,
        rows: WeatherRows,
        as_of_us: int,
        known_us: int,
        mix: StationMix,
        combine: Callable[[WeatherRows], WeatherRows],
    ) -> tuple[int, WeatherRows]:
        """Return a time some weeks back, and the combined rows before it. They are reused until more become known."""
        split_us = (as_of_us - _OPEN_US) // _BLOCK_US * _BLOCK_US
        rows = rows.between(split_us - _OLDEST_US, split_us + _MARGIN_US)
        counts = [np.count_nonzero(each.available_us <= known_us) for each in (rows.readings, rows.summaries)]
        key = (mix.key, split_us, *counts)
        if vendor not in self._older or self._older[vendor][0] != key:
            self._older[vendor] = key, combine(rows.known_at(known_us)).between(-END_OF_TIME_US, split_us)
        return split_us, self._older[vendor][1]

    @cached_property
    def _by_vendor(self) -> dict[str, WeatherRows]:
        return self.forecasts.by_vendor()

    @cached_property
    def _first_known_us(self) -> dict[str, int]:
        return {
            name: min(int(each.available_us.min(initial=END_OF_TIME_US)) for each in (rows.readings, rows.summaries))
            for name, rows in self.observations.by_station().items()
            if rows
        }


def _unmatched(vendor: str, ahead: WeatherRows, mix: StationMix) -> tuple[WeatherFault, ...]:
    """Return a fault if a vendor lacks a weighted station, while it forecasts for one that is not known.

    That is the sign of a name that is spelt in two ways. A vendor's only station stands for the whole site.
    """
    given = {name for name, own in ahead.by_station().items() if own}
    weights = zip(mix.names, mix.weights.tolist(), strict=True)
    lacking = {name: weight for name, weight in weights if name and weight and name not in given}
    if not (lacking and len(given) > 1 and (unknown := sorted(given - {"", *mix.names}))):
        return ()
    reason = (
        f"{forecast_noun(vendor)} has the stations {some_names(unknown)} in place of "
        f"{some_names(list(lacking))}: it cannot be given their weights"
    )
    return (WeatherFault("stations_unmatched", vendor, reason, sum(lacking.values())),)


def _joined(parts: list[WeatherRows]) -> WeatherRows:
    parts = [each for each in parts if each] or parts[:1]
    readings, summaries = zip(*((each.readings, each.summaries) for each in parts), strict=True)
    return WeatherRows(VersionedSeries.joined(readings), VersionedSeries.joined(summaries))
