"""The few figures by which people compare two days' weather, and weather that is altered to have given figures.

A window holds each variable as [day] or [day, slot], and ends with the day in question.
"""

import numpy as np

from loadfc.numerics.arrays import Floats
from loadfc.weather.weather_grid import DAILY_TEMPERATURES, Weather

Figures = dict[str, float]

_EARLIER_DAYS = {"day_before": slice(-2, -1), "days_before": slice(-4, -2)}
_EXTREMES = {"peak": "temp_max_c", "low": "temp_min_c"}
# Each figure's variable, the hours over which it is averaged, and its highest possible value.
_OTHERS = {
    "humidity": ("humidity_pct", (0, 24), 100.0),
    "wind": ("wind_m_s", (0, 24), np.inf),
    "cloud": ("cloud_pct", (8, 17), 100.0),
    "sun": ("radiation_w_m2", (0, 24), np.inf),
}


def figures_of(window: Weather) -> Figures:
    """Return the figures that a window has, in the units of their variables. Each can change without the others.

    `between` is the mean temperature minus the middle of the extremes. `mean` replaces it if there are no extremes.
    """
    daily = _daily_temperatures_c(window)
    figures = {name: float(daily[variable][-1]) for name, variable in _EXTREMES.items() if variable in daily}
    if "temp_mean_c" in daily:
        name = "between" if figures else "mean"
        figures[name] = float(daily["temp_mean_c"][-1]) - middle_c(figures)
    means_c = daily["temp_mean_c"] if "temp_mean_c" in daily else np.mean(list(daily.values()), axis=0)
    figures |= {name: float(means_c[days].mean()) for name, days in _EARLIER_DAYS.items()}
    for name, (variable, hours, _) in _OTHERS.items():
        if variable in window:
            figures[name] = float(_hours_of(window[variable], hours).mean())
    return figures


def middle_c(figures: Figures) -> float:
    """Return the mean of the extreme temperatures among these figures, or zero if there are none."""
    return float(np.mean([figures[name] for name in _EXTREMES if name in figures] or [0.0]))


def with_figures(window: Weather, figures: Figures) -> Weather:
    """Return a copy of a window that has these figures, and keeps its own pattern over the hours."""
    own, altered = figures_of(window), {name: values.copy() for name, values in window.items()}
    mean_c = middle_c(figures) + figures.get("between", figures.get("mean", 0.0))
    temperatures = [name for name in ("temp_c", *DAILY_TEMPERATURES) if name in window]
    last_day_c = {variable: figures.get(name) for name, variable in _EXTREMES.items()} | {"temp_mean_c": mean_c}
    for variable in temperatures:
        is_hourly = variable == "temp_c"
        altered[variable][-1] = _course_c(window[variable][-1], figures, mean_c) if is_hourly else last_day_c[variable]
        for name, days in _EARLIER_DAYS.items():
            altered[variable][days] += figures[name] - own[name]
    for name, (variable, hours, highest) in _OTHERS.items():
        if variable in window:
            values = _hours_of(altered[variable], hours)
            # Sunshine is scaled, so that the night stays dark.
            shares = values / own[name] if name == "sun" and own[name] > 0 else 1.0
            values[:] = (values + shares * (figures[name] - own[name])).clip(0, highest)
    return altered


def _daily_temperatures_c(window: Weather) -> Weather:
    if (hourly_c := window.get("temp_c")) is None:
        return {name: window[name] for name in DAILY_TEMPERATURES if name in window}
    return {
        "temp_max_c": hourly_c.max(axis=1),
        "temp_min_c": hourly_c.min(axis=1),
        "temp_mean_c": hourly_c.mean(axis=1),
    }


def _hours_of(values: Floats, hours: tuple[int, int]) -> Floats:
    """Return a view of these hours of the last day, or of its one value if the weather is daily."""
    if values.ndim == 1:
        return values[-1:]
    return values[-1, slice(*(hour * values.shape[1] // 24 for hour in hours))]


def _course_c(course_c: Floats, figures: Figures, mean_c: float) -> Floats:
    """Stretch a day's temperatures to the figures' extremes, and bend the hours between them towards `mean_c`."""
    low_c = min(figures["low"], figures["peak"])  # one day's peak may be below another's low
    range_c = figures["peak"] - low_c
    if not (range_c and np.ptp(course_c)):
        return np.full_like(course_c, figures["peak"])
    heights = (course_c - course_c.min()) / np.ptp(course_c)
    if (freedom := heights * (1 - heights)).any():
        heights += ((mean_c - low_c) / range_c - heights.mean()) * freedom / freedom.mean()
    return low_c + range_c * heights.clip(0, 1)
