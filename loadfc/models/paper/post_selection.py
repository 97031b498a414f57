"""Prediction intervals that allow for NNLS having chosen its coefficients (Appendix B and Algorithm 1).

After Lee, Sun, Sun and Taylor (2016), "Exact post-selection inference, with application to the lasso".
The choice and the forecast depend on the data only through m = X'y, so the work is done on m.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri

from loadfc.numerics.arrays import Bools, Floats

# Where the data only just support the selection, exact bounds tend to infinity. They are limited to this many standard
# deviations, which no normally distributed error reaches.
FURTHEST_DEVIATIONS = 8.0
_MIN_ROOM_DEVIATIONS = 1e-6  # keeps the truncated normal's mass above zero
_BISECTIONS = 40  # leaves 8 / 2⁴⁰, under 1e-11 standard deviations


def prediction_offsets(
    gram: Floats,
    moment: Floats,
    moment_covariance: Floats,
    selected: Bools | None,
    new_rows: Floats,
    new_variances: Floats,
    quantiles: Floats,
) -> Floats:
    """Return the quantiles of new observations minus their forecasts, as [quantile, new].

    `gram` is X'X + λI, [n, n]; `moment` is X'y, [n], with covariance X'ΣX. `selected` marks the coefficients that
    NNLS left positive, and is None for plain ridge. `new_rows`, [new, n], have errors with `new_variances`.
    """
    chosen = np.ones(len(moment), bool) if selected is None else selected
    estimator = np.zeros(gram.shape)  # takes m to the coefficients
    estimator[np.ix_(chosen, chosen)] = np.linalg.inv(gram[np.ix_(chosen, chosen)])
    contrasts = new_rows @ estimator
    covariances = contrasts @ moment_covariance  # of each forecast with m
    deviations = np.sqrt(np.maximum((covariances * contrasts).sum(axis=1), 0) + new_variances)
    if selected is None:
        return np.outer(ndtri(quantiles), deviations)

    # The same coefficients are chosen while `event @ m` >= 0: they stay positive, and so do the others' gradients.
    event = np.where(chosen[:, None], estimator, gram @ estimator - np.eye(len(moment)))
    slacks = np.maximum(event @ moment, np.finfo(float).tiny)
    with np.errstate(over="ignore", divide="ignore"):
        closing_rates = covariances @ event.T / np.where(deviations > 0, deviations, 1.0)[:, None] / slacks
        below, above = (1 / np.abs(np.max(sign * closing_rates, axis=1, initial=0.0)) for sign in (1, -1))
    return truncated_means(below, above, quantiles) * deviations


def truncated_means(below: Floats, above: Floats, quantiles: Floats) -> Floats:
    """Find the means at which a unit normal, cut to [-below, above], exceeds 0 with each probability, as [quantile, n].

    That probability rises with the mean, so Algorithm 1's L and U change places.
    """
    below, above = (np.clip(room, _MIN_ROOM_DEVIATIONS, 10 * FURTHEST_DEVIATIONS) for room in (below, above))
    log_odds = np.log(quantiles / (1 - quantiles))[:, None]
    means, step = np.zeros((len(quantiles), len(below))), FURTHEST_DEVIATIONS
    for _ in range(_BISECTIONS):
        step /= 2
        too_low = _log_mass(-means, above - means) - _log_mass(-below - means, -means) < log_odds
        means += np.where(too_low, step, -step)
    return means


def _log_mass(low: Floats, high: Floats) -> Floats:
    """Return log(Φ(high) - Φ(low)), mirrored into the lower tail, where it keeps its precision."""
    mirrored = low + high > 0
    log_low, log_high = log_ndtr(np.where(mirrored, -high, low)), log_ndtr(np.where(mirrored, -low, high))
    return log_high + np.log(-np.expm1(log_low - log_high))
