"""Cycles that do not keep to the day, such as a machine on a timer of its own or a pump that follows the tide.

Such a cycle falls in other slots on each day, so a daily profile takes it for noise. The fit finds its frequencies as
lines in the periodogram of the level. Each forecast then estimates their amplitudes and phases from the last days, by
complex demodulation.
"""

import numpy as np

from loadfc.data.history import History
from loadfc.numerics.arrays import Floats, Ints, known_mean, quantile
from loadfc.timekeeping.clock import DAY_US

# Chosen on development years.
_SEARCHED_DAYS = 42
_PADDING = 8  # of the periodogram, which places a line to within 0.002 cycles a day
_MIN_PER_DAY = 1.5  # slower movements are left to the level
# A line has this many times the power of the highest tenth of the frequencies around it. Noise does not reach that, and
# nor does a weekly pattern, whose lines are so close together that they are that tenth.
_MIN_CONTRAST = 6.0
_BACKGROUND_QUANTILE = 0.9
_MAX_LINES = 8
_MAX_MEDIANS = 5.0  # the level's departures are clipped to this many of their median size
_HALF_LIFE_DAYS = 4.0


def start_times(history: History, days: Ints) -> Floats:
    """Return when each day starts, in days since 1970. A cycle does not follow the clock's changes."""
    return history.weather.grid.slots_us[days, history.slot_count // 2] / DAY_US - 0.5


def find_cycles(levels: Floats, starts: Floats) -> Floats:
    """Return the frequencies, in cycles a day, of the lines in the last weeks of `levels`, [day, slot].

    `starts` are the days' `start_times`. Most sites have no lines.
    """
    levels, starts, slot_count = levels[-_SEARCHED_DAYS:], starts[-_SEARCHED_DAYS:], levels.shape[1]
    rest = levels - known_mean(levels, axis=0)
    rest -= known_mean(rest, axis=1)[:, None]
    if not (known := np.isfinite(rest)).any():
        return np.empty(0)
    largest = _MAX_MEDIANS * quantile(np.abs(rest[known]), 0.5)
    places = (np.round((starts - starts[0]) * slot_count).astype(int)[:, None] + np.arange(slot_count))[known]
    series = np.bincount(places, rest[known].clip(-largest, largest))
    per_cycle = _PADDING * _SEARCHED_DAYS  # frequencies in each band of one cycle a day
    power = np.abs(np.fft.rfft(series * np.hanning(len(series)), per_cycle * slot_count)[:-1]) ** 2
    background = np.quantile(power.reshape(-1, per_cycle), _BACKGROUND_QUANTILE, axis=1)
    frequencies = np.arange(len(power)) / per_cycle
    background = np.exp(np.interp(frequencies, np.arange(len(background)) + 0.5, np.log(background + 1e-6)))
    peaks = (power > np.roll(power, 1)) & (power > np.roll(power, -1))
    lines = np.flatnonzero(peaks & (power > _MIN_CONTRAST * background) & (frequencies > _MIN_PER_DAY))
    return frequencies[lines[np.argsort(-power[lines])[:_MAX_LINES]]]


def take_out_cycles(level: Floats, known: Floats, starts: Floats, frequencies: Floats) -> np.ndarray:
    """Subtract the cycles from `level`, [issue, age, slot], in place. Return their complex amplitudes, [issue, line].

    `level` is zero where it is not `known`, and `starts` are [issue, age].
    """
    if not len(frequencies):
        return np.zeros((len(level), 0))
    weights = known * 0.5 ** (np.arange(level.shape[1]) / _HALF_LIFE_DAYS)[:, None]
    rest = level - ((weights * level).sum(axis=1) / (weights.sum(axis=1) + 1e-9))[:, None]
    rest -= ((known * rest).sum(axis=2) / (known.sum(axis=2) + 1e-9))[:, :, None]
    of_days, of_slots = _phases(starts, frequencies, level.shape[2])
    sums = ((weights * rest) @ of_slots.conj().T * of_days.conj()).sum(axis=1)
    amplitudes = 2 * sums / (weights.sum(axis=(1, 2))[:, None] + level.shape[2] / 4)
    level -= known * ((amplitudes[:, None] * of_days) @ of_slots).real
    return amplitudes


def cycles_on(starts: Floats, amplitudes: np.ndarray, frequencies: Floats, slot_count: int) -> Floats:
    """Return the sum of each issue's cycles on the day that begins at `starts`, [issue, slot]."""
    of_days, of_slots = _phases(starts, frequencies, slot_count)
    return ((amplitudes * of_days) @ of_slots).real


def _phases(starts: Floats, frequencies: Floats, slot_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two factors of each line's unit wave: at the days' starts, [..., line], and within a day."""
    turns = 2j * np.pi * frequencies
    return np.exp(starts[..., None] * turns), np.exp(np.outer(turns, np.arange(slot_count) / slot_count))
