"""Unit errors that last a day or more. Shorter ones are found by `spikes.excursions`."""

import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from loadfc.numerics.arrays import Bools, Floats
from loadfc.quality.readings import MEMORY_DAYS, WEEK_DAYS, Readings
from loadfc.timekeeping.clock import DAY_MINUTES, DAY_US

# This is half of the history that an intraday run reads, so that it and the day-ahead run accept a new unit together.
_NEW_UNIT_MINUTES = 35 * DAY_MINUTES
# 0.27 decades either side of ten covers factors from 5.4 to 18.6.
_TOLERANCE_DECADES = 0.27
# Any factor beyond this is a unit error: for example, kWh per quarter of an hour are 250 times the MW.
_ANY_FACTOR_DECADES = 1.5


def is_power_of_ten(load_mw: float, other_mw: float) -> bool:
    """Return whether one value is about ten times the other, or over thirty times."""
    return load_mw * other_mw > 0 and _power(math.log10(load_mw / other_mw)) != 0


def lasting_unit_slips(readings: Readings) -> Bools:
    """Mark the readings whose whole daily curve, both peak and trough, is a power of ten away from the site's."""
    bad = np.zeros(len(readings), bool)
    sizes_mw = np.abs(readings.load_mw)
    for span, power in _suspects(readings, sizes_mw):
        minutes = readings.minutes[span].sum()
        if minutes < DAY_MINUTES or not _all_moved(readings, sizes_mw, span, power, bad):
            continue
        taken_over = span.stop == len(readings) and minutes > readings.minutes[: span.start].sum()
        lasting = taken_over or minutes > _NEW_UNIT_MINUTES
        if lasting and abs(power) == 1:
            continue  # a site can really grow or shrink tenfold
        if lasting and span.stop == len(readings):
            bad[: span.start] = True  # no model can be fitted across both units
        else:
            bad[span] = True
    return bad


def _power(decades: float) -> int:
    """Return the power of ten that matches a log10 ratio, or 0 if the ratio does not look like a unit error."""
    near = abs(decades - round(decades)) < _TOLERANCE_DECADES
    return round(decades) if near or abs(decades) > _ANY_FACTOR_DECADES else 0


def _suspects(readings: Readings, sizes_mw: Floats) -> Iterator[tuple[slice, int]]:
    """Yield each period whose daily peaks are off by a power of ten, with that power."""
    days = np.flatnonzero(readings.daily_peak_mw > 0)
    peaks = np.log10(readings.daily_peak_mw[days])
    if len(days) < 2 or np.abs(np.diff(peaks)).max() < 0.5:
        return
    powers, usual_peaks = _daily_powers(peaks.tolist())
    edges = readings.day_edges[np.append(days, -1)]
    for sign, group in groupby(range(len(days)), lambda day: (powers[day] > 0) - (powers[day] < 0)):
        if sign == 0:
            continue
        spell = list(group)
        power = sorted(powers[day] for day in spell)[len(spell) // 2]
        first, end = edges[spell[0]], edges[spell[-1] + 1]
        # Only a reading in the larger unit can be well above the peak of the smaller.
        large_mw = 10 ** (usual_peaks[spell[0]] + min(power, 0) + 0.4 * abs(power))
        if sign > 0:
            large = first + np.flatnonzero(sizes_mw[first:end] > large_mw)
            if len(large):
                # The newest readings may be small only because it is night.
                ongoing = end == len(readings) and abs(math.log10(max(sizes_mw[-1], 1e-12) / sizes_mw[large[-1]])) < 0.5
                yield slice(large[0], end if ongoing else large[-1] + 1), power
        else:
            earlier, later = edges[max(spell[0] - 1, 0)], edges[min(spell[-1] + 2, len(days))]
            before = earlier + np.flatnonzero(sizes_mw[earlier:first] > large_mw)
            after = end + np.flatnonzero(sizes_mw[end:later] > large_mw)
            yield slice(before[-1] + 1 if len(before) else first, after[0] if len(after) else end), power


def _daily_powers(peaks: list[float]) -> tuple[list[int], list[float]]:
    """Return how many powers of ten each day's log peak is from the usual one, and that usual log peak."""
    recent = peaks[:WEEK_DAYS]
    powers, usual_peaks, power = [], [], 0
    for peak in peaks:
        usual = sorted(recent)[(len(recent) - 1) // 2]
        # Once a unit error has begun, it is followed through days that would not have revealed it.
        power = round(peak - usual) if power else _power(peak - usual)
        if not power:
            recent = [*recent[1:], peak]
        powers.append(power)
        usual_peaks.append(usual)
    return powers, usual_peaks


def _all_moved(readings: Readings, sizes_mw: Floats, span: slice, power: int, bad: Bools) -> bool:
    """Return whether both peak and trough moved. A wrong unit moves both, but a shutdown moves only the peak."""
    first = readings.place(readings.starts_us[span.start] - MEMORY_DAYS * DAY_US)
    end = readings.place(readings.starts_us[first] + MEMORY_DAYS * DAY_US)
    others = np.concatenate([np.arange(first, span.start), np.arange(span.stop, end)])
    # Earlier weekends at a tenth or a hundredth show that this is normal, but an earlier error of 1,000 does not.
    others_mw = sizes_mw[others if abs(power) < 3 else others[~bad[others]]]
    inside_mw, others_mw = sizes_mw[span][sizes_mw[span] > 0], others_mw[others_mw > 0]
    if not len(others_mw):
        return False
    moved_decades = np.log10(_outer_deciles(inside_mw) / _outer_deciles(others_mw)) * np.sign(power)
    return bool(moved_decades.min() > max(0.5, abs(power) - 1.5))


def _outer_deciles(sizes_mw: Floats) -> Floats:
    places = [len(sizes_mw) // 10, -1 - len(sizes_mw) // 10]
    return np.partition(sizes_mw, places)[places]
