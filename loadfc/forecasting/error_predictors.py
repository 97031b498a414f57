"""Predictors of error size that are known at the issue time. Arrays are [day, slot], and end with the target day."""

import numpy as np

from loadfc.data.history import History
from loadfc.forecasting.error_size import Predictor, usual_size
from loadfc.numerics.arrays import Bools, Floats

# Chosen on development years, as are the predictors' weights. The last constant is an exception.
_BANDWIDTH_C = 3.0
_SLOPE_RIDGE_C2 = 10.0  # flattens a slope that rests on one or two days
_SLOPE_POINTS = 12
_ORDINARY_RATIO = 3.0
_MIN_USUAL_SHARE = 0.25  # of the mean error, so that a small error while the site is closed does not look large


def day_temperatures_c(history: History, first_day_number: int, day_count: int) -> Floats:
    """Return each day's mean temperature, observed or forecast, [day], or NaN before the history begins."""
    rows = first_day_number - history.first_day_number + np.arange(day_count)
    temps_c = [values[rows.clip(0)] for name, values in history.weather.values.items() if name.startswith("temp")]
    return np.where(rows >= 0, np.column_stack(temps_c).mean(axis=1), np.nan)


def sensitivity_mw_per_c(forecast_mw: Floats, temps_c: Floats, off: Bools) -> Floats:
    """Estimate the change in load per °C at each day's temperature, by local linear regression of the forecasts."""
    used = np.isfinite(forecast_mw).all(axis=1) & np.isfinite(temps_c)
    seen_c, load_mw = temps_c[used], forecast_mw[used]
    for kind in np.unique(off[used]):
        load_mw[off[used] == kind] -= load_mw[off[used] == kind].mean(axis=0)
    points_c = np.linspace(seen_c.min(), seen_c.max() + 1e-6, _SLOPE_POINTS)
    weights = np.exp(-0.5 * ((points_c[:, None] - seen_c) / _BANDWIDTH_C) ** 2)
    apart_c = seen_c - np.average(np.broadcast_to(seen_c, weights.shape), axis=1, weights=weights)[:, None]
    slopes = (weights * apart_c) @ load_mw / ((weights * apart_c**2).sum(axis=1, keepdims=True) + _SLOPE_RIDGE_C2)
    blends = np.array([np.interp(temps_c, points_c, point) for point in np.eye(_SLOPE_POINTS)])
    return blends.T @ np.abs(slopes)


def weather_predictors(mw_per_c: Floats, temps_c: Floats, lead: int) -> list[Predictor]:
    """Return the load's temperature sensitivity, and its product with the change since the last complete day."""
    change_c = np.abs(temps_c - _earlier(temps_c, lead + 1))[:, None]
    return [Predictor(mw_per_c, 0.1, in_mw=True), Predictor(mw_per_c * change_c, 0.05, in_mw=True)]


def rarity_predictors(forecast_mw: Floats, actual_mw: Floats, holiday: Bools) -> list[Predictor]:
    """Return a holiday flag, and the forecast's distance from the closer of the last two same-weekday readings."""
    unlike_mw = np.fmin(*np.abs(forecast_mw - _weeks_before(actual_mw)))
    return [
        Predictor(holiday[:, None].astype(float), 0.4, prior_days=3, usual=1.0),
        Predictor(unlike_mw, 0.1, in_mw=True),
    ]


def change_predictors(errors_mw: Floats, lead: int, lag_slots: int) -> list[Predictor]:
    """Return the errors of the last 24 and 3 hours before each day's issue, relative to those usual at that time.

    A third predictor is the excess of either over the ordinary range. Ordinary days do not change its prior weight, so
    even a site's first sudden change widens its prediction intervals.
    """
    day_count, slot_count = errors_mw.shape
    known, usual_mw = np.isfinite(errors_mw), usual_size(errors_mw)
    usual_mw = usual_mw.clip(_MIN_USUAL_SHARE * usual_mw.mean())
    # From the end of the issue day back to the end of its newest reading.
    ends = ((np.arange(day_count) - lead + 1) * slot_count - lag_slots).clip(0, errors_mw.size - 1)
    sums = np.zeros((2, errors_mw.size + 1))
    np.cumsum([np.where(known, each, 0.0).ravel() for each in (np.abs(errors_mw), usual_mw)], axis=1, out=sums[:, 1:])
    predictors = []
    for hours, weight in ((24, 0.1), (3, 0.05)):
        newest, usual = sums[:, ends] - sums[:, (ends - hours * slot_count // 24).clip(0)]
        predictors.append(Predictor((newest / np.where(usual > 0, usual, np.nan))[:, None], weight))
    beyond = np.nan_to_num(np.fmax(*(predictor.values for predictor in predictors)) - _ORDINARY_RATIO).clip(0)
    return [*predictors, Predictor(beyond, 0.3, usual=1.0)]


def _weeks_before(actual_mw: Floats) -> Floats:
    """Return the last two readings on the same weekday, [2, day, slot], skipping gaps."""
    before_mw = np.full((2, *actual_mw.shape), np.nan)
    for day in range(7, len(actual_mw), 7):
        week = slice(day - 7, min(day, len(actual_mw) - 7))
        moved_mw = np.array([actual_mw[week], before_mw[0, week]])
        before_mw[:, day : day + 7] = np.where(np.isfinite(actual_mw[week]), moved_mw, before_mw[:, week])
    return before_mw


def _earlier(values: Floats, days: int) -> Floats:
    """Return each row's value that many days before, or NaN where there is none."""
    return np.concatenate([np.full((days, *values.shape[1:]), np.nan), values])[: len(values)]
