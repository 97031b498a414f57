"""The day-ahead forecasts that intraday updates correct. They are computed in batches, which speeds up backtests."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np

from loadfc.data.history import History, usual_lag_slots
from loadfc.forecasting.day_forecast import target_days
from loadfc.models.base import Parts
from loadfc.numerics.arrays import Floats, Ints
from loadfc.training.refit import FittedModel

DAYS_FORECAST_AGAIN = 3  # days before today that are forecast again; older errors come from the hindcast


def base_issue_days(history: History) -> Ints:
    """Return the issue days whose next-day forecasts an update needs. They include today once tomorrow's is due."""
    end = min(target_days(history, "intraday")[-1], history.today + 1)
    return np.arange(max(history.today - DAYS_FORECAST_AGAIN, 0), end)


def predict_bases(histories: Sequence[History], fitted: FittedModel) -> list[Parts]:
    """Predict the parts on the `base_issue_days` of each history, with its weather. Histories must be in time order.

    Histories that agree on everything before the last issue day differ only in their weather windows, so they share one
    call to the model. That call uses the earliest of them, so no later data can leak.
    """
    groups: list[tuple[Ints, list[History]]] = []
    for history in histories:
        days = base_issue_days(history)
        if groups and np.array_equal(days, groups[-1][0]) and _has_same_past(groups[-1][1][0], history, days[-1]):
            groups[-1][1].append(history)
        else:
            groups.append((days, [history]))
    return [parts for days, group in groups for parts in _predict_group(group, fitted, days)]


def _predict_group(group: list[History], fitted: FittedModel, issue_days: Ints) -> list[Parts]:
    windows = {id(each.weather): each.weather.latest(issue_days, 1) for each in group}
    stacked = {name: np.concatenate([own[name] for own in windows.values()]) for name in group[0].weather.values}
    parts = fitted.model.predict(fitted.fit, group[0], np.tile(issue_days, len(windows)), 1, stacked)
    by_weather = dict(zip(windows, np.split(np.array(parts), len(windows), axis=1), strict=True))
    return [Parts(*by_weather[id(each.weather)]) for each in group]


def _has_same_past(first: History, later: History, issue_day: int) -> bool:
    """Return whether two histories agree on all that `Model.predict` may read for this issue, besides the windows."""
    # No fit uses a reading from after the issue time.
    end = (issue_day + 1) * first.slot_count - usual_lag_slots(
        replace(first.site, delay=timedelta(0)), first.slot_minutes
    )
    shapes = [
        (each.first_day_number, each.load_mw.shape, each.user.blanked_days, each.weather.hourly, each.weather.variables)
        for each in (first, later)
    ]
    if shapes[0] != shapes[1] or first.user.drivers or min(first.known_slots, later.known_slots) < end:
        return False

    def past(history: History) -> Floats:
        weather = [values[:issue_day].ravel() for values in history.weather.values.values()]
        cases = [] if history.infections is None else [history.infections[: issue_day + 1]]
        return np.concatenate([history.load_mw.ravel()[:end], *weather, *cases])

    return np.array_equal(past(first), past(later), equal_nan=True)
