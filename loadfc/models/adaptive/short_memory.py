"""Simpler forecasts from only the last similar days, each weighted according to the site's noise and recent errors.

The fitted effects and the learned weights of `level` suit a site that stays as it is. They take weeks to forget an old
shape of the day or the week, and at a noisy site they are partly noise themselves. Three *memories* make up for that: a
short one of the level, a short one of the calendar's effects, and a median of the level, which ignores lumps of load.
Reference: Bates and Granger (1969), "The combination of forecasts".
"""

import numpy as np

from loadfc.models.adaptive.level import Recent
from loadfc.numerics.arrays import Bools, Floats, known_median

CALENDAR = 1  # the place of the calendar's memory among the three
# Chosen on development years, with and without synthetic changes.
SCORED_DAYS = 10
_KEPT_PER_READING = 0.5
_MEDIAN_READINGS = 15
_HALF_LIFE_DAYS = 7
# The memories' prior weights at a site whose median error is `_NOISY_MISS` or more. Below, they fall with its square.
_PRIOR = np.array([0.2, 0.2, 0.15])
_NOISY_MISS = 0.03
_MAX_NOISE = 3.0  # in median errors; a larger difference is not noise, so the prior fades and evidence must decide
_RIDGE = 50.0  # towards the prior, in squared median errors
_LASSO = 1.0  # in the same unit; weaker evidence for a memory is taken as noise
_MAX_DAY = 6.0  # in median errors; a day with a larger error is weighted down
_SWEEPS = 8  # of coordinate descent


def memory_differences(recent: Recent, past_calendar: Floats, off: Bools, learned: Floats, calendar: Floats) -> Floats:
    """Return how each memory would change the forecast, [issue, slot, memory].

    The memories are of the newest days that match the target as `off` or working. They would replace its `learned`
    level or its `calendar` effects, both [issue, slot]. `past_calendar` has those effects as [issue, age, slot].
    """
    alike = (recent.known > 0) & (recent.kinds.off == off[:, None])[:, :, None]
    ranks = alike.cumsum(axis=1, dtype=np.int8) * alike
    weights = np.append(0, _KEPT_PER_READING ** np.arange(alike.shape[1]))[ranks] * recent.trust[:, :, None]
    masses = np.einsum("ias->is", weights)  # faster than `sum` along an inner axis
    short = [
        (np.einsum("ias,ias->is", weights, past) - masses * own) / (masses + 1e-3)
        for past, own in ((recent.level, learned), (past_calendar, calendar))
    ]
    median = known_median(np.where(alike & (ranks <= _MEDIAN_READINGS), recent.level, np.nan).swapaxes(0, 1))
    return np.dstack([*short, np.nan_to_num(median - learned)])


def memory_weights(errors: Floats, differences: Floats, trust: Floats, ahead: Floats, usual_miss: Floats) -> Floats:
    """Return the memories' weights, [issue, memory], from 0 to 1: an elastic net of `errors` on `differences`.

    The scored days come newest first. `errors`, [issue, age, slot], are the level minus its learned forecast, or NaN if
    unknown. `differences` are [issue, age, slot, memory], and `trust` is [issue, age]. `ahead` has the
    differences on the target day, [issue, slot, memory], and `usual_miss` is [slot].
    """
    known, count = np.isfinite(errors)[..., None], len(_PRIOR)
    values = np.where(known, np.concatenate([differences, errors[..., None]], axis=3) / usual_miss[:, None], 0.0)
    products = values.swapaxes(2, 3) @ values / errors.shape[2]
    sizes = np.diagonal(products, axis1=2, axis2=3) @ np.append(np.full(count, 1 / count), 1)
    days = trust * 0.5 ** (np.arange(errors.shape[1]) / _HALF_LIFE_DAYS) / np.maximum(sizes / _MAX_DAY**2, 1)
    sums = np.einsum("ia,iajk->ijk", days, products)
    prior = _PRIOR * min(float(np.median(usual_miss)) / _NOISY_MISS, 1) ** 2
    prior = prior / np.maximum(((ahead / usual_miss[:, None]) ** 2).mean(axis=1) / _MAX_NOISE**2, 1)
    gram, moments = sums[:, :count, :count] + _RIDGE * np.eye(count), sums[:, :count, count] + _RIDGE * prior - _LASSO
    weights = np.zeros_like(moments)
    for each in list(range(count)) * _SWEEPS:
        step = (moments[:, each] - (gram[:, each] * weights).sum(axis=1)) / gram[:, each, each]
        weights[:, each] = (weights[:, each] + step).clip(0, 1)
    return weights
