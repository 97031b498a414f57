"""Level shifts, as when a feeder is switched over or a large customer leaves. Some last, and some end within days."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loadfc.numerics.arrays import Bools, Floats, known_mean, known_median

# Chosen on development years, with and without synthetic shifts.
# A running median of five days ignores a weekend, and moves in full on the third day of a change.
_MEDIAN_DAYS = 5
# This is in units of `usual_move`. A smaller shift is left to the regression, and one twice as large is applied fully.
_MIN_STEP = 5.5
_MIN_TEMPORARY = 4.0  # in the same unit; the days of a smaller temporary shift keep their full weight
_TEMPORARY_POWER = 4  # beyond that, the weight falls with this power of the shift's size
_USUAL_DAYS = 14  # a level that most working days, or most days off, have in this span is not temporary


def usual_move(levels: Floats) -> float:
    """Return the median change over two days in the daily mean of `levels`, which are [day, slot]."""
    moves = np.abs(known_mean(levels[2:] - levels[:-2], axis=1))
    return max(float(np.median(moves[np.isfinite(moves)])), 1e-4) if np.isfinite(moves).any() else np.inf


def mean_departures(level: Floats, known: Floats, spans: Floats) -> Floats:
    """Return each day's mean departure from the issue's mean profile, [span, issue, age], or NaN without readings.

    `level` and `known` are [issue, age, slot], newest first, and `level` is zero where it is not known. `spans` are
    the weights of the slots in each mean, [slot, span].
    """
    ages = np.ones(level.shape[1])  # a product with ones is several times as fast as a sum along an inner axis
    profile, masses = ages @ level / np.maximum(ages @ known, 1), known @ spans
    sums = level @ spans - known @ (profile[:, :, None] * spans)
    return np.moveaxis(sums / np.where(masses > 0, masses, np.nan), 2, 0).copy()  # contiguous, for speed


def temporary_shift_weights(departures: Floats, off: Bools, move: float) -> Floats:
    """Return weights, [issue, age], that are below 1 on the days of a level shift that has ended.

    `departures` are the `mean_departures` of whole days, and then of the times of day of the newest readings. A shift
    must show in each, since otherwise a night's readings would overrule a change to the working hours. It has ended
    if the newest readings are over halfway back to the median level.
    """
    departures = departures - _median_over_ages(departures)
    hours = departures[1:]
    newest = np.abs(np.take_along_axis(hours, np.isfinite(hours).argmax(axis=2, keepdims=True), 2)).max(axis=0)
    # Most days of one kind may have changed, which the newest readings do not show if they are of the other kind.
    by_kind = (np.where(off[:, :_USUAL_DAYS] == kind, departures[..., :_USUAL_DAYS], np.nan) for kind in (True, False))
    usual = np.where(off, *map(_median_over_ages, by_kind))
    distances = (np.abs(departures) - np.fmax(2 * newest, np.abs(usual))).min(axis=0)
    return np.fmax(distances / (_MIN_TEMPORARY * move), 1) ** -_TEMPORARY_POWER


def _median_over_ages(values: Floats) -> Floats:
    return known_median(np.moveaxis(values, 2, 0))[:, :, None]


def steps_since(daily: Floats, unusual: Bools, move: float) -> tuple[Floats, Floats]:
    """Return the lasting level shift since each earlier day, and the confidence in it from 0 to 1, by a running median.

    All are [issue, age]. `daily` are the `mean_departures` of whole days.
    """
    # Informative days are sorted first, so that a gap or an unusual day neither counts as a shift nor hides one.
    informative, daily = np.isfinite(daily) & ~unusual, np.nan_to_num(daily)
    order = np.argsort(~informative, axis=1, kind="stable")
    runs = sliding_window_view(np.take_along_axis(daily, order, 1), _MEDIAN_DAYS, axis=1)
    medians = np.sort(runs)[..., _MEDIAN_DAYS // 2]
    last = (informative.sum(axis=1, keepdims=True) - _MEDIAN_DAYS).clip(0)
    windows = (informative.cumsum(axis=1) - 1 - _MEDIAN_DAYS // 2).clip(0, last)
    shifts = medians[:, :1] - np.take_along_axis(medians, windows, 1)
    confidence = (np.abs(shifts) / (_MIN_STEP * move) - 1).clip(0, 1)
    return shifts * confidence, confidence
