"""Learns a `StationMix` from the stations' record and the site's load."""

from dataclasses import replace

import numpy as np

from loadfc.numerics.arrays import Floats, Ints, known_mean, known_median
from loadfc.weather.climatology import Climatology, Layout
from loadfc.weather.forecast_record import weather_table
from loadfc.weather.station_mix import LEAST_CLOSENESS, StationMix, stuck_hours
from loadfc.weather.station_weights import learn_weights
from loadfc.weather.weather_grid import (
    DAILY_TEMPERATURES,
    OTHER_VARIABLES,
    SEASONS_SEEN_DAYS,
    WeatherGrid,
    WeatherRows,
    annual_harmonics,
)

LEARNING_DAYS = 3 * 365
_OFFSET_DAYS = 730
_CURRENT_DAYS = 14  # a station without a temperature in this span has stopped
# To get any weight, a station needs this share of the longest record among the current ones, or else every season.
_LEAST_RECORD = 0.5
_LEAST_COMMON_DAYS = 5
_OUTLIER_MEDIANS = 8.0
# A station's limit is this many times its usual distance from the others, and at least this share of the variable's
# standard deviation about normal.
_LIMIT_DISTANCES = 2.5
_LIMIT_SPREADS = 0.7


def learn_mix(stations: dict[str, WeatherRows], grid: WeatherGrid, load_mw: Floats, day_type: Ints) -> StationMix:
    """Learn from the stations' rows and the load, [day, slot], on the days of an hourly grid, and nothing later."""
    end_us = grid.slots_us[-1, -1] + 1
    rows = [each.between(grid.slots_us[0, 0], end_us) for each in stations.values()]
    layout = _layout(rows)
    tables = np.array([weather_table(replace(grid, hourly=layout.hourly), layout, each) for each in rows])
    columns = np.flatnonzero(layout.temperatures & ((layout.hours >= 0) == layout.hourly))
    if layout.hourly:  # a dead thermometer that still reports a number has no usual difference, and earns no weight
        stuck = stuck_hours(tables[:, :, columns].reshape(len(rows), -1).T).T.reshape(len(rows), -1, 24)
        tables[stuck.any(axis=2, keepdims=True) & layout.temperatures] = np.nan
    reported = np.isfinite(tables[:, :, columns]).any(axis=2)
    newest = np.flatnonzero(reported.any(axis=0)).max(initial=0)
    current = reported[:, max(newest + 1 - _CURRENT_DAYS, 0) :].any(axis=1)
    counts = reported.sum(axis=1) * current
    eligible = counts >= min(_LEAST_RECORD * counts.max(), SEASONS_SEEN_DAYS)

    mix = _differences(tuple(stations), layout, tables[:, -_OFFSET_DAYS:], grid.day_numbers[-_OFFSET_DAYS:])
    weights = np.zeros(len(stations))
    temps_c = _levelled_temperatures_c(mix, tables, columns, grid.day_numbers)
    weights[eligible] = learn_weights(temps_c[:, :, eligible], load_mw, day_type)
    # With offsets from the weighted mean, the result is that mean itself whenever no station is missing.
    shift = np.tensordot(weights, mix.offsets, 1)
    offsets = np.where(np.isfinite(mix.limits)[:, None], mix.offsets - shift, 0.0)
    return replace(mix, weights=weights, current=current, normal=mix.normal + shift, offsets=offsets)


def _layout(stations: list[WeatherRows]) -> Layout:
    """Choose hourly weather if at least half of the stations have it, and every variable that any of them has."""
    stations = [each for each in stations if each]
    hourly = 2 * sum(each.hourly for each in stations) >= len(stations)
    supplied = set().union(*(each.supplies() for each in stations))
    daily = [name for name in DAILY_TEMPERATURES if name in supplied] or DAILY_TEMPERATURES
    others = [name for name in (*OTHER_VARIABLES, "cloud_pct") if name in supplied]
    return Layout((*(["temp_c"] if hourly else daily), *others), hourly)


def _differences(names: tuple[str, ...], layout: Layout, tables: Floats, days: Ints) -> StationMix:
    """Return a mix with equal weights, and with all that the tables, [station, day, column], say without the load."""
    design, count = annual_harmonics(days), len(names)
    shared = np.where(np.isfinite(tables).sum(axis=0) > 1, tables, np.nan)
    offsets = np.zeros((count, design.shape[1], len(layout.names)))
    for _ in range(2):  # the median is better once the stations are level
        differences = shared - known_median(shared - design @ offsets)
        offsets = np.nan_to_num([_usual_difference(layout, each, days) for each in differences])
    levelled = tables - design @ offsets
    climatology = Climatology.of(layout, known_median(levelled), days)

    limits, closeness = np.empty((count, len(layout.names))), np.empty((count, count))
    for name in np.unique(layout.names):
        own = layout.names == name
        distances = _distances(levelled[:, :, np.flatnonzero(own)[::4]])
        usual = np.maximum(_LIMIT_DISTANCES * known_median(distances), _LIMIT_SPREADS * climatology.spread[own][0])
        limits[:, own] = np.where(np.isnan(usual), np.inf, usual)[:, None]
        if name == layout.variables[0]:
            closeness = np.fmax(distances.clip(0.1) ** -4.0, LEAST_CLOSENESS)
    weights, normal = np.full(count, 1 / count), np.nan_to_num(climatology.harmonics)
    return StationMix(names, layout, weights, np.ones(count, bool), normal, offsets, limits, closeness)


def _usual_difference(layout: Layout, differences: Floats, days: Ints) -> Floats:
    """Fit [harmonic, column] to one station's differences, [day, column], without the days on which it was far off."""
    departures = np.abs(differences - known_median(differences))
    far = departures > _OUTLIER_MEDIANS * known_median(departures) + 1  # the 1 allows for rounded values
    return Climatology.of(layout, np.where(far, np.nan, differences), days).harmonics


def _distances(values: Floats) -> Floats:
    """Return the median over days of each pair of stations' mean distance, or NaN with too few days in common."""
    distances = np.empty((len(values), len(values)))
    for place, own in enumerate(values):
        daily = known_mean(np.abs(values - own), axis=2).T
        distances[place] = np.where(np.isfinite(daily).sum(axis=0) >= _LEAST_COMMON_DAYS, known_median(daily), np.nan)
    np.fill_diagonal(distances, np.nan)
    return distances


def _levelled_temperatures_c(mix: StationMix, tables: Floats, columns: Ints, days: Ints) -> Floats:
    """Return the site's temperature according to each station, [day, column, station], or to its replacements.

    With the stations' usual differences left in, the weights would be misused to shift the regression's knots.
    """
    values = tables[:, :, columns].transpose(1, 2, 0)
    if mix.layout.hourly:
        hours = np.tile(np.arange(24), len(days))
        combined = mix.combine("temp_c", values.reshape(len(hours), -1), days.repeat(24), hours, consecutive=True)
        return combined.by_station.reshape(values.shape)
    names, hours = mix.layout.names[columns], np.full(len(days), -1)
    each_c = [mix.combine(name, values[:, place], days, hours).by_station for place, name in enumerate(names)]
    return np.stack(each_c, axis=1)
