"""Predicts the size of the error in each slot of a day from the hindcast, and so the prediction intervals.

The mean absolute error is a non-negative sum of predictors that are known at the issue time, as in a multiplicative
error model (Engle 2002, "New frontiers for ARCH models"). Arrays are [day, column], and their last rows are the target
days.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from loadfc.data.history import History
from loadfc.forecasting.intervals import QUANTILES, error_quantiles
from loadfc.numerics.arrays import Bools, Floats, known_mean, quantile

# Chosen on development years, except for the largest factor and the rule for closed hours.
_FIXED_SHARES = (0.3, 0.03, 0.6, 1.0)  # the constant share of an error's scale; the first is the default
_PLAIN_WEIGHT = 0.55  # the prior weight of the constant term
_PRIOR_DAYS = 20.0
_MIN_FACTOR = 0.05
_MAX_FACTOR = 20.0
_MAX_SURPRISE = 8.0  # an error counts as at most this many times its expected size
_SHAPE_HALF_LIFE_DAYS = 90.0
# A site counts as closed where its forecast is under this share of its usual highs, if that was seen on enough days.
_SHUT_SHARE = 0.2
_MIN_DAYS = 10
_TINY = 1e-9  # only guards divisions

# For the predictors. These and their weights were chosen on development years, except for the last constant.
_BANDWIDTH_C = 3.0
_SLOPE_RIDGE_C2 = 10.0  # flattens a slope that rests on one or two days
_SLOPE_POINTS = 12
_ORDINARY_RATIO = 3.0
_MIN_USUAL_SHARE = 0.25  # of the mean error, so that a small error while the site is closed does not look large


class Predictor(NamedTuple):
    """A non-negative variable that is correlated with larger errors."""

    values: Floats  # [day, column] or [day, 1]; NaN counts as usual
    weight: float  # the share of the usual error that it explains, as a prior
    prior_days: float = _PRIOR_DAYS  # the strength of that prior, in days of errors
    in_mw: bool = False  # if true, it adds to the error's size instead of multiplying it
    usual: float | None = None  # the value at which it has its weight; by default its mean


def day_offsets_mw(
    errors_mw: Floats,
    forecast_mw: Floats,
    typical_mw: float,
    unseen_days: int,
    predictors: Sequence[Predictor] = (),
    count: int = 1,
) -> Floats:
    """Return the bounds minus the forecast on the last `count` days, [day, quantile, column] in MW.

    The errors of the `unseen_days` rows up to the first of those days are not used. Slots in which the site is closed
    are pooled separately from those in which it is open, since their errors differ in shape as well as in size.
    """
    seen_days = max(len(errors_mw) - count + 1 - unseen_days, 0)
    seen = (np.arange(len(errors_mw)) < seen_days)[:, None] & np.isfinite(errors_mw)
    sizes_mw = np.abs(forecast_mw)
    high_mw = quantile(sizes_mw[seen], 0.95) if seen.any() else 0.0
    shut = sizes_mw < _SHUT_SHARE * max(high_mw, typical_mw)
    offsets_mw = np.empty((count, len(QUANTILES), errors_mw.shape[1]))
    for state in np.unique(shut[-count:]):
        alike = seen & (shut == state)
        known_mw = np.where(alike if alike.any(axis=1).sum() >= _MIN_DAYS else seen, errors_mw, np.nan)
        scale_mw = _scale_mw(known_mw, sizes_mw, typical_mw)
        if predictors and seen.any():
            scale_mw = scale_mw * _factor(known_mw, scale_mw, predictors)
        quantiles = error_quantiles((known_mw / scale_mw)[:seen_days], unseen_days, _SHAPE_HALF_LIFE_DAYS)
        np.copyto(offsets_mw, quantiles * scale_mw[-count:, None], where=shut[-count:, None] == state)
    return offsets_mw


def usual_size(errors: Floats) -> Floats:
    """Return each column's mean absolute error, [column], or that of all columns where it has none."""
    sizes = known_mean(np.abs(errors), axis=0)
    return np.maximum(np.nan_to_num(sizes, nan=float(np.nan_to_num(known_mean(sizes)))), _TINY)


def _scale_mw(errors_mw: Floats, sizes_mw: Floats, typical_mw: float) -> Floats:
    """Return the error scale: the mix of typical load and forecast with the highest Laplace likelihood."""
    errors_mw, hourly_mw = _hourly(errors_mw).copy(), _hourly(sizes_mw).copy()
    known = np.isfinite(errors_mw)

    def loss(share: float) -> float:
        scale_mw = share * typical_mw + (1 - share) * hourly_mw
        return float(np.log((scale_mw * usual_size(errors_mw / scale_mw))[known]).sum())

    share = min(_FIXED_SHARES, key=loss) if known.any(axis=1).sum() >= _MIN_DAYS else _FIXED_SHARES[0]
    return share * typical_mw + (1 - share) * sizes_mw


def _factor(errors_mw: Floats, scale_mw: Floats, predictors: Sequence[Predictor]) -> Floats:
    """Predict each error's size relative to its column's usual size, by two rounds of weighted NNLS."""
    usual_mw, known = scale_mw * usual_size(errors_mw / scale_mw), np.isfinite(errors_mw)
    columns = [np.ones((len(known), 1))]
    for predictor in predictors:
        values = predictor.values / usual_mw if predictor.in_mw else predictor.values
        values = values / (predictor.usual or float(known_mean(np.broadcast_to(values, known.shape)[known])) or np.nan)
        columns.append(np.where(np.isnan(values), 1.0, values))
    priors = np.array([_PLAIN_WEIGHT, *(predictor.weight for predictor in predictors)])
    ridge = np.array([_PRIOR_DAYS, *(predictor.prior_days for predictor in predictors)])

    design = np.array([_hourly(np.broadcast_to(each, known.shape))[_hourly(known)] for each in columns])
    sizes, weights = np.abs(_hourly(errors_mw) / _hourly(usual_mw))[_hourly(known)], priors
    for _ in range(2):
        expected = weights @ design + _MIN_FACTOR
        scaled = design / expected
        outcomes = np.minimum(sizes / expected, _MAX_SURPRISE) - _MIN_FACTOR / expected
        # A day's 24 errors move together, so they count as one.
        root = np.linalg.cholesky(scaled @ scaled.T / 24 + np.diag(ridge))
        weights = nnls(root.T, np.linalg.solve(root, scaled @ outcomes / 24 + ridge * priors))[0]
    return np.minimum(
        sum(weight * each for weight, each in zip(weights, columns, strict=True)) + _MIN_FACTOR, _MAX_FACTOR
    )


def _hourly(values: np.ndarray) -> np.ndarray:
    """Keep one column per hour, which is enough for fitting."""
    return values[:, :: max(values.shape[1] // 24, 1)]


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
