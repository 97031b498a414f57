"""Empirical prediction intervals: quantiles of the hindcast's errors, rescaled by how large errors have recently been.

In finance the same idea is called filtered historical simulation.
"""

import numpy as np
from scipy.special import stdtrit

from loadfc.numerics.arrays import Bools, Floats, known_mean

BOUNDS = ("lower_95_mw", "lower_80_mw", "lower_50_mw", "upper_50_mw", "upper_80_mw", "upper_95_mw")
QUANTILES = np.array([0.025, 0.1, 0.25, 0.75, 0.9, 0.975])

# Chosen on development years, except for `_ERROR_WITHOUT_HINDCAST`.
_MIN_SCALE_SHARE = 0.5  # of the typical load
_HALF_LIFE_DAYS = 8.0  # of a day's weight in the errors' recent size
_RECENT_WEIGHT = 0.7  # of that recent size, against the usual one
# A column's recent size is half its neighbours', over this share of the columns, and half that of all.
_NEIGHBOURHOOD = 0.08
# Holidays are rare, so their errors have a prior: this multiple of other days' errors, worth this many days.
_HOLIDAY_STRETCH = 1.4
_HOLIDAY_PRIOR_DAYS = 6
# With few days of errors, the quantiles are shrunk towards Student's t, which counts as this many days.
_PRIOR_DAYS = 10
_PRIOR_SHAPE = stdtrit(4, QUANTILES)  # its mean absolute value is 1
_MIN_EVIDENCE = 2.0  # in binomial variances of a count of errors; a column that differs by less keeps the shared shape
_ERROR_WITHOUT_HINDCAST = 0.15  # the mean relative error assumed when none is known
_MIN_ERROR = 1e-4  # only guards divisions


def error_scale_mw(forecast_mw: Floats, typical_mw: float) -> Floats:
    """Return the divisor of relative errors, in MW: the forecast's size, but at least half the typical load."""
    return np.maximum(np.abs(forecast_mw), _MIN_SCALE_SHARE * typical_mw)


def error_quantiles(errors: Floats, unseen_days: int, shape_half_life_days: float | None = None) -> Floats:
    """Predict the `QUANTILES` of the next relative error, as [quantile, column], from past ones as [day, column].

    An error is modelled as its column's usual size, times the ratio of recent errors to usual ones, times a shape that
    all columns share. `unseen_days` is the age of the newest complete day of errors when it is used. With a half-life,
    the shape adapts: it gives newer days more weight, which corrects coverage that has drifted, and a column whose
    errors clearly have another shape gets its own.
    """
    known = np.isfinite(errors)
    day_count = int(known.any(axis=1).sum())
    if day_count == 0:
        return np.outer(_PRIOR_SHAPE, np.full(errors.shape[1], _ERROR_WITHOUT_HINDCAST))
    trust = day_count / (day_count + _PRIOR_DAYS)
    overall = float(np.abs(errors[known]).mean())
    sizes = np.nan_to_num(known_mean(np.abs(errors), axis=0), nan=overall)
    sizes = np.maximum(trust * sizes + (1 - trust) * np.maximum(sizes, overall), _MIN_ERROR)

    levels = _RECENT_WEIGHT * _running_size(errors / sizes, known) + 1 - _RECENT_WEIGHT
    foreseen = np.vstack([np.ones((unseen_days, len(sizes))), levels])[: len(errors)]
    shape = _shape(errors / (sizes * foreseen), known, shape_half_life_days)
    shape = trust * shape + (1 - trust) * _PRIOR_SHAPE[:, None]
    return shape * (sizes * levels[-1]) * (1 + 2 / day_count)


def holiday_stretch(errors: Floats, holiday: Bools) -> float:
    """Return how many times larger errors, [day, column], are on holidays than on other days, but at least 1."""
    daily = known_mean(np.abs(errors), axis=1)
    usual = float(known_mean(daily[~holiday]))
    seen = daily[holiday & np.isfinite(daily)] / usual if usual > 0 else np.empty(0)
    return max((seen.sum() + _HOLIDAY_PRIOR_DAYS * _HOLIDAY_STRETCH) / (len(seen) + _HOLIDAY_PRIOR_DAYS), 1.0)


def nested(offsets_mw: Floats) -> Floats:
    """Undo quantile crossing: sort the bounds' offsets, [quantile, ...], and keep the forecast inside them all."""
    lower, upper = np.split(np.sort(offsets_mw, axis=0), 2)
    return np.concatenate([np.minimum(lower, 0), np.maximum(upper, 0)])


def _shape(errors: Floats, known: Bools, half_life_days: float | None) -> Floats:
    """Return the `QUANTILES` of the known errors, [day, column], as [quantile, column] or [quantile, 1].

    A day's weight fades with the count of later ones.
    """
    values = errors[known]
    if half_life_days is None:
        return np.sort(values)[(QUANTILES * len(values)).astype(int), None]
    order = values.argsort()
    shares = (2 ** (known.any(axis=1).cumsum() / half_life_days)).repeat(known.sum(axis=1))[order].cumsum()
    return values[order[shares.searchsorted(QUANTILES * shares[-1])], None] + _own_shapes(errors, known, values[order])


def _own_shapes(errors: Floats, known: Bools, ordered: Floats) -> Floats:
    """Return how far each column's quantiles lie from those of all the `ordered` errors, [quantile, column].

    A lumpy load has a long upper tail at some hours only. The difference is shrunk to zero unless the shared quantile
    is exceeded clearly too often or too seldom in that column, as in the positive-part James-Stein rule.
    """
    shared, counts, levels = (
        ordered[(QUANTILES * len(ordered)).astype(int), None],
        known.sum(axis=0),
        QUANTILES[:, None],
    )
    own = np.take_along_axis(np.sort(np.where(known, errors, np.inf), axis=0), (levels * counts).astype(int), axis=0)
    excess = (errors <= shared[:, None]).sum(axis=1) - levels * counts
    weights = (1 - _MIN_EVIDENCE * (levels * (1 - levels) * counts + 1) / np.maximum(excess**2, 1)).clip(0)
    return weights * np.where(counts > 0, own - shared, 0.0)


def _running_size(errors: Floats, known: Bools) -> Floats:
    """Return the ratio of recent to usual error size, [day, column]. It starts at 1, and is constant over gaps."""
    # A mean of square roots follows a lasting change as well as a plain mean does, and one bad day affects it less.
    roots = np.where(known, np.sqrt(np.abs(errors) + _MIN_ERROR), 0.0)
    roots /= roots[known].mean()
    places = np.arange(errors.shape[1]) / errors.shape[1]
    near = np.exp(-0.5 * ((places[:, None] - places) / _NEIGHBOURHOOD) ** 2)
    pooling = (near / near.sum(axis=0) + 1 / len(places)) / 2
    weights = 2 ** (known.any(axis=1).cumsum()[:, None] / _HALF_LIFE_DAYS)
    sums, masses = (np.cumsum(each @ pooling * weights, axis=0) for each in (roots, known))
    before = _HALF_LIFE_DAYS / np.log(2)  # the weight of all earlier days
    return ((sums + before) / (masses + before)) ** 2
