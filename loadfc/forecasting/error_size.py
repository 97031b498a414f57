"""Predicts the size of the error in each slot of a day from the hindcast, and so the prediction intervals.

The mean absolute error is a non-negative sum of predictors that are known at the issue time, as in a multiplicative
error model (Engle 2002, "New frontiers for ARCH models"). Arrays are [day, column], and their last rows are the target
days.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from loadfc.forecasting.intervals import QUANTILES, error_quantiles
from loadfc.numerics.arrays import Floats, known_mean, quantile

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
