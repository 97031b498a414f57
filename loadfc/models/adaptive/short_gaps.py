"""Interpolation of short gaps in the recent level from the readings on either side."""

import numpy as np

from loadfc.numerics.arrays import Bools, Floats

# The Gaussian kernel's bandwidth, and the minimum weight of readings under it, which equals one reading 2 h away.
_BANDWIDTH_H = 0.7
_MIN_MASS = 0.015


def bridge(level: Floats, known: Bools, past: Bools) -> None:
    """Fill `level`, [issue, age, slot] and zero where unknown, and mark it `known`, in place. `past` is [age, slot].

    Otherwise a blank slot would fall back on an older day than its neighbours do, and put a kink in the forecast. What
    is interpolated is the departure from the slot's mean, so a slot that never has a reading stays unknown.
    """
    if not (gaps := past & ~known).any():
        return
    issues, ages = np.nonzero(gaps.any(axis=2) & known.any(axis=2))
    counts = known.sum(axis=1)
    profile, there = (level.sum(axis=1) / np.maximum(counts, 1))[issues], known[issues, ages]
    hours = np.arange(level.shape[2]) * 24 / level.shape[2]
    kernel = np.exp(-0.5 * ((hours[:, None] - hours) / _BANDWIDTH_H) ** 2)
    sums, masses = ((level[issues, ages] - profile) * there) @ kernel, there @ kernel
    filled = ~there & past[ages] & (masses >= _MIN_MASS) & (counts[issues] > 0)
    level[issues, ages] += filled * (profile + sums / np.maximum(masses, _MIN_MASS))
    known[issues, ages] |= filled
