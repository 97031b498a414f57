"""Level shifts, as when a feeder is switched over or a large customer leaves. Some last, and some end within days."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loadfc.numerics.arrays import Bools, Floats, known_mean, known_median

# Chosen on development years, with and without synthetic shifts.
# A running median of five days ignores a weekend, and moves in full on the third day of a change.
_MEDIAN_DAYS = 5
# This is in units of `usual_move`. A smaller shift is left to the regression, and one twice as large is applied fully.
_MIN_STEP = 5.5
# Beyond this many usual moves, a day of a temporary shift loses weight with this power of its distance.
_MIN_TEMPORARY = 4.0
_TEMPORARY_POWER = 4
_USUAL_DAYS = 14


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
    return np.moveaxis(sums / np.where(masses > 0, masses, np.nan), 2, 0)


def temporary_shift_weights(daily: Floats, newest_hours: Floats, off: Bools, move: float) -> Floats:
    """Return weights, [issue, age], that are below 1 on the days of a level shift that has ended.

    Such a day lies outside the range from the usual level to the newest readings. `daily` are the `mean_departures`
    of whole days, and `newest_hours` those of the same time of day as the newest readings. The shift must show in both,
    since otherwise a night's readings would overrule a change to the working hours.
    """
    daily, hours = (each - _usual_level(each, off) for each in (daily, newest_hours))
    newest = np.take_along_axis(hours, np.isfinite(hours).argmax(axis=1, keepdims=True), 1)
    distances = np.minimum(*(np.abs(each - newest / 2) for each in (daily, hours))) - np.abs(newest) / 2
    return np.fmax(distances / (_MIN_TEMPORARY * move), 1) ** -_TEMPORARY_POWER


def _usual_level(levels: Floats, off: Bools) -> Floats:
    """Return the recent median of each day's kind, so that a weekend does not overrule a change to the working days."""
    by_kind = (np.where(off == kind, levels, np.nan)[:, :_USUAL_DAYS] for kind in (True, False))
    return np.where(off, *(known_median(each.T)[:, None] for each in by_kind))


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
