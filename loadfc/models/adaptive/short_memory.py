"""A second forecast of the level from only the last few similar days, weighted according to its recent errors.

The learned weights of `level` suit a site that stays as it is, and take weeks to forget an old shape of the day or the
week. This forecast is noisier but forgets in days. It has no weight until it has been the better one on several days.
Reference: Bates and Granger (1969), "The combination of forecasts".
"""

import numpy as np

from loadfc.models.adaptive.level import Recent
from loadfc.numerics.arrays import Bools, Floats

# Chosen on development years, with and without synthetic changes.
SCORED_DAYS = 10
_KEPT_PER_READING = 0.5
_HALF_LIFE_DAYS = 6
_RIDGE = 20.0  # in squared median errors
_MAX_DAY = 6.0  # in median errors; a day with a larger error is weighted down
_MIN_SHARE = 0.25  # a smaller estimate is taken as noise


def short_memory(recent: Recent, off: Bools, learned: Floats) -> Floats:
    """Average each slot's level over the newest days that match the target as `off` or working, [issue, slot].

    Each reading has half the weight of the next newer one. `learned` is used for a slot that has no readings.
    """
    alike = (recent.known > 0) & (recent.kinds.off == off[:, None])[:, :, None]
    by_rank = np.append(0, _KEPT_PER_READING ** np.arange(alike.shape[1]))
    weights = by_rank[alike.cumsum(axis=1, dtype=np.int8) * alike] * recent.trust[:, :, None]
    return (np.einsum("ias,ias->is", weights, recent.level) + 1e-3 * learned) / (weights.sum(axis=1) + 1e-3)


def short_memory_weight(errors: Floats, differences: Floats, usual_miss: float) -> Floats:
    """Return the weight of the short memory, [issue], from 0 to 1: a ridge regression of `errors` on `differences`.

    Both are [issue, age, slot] on the scored days, newest first: the level minus its learned forecast (NaN if unknown),
    and the short memory's forecast minus the learned one.
    """
    known = np.isfinite(errors)
    errors, differences = (np.where(known, each / usual_miss, 0.0) for each in (errors, differences))
    products, squares = (errors * differences).mean(axis=2), (differences**2).mean(axis=2)
    sizes = (errors**2).mean(axis=2) + squares
    weights = 0.5 ** (np.arange(errors.shape[1]) / _HALF_LIFE_DAYS) / np.maximum(sizes / _MAX_DAY**2, 1)
    slope = (weights * products).sum(axis=1) / ((weights * squares).sum(axis=1) + _RIDGE)
    return ((slope - _MIN_SHARE) / (1 - _MIN_SHARE)).clip(0, 1)
