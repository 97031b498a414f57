"""Spikes and dropouts: load that jumps far more than it normally does at the site, and then returns.

Weather, holidays and lockdowns change load a lot, but not from one reading to the next. A lumpy load, such as
a cooker or a car charger, does jump. It is distinguished from a fault by how often it does so.
"""

from collections.abc import Iterator

import numpy as np

from loadfc.numerics.arrays import Floats, Ints
from loadfc.quality.readings import WEEK_DAYS, Readings
from loadfc.timekeeping.clock import DAY_US, HOUR_US, MINUTE_US

# Chosen on the data sets of docs/benchmarks.md.
_TIMES_USUAL_JUMP = 1.8
_MIN_SHARE_OF_PEAK = 0.12
# A jump in the opposite direction to the normal ramp at that time of day looks smaller than it is.
_SHARE_LEFT_BY_A_RAMP = 0.7
# With under a week of readings the usual jumps are unknown, so a jump counts only if it far exceeds the load itself.
_TIMES_SIZE_WHEN_YOUNG = 3.0
_MAX_GROWTH = 5.0  # a lasting rise raises the next week's jump limits by at most this factor
_MAX_EXCURSION_US = 2 * DAY_US  # a change that lasts longer is real
_GAP_US = HOUR_US
_MAX_WIDENING_BY_GAP = 2.0
_DAYS_COMPARED = 14
# A rise is a lump of real load if there are rises of its size, within a factor, on this many days of five weeks.
_LUMPY_DAYS = 5
_LUMPY_SPAN_US = 35 * DAY_US
_LUMP_FACTOR = 2.5
_MAX_LUMP_PEAKS = 4.0  # a rise of more than this many usual daily peaks is a fault, however often it happens


def excursions(readings: Readings) -> Iterator[tuple[slice, float]]:
    """Find spikes and dropouts by a rate-of-change test. Yield each one's slice, and the normal MW beside it."""
    load_mw = readings.load_mw
    jumps_mw = np.diff(load_mw, prepend=load_mw[0])
    after_gap = np.zeros(len(readings), bool)
    after_gap[1:] = np.diff(readings.starts_us) >= readings.minutes[:-1] * MINUTE_US + _GAP_US
    limits_mw = _jump_limits_mw(readings, np.where(after_gap, 0, np.abs(jumps_mw)))
    # Load has had longer to move across a gap, including one left by readings that an earlier check has flagged.
    steps = np.diff(readings.starts_us, prepend=readings.starts_us[0]) / (readings.minutes * MINUTE_US)
    widening = np.sqrt(steps).clip(1, _MAX_WIDENING_BY_GAP)
    settled = 0
    for first in np.flatnonzero(np.abs(jumps_mw) > _SHARE_LEFT_BY_A_RAMP * limits_mw).tolist():
        if first < settled:
            continue
        sign, limit_mw = np.sign(jumps_mw[first]), limits_mw[first]
        span = slice(first - 1, readings.place(readings.starts_us[first] + _MAX_EXCURSION_US + 1))
        low_mw, middle_mw, high_mw = _same_time_mw(readings, span)
        # Both are positive in the direction of the jump, and start at the reading before it.
        away_mw = sign * (load_mw[span] - middle_mw)
        beyond_mw = sign * (load_mw[span] - (high_mw if sign > 0 else low_mw))
        if max(abs(jumps_mw[first]), away_mw[1] - away_mw[0]) <= limit_mw:
            continue
        # This is how far outside its range load may be after a gap, in limits. A long gap allows for new weather.
        allowance = 2.0 if readings.starts_us[first] - readings.starts_us[first - 1] > DAY_US else 0.5
        if away_mw[1] < -away_mw[0]:
            # This is a jump back to normal. If the readings have only just resumed, they resumed in an excursion.
            resumed = int(np.flatnonzero(after_gap[:first]).max(initial=0))
            lately = readings.starts_us[first] - readings.starts_us[resumed] < DAY_US
            if lately and not after_gap[first] and np.ptp(load_mw[resumed:first]) < -away_mw[0] / 2:
                yield slice(resumed, first), load_mw[first]
        elif widening[first] > 1 and away_mw[1] - away_mw[0] <= limit_mw * widening[first]:
            continue  # a normal ramp, seen only at its end
        elif not after_gap[first] or beyond_mw[1] > limit_mw * allowance:
            count = _length(readings.starts_us[span][1:], away_mw, beyond_mw, limit_mw)
            if count:
                settled = first + count + 1
                if sign < 0 or not _is_lump(readings, jumps_mw, first):
                    yield slice(first, first + count), load_mw[first - 1]
            elif 0 < load_mw[first - 1] < load_mw[first]:
                # The new level has larger ramps, which take a few days to count as usual.
                week_end = readings.place(readings.starts_us[first] + WEEK_DAYS * DAY_US)
                limits_mw[first:week_end] *= min(load_mw[first] / load_mw[first - 1], _MAX_GROWTH)


def _is_lump(readings: Readings, jumps_mw: Floats, row: int) -> bool:
    """Return whether the site often has sudden rises like the one at `row`, at any time of day.

    A rise counts by how far both it and the load that it reaches exceed the previous week's at that time, so that
    neither the morning's ramp nor the end of a dropout counts.
    """
    starts_us, load_mw, least_mw = readings.starts_us, readings.load_mw, jumps_mw[row] / _LUMP_FACTOR
    if jumps_mw[row] > _MAX_LUMP_PEAKS * readings.usual_peak_mw[row]:
        return False
    first, end = (readings.place(starts_us[row] + side * _LUMPY_SPAN_US) for side in (-1, 1))
    rows = first + np.flatnonzero(
        (jumps_mw[first:end] > least_mw) & (jumps_mw[first:end] < _LUMP_FACTOR * jumps_mw[row])
    )
    rows = rows[starts_us[rows] >= starts_us[0] + WEEK_DAYS * DAY_US]  # earlier ones have no week to compare with
    before = starts_us.searchsorted(starts_us[rows] - DAY_US * np.arange(1, WEEK_DAYS + 1)[:, None])
    rises_mw = np.minimum(*(each[rows] - np.median(each[before], axis=0) for each in (jumps_mw, load_mw)))
    days = np.unique(starts_us[rows[rises_mw > least_mw]] // DAY_US)
    return bool((days[_LUMPY_DAYS - 1 :] - days[: 1 - _LUMPY_DAYS] < _LUMPY_SPAN_US // DAY_US).any())


def _jump_limits_mw(readings: Readings, jumps_mw: Floats) -> Floats:
    """Return the largest plausible change from the previous reading, [reading]."""
    sizes_mw = np.abs(readings.load_mw)
    if len(readings.daily_peak_mw) < WEEK_DAYS:
        size_mw = np.sort(sizes_mw)[3 * (len(readings) - 1) // 4]
        return np.full(len(readings), _TIMES_SIZE_WHEN_YOUNG * size_mw if size_mw else np.inf)
    peak_mw = readings.usual_peak_mw
    limits_mw = np.maximum(_TIMES_USUAL_JUMP * readings.usual_high(jumps_mw), _MIN_SHARE_OF_PEAK * peak_mw)
    # Load that has grown past its old peak has larger ramps too.
    level_mw = np.minimum(sizes_mw, np.roll(sizes_mw, 1))
    growth = np.divide(level_mw, peak_mw, out=np.full(len(readings), np.inf), where=peak_mw > 0)
    return np.maximum(limits_mw, 1e-12) * np.maximum(growth, 1)


def _same_time_mw(readings: Readings, span: slice) -> Floats:
    """Return the low, middle and high load at these readings' times of day, over the two weeks before them."""
    starts_us = readings.starts_us
    earlier = readings.day_edges.searchsorted(span.start, side="right") - 1
    if len(readings.daily_peak_mw) < WEEK_DAYS:
        return np.tile(np.quantile(readings.load_mw, [[0.25], [0.5], [0.75]], method="nearest"), span.stop - span.start)
    # At the start of a series, the following days are used instead.
    days = readings.day_edges[:-1][max(earlier - _DAYS_COMPARED, 0) :][:_DAYS_COMPARED]
    times_us = (starts_us[days] // DAY_US * DAY_US)[:, None] + starts_us[span] % DAY_US
    places = np.maximum(starts_us.searchsorted(times_us, side="right") - 1, 0)
    return np.sort(readings.load_mw[places], axis=0)[[1, len(days) // 2, -2]]


def _length(starts_us: Ints, away_mw: Floats, beyond_mw: Floats, limit_mw: float) -> int:
    """Return how many of the readings from the jump on are in the excursion, or 0 if it is a lasting change."""
    jump_mw = away_mw[1] - away_mw[0]
    steps_mw = np.abs(np.diff(away_mw[1:]))
    left_mw = away_mw[2:] - max(away_mw[0], 0)
    back = (left_mw < min(jump_mw / 2, 2 * limit_mw)) & (away_mw[2:] - min(away_mw[0], 0) > -2 * limit_mw)
    returns = back & (steps_mw > np.maximum(limit_mw / 2, left_mw))
    if returns.any():
        return int(returns.argmax()) + 1
    # Without a jump back, the excursion ends when load has drifted back. If that takes over a day, the change is real.
    outside = beyond_mw[1:] > max(beyond_mw[0], 0) + limit_mw / 4
    strange = outside | (away_mw[1:] - away_mw[0] > jump_mw / 2)
    is_fully_seen = starts_us[-1] - starts_us[0] >= _MAX_EXCURSION_US - HOUR_US
    if is_fully_seen and strange[starts_us >= starts_us[0] + DAY_US].mean() > 0.3:
        return 0
    return int(np.logical_and.accumulate(strange).sum())
