"""Stuck or dead meters, which repeat one value for far longer than is usual at the site."""

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.quality.readings import MEMORY_DAYS, WEEK_DAYS, Readings, runs
from loadfc.timekeeping.clock import DAY_MINUTES, DAY_US

# Chosen on the data sets of docs/benchmarks.md.
_MIN_MOVES = 24
_MIN_REPEATS = 3
# A few equal readings can occur by chance, so a run must last three hours, or nine readings if that is shorter.
_SHORTEST_MINUTES = 180
_ENOUGH_REPEATS = 8
_TIMES_USUAL = 2.5
_MAX_CHANCE = 1e-4  # that rounding alone would give so long a run
# If a site's load is usually constant for hours, it may stay constant for a week's holiday, provided that it is low.
_IDLING_MINUTES = 180
_LONGEST_IDLE_MINUTES = (WEEK_DAYS + 3) * DAY_MINUTES
_IDLE_SHARE_OF_PEAK = 0.25
_NEAR_ZERO_SHARE_OF_PEAK = 0.1


def flatlines(readings: Readings) -> Bools:
    """Mark the repeats of a stuck value by a persistence test, [reading]. The first is kept unless it is zero."""
    load_mw = readings.load_mw
    bad = np.zeros(len(readings), bool)
    firsts, ends = runs(load_mw[1:] == load_mw[:-1])
    ends += 1
    moves = len(readings) - 1 - (ends - firsts - 1).sum()
    # A series that has hardly ever moved gives nothing to compare with, and nothing else to forecast from.
    if moves < _MIN_MOVES or not (ends - firsts > _MIN_REPEATS).any():
        return bad
    elapsed_minutes = np.cumsum(readings.minutes)
    held_minutes = elapsed_minutes[ends - 1] - elapsed_minutes[firsts]
    stuck = (
        (ends - firsts > _MIN_REPEATS)
        & (held_minutes >= _limits_minutes(readings, firsts, held_minutes))
        & (_log_chance(readings, firsts, ends) < np.log(_MAX_CHANCE))
    )
    for first, end in zip(firsts[stuck], ends[stuck], strict=True):
        bad[first + (load_mw[first] != 0) : end] = True
    return bad


def stray_zeros(readings: Readings) -> Bools:
    """Mark sudden readings of exactly zero at a site whose load does not usually reach zero."""
    load_mw = readings.load_mw
    bad = np.zeros(len(readings), bool)
    firsts, ends = runs(load_mw == 0)
    if len(firsts):
        before_mw = load_mw[np.where(firsts > 0, firsts - 1, np.minimum(ends, len(readings) - 1))]
        sudden = before_mw > _NEAR_ZERO_SHARE_OF_PEAK * readings.usual_peak_mw[firsts]
        stray = sudden & (readings.usual_high((load_mw <= 0).astype(float))[firsts] == 0)
        for first, end in zip(firsts[stray], ends[stray], strict=True):
            bad[first:end] = True
    return bad


def _limits_minutes(readings: Readings, firsts: Ints, held_minutes: Ints) -> Floats:
    """Return the longest plausible duration of each run of equal readings."""
    low = np.abs(readings.load_mw[firsts]) <= _IDLE_SHARE_OF_PEAK * readings.usual_peak_mw[firsts]
    usual_minutes = np.zeros(len(firsts))
    # Constant load while idle says nothing about constant load while working.
    for alike in (low, ~low):
        if alike.any():
            by_reading = np.zeros(len(readings))
            by_reading[firsts[alike]] = held_minutes[alike]
            usual_minutes[alike] = readings.usual_high(by_reading)[firsts[alike]]
    shortest_minutes = np.minimum(_ENOUGH_REPEATS * readings.minutes[firsts], _SHORTEST_MINUTES)
    idle = low & (usual_minutes >= _IDLING_MINUTES)
    return np.where(idle, _LONGEST_IDLE_MINUTES, np.maximum(_TIMES_USUAL * usual_minutes, shortest_minutes))


def _log_chance(readings: Readings, firsts: Ints, ends: Ints) -> Floats:
    """Return the log probability that rounding explains each run, from how often values repeated in earlier weeks."""
    starts_us = readings.starts_us
    oldest = starts_us.searchsorted(starts_us[firsts] - MEMORY_DAYS * DAY_US)
    newest = starts_us.searchsorted(starts_us[oldest] + MEMORY_DAYS * DAY_US, side="right")
    oldest_run, newest_run = firsts.searchsorted(oldest), firsts.searchsorted(newest)
    new_values = np.concatenate([[0, 1], 1 + np.cumsum(readings.load_mw[1:] != readings.load_mw[:-1])])
    repeated_share = np.maximum(newest_run - oldest_run, 1) / (new_values[newest] - new_values[oldest] + 1)
    return (ends - firsts - 1) * np.log(repeated_share)
