"""Non-negative weights for weather stations, learned by a small regression of load on their weighted temperature.

It extends the selection of Hong, Wang and White (2015), "Weather station selection for electric load forecasting", from
equal weights on a subset to any weights. They are found by Gauss-Newton steps with variable projection: Golub and
Pereyra (1973), "The differentiation of pseudo-inverses and nonlinear least squares problems whose variables separate".
"""

import numpy as np

from loadfc.numerics.arrays import Floats, Ints, known_mean, trailing_mean
from loadfc.numerics.nnls import solve_nnls
from loadfc.weather.weather_grid import annual_harmonics

# Chosen on development years.
_HOURS = np.arange(1, 24, 2)  # each has a regression of its own
_SPANS_H = (2, 8, 24, 72)  # the covariates are the mean temperatures of these spans
_KNOTS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # quantiles of the temperature
_TREND_DAYS = 90
_PERSISTENCE = 0.5  # the share of an error that lasts until the next day, which the forecast's lags remove
_PRIOR = 100.0  # the pull towards equal weights, in error variances
_STEPS = 4
_CURVE_RIDGE, _CALENDAR_RIDGE = 10.0, 0.01
_HUBER_MEDIANS = 2.0
_MIN_DAYS = 28
_LEAST_WEIGHT = 0.01


def learn_weights(temps_c: Floats, load_mw: Floats, day_type: Ints) -> Floats:
    """Return weights that add up to 1, [station]. They are equal if the load says too little about them.

    `temps_c` is [day, column, station], with a column for each hour or for each daily temperature. `load_mw` is
    [day, slot]. Both may have gaps.
    """
    count = temps_c.shape[2]
    weights = equal = np.full(count, 1 / count)
    covariates = _covariates(temps_c)
    load = known_mean(load_mw.reshape(len(load_mw), 24, load_mw.shape[1] // 24), axis=2)[:, _HOURS].T
    known = np.isfinite(load) & np.isfinite(covariates[..., 0]).all(axis=2)
    usable = known[:, 1:] & known[:, :-1]
    if usable.any(axis=0).sum() < _MIN_DAYS or not np.ptp(load[known]):
        return equal
    knots_c = np.quantile(covariates[known] @ equal, _KNOTS, axis=0).T
    covariates, load = np.nan_to_num(covariates), np.nan_to_num((load - load[known].mean()) / load[known].std())
    calendar = _calendar(day_type)
    curve_size = knots_c.size + len(knots_c)
    ridges = np.diag(np.repeat([_CURVE_RIDGE, _CALENDAR_RIDGE], [curve_size, calendar.shape[1]]))
    calendar = np.broadcast_to(calendar, (len(_HOURS), *calendar.shape))
    trust = usable.astype(float)[..., None]
    for _ in range(_STEPS):
        mixed_c = (covariates @ weights)[..., None]
        lines = np.concatenate([mixed_c - knots_c[:, 2:3], (mixed_c - knots_c).clip(0)], axis=3)
        design = _innovations(np.concatenate([lines.reshape(*load.shape, -1), calendar], axis=2))
        trusted = (design * trust).swapaxes(1, 2)
        inverse = np.linalg.inv(trusted @ design + ridges)
        targets = _innovations(load[..., None])
        coefficients = inverse @ (trusted @ targets)
        errors = targets - design @ coefficients

        # How the fitted load moves with each weight, less what the regression's own terms can follow.
        turns = coefficients[:, :curve_size].reshape(len(_HOURS), 1, *lines.shape[2:])
        slopes = turns[..., 0] + (turns[..., 1:] * (mixed_c > knots_c)).sum(axis=3)
        gradients = _innovations((slopes[:, :, None] @ (covariates - mixed_c))[:, :, 0])
        gradients -= design @ (inverse @ (trusted @ gradients))
        usual = max(float(np.median(np.abs(errors[usable]))), 1e-6)
        trust = usable[..., None] / (np.abs(errors) / (_HUBER_MEDIANS * usual)).clip(1)
        flat, weighted = gradients.reshape(-1, count), (gradients * trust).reshape(-1, count) / usual**2
        weights = _on_simplex(weighted.T @ flat + _PRIOR * np.eye(count), weighted.T @ errors.ravel() + _PRIOR * equal)
    weights = np.where(weights >= min(_LEAST_WEIGHT, weights.max()), weights, 0.0)
    return weights / weights.sum()


def _covariates(temps_c: Floats) -> Floats:
    """Return [hour, day, covariate, station]. Each is linear in the temperatures, so it can be weighted like them."""
    days, columns, count = temps_c.shape
    if columns == 24:
        hours_c = np.vstack([temps_c.reshape(-1, count), np.zeros(count)])
        means_c = [trailing_mean(hours_c, span)[1:].reshape(temps_c.shape)[:, _HOURS] for span in _SPANS_H]
        return np.stack(means_c, axis=2).swapaxes(0, 1).copy()
    earlier_c = trailing_mean(known_mean(temps_c, axis=1), 2)[:, None]
    return np.broadcast_to(np.hstack([temps_c, earlier_c]), (len(_HOURS), days, columns + 1, count))


def _calendar(day_type: Ints) -> Floats:
    """Return [day, predictor]: the type of day, the season, and a level that changes slowly."""
    days = np.arange(len(day_type))
    levels = (1 - np.abs(days[:, None] / _TREND_DAYS - np.arange(days[-1] // _TREND_DAYS + 2))).clip(0)
    return np.hstack([day_type[:, None] == np.arange(7), annual_harmonics(days), levels])


def _innovations(values: Floats) -> Floats:
    """Subtract the part of each day's value that the day before predicts (Cochrane-Orcutt), along the second axis."""
    return values[:, 1:] - _PERSISTENCE * values[:, :-1]


def _on_simplex(gram: Floats, moment: Floats) -> Floats:
    """Solve the NNLS problem with a heavy penalty on a sum other than 1."""
    penalty = 1e3 * gram.diagonal().max()
    weights = solve_nnls(gram + penalty, moment + penalty)
    return weights / weights.sum()
