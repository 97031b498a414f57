"""The weather effect: a sum of tensor-product P-splines in a weather covariate and the time of day.

The coefficients are non-negative, as in Hirose's model. P-splines are B-splines with a penalty on differences of
neighbouring coefficients: Eilers and Marx (1996), "Flexible smoothing with B-splines and penalties".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

import numpy as np
from scipy.linalg import block_diag

from loadfc.models.adaptive.weather_terms import GATES, SEASONS, TEMPERATURES, Term
from loadfc.numerics.arrays import Floats
from loadfc.numerics.splines import bspline_basis, spline_curves
from loadfc.timekeeping.calendar import Days

# The B-splines in the time of day, and the weights of the penalties; chosen on development years.
SLOT_FUNCTIONS = 8
_RIDGE = 0.01
_SEASONAL_RIDGE = 0.05
_CURVATURE = 0.05  # on second differences along the covariate
_SLOT_ROUGHNESS = 0.005  # on first differences along the day
# Beyond the training temperatures, the slope of the outer tenth of their range is extrapolated, and fades over about 12
# °C. "Mild weather" is the 5% of days on which the weather effect is smallest.
_EDGE_SHARE = 0.1
_REACH_C = 12.0
_MILD_SHARE = 0.05


@dataclass(frozen=True)
class Surface:
    """The spline bases of the weather terms. A "column" is one B-spline of one term, times its gate."""

    terms: tuple[Term, ...]
    ranges: Floats  # [term, 2]: the lowest and highest value of its covariate in training

    def design(self, covariates: dict[str, Floats], gates: Floats, slots: slice) -> np.ndarray:
        """Return the design matrix at the 24 `slots`, [day, hour, column], in float32. `gates` is [day, gate]."""
        design = np.empty((len(gates), 24, self._ends[-1]), np.float32)
        hourly = {name: values[:, slots] if values.shape[1] > 1 else values for name, values in covariates.items()}
        for shared, low, high, columns in self._groups():
            values = hourly[shared.covariate]
            basis = bspline_basis(values, low, high, shared.size) if shared.size > 1 else _ramp(values, low, high)
            basis = basis * hourly[shared.times][:, :, None] if shared.times else basis
            for gate, own in columns.items():
                design[:, :, own] = basis if gate == "always" else basis * gates[:, GATES.index(gate), None, None]
        return design

    def effects(self, weights: Floats, covariates: dict[str, Floats]) -> Floats:
        """Return the compressed effect under each gate, [day, gate, slot], for `weights` as [column, slot].

        Temperatures beyond the training range are extrapolated, and that part goes under the gate "always".
        """
        effects = np.zeros((len(GATES), len(covariates["now"]), weights.shape[1]))
        beyond = np.zeros_like(effects[0])
        for shared, low, high, columns in self._groups():
            values, own = covariates[shared.covariate], np.array([weights[each] for each in columns.values()])
            curves = (
                spline_curves(values, low, high, own) if shared.size > 1 else _ramp(values, low, high)[..., 0] * own
            )
            for gate, curve in zip(columns, curves, strict=True):
                effects[GATES.index(gate)] += curve * covariates[shared.times] if shared.times else curve
            if shared.covariate in TEMPERATURES and (values.min() < low or values.max() > high):
                days = ((values < low) | (values > high)).any(axis=1)
                shares = [{"always": 1.0, "off": 0.0}.get(gate, 0.5) for gate in columns]
                beyond[days] += _continuation(values[days], low, high, np.tensordot(shares, own, 1))
        # Weather that is more extreme than any in training is never assumed to lower the load.
        effects[0] += beyond.clip(0)
        return effects.transpose(1, 0, 2)

    def _groups(self) -> Iterator[tuple[Term, float, float, dict[str, slice]]]:
        """Yield the range and columns of each group of adjacent terms that differ only in their gate."""
        spans = zip(self.terms, self.ranges.tolist(), self._ends, strict=True)
        for (shared, (low, high)), alike in groupby(spans, lambda span: (span[0]._replace(gate=""), span[1])):
            yield shared, low, high, {term.gate: slice(end - term.size, end) for term, _, end in alike}

    @property
    def _ends(self) -> list[int]:
        return np.cumsum([term.size for term in self.terms]).tolist()


@lru_cache(maxsize=4)
def penalty_of(terms: tuple[Term, ...]) -> Floats:
    """Return the P-spline and ridge penalties, as a quadratic form on flattened [column, slot function]."""
    blocks = [
        _CURVATURE * _roughness(term.size, 2)
        + (_SEASONAL_RIDGE if term.gate in SEASONS else _RIDGE) * np.eye(term.size)
        for term in terms
    ]
    along_slots = _SLOT_ROUGHNESS * _roughness(SLOT_FUNCTIONS, 1)
    penalty = block_diag(
        *(np.kron(block, np.eye(SLOT_FUNCTIONS)) + np.kron(np.eye(len(block)), along_slots) for block in blocks)
    )
    penalty.flags.writeable = False  # it is shared
    return penalty


def gates_of(days: Days, rows: np.ndarray) -> Floats:
    """Return the weight of each of `GATES` on these days, as [day, gate], from 0 to 1.

    A season's gate is a raised cosine that peaks near 1 April, July, October or January. Its name is only a label: the
    effects are learned, so either hemisphere will do.
    """
    angles = 2 * np.pi * (days.numbers[rows, None] / 365.25 - np.array([0.25, 0.5, 0.75, 0.0]))
    return np.column_stack([np.ones(len(rows)), days.off[rows], (1 + np.cos(angles)) / 2])


def slot_basis(slot_count: int) -> Floats:
    """Return cubic B-splines in the time of day, [slot, function].

    They are not cyclic, because a day's maximum temperature affects its first and last hours differently.
    """
    return bspline_basis(np.arange(slot_count, dtype=float), 0, slot_count - 1, SLOT_FUNCTIONS)


def mildest(effects: Floats, gates: Floats) -> Floats:
    """Return the weather part's zero, [gate, slot]: the mean of `effects`, [day, gate, slot], on the mildest days."""
    overall = np.einsum("dgs,g->ds", effects, gates.mean(axis=0))
    mild = overall <= np.quantile(overall, _MILD_SHARE, axis=0)
    return np.einsum("dgs,ds->gs", effects, mild / mild.sum(axis=0))


def _ramp(values: Floats, low: float, high: float) -> Floats:
    """Return one basis function, [..., 1], that rises linearly from 0 at `low` to 1 at `high`."""
    return np.interp(values, [low, high], [0.0, 1.0])[..., None]


def _continuation(values_c: Floats, low: float, high: float, weights: Floats) -> Floats:
    """Extrapolate one term beyond `low` and `high` °C with a damped slope, [day, slot]. It is zero between them."""
    edge_c = max(_EDGE_SHARE * (high - low), 1.0)
    at = bspline_basis(np.array([low, low + edge_c, high - edge_c, high]), low, high, len(weights)) @ weights
    colder_c, hotter_c = (_REACH_C * np.tanh(past.clip(0) / _REACH_C) for past in (low - values_c, values_c - high))
    return (colder_c * (at[0] - at[1]) + hotter_c * (at[3] - at[2])) / edge_c


def _roughness(count: int, order: int) -> Floats:
    """Return the P-spline penalty D'D, [count, count], where D takes differences of this order."""
    differences = np.diff(np.eye(count), order, axis=0)
    return differences.T @ differences
