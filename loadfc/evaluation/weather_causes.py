"""Splits the effect of a difference in weather among the weather's figures, by asking the fitted model.

The figures are moved from one weather to the other one at a time, and each is credited with the step that the model's
forecast then takes. A step depends on the order, so it is averaged over one order and its reverse. That gives the
Shapley value if the figures interact only in pairs, at 2n predictions instead of 2^n.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from loadfc.data.history import History
from loadfc.evaluation.weather_figures import figures_of, middle_c, with_figures
from loadfc.forecasting.pipeline import ForecastResult
from loadfc.models.base import Parts
from loadfc.numerics.arrays import Floats
from loadfc.timekeeping.clock import DAY_US, MINUTE_US, microseconds, wall_us
from loadfc.weather.weather_grid import Weather

Column = Literal["weather_mw", "load_mw"]
PATTERN = "pattern"  # what the figures leave out, above all how the weather is spread over the hours


@dataclass(frozen=True)
class Cause:
    """What one figure of the weather adds to a forecast, by being `value` instead of `other`."""

    figure: str  # a key of `figures_of`, or PATTERN
    effect_mw: Floats  # [row of the forecast]
    value: float = np.nan
    other: float = np.nan
    site: str | None = None  # in a total, the site whose weather it is


def weather_causes(
    rows: pd.DataFrame, made: ForecastResult, other: History, column: Column, days_earlier: int = 0
) -> list[Cause]:
    """Return what the weather behind some `rows` of `made` adds to their `column`, against the weather of `other`.

    Each local day is compared with the one `days_earlier`. There is no cause if the two have different variables.
    """
    history = made.history
    walls_us = wall_us(microseconds(rows["target_start"]), history.site.timezone)
    numbers, slots = walls_us // DAY_US, walls_us % DAY_US // (history.slot_minutes * MINUTE_US)
    causes = []
    for number in np.unique(numbers).tolist():
        start, end = _window(other, number - days_earlier), _window(history, number)
        if _shapes(start) != _shapes(end):
            return []
        for cause in _day_causes(made, number - history.first_day_number, start, end, column):
            causes.append(replace(cause, effect_mw=np.where(numbers == number, cause.effect_mw[slots], 0.0)))
    return causes


def mean_effects_mw(causes: Iterable[Cause], where: np.ndarray | slice = slice(None)) -> dict[str, float]:
    """Return each figure's mean effect on the rows `where`, summed over the sites, issues and days that have it."""
    effects_mw: dict[str, float] = {}
    for cause in causes:
        effects_mw[cause.figure] = effects_mw.get(cause.figure, 0.0) + float(cause.effect_mw[where].mean())
    return effects_mw


def _window(history: History, day_number: int) -> Weather:
    windows = history.weather.latest(np.array([day_number - history.first_day_number]), 0)
    return {name: values[0] for name, values in windows.items()}


def _shapes(window: Weather) -> dict[str, tuple[int, ...]]:
    return {name: values.shape for name, values in window.items()}


def _day_causes(made: ForecastResult, day: int, start: Weather, end: Weather, column: Column) -> list[Cause]:
    """Return the causes of the difference from `start` to `end` on a day of the history, with effects by slot."""
    before, after = figures_of(start), figures_of(end)
    names = list(after)
    windows = [
        with_figures(start, before | {name: after[name] for name in order[:count]})
        for order in (names, names[::-1])
        for count in range(len(names) + 1)
    ]
    steps_mw = getattr(_predict(made, day, [*windows, end]), column)
    forwards_mw, backwards_mw = np.diff(steps_mw[:-1].reshape(2, len(names) + 1, -1), axis=1)
    causes = [Cause(PATTERN, steps_mw[-1] - steps_mw[-2])]
    for name, effect_mw in zip(names, (forwards_mw + backwards_mw[::-1]) / 2, strict=True):
        zero = middle_c(after) if name == "between" else 0.0  # so that it is quoted as a mean temperature
        causes.append(Cause(name, effect_mw, zero + after[name], zero + before[name]))
    return causes


def _predict(made: ForecastResult, day: int, windows: list[Weather]) -> Parts:
    """Return the model's forecast for a day of the history under each window, as [window, slot]."""
    history, fitted = made.history, made.fitted
    issue_day = min(history.today, day - 1)
    # A model reads the days up to the issue from the start of a window, and those up to the target from its end. The
    # former stay as they were, because the model adapts to how the recent load responded to them.
    recent = _window(history, history.first_day_number + issue_day)
    weather = {name: np.array([np.concatenate([own, each[name]]) for each in windows]) for name, own in recent.items()}
    issue_days = np.full(len(windows), issue_day)
    return fitted.model.predict(fitted.fit, history, issue_days, day - issue_day, weather)
