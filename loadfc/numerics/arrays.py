"""Array types, and helpers for arrays with gaps."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def known_mean(values: Floats, axis: int | tuple[int, ...] | None = None) -> Floats:
    """Return the mean of the values that are not NaN. Where there are none, return NaN without a warning."""
    known = ~np.isnan(values)
    counts = np.count_nonzero(known, axis=axis)
    return np.where(counts > 0, np.where(known, values, 0.0).sum(axis=axis) / np.maximum(counts, 1), np.nan)


def known_median(values: Floats) -> Floats:
    """Return the median along the first axis of the values that are not NaN, or NaN where there are none."""
    # Sorting is fastest along the last axis. Each row gets one more NaN, so that the first NaN marks its count.
    ordered = np.full((*values.shape[1:], len(values) + 1), np.nan)
    ordered[..., :-1] = np.moveaxis(values, 0, -1)
    ordered.sort()
    counts, flat = np.isnan(ordered).argmax(axis=-1), ordered.ravel()
    starts = np.arange(0, flat.size, len(values) + 1).reshape(counts.shape)
    return (flat[starts + (counts - 1) // 2] + flat[starts + counts // 2]) / 2


def quantile(values: Floats, share: float) -> float:
    """Return `np.quantile` of finite values. Partitioning at a single index is ten times as fast."""
    below, fraction = divmod(share * (values.size - 1), 1)
    ordered = np.partition(values, int(below), axis=None)[int(below) :]
    return float(ordered[0] + fraction * (ordered[1:].min() - ordered[0]) if fraction else ordered[0])


def newest_known(known: Bools) -> Ints:
    """Return, for each position along the first axis, the last known position up to it, or -1 if there is none."""
    positions = np.arange(len(known)).reshape(-1, *[1] * (known.ndim - 1))
    return np.maximum.accumulate(np.where(known, positions, -1), axis=0)


def trailing_sums(values: Floats, span: int) -> tuple[Floats, Floats]:
    """Return the sum and the count of the known values in the `span` positions before each, along the first axis."""
    known, firsts = np.isfinite(values), (np.arange(len(values)) - span).clip(0)
    sums, counts = (np.cumsum(each, axis=0) - each for each in (np.where(known, values, 0.0), known.astype(float)))
    return sums - sums[firsts], counts - counts[firsts]


def trailing_mean(values: Floats, span: int) -> Floats:
    """Return the mean of the known values in the `span` positions before each, or NaN where there are none."""
    sums, counts = trailing_sums(values, span)
    return sums / np.where(counts > 0, counts, np.nan)
