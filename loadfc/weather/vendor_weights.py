"""Weights for several vendors' forecasts of one variable, from their recent errors.

They minimise the variance of the combined error, and are not negative: Bates and Granger (1969), "The combination of
forecasts". Errors are in units of the variable's standard deviation about normal.
"""

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean, known_median

RECENT_DAYS = 56  # an intraday update reads these too, so it reaches the same weights
_HALF_LIFE_DAYS = 28
_CORRELATION_KEPT = 0.9
_NEWCOMER_VARIANCES = 3.0  # a vendor's record starts with one day of this many times the best one's variance
_OUTLIER_MEDIANS = 3.0  # a day's error counts as at most this many times the vendor's median
# Two forecasts contradict each other if they are this many times as far apart as usual, and one unit at least.
_CONTRADICTION = 3.5


def error_covariance(errors: Floats, issues: Ints, settled_us: Ints, issues_us: Ints) -> Floats:
    """Return the covariance, [issue, vendor, vendor], of the `errors`, [vendor, day, column], known at each issue.

    `issues` are days of `errors`. `settled_us` is when each day's error became known, and `issues_us` the issue times.
    """
    ages = np.arange(1, RECENT_DAYS + 1)[:, None]
    days = (issues - ages).clip(0)
    in_time = (issues >= ages) & (settled_us[days] <= issues_us)
    sizes = np.where(in_time[..., None], np.sqrt(known_mean(errors**2, axis=2)).T[days], np.nan)
    counts = np.isfinite(errors).sum(axis=2, keepdims=True).clip(1)
    daily = (np.nan_to_num(errors) / np.sqrt(counts)).swapaxes(0, 1)
    weights = np.isfinite(sizes) * 0.5 ** (ages[..., None] / _HALF_LIFE_DAYS)
    caps = np.nan_to_num(_OUTLIER_MEDIANS * known_median(sizes) / sizes.clip(1e-9)).clip(max=1)
    roots = np.sqrt(weights) * caps
    sums = np.einsum("aiv,aiw,aivw->ivw", roots, roots, (daily @ daily.swapaxes(1, 2))[days])

    squares, totals = np.diagonal(sums, axis1=1, axis2=2) + 1e-9, weights.sum(axis=0)
    best = np.where(totals > 0, squares / totals.clip(1e-9), 1.0).min(axis=1, keepdims=True)
    scales = np.sqrt((squares + _NEWCOMER_VARIANCES * best) / (totals + 1))
    correlation = _CORRELATION_KEPT * sums / np.sqrt(squares[:, :, None] * squares[:, None])
    return np.where(np.eye(len(errors), dtype=bool), 1.0, correlation) * scales[:, :, None] * scales[:, None]


def weights_of(covariance: Floats, usable: Bools) -> Floats:
    """Return weights, [issue, vendor], that add up to 1 over the `usable` vendors. Negative ones are dropped."""
    usable, identity = usable.copy(), np.eye(usable.shape[1])
    while True:
        among = np.where(usable[:, :, None] & usable[:, None], covariance, identity)
        weights = np.linalg.solve(among, usable[:, :, None].astype(float))[:, :, 0]
        if not (negative := weights.min(axis=1) < 0).any():
            return weights / weights.sum(axis=1, keepdims=True).clip(1e-300)
        usable[negative, weights[negative].argmin(axis=1)] = False


def contradicted(forecasts: Floats, covariance: Floats, expected: Floats) -> Bools:
    """Mark the forecasts, [issue, vendor, column], that another contradicts, as [issue, vendor].

    Of two that do, it is the one further from the other vendors and from the anomaly that is `expected`, [issue].
    """

    def distance(one: Floats, other: Floats) -> Floats:
        return np.sqrt(np.nan_to_num(known_mean((one - other) ** 2, axis=-1)))

    variances = np.diagonal(covariance, axis1=1, axis2=2)
    usual = np.sqrt((variances[:, :, None] + variances[:, None] - 2 * covariance).clip(1e-9))
    apart = distance(forecasts[:, :, None], forecasts[:, None])
    # The expectation has an error of about one unit, so it counts like a poor vendor.
    oddity = (apart / usual).sum(axis=2) + distance(forecasts, expected[:, None, None])
    contradicts = apart > np.maximum(_CONTRADICTION * usual, 1.0)
    return (contradicts & (oddity[:, :, None] > oddity[:, None])).any(axis=2)
