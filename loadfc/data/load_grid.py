"""Averages the load readings that pass the quality checks onto a grid of days and slots, with events removed.

Readings in a listed event are flagged only if the event cannot explain them, and are not used to check others.
"""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from loadfc.data.events import Events
from loadfc.data.spans import Grid
from loadfc.errors import InputError
from loadfc.numerics.arrays import Floats, Ints, known_mean, known_median
from loadfc.numerics.versioned import VersionedSeries
from loadfc.quality import FLAGS, flag_load
from loadfc.quality.readings import WEEK_DAYS
from loadfc.site import RESOLUTIONS_MINUTES, Site
from loadfc.timekeeping.clock import DAY_MINUTES, DAY_US, MINUTE_US

_COVERED_SHARE = 0.66  # a slot needs readings for this share of it, so two readings out of three are enough
_SHUT_SHARE = 0.5  # of the mean load; an event that may take the load below this is a shutdown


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
    accepted = _flags(readings) == 0
    counts = np.where(accepted, np.maximum(readings["minutes"] // slot_minutes, 1), 0)
    rows = np.repeat(np.arange(len(readings)), counts)
    offsets_minutes = (np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]) * slot_minutes
    return rows, offsets_minutes, np.minimum(readings["minutes"][rows], slot_minutes)


def _slot_means(readings: VersionedSeries, grid: Grid) -> Floats:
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


def flag_readings(readings: VersionedSeries, events: Events) -> Ints:
    """Return each reading's code from `FLAGS`."""
    if not events:
        return _flags(readings)
    codes, outside = _flags_in_events(readings, events), ~events.touch(readings.time_us, readings["minutes"])
    codes[outside] = _flags(readings.take(outside))
    return codes


def without_faults_in_events(readings: VersionedSeries, events: Events) -> VersionedSeries:
    """Drop the flagged readings that lie in events. The functions below take those that are left as they are."""
    return readings.take(_flags_in_events(readings, events) == 0) if events else readings


def _flags(readings: VersionedSeries) -> Ints:
    # A sum of meters comes with its flags, because each meter has been checked on its own.
    if "flag" in readings.columns:
        return readings["flag"]
    return flag_load(readings.time_us, readings["minutes"], readings["load_mw"])


def _flags_in_events(readings: VersionedSeries, events: Events) -> Ints:
    """Return the codes of the readings in events that look faulty, and whose event does not explain that; else 0."""
    if not (inside := events.touch(readings.time_us, readings["minutes"])).any():
        return np.zeros(len(readings), np.int64)
    if not (codes := _flags(readings) * inside).any() or "flag" in readings.columns:
        return codes
    load_mw, stated_mw = readings["load_mw"], events.stated_mw_in(readings.time_us, readings["minutes"])
    low_mw = _SHUT_SHARE * float(known_mean(np.abs(load_mw[codes == 0])))
    unstated = _unpredictable(events.unstated, readings, low_mw).touch(readings.time_us, readings["minutes"])
    # An event of unknown size explains anything except a meter that is stuck at a working level.
    explained = unstated & (codes != FLAGS.index("flatline"))
    explained |= (unstated | (stated_mw < -low_mw)) & (np.abs(load_mw) < low_mw)
    # Subtracting the stated MW would disguise the exact zeros of a dead meter.
    explained[~unstated] |= (_flags(_minus(readings, stated_mw).take(~unstated)) == 0) & (load_mw[~unstated] != 0)
    return codes * ~explained


def _unpredictable(events: Events, readings: VersionedSeries, low_mw: float) -> Events:
    """Cut each event to its first week, unless it is a shutdown. After that the checks have learned the new load."""
    week_ends_us, ends_us = events.starts_us + WEEK_DAYS * DAY_US, events.ends_us.copy()
    for place in np.flatnonzero(ends_us > week_ends_us):
        # An intraday run may not have read the first week, and judges by the first that it has.
        first_us = max(events.starts_us[place], readings.time_us[0])
        if known_median(np.abs(readings.between(first_us, first_us + WEEK_DAYS * DAY_US)["load_mw"])) > low_mw:
            ends_us[place] = week_ends_us[place]
    return replace(events, ends_us=ends_us)


def _minus(readings: VersionedSeries, load_mw: Floats) -> VersionedSeries:
    return replace(readings, columns={**readings.columns, "load_mw": readings["load_mw"] - load_mw})


def ordinary_load(readings: VersionedSeries, events: Events | None, grid: Grid) -> Floats:
    """Return load in MW without events, [day, slot]: minus their stated MW, or NaN during events that state none."""
    if not events:
        return _slot_means(readings, grid)
    load_mw = _slot_means(_outside(readings, events), grid)
    if (stated := events.stated.shares(grid) > 0).any():
        rest = _outside(readings, events.unstated)
        rest = _minus(rest, events.stated_mw_in(rest.time_us, rest["minutes"]))
        # The remainder is used as ordinary load, so it must pass the quality checks.
        load_mw[stated] = _slot_means(rest, grid)[stated]
    return np.where(events.unstated.shares(grid) > 0, np.nan, load_mw)


def load_in_events(readings: VersionedSeries, events: Events, grid: Grid) -> Floats:
    """Return load in MW as metered, [day, slot], in the slots that events overlap, and NaN elsewhere."""
    load_mw = grid.means(readings["wall_minute"], readings["wall_minute"] + readings["minutes"], readings["load_mw"])
    return np.where(events.shares(grid) > 0, load_mw, np.nan)


def excused_slots(events: Events, event_load_mw: Floats, grid: Grid, due_slots: int) -> int:
    """Count the slots up to the last due slot that either has a reading in an event or needs no reading."""
    excused = np.isfinite(event_load_mw) | (events.unstated.shares(grid) > 0)
    return int(np.flatnonzero(excused.ravel()[: max(due_slots, 0)]).max(initial=-1)) + 1


def metered_means(readings: VersionedSeries, events: Events, starts_us: Ints, slot_minutes: int) -> Floats:
    """Return the mean load in MW in each interval: of the accepted readings, and in an event of all readings."""
    load_mw = interval_means(_outside(readings, events), starts_us, slot_minutes)
    for place in np.flatnonzero(events.touch(starts_us, slot_minutes) | np.isnan(load_mw)) if events else ():
        start_us, end_us = starts_us[place], starts_us[place] + slot_minutes * MINUTE_US
        near = readings.take(
            slice(max(readings.time_us.searchsorted(start_us) - 1, 0), readings.time_us.searchsorted(end_us))
        )
        overlap_us = np.minimum(near.time_us + near["minutes"] * MINUTE_US, end_us) - np.maximum(near.time_us, start_us)
        if (events.touch(near.time_us, near["minutes"]) & (overlap_us > 0)).any():
            load_mw[place] = near["load_mw"] @ (overlap_us.clip(0) / overlap_us.clip(0).sum())
    return load_mw


def _outside(readings: VersionedSeries, events: Events) -> VersionedSeries:
    return readings.take(~events.touch(readings.time_us, readings["minutes"])) if events else readings
