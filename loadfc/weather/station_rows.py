"""Combines the rows of several weather stations, observed or forecast, into the rows of one."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.numerics.versioned import VersionedSeries, is_last
from loadfc.timekeeping.clock import DAY_US, HOUR_US, MINUTE_US, wall_us
from loadfc.weather.screening import vendor_subject
from loadfc.weather.station_mix import StationMix
from loadfc.weather.weather_grid import LONGEST_BRIDGE_US, VARIABLES, WeatherGrid, WeatherRows, has_temperature
from loadfc.weather.weights import WeatherFault, forecast_noun

_ON_THE_HOUR_US = 15 * MINUTE_US  # a reading this long before the hour counts for it, as at airports
_SAME_ISSUE_US = 12 * HOUR_US  # a station's forecast that is older than another's by more than this is replaced
_FAULT_HOURS = 12  # a station is reported if it has no value in this many hours, or is rejected in a quarter of them
_USUAL_DAYS = 7  # a vendor is expected to forecast for the stations that it had in this span


class _Laid(NamedTuple):
    """One variable of every station, [row, station]."""

    values: Floats
    available_us: Ints


def combine_observations(
    rows: WeatherRows, mix: StationMix, timezone: str, now_us: int
) -> tuple[WeatherRows, tuple[WeatherFault, ...]]:
    """Return the site's observations, on the hour or by the day, and the stations replaced just before `now_us`.

    `mix` must include the rows' stations. A result depends only on rows from four days before it to six hours after it.
    """
    if not rows:
        return rows, ()
    first_day, last_day = (each // DAY_US for each in rows.span_us)
    grid = WeatherGrid(timezone, 60, first_day - 1, last_day - first_day + 3, hourly=True)
    own = rows.by_station()
    stations = [own.get(name, rows.between(0, 0)) for name in mix.names]
    readings = summaries = _series(np.empty(0, np.int64), np.empty(0, np.int64), {})
    faults: tuple[WeatherFault, ...] = ()
    if len(rows.summaries) or not mix.layout.hourly:
        summaries, faults = _with_first_versions(stations, lambda each: _summaries(each, mix, grid, now_us))
    if mix.layout.hourly and len(rows.readings):
        readings, faults = _with_first_versions(stations, lambda each: _readings(each, mix, grid, now_us))
    return WeatherRows(readings, summaries), faults


def combine_forecasts(
    rows: WeatherRows, mix: StationMix, timezone: str, now_us: int, vendor: str
) -> tuple[WeatherRows, tuple[WeatherFault, ...]]:
    """Return a vendor's forecasts for the site, and the stations that are replaced on the day after `now_us`.

    There is a row for each time and issue. `mix` must include the rows' stations.
    """
    places = np.array([mix.names.index(name) for name in rows.stations])
    made = [
        _forecasts(each, places[each.columns.get("station", np.zeros(len(each), int))], mix, timezone, daily)
        for each, daily in ((rows.readings, False), (rows.summaries, True))
    ]
    series, *marks = zip(*made, strict=True)
    present, rejected = map(np.concatenate, marks)
    times_us = np.concatenate([each.time_us for each in series])
    leads = wall_us(times_us, timezone) // DAY_US - wall_us(np.array([now_us]), timezone) // DAY_US
    tomorrow = (leads == 1) & np.concatenate([is_last(each.time_us) for each in series])
    # A station that only the vendor has is not missed, since it has no weight and no observations.
    usual = present[leads >= -_USUAL_DAYS].any(axis=0) & mix.current
    return WeatherRows(*series), _faults(mix, usual, present[tomorrow], rejected[tomorrow], vendor)


def _forecasts(
    versions: VersionedSeries, stations: Ints, mix: StationMix, timezone: str, daily: bool
) -> tuple[VersionedSeries, Bools, Bools]:
    """At each issue, combine every station's newest forecast for the same time.

    Also return which stations have a temperature, and whose is rejected, as [row, station].
    """
    times_us, issued_us, available_us = versions.time_us, versions["issued_us"], versions.available_us
    last = is_last(times_us) | is_last(issued_us) | is_last(available_us)
    ends = np.flatnonzero(last)
    sources = np.full((len(ends), len(mix.names)), -1)
    sources[np.cumsum(last) - last, stations] = np.arange(len(versions))
    sources = np.maximum.accumulate(sources, axis=0)
    usable = (sources >= 0) & (times_us[sources] == times_us[ends, None])
    usable &= issued_us[sources] >= issued_us[ends, None] - _SAME_ISSUE_US
    known_us = np.where(usable, available_us[sources], 0).max(axis=1)
    days, hours = np.divmod(wall_us(times_us[ends], timezone) // HOUR_US, 24)
    hours = np.full(len(ends), -1) if daily else hours
    values, rejected = {}, np.zeros_like(usable)
    for name in (name for name in VARIABLES if np.isfinite(versions[name]).any()):
        # A model's wind or humidity at a station may always be far from the observed one, so they are judged loosely.
        groups = _group_numbers(days, issued_us[ends], known_us) if name == "temp_c" else None
        combined = mix.combine(name, np.where(usable, versions[name][sources], np.nan), days, hours, groups=groups)
        values[name], rejected = combined.values, rejected | (combined.rejected & name.startswith("temp"))
    series = _series(times_us[ends], known_us, values)
    series = replace(series, columns={**series.columns, "issued_us": issued_us[ends]})
    return series, usable & has_temperature(versions)[sources], rejected


def _group_numbers(*keys: Ints) -> Ints:
    """Return a number for each row, which is the same for the rows that agree in all keys."""
    order = np.lexsort(keys)
    last, numbers = np.any([is_last(each[order]) for each in keys], axis=0), np.empty_like(order)
    numbers[order] = np.cumsum(last) - last
    return numbers


_Made = tuple[VersionedSeries, tuple[WeatherFault, ...]]


def _with_first_versions(stations: list[WeatherRows], combine: Callable[[list[WeatherRows]], _Made]) -> _Made:
    """Combine the newest versions, and the first ones too if any was revised, since a hindcast needs those."""
    newest, faults = combine(stations)
    if all(is_last(each.time_us).all() for rows in stations for each in (rows.readings, rows.summaries)):
        return newest, faults
    first, _ = combine([rows.changed(lambda each: each.take(is_last(each.time_us[::-1])[::-1])) for rows in stations])
    both = VersionedSeries.joined([first, newest])
    both = both.take(np.argsort(both.time_us, kind="stable"))
    return both.take(is_last(both.time_us) | is_last(both.available_us)), faults


def _readings(stations: list[WeatherRows], mix: StationMix, grid: WeatherGrid, now_us: int) -> _Made:
    times_us, days, hours = grid.slots_us.ravel(), grid.day_numbers.repeat(24), np.tile(np.arange(24), grid.day_count)
    laid = {
        name: _Laid(
            *map(np.column_stack, zip(*(_on_the_hour(each.readings, name, times_us) for each in stations), strict=True))
        )
        for name in VARIABLES
        if any(np.isfinite(each.readings[name]).any() for each in stations)
    }
    return _combined(laid, mix, times_us, days, hours, now_us)


def _on_the_hour(readings: VersionedSeries, name: str, hours_us: Ints) -> tuple[Floats, Ints]:
    """Interpolate a station's newest values to these times, and return when each result became known."""
    known = np.flatnonzero(np.isfinite(readings[name]))
    if not len(known := known[is_last(readings.time_us[known])]):
        return np.full(len(hours_us), np.nan), np.zeros(len(hours_us), np.int64)
    times_us, values, available_us = readings.time_us[known], readings[name][known], readings.available_us[known]
    before = np.searchsorted(times_us, hours_us, side="right") - 1
    near = (before >= 0) & (hours_us - times_us[before] <= _ON_THE_HOUR_US)
    bridged = np.append(np.diff(times_us) <= LONGEST_BRIDGE_US, False)[before]
    between = np.where(bridged, np.interp(hours_us, times_us, values), np.nan)
    return np.where(near, values[before], between), available_us.take(before + ~near, mode="clip")


def _summaries(stations: list[WeatherRows], mix: StationMix, grid: WeatherGrid, now_us: int) -> _Made:
    learned = () if mix.layout.hourly else mix.layout.variables  # a station may have changed to hourly readings
    available_us = np.column_stack([grid.settled_us(each) for each in stations])
    laid = {
        name: _Laid(np.column_stack([grid.lay_days(each, name) for each in stations]), available_us)
        for name in VARIABLES
        if name in learned or any(np.isfinite(each.summaries[name]).any() for each in stations)
    }
    return _combined(laid, mix, grid.slots_us[:, 0], grid.day_numbers, np.full(grid.day_count, -1), now_us)


def _combined(laid: dict[str, _Laid], mix: StationMix, times_us: Ints, days: Ints, hours: Ints, now_us: int) -> _Made:
    hourly, values = bool(hours[0] >= 0), {}
    present, rejected = np.zeros((2, len(times_us), len(mix.names)), bool)
    available_us = np.zeros(present.shape, np.int64)
    for name, each in laid.items():
        combined, known = mix.combine(name, each.values, days, hours, consecutive=hourly), np.isfinite(each.values)
        values[name], present, rejected = combined.values, present | known, rejected | combined.rejected
        available_us = np.maximum(available_us, known * each.available_us)
    # A row is known once the stations with a weight are in. One without any, which may be slow, is not waited for.
    weighted_us = (available_us * (mix.weights > 0)).max(axis=1)
    series = _series(times_us, np.where(weighted_us > 0, weighted_us, available_us.max(axis=1)), values)
    kept = np.flatnonzero(present.any(axis=1) & is_last(times_us))  # when clocks go forward, two hours share a time
    last = kept[times_us[kept] <= now_us][-(_FAULT_HOURS if hourly else 1) :]
    return series.take(kept), _faults(mix, mix.current, present[last], rejected[last])


def _faults(
    mix: StationMix, expected: Bools, present: Bools, rejected: Bools, vendor: str | None = None
) -> tuple[WeatherFault, ...]:
    """Return the `expected` stations that are replaced on these rows of the observations or of a vendor's forecast."""
    faults = []
    for place, station in enumerate(mix.names):
        if not (station and expected[place] and len(present)):
            continue
        name, noun, share = station, f"the weather station {station!r}", float(mix.weights[place])
        if vendor is not None:
            name, noun = f"{vendor_subject(vendor)}.{station}", f"the station {station!r} in {forecast_noun(vendor)}"
        if not present[:, place].any():
            reason = (
                f"{noun} has no {'recent readings' if vendor is None else 'value for tomorrow'}: the others replace it"
            )
            faults.append(WeatherFault("station_missing", name, reason, share))
        elif rejected[:, place].mean() >= 1 / 4:
            reason = f"{noun} is {'stuck, or ' * (vendor is None)}too far from the others: they replace it"
            faults.append(WeatherFault("station_implausible", name, reason, share))
    return tuple(faults)


def _series(times_us: Ints, available_us: Ints, values: dict[str, Floats]) -> VersionedSeries:
    blank = np.full(len(times_us), np.nan)
    columns = {name: values.get(name, blank) for name in VARIABLES}
    return VersionedSeries(times_us, available_us, {**columns, "issued_us": available_us})
