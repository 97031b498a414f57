"""The model's daily weather covariates (section 2.1), from daily or hourly weather."""

import numpy as np

from loadfc.data.history import History
from loadfc.data.input_kinds import WEATHER_COLUMNS
from loadfc.numerics.arrays import Floats
from loadfc.weather.weather_grid import DAILY_TEMPERATURES, Weather

# These are used only to draw curves by maximum temperature. The offsets are for weather that has no maximum.
_USUALLY_BELOW_MAX_C = {"temp_max_c": 0.0, "temp_mean_c": 5.0, "temp_min_c": 10.0}
_SIMILAR_DAYS = 30


def covariate_names(history: History) -> list[str]:
    """Return the requested variables that the weather has. If it has no requested temperature, another one is used."""
    temperatures = _temperatures(history)
    wanted = [WEATHER_COLUMNS[name] for name in history.site.paper.weather]
    names = [name for name in wanted if name in (*temperatures, *history.weather.variables)]
    lacks_temperature = set(wanted) & set(DAILY_TEMPERATURES) and not set(names) & set(temperatures)
    return temperatures[:1] + names if lacks_temperature or not names else names


def daily_covariates(history: History, weather: Weather) -> Floats:
    """Return the daily covariates, [..., covariate], from weather as [...] or, if it is hourly, [..., slot]."""
    return np.stack([_daily(history, weather, name) for name in covariate_names(history)], axis=-1)


def target_covariates(history: History, windows: Weather) -> Floats:
    """Return the covariates of the target day, which is the last of each window, as [issue, covariate]."""
    return daily_covariates(history, {name: window[:, -1] for name, window in windows.items()})


def typical_covariates(history: History, temp_max_c: float) -> Floats:
    """Estimate the covariates, [covariate], of a day with this maximum, from the most similar past days."""
    weather, known = history.weather.values, _temperatures(history)[0]
    past = np.flatnonzero(history.weather.observed[: history.today]) if history.weather.observed.any() else [0]
    shortfalls_c = temp_max_c - _USUALLY_BELOW_MAX_C[known] - _daily(history, weather, known)[past]
    nearest = np.argsort(np.abs(shortfalls_c), kind="stable")[:_SIMILAR_DAYS]
    shifted = np.isin(covariate_names(history), DAILY_TEMPERATURES)
    return daily_covariates(history, weather)[past][nearest].mean(axis=0) + shifted * shortfalls_c[nearest].mean()


def _temperatures(history: History) -> list[str]:
    return [name for name in _USUALLY_BELOW_MAX_C if history.weather.hourly or name in history.weather.variables]


def _daily(history: History, weather: Weather, name: str) -> Floats:
    if not history.weather.hourly:
        return weather[name]
    summarise = {"temp_max_c": np.max, "temp_min_c": np.min}.get(name, np.mean)
    return summarise(weather["temp_c" if name in DAILY_TEMPERATURES else name], axis=-1)
