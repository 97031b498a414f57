"""LightGBM as a day-ahead forecaster, with the load, weather and calendar that `adaptive` has."""

from dataclasses import dataclass
from itertools import product

import lightgbm
import numpy as np
import pandas as pd

from loadfc.models.adaptive.effects import TRAINING_DAYS
from loadfc.models.adaptive.weather_terms import covariates_of
from loadfc.numerics.arrays import known_mean

QUANTILES = {"lower_95_mw": 0.025, "lower_80_mw": 0.1, "upper_80_mw": 0.9, "upper_95_mw": 0.975}
GRID = [
    {"relative": relative, "objective": objective, "num_leaves": leaves}
    for relative, objective, leaves in product((True, False), ("l2", "l1"), (12, 40))
]
_FIXED = {"min_data_in_leaf": 30, "feature_fraction": 0.5, "max_bin": 127, "num_threads": 1, "verbose": -1, "seed": 0}
_POINT_TREES, _QUANTILE_TREES = 400, 100
_TOTAL_LEARNING = 20  # trees times learning rate
_FIRST_DAY = 21


@dataclass(frozen=True)
class Table:
    """Arrays by target day, as known at the issue time of the day before."""

    features: np.ndarray  # [day, slot, feature]
    load_mw: np.ndarray
    week_mw: np.ndarray  # each slot's mean over the last week known


def table_of(history):
    load_mw, calendar, slots = history.load_mw, history.days, history.slot_count
    days = np.arange(len(load_mw))
    newest = slots - 1 - history.lag_slots

    def back(values, count):
        return values[(days - count).clip(0)]

    def last_alike(kinds):
        return np.array([max(np.flatnonzero(kinds[: max(day - 1, 0)] == kinds[day]), default=0) for day in days])

    week_mw = known_mean(np.array([back(load_mw, count) for count in range(2, 9)]), axis=0)
    same_type, same_kind = last_alike(calendar.day_type), last_alike(calendar.off)
    relative = load_mw / week_mw
    lags_mw = [back(load_mw, 2), back(load_mw, 7), back(load_mw, 14), load_mw[same_type], load_mw[same_kind]]
    lags_mw.append(np.where(np.arange(slots) <= newest, back(load_mw, 1), back(load_mw, 2)))
    columns = [week_mw, *lags_mw, *(lag_mw / week_mw for lag_mw in lags_mw)]
    columns += [back(relative, 1)[:, [newest]], back(relative, 1)[:, [newest - slots // 6]]]
    columns += [known_mean(back(relative, 2), axis=1)[:, None], back(load_mw, 1)[:, [newest]]]

    covariates = covariates_of(history.weather.latest(days, 0), slots)
    felt_c = covariates["felt"]
    lags_c = [back(felt_c, 2), felt_c[same_type], felt_c[same_kind]]
    lags_c.append(np.mean([back(felt_c, count) for count in range(2, 9)], axis=0))
    columns += [*covariates.values(), *lags_c, *(felt_c - lag_c for lag_c in lags_c), back(felt_c, 1)[:, [newest]]]

    day_of_year = pd.to_datetime(calendar.numbers, unit="D").day_of_year.to_numpy() - 1
    by_day = [calendar.day_type, day_of_year, calendar.holiday, days]
    by_day += [np.roll(calendar.off, count) for count in (-1, 0, 1, 2)]
    by_day += [np.unique(calendar.holiday_name, return_inverse=True)[1], days - same_kind]
    columns += [*(values[:, None] for values in by_day), np.arange(slots)]
    return Table(np.stack(np.broadcast_arrays(*columns), axis=2).astype(np.float32), load_mw, week_mw)


def forecast_mw(table, target_days, settings, quantile=None):
    """Fit on the days known when the first target is issued, and forecast them all, as [day, slot]."""
    end = target_days[0] - 1
    days = np.arange(max(end - TRAINING_DAYS, _FIRST_DAY), end)
    base_mw = table.week_mw if settings["relative"] else np.ones_like(table.week_mw)
    outcomes = np.log(table.load_mw[days] / base_mw[days])
    known = np.isfinite(outcomes)
    trees = _POINT_TREES if quantile is None else _QUANTILE_TREES
    loss = {"objective": settings["objective"]} if quantile is None else {"objective": "quantile", "alpha": quantile}
    parameters = _FIXED | loss | {"num_leaves": settings["num_leaves"], "learning_rate": _TOTAL_LEARNING / trees}
    booster = lightgbm.train(parameters, lightgbm.Dataset(table.features[days][known], outcomes[known]), trees)
    ahead = table.features[target_days]
    predictions = booster.predict(ahead.reshape(-1, ahead.shape[2]), num_threads=1)
    return np.exp(predictions.reshape(ahead.shape[:2])) * base_mw[target_days]
