"""Time-varying gains: how much more or less the site has recently responded to each effect than the fit predicts.

They are estimated afresh for each issue, by exponentially weighted least squares, so they need no refit and no state.
"""

import numpy as np

from loadfc.models.adaptive.effects import Effects
from loadfc.models.adaptive.estimation import hourly_slots
from loadfc.models.adaptive.level import Recent
from loadfc.numerics.arrays import Floats, Ints

# Chosen on development years, with and without synthetic changes.
_COOLING_FROM_C = np.array([18.0, 22.0, 26.0])
_HEATING_FROM_C = np.array([18.0, 10.0])
_PER_DEGREE = 0.03  # a gain of 1 on cooling or heating is 3% of load for each °C
_HALF_LIFE_DAYS = 10
# A gain's prior variance is wide at first, and then follows its estimate: most gains are near zero and a few are large.
_FIRST_VARIANCE = 5.0
_MIN_VARIANCE = 0.1
_ROUNDS = 4
_OUTLIER_MISSES = 2.5  # in mean residuals; a day with a larger residual, as at a level shift, is weighted down
_MIN_EVIDENCE = 3.0  # the explained sum of squares, in residual variances, below which all gains are zero


def responses(effects: Effects) -> Floats:
    """Return what the gains multiply, [day, slot, gain]: calendar and weather effects, cooling and heating degrees.

    The degrees allow for a response that the fit has never seen, as when air conditioning is first installed.
    """
    temp_c = effects.temp_c[:, :, None]
    degrees = np.dstack([temp_c - _COOLING_FROM_C, _HEATING_FROM_C - temp_c]).clip(0)
    return np.dstack([effects.calendar, effects.weather, _PER_DEGREE * degrees])


def moving_gains(recent: Recent, issues: Ints, responses: Floats, rows: Ints) -> Floats:
    """Estimate the gains of these `issues`, [issue, gain], from one slot per hour. `rows` index into `responses`.

    The level's changes from day to day are regressed on those of the responses, so that a drift is not taken for a
    gain. The estimate is shrunk to zero unless it is well above the noise, as in the positive-part James-Stein rule.
    """
    hours = hourly_slots(responses.shape[1])
    level, known, trust = recent.level[issues, :, hours], recent.known[issues, :, hours], recent.trust[issues]
    (count, age_count, slot_count), size = level.shape, responses.shape[2]
    # Take each day's mean squares and products. A day's errors are correlated, so it counts as one observation.
    known = known[:, 1:] * known[:, :-1]
    shares = known.mean(axis=2)
    by_row = responses[:, hours].swapaxes(1, 2).astype(np.float32)  # single precision halves the time
    values = np.pad(by_row, ((0, 0), (0, 1), (0, 0))).take(rows[issues], axis=0)
    values[:, :, size] = level
    changes = np.diff(values, axis=1)
    changes[shares < 1] *= known[shares < 1][:, None]
    products = (changes @ changes.swapaxes(2, 3)).reshape(count, age_count - 1, -1).astype(float) / slot_count
    # A holiday has a large effect and is unlike the coming days, so it must get almost no weight.
    trust = np.minimum(trust[:, 1:], trust[:, :-1]) ** 3
    weights = prior_weights = trust * 0.5 ** (np.arange(age_count - 1) / _HALF_LIFE_DAYS)
    gains, variances = np.zeros((count, size)), np.full((count, size), _FIRST_VARIANCE)
    for _ in range(_ROUNDS):
        contrast = np.column_stack([-gains, np.ones(count)])
        squares = (products @ (contrast[:, :, None] * contrast[:, None]).reshape(count, -1, 1))[:, :, 0].clip(0)
        misses = np.sqrt(squares / np.maximum(shares, 1e-9))
        largest = _OUTLIER_MISSES * _mean(misses, weights * shares) + 1e-9
        weights = prior_weights / np.maximum(misses / largest[:, None], 1) ** 2
        noise, sums = _mean(misses**2, weights * shares), (weights[:, None] @ products).reshape(count, size + 1, -1)
        ridge = (noise[:, None] / variances + 1e-9)[:, None] * np.eye(size)
        gains = np.linalg.solve(sums[:, :size, :size] + ridge, sums[:, :size, size:])[:, :, 0]
        variances = _MIN_VARIANCE + 2 * gains**2
    explained = (gains * sums[:, :size, size]).sum(axis=1)
    return gains * (1 - _MIN_EVIDENCE * noise / (explained + 1e-12)).clip(0, 1)[:, None]


def _mean(values: Floats, weights: Floats) -> Floats:
    return (values * weights).sum(axis=1) / (weights.sum(axis=1) + 1e-9)
