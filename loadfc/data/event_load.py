"""Load with the user's events removed. Readings in an event are not flagged, and are not used to check others."""

from dataclasses import replace

import numpy as np

from loadfc.data.events import Events
from loadfc.data.load_grid import interval_means, load_grid
from loadfc.data.spans import Grid
from loadfc.numerics.arrays import Floats, Ints
from loadfc.numerics.versioned import VersionedSeries
from loadfc.timekeeping.clock import MINUTE_US


def ordinary_load(readings: VersionedSeries, events: Events | None, grid: Grid) -> Floats:
    """Return load in MW without events, [day, slot]: minus their stated MW, or NaN during events that state none."""
    if not events:
        return load_grid(readings, grid)
    load_mw = load_grid(_outside(readings, events), grid)
    if (stated := events.stated.shares(grid) > 0).any():
        rest = _outside(readings, events.unstated)
        rest_mw = rest["load_mw"] - events.stated_mw_in(rest.time_us, rest["minutes"])
        # The remainder is used as ordinary load, so it must pass the quality checks.
        load_mw[stated] = load_grid(replace(rest, columns={**rest.columns, "load_mw": rest_mw}), grid)[stated]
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
