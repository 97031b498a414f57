"""Level shifts, as when a feeder is switched over or a large customer leaves, found by a running median."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loadfc.numerics.arrays import Bools, Floats, known_mean

# A running median of five days ignores a weekend, and moves in full on the third day of a change.
_MEDIAN_DAYS = 5
# This is in units of `usual_move`. A smaller shift is left to the regression, and one twice as large is applied fully.
_MIN_STEP = 5.5


def usual_move(levels: Floats) -> float:
    """Return the median change over two days in the daily mean of `levels`, which are [day, slot]."""
    moves = np.abs(known_mean(levels[2:] - levels[:-2], axis=1))
    return max(float(np.median(moves[np.isfinite(moves)])), 1e-4) if np.isfinite(moves).any() else np.inf


def steps_since(level: Floats, known: Floats, holiday: Bools, move: float) -> tuple[Floats, Floats]:
    """Return the level shift since each earlier day, and the confidence in it from 0 to 1. Both are [issue, age].

    `level` and `known` are [issue, age, slot], newest first, and `level` is zero where it is not known.
    """
    # Products with ones are several times as fast as sums along an inner axis.
    ages, slots = map(np.ones, level.shape[1:])
    profile, counts = ages @ level / np.maximum(ages @ known, 1), known @ slots
    daily = (level @ slots - (known @ profile[:, :, None])[:, :, 0]) / np.maximum(counts, 1)
    # Informative days are sorted first, so that a gap or a holiday neither counts as a shift nor hides one.
    informative = (counts > 0) & ~holiday
    order = np.argsort(~informative, axis=1, kind="stable")
    runs = sliding_window_view(np.take_along_axis(daily, order, 1), _MEDIAN_DAYS, axis=1)
    medians = np.sort(runs)[..., _MEDIAN_DAYS // 2]
    last = (informative.sum(axis=1, keepdims=True) - _MEDIAN_DAYS).clip(0)
    windows = (informative.cumsum(axis=1) - 1 - _MEDIAN_DAYS // 2).clip(0, last)
    shifts = medians[:, :1] - np.take_along_axis(medians, windows, 1)
    confidence = (np.abs(shifts) / (_MIN_STEP * move) - 1).clip(0, 1)
    return shifts * confidence, confidence
