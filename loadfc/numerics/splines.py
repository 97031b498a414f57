"""Cubic B-splines on equally spaced knots (de Boor, A Practical Guide to Splines, 1978)."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loadfc.numerics.arrays import Floats, Ints

_ORDER = 4  # cubic: the degree plus one
# The four B-splines of a span as cubics in the fraction along it: [power, from the third down; function].
_POWERS = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6


def bspline_basis(values: Floats, low: float, high: float, count: int) -> Floats:
    """Evaluate `count` (four or more) B-splines at finite values, as [..., count]. They are non-negative and sum to 1.

    Values are clipped to the range from `low` to `high`. The knots continue at the same spacing beyond its ends.
    """
    return _spread(*_located(np.ravel(values), low, high, count), count).reshape(*np.shape(values), count)


def spline_curves(values: Floats, low: float, high: float, weights: Floats) -> Floats:
    """Return `bspline_basis` times `weights`, [curve, function, slot], as [curve, day, slot], without the full basis.

    `values` are [day, slot] or [day, 1]. Between two knots a curve is a cubic, which Horner's rule evaluates.
    """
    curve_count, count, slot_count = weights.shape
    if values.shape[1] == 1:
        return bspline_basis(values[:, 0], low, high, count) @ weights
    firsts, fractions = _located(values, low, high, count)
    places = firsts * slot_count + np.arange(slot_count)
    cubics = np.einsum("pk,cfsk->pcfs", _POWERS, sliding_window_view(weights, _ORDER, axis=1))
    highest, *lower = cubics.reshape(_ORDER, curve_count, -1)
    curves = highest.take(places, axis=1)
    for coefficients in lower:
        curves *= fractions
        curves += coefficients.take(places, axis=1)
    return curves


@lru_cache(maxsize=32)
def cyclic_basis(slot_count: int, count: int) -> Floats:
    """Return `count` (four or more) periodic B-splines in the time of day, which join at midnight, as [slot, count].

    They are taken at the middle of each slot, and sum to 1. The array is shared, and so is read-only.
    """
    positions = (np.arange(slot_count) + 0.5) * count / slot_count
    firsts = positions.astype(np.int64)
    unwrapped = _spread(firsts, positions - firsts, count + _ORDER - 1)
    basis = unwrapped[:, :count].copy()
    basis[:, : _ORDER - 1] += unwrapped[:, count:]
    basis.flags.writeable = False
    return basis


def _located(values: Floats, low: float, high: float, count: int) -> tuple[Ints, Floats]:
    """Return the span between knots in which each value lies, and how far along it, from 0 to 1."""
    spans = count - _ORDER + 1
    positions = (np.clip(values, low, high) - low) * (spans / (high - low) if high > low else 0.0)
    firsts = np.minimum(positions.astype(np.int64), spans - 1)
    return firsts, np.minimum(positions - firsts, 1.0)


def _spread(firsts: Ints, fractions: Floats, count: int) -> Floats:
    """Return the four functions that are not zero at each point, placed from column `firsts` on."""
    basis = np.zeros(len(firsts) * count)
    places = np.arange(len(firsts)) * count + firsts
    for outer, inner, near in ((0, 1, fractions), (3, 2, 1 - fractions)):
        far = 1 - near
        basis[places + outer] = far * far * far / 6
        basis[places + inner] = 2 / 3 + near * near * (near / 2 - 1)
    return basis.reshape(-1, count)
