"""Corrects the rest of a day-ahead forecast by a regression of later errors on the newest ones, fitted on past days."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loadfc.forecasting.error_size import change_predictors, day_offsets_mw
from loadfc.forecasting.intervals import error_scale_mw
from loadfc.numerics.arrays import Floats, Ints, trailing_mean
from loadfc.training.hindcast import Hindcast

# Chosen on development years.
_NEWEST_ERRORS = 3
_USUAL_DAYS = 7  # the forecast's usual profile is its mean over this many days
_COURSE_WEIGHT = 0.3  # scales the forecast's departure from that profile to about the size of its errors
_RIDGE_DAYS = 0.25  # the ridge, in days' worth of mean squared error
_YOUNG_RIDGE_DAYS = 100.0  # an extra ridge for new sites, which is divided by the number of days
_HUBER_MEANS = 1.2  # Huber's threshold, in mean absolute residuals
ERROR_HALF_LIFE_H = 6.0  # the decay of the newest error that is assumed before fitting
_BLOCK_TARGETS = 16  # so many regressions stay in the processor's cache; it affects only the speed


def correct(
    errors: Floats, forecasts: Floats, today: int, newest: int, targets: Ints, weights: Floats | None
) -> tuple[Floats, Floats]:
    """Return today's corrections by target, and the same rule's residuals on past days, as [day, target].

    `errors` are relative and `forecasts` are in units of the typical load, both [day, slot]. `newest` and `targets`
    count slots from the start of a day, and may lie outside it. Without fixed `weights` the rule is learned.
    """
    slots = errors.shape[1]
    outcomes = _at(errors, today, targets)[:-1]
    recent = _at(errors, today, newest - np.arange(_NEWEST_ERRORS if weights is None else len(weights)))
    for older in range(1, recent.shape[1]):
        recent[:, older] = np.where(np.isnan(recent[:, older]), recent[:, older - 1], recent[:, older])
    outcomes[np.isnan(recent[:-1, 0])] = np.nan
    if weights is not None:
        corrections = np.nan_to_num(recent) @ weights
        return np.full(len(targets), corrections[-1]), outcomes - corrections[:-1, None]

    hour = slots // 24
    # The same slot on the newest day for which it is known, and the newest slot on that day.
    back = (targets - newest + slots - 1) // slots * slots
    errors = np.where(np.isnan(errors), 0.0, errors)
    last_day = _at(errors, today, newest - np.arange(slots), 0.0).mean(axis=1, keepdims=True)
    columns = [*np.split(np.nan_to_num(recent), _NEWEST_ERRORS, axis=1), last_day]
    columns += [_at(errors, today, targets - back, 0.0), _at(errors, today, newest - back, 0.0)]
    # Where the forecast makes an unusual step, as at midnight or after a temperature jump, load often moves less.
    unusual = _COURSE_WEIGHT * (forecasts - trailing_mean(forecasts, _USUAL_DAYS))
    own = _at(unusual, today, targets)
    for offsets in (targets + hour, targets - hour, np.array([newest]), np.array([newest - hour])):
        columns.append(steps := _at(unusual, today, offsets) - own)
        np.copyto(steps, 0.0, where=np.isnan(steps))
    columns = [np.broadcast_to(each.T, (len(targets), today + 1)) for each in columns]

    # With few days to learn from, the newest error simply fades.
    fading = columns[0] * 0.5 ** ((targets[:, None] - newest) / hour / ERROR_HALF_LIFE_H)
    outcomes = np.ascontiguousarray(outcomes.T - fading[:, :-1])
    blocks = (slice(first, first + _BLOCK_TARGETS) for first in range(0, len(targets), _BLOCK_TARGETS))
    fits = [_regress(np.stack([each[block] for each in columns], axis=1), outcomes[block]) for block in blocks]
    learned, residuals = map(np.concatenate, zip(*fits, strict=True))
    return fading[:, -1] + learned, residuals.T


def day_aware_quantiles(residuals: Floats, hindcast: Hindcast, typical_mw: float, newest: int, targets: Ints) -> Floats:
    """Predict the quantiles of today's error after `correct`, [quantile, target], in the units of its `residuals`.

    They depend on the size of the newest day-ahead errors, and on whether the site is closed.
    """
    today, slots = len(residuals), hindcast.actual_mw.shape[1]
    forecast_mw = _at(hindcast.forecast_mw[0], today, targets)
    scales_mw = error_scale_mw(forecast_mw, typical_mw)
    errors_mw = np.vstack([residuals, np.full(len(targets), np.nan)]) * scales_mw
    predictors = change_predictors(hindcast.error_mw[0], 0, slots - 1 - newest)
    predictors = [predictor._replace(values=predictor.values[: today + 1]) for predictor in predictors]
    return day_offsets_mw(errors_mw, forecast_mw, typical_mw, 1, predictors)[0] / scales_mw[-1]


def _regress(features: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
    """Fit a ridge regression for each target, reweighted once with Huber weights.

    `features` are [target, feature, day], and `outcomes` [target, day] lack the last day. Returns the predictions for
    that day, [target], and the leave-one-out (PRESS) residuals on the others, [target, day].
    """
    known = np.isfinite(outcomes)
    counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
    past, outcomes = features[:, :, :-1], np.where(known, outcomes, 0.0)
    noise = ((outcomes**2 + known * past[:, 0] ** 2) / 2).sum(axis=1, keepdims=True) / counts
    ridge = ((_RIDGE_DAYS + _YOUNG_RIDGE_DAYS / counts) * noise + 1e-12)[:, :, None] * np.eye(past.shape[1])
    weighted = past * known[:, None]
    coefficients = np.linalg.solve(weighted @ past.transpose(0, 2, 1) + ridge, weighted @ outcomes[:, :, None])
    misses = known * np.abs(outcomes - (coefficients.transpose(0, 2, 1) @ past)[:, 0])
    limits = _HUBER_MEANS * misses.sum(axis=1, keepdims=True) / counts + 1e-12
    weighted /= np.maximum(misses / limits, 1)[:, None]
    influence = np.linalg.inv(weighted @ past.transpose(0, 2, 1) + ridge) @ weighted
    predictions = (outcomes[:, None] @ influence.transpose(0, 2, 1) @ features)[:, 0]
    # Dividing by one minus the leverage gives the residual of a fit without that day.
    residuals = (outcomes - predictions[:, :-1]) / np.maximum(1 - np.einsum("tfd,tfd->td", influence, past), 0.05)
    return predictions[:, -1], np.where(known, residuals, np.nan)


def _at(values: Floats, today: int, offsets: Ints, outside: float = np.nan) -> Floats:
    """Return the values this many slots after the start of each day up to today, as [day, offset]."""
    slots, first = values.shape[1], min(int(offsets.min()), 0)
    padded = np.full(max(today * slots + int(offsets.max()) + 1, values.size) - first, outside)
    padded[-first : values.size - first] = values.ravel()
    return sliding_window_view(padded, today * slots + 1)[:, ::slots][offsets - first].T
