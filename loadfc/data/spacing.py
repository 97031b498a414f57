"""Infers the interval length of each reading from the steps between timestamps."""

import numpy as np

from loadfc.timekeeping.clock import DAY_MINUTES

STEPS_MINUTES = (60, 30, 20, 15, 12, 10, 6, 5, 4, 3, 2, 1)
_MIN_STEPS_AT_EDGE = 6


def interval_minutes(minutes: np.ndarray, ends: bool) -> np.ndarray:
    """Return the interval of each of two or more sorted, distinct timestamps, or all zeros if no step divides an hour.

    A step that is longer than the finest is a gap, unless it continues for a day or from either end of the file.
    """
    steps = np.diff(minutes)
    usual = steps[np.isin(steps, STEPS_MINUTES)]
    if len(usual) * 4 < len(steps):
        return np.zeros(len(minutes), np.int64)
    is_confirmed = np.append(steps[1:] == steps[:-1], True) & np.isin(steps, STEPS_MINUTES)
    finest = min(np.bincount(usual).argmax(), steps[is_confirmed].min(initial=60))
    if (common := np.gcd.reduce(steps)) in usual and (steps == common).sum() > 1:
        finest = common
    lengths = np.full(len(steps), finest)
    for coarse in np.unique(usual[usual > finest]):
        lengths[_sustained(steps, coarse)] = coarse
    return np.insert(lengths, 0, lengths[0]) if ends else np.append(lengths, lengths[-1])


def _sustained(steps: np.ndarray, coarse: int) -> np.ndarray:
    """Mark the steps that lie in a long enough period on this coarser grid."""
    on_grid = steps % coarse == 0
    stretches = np.cumsum(~on_grid)
    counts = np.bincount(stretches, weights=steps == coarse)
    needed = np.full(len(counts), DAY_MINUTES // coarse - 1)
    needed[[0, -1]] = _MIN_STEPS_AT_EDGE
    return on_grid & (counts >= needed)[stretches]
