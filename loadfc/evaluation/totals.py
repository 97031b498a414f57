"""Adds up what is known of a total's sites afterwards: their actual load, and their errors from the weather."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from loadfc.errors import some_names
from loadfc.evaluation.weather_causes import Cause
from loadfc.evaluation.weather_error import WeatherError
from loadfc.numerics.arrays import Floats
from loadfc.timekeeping.clock import MINUTE_US, microseconds

MAX_NAMED = 3
# A function from a site's name to its accepted readings, in time order: interval_start, interval_minutes, load_mw.
Readings = Callable[[str], pd.DataFrame]


def summed_load_mw(rows: pd.DataFrame, summed: Sequence[tuple[str, ...]], readings: Readings) -> Floats:
    """Return the actual load of the sites that each of a total's rows adds up, as the view `total_accuracy` does.

    It is NaN unless every one of them has all its readings, and where `summed` names no site.
    """
    lists = {names: place for place, names in enumerate(dict.fromkeys(summed))}
    places, sets = np.array([lists[names] for names in summed], int), [*map(set, lists)]
    sum_mw = np.where([bool(names) for names in summed], 0.0, np.nan)
    for name in sorted(set().union(*sets)):
        is_in = np.array([name in names for names in sets])[places]
        sum_mw[is_in] += interval_means_mw(readings(name), rows)[is_in]
    return sum_mw


def interval_means_mw(readings: pd.DataFrame, rows: pd.DataFrame) -> Floats:
    """Average readings over the intervals of forecast rows. The mean is NaN unless they fill the interval exactly."""
    readings = readings[readings["load_mw"].notna()]
    starts_us, minutes = microseconds(rows["target_start"]), rows["interval_minutes"].to_numpy()
    edges = microseconds(readings["interval_start"]).searchsorted([starts_us, starts_us + minutes * MINUTE_US])
    lengths = readings["interval_minutes"].to_numpy(float)
    covered, energy = (
        np.diff(np.append(0, values.cumsum())[edges], axis=0)[0]
        for values in (lengths, lengths * readings["load_mw"].to_numpy(float))
    )
    return np.where(covered == minutes, energy / minutes, np.nan)


def as_readings(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """Return one column of forecast rows in the form of readings, with the last value for each interval."""
    rows = rows.drop_duplicates("target_start", keep="last").sort_values("target_start")
    return pd.DataFrame(
        {"interval_start": rows["target_start"], "interval_minutes": rows["interval_minutes"], "load_mw": rows[column]}
    )


def on_grid(values: pd.Series | Floats, rows: pd.DataFrame, grid: pd.DataFrame) -> Floats:
    """Average `values`, one for each of `rows`, over the intervals of `grid`. The mean is NaN where any is lacking."""
    return interval_means_mw(as_readings(rows.assign(value=np.asarray(values, float)), "value"), grid)


def summed_weather_error(sites: Mapping[str, tuple[pd.DataFrame, WeatherError]], total: pd.DataFrame) -> WeatherError:
    """Sum the errors from the weather forecast in the sites' rows. The sum is unknown if any site's error is."""
    known_mw = [on_grid(each.error_mw, rows, total) for rows, each in sites.values() if each.error_mw is not None]
    if len(known_mw) < len(sites):
        return WeatherError(
            None, by_note({name: each.note for name, (_, each) in sites.items() if each.error_mw is None})
        )
    causes = [cause for name, (rows, each) in sites.items() for cause in placed(each.causes, name, rows, total)]
    return WeatherError(
        np.sum(known_mw, axis=0), by_note({name: each.note for name, (_, each) in sites.items()}), causes
    )


def placed(causes: Iterable[Cause], site: str, rows: pd.DataFrame, total: pd.DataFrame) -> list[Cause]:
    """Move the causes that were found in a site's rows to the intervals of a total."""
    return [replace(each, effect_mw=on_grid(each.effect_mw, rows, total), site=site) for each in causes]


def by_note(notes: Mapping[str, str | None]) -> str | None:
    """Join the sites' notes, giving each once with the sites that it applies to."""
    names: dict[str, list[str]] = {}
    for name, note in notes.items():
        if note:
            names.setdefault(note, []).append(name)
    return "; ".join(f"for {some_names(own, MAX_NAMED)}, {note}" for note, own in names.items()) or None
