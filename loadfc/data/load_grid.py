"""Averages the load readings that pass the quality checks onto a grid of days and slots."""

from datetime import timedelta

import numpy as np

from loadfc.data.spans import Grid
from loadfc.errors import InputError
from loadfc.numerics.arrays import Floats, Ints
from loadfc.numerics.versioned import VersionedSeries
from loadfc.quality import flag_load
from loadfc.site import RESOLUTIONS_MINUTES, Site
from loadfc.timekeeping.clock import DAY_MINUTES, MINUTE_US

_COVERED_SHARE = 0.66  # a slot needs readings for this share of it, so two readings out of three are enough


def current_readings(readings: VersionedSeries) -> VersionedSeries:
    """Return the newest version of each reading. One without a value has been withdrawn."""
    newest = readings.newest()
    withdrawn = np.isnan(newest["load_mw"])
    return newest.take(~withdrawn) if withdrawn.any() else newest


def interval_means(readings: VersionedSeries, starts_us: Ints, slot_minutes: int) -> Floats:
    """Return the mean load in each interval, in MW, or NaN where accepted readings cover too little of it."""
    rows, offsets_minutes, minutes = _accepted_pieces(readings, slot_minutes)
    times_us = readings.time_us[rows] + offsets_minutes * MINUTE_US
    starts_us, places = np.unique(starts_us, return_inverse=True)
    cells = np.searchsorted(starts_us, times_us, side="right") - 1
    cells[times_us >= starts_us[cells] + slot_minutes * MINUTE_US] = -1
    return _cell_means(cells, readings["load_mw"][rows], minutes, len(starts_us), slot_minutes)[places]


def choose_slot_minutes(site: Site, readings: VersionedSeries) -> int:
    """Return the site's resolution, or else the shortest slot that is a multiple of the newest readings' length."""
    if site.resolution is not None:
        return site.resolution // timedelta(minutes=1)
    newest = np.sort(readings["minutes"][-96:])
    reading_minutes = int(newest[len(newest) // 2])
    for minutes in RESOLUTIONS_MINUTES:
        if minutes % reading_minutes == 0:
            return minutes
    raise InputError(f"The load has a reading every {reading_minutes} minutes. Supply readings that divide an hour.")


def _accepted_pieces(readings: VersionedSeries, slot_minutes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split accepted readings that are longer than a slot. Return each piece's row, offset and length in minutes."""
    accepted = flag_load(readings.time_us, readings["minutes"], readings["load_mw"]) == 0
    counts = np.where(accepted, np.maximum(readings["minutes"] // slot_minutes, 1), 0)
    rows = np.repeat(np.arange(len(readings)), counts)
    offsets_minutes = (np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]) * slot_minutes
    return rows, offsets_minutes, np.minimum(readings["minutes"][rows], slot_minutes)


def load_grid(readings: VersionedSeries, grid: Grid) -> Floats:
    """Return the mean load in MW, [day, slot], or NaN where accepted readings cover too little of a slot."""
    first_day_number, day_count, slot_minutes = grid
    rows, offsets_minutes, minutes = _accepted_pieces(readings, slot_minutes)
    cells = (readings["wall_minute"][rows] + offsets_minutes - first_day_number * DAY_MINUTES) // slot_minutes
    cell_count = day_count * DAY_MINUTES // slot_minutes
    return _cell_means(cells, readings["load_mw"][rows], minutes, cell_count, slot_minutes).reshape(day_count, -1)


def _cell_means(cells: np.ndarray, load_mw: Floats, minutes: np.ndarray, count: int, slot_minutes: int) -> Floats:
    inside = (cells >= 0) & (cells < count)
    covered = np.bincount(cells[inside], minutes[inside], count)
    energy = np.bincount(cells[inside], (load_mw * minutes)[inside], count)
    return np.where(covered >= _COVERED_SHARE * slot_minutes, energy / np.maximum(covered, 1), np.nan)
