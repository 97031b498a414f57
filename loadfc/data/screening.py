"""Leaves out the events and the drivers' values that are out of all proportion, as when they are in the wrong unit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from loadfc.data.events import Events, known_events
from loadfc.data.issued_series import IssuedSeries
from loadfc.numerics.arrays import quantile
from loadfc.numerics.versioned import VersionedSeries, is_last
from loadfc.site import Site
from loadfc.timekeeping.clock import DAY_MINUTES, DAY_US, wall_us

_LARGEST_EVENT_PEAKS = 1.2  # times the site's peak load
_PEAK_QUANTILE = 0.99  # the readings have not been checked yet, and may have spikes
# A driver's day may exceed its usual range by these factors, or by the range's own ratio if that is larger. Low values
# are real more often than high ones, and zero is always accepted.
_DRIVER_ABOVE, _DRIVER_BELOW = 5.0, 30.0
_DRIVER_TAIL = 0.1  # the share of days beyond each end of the usual range
_DRIVER_RECORD_DAYS = 730
_DRIVER_MIN_DAYS = 7


def screen_events(
    site: Site, rows: pd.DataFrame, readings: VersionedSeries, as_of_us: int | None = None
) -> tuple[Events, Events]:
    """Return the `known_events` that are plausible, and those that are not.

    The MW that an event states must be in proportion to the site's peak, or to the readings in events of that name.
    """
    events = known_events(rows, site.timezone, as_of_us)
    if not (events.stated and len(readings)):
        return events, events.take(np.zeros(len(events), bool))
    sizes_mw = np.abs(readings["load_mw"])
    limits_mw = np.full(len(events), _LARGEST_EVENT_PEAKS * quantile(sizes_mw, _PEAK_QUANTILE))
    for name in set(events.names[np.abs(events.event_mw) > limits_mw]):
        own = events.names == name
        metered_mw = sizes_mw[events.take(own).touch(readings.time_us, readings["minutes"])]
        limits_mw[own] = limits_mw[own].clip(_LARGEST_EVENT_PEAKS * metered_mw.max(initial=0))
    is_accepted = wall_us(events.starts_us, site.timezone) // DAY_US <= site.last_accepted_day("events")
    rejected = (np.abs(events.event_mw) > limits_mw) & ~is_accepted
    return events.take(~rejected), events.take(rejected)


def screen_driver(driver: IssuedSeries, today: int) -> IssuedSeries:
    """Leave out the values whose size is far outside that of the days before this day number.

    The result's `rejected_days` are the days on which a value of the newest issue was left out.
    """
    rows = driver.rows
    days, sizes = rows["wall_minute"] // DAY_MINUTES, np.nan_to_num(np.abs(rows["value"]))
    newest = is_last(rows.time_us)
    numbers, places = np.unique(days, return_inverse=True)
    peaks = np.zeros(len(numbers))
    np.maximum.at(peaks, places[newest], sizes[newest])
    past = peaks[(peaks > 0) & (numbers < today) & (numbers >= today - _DRIVER_RECORD_DAYS)]
    if len(past) < _DRIVER_MIN_DAYS:
        return driver
    low, high = np.quantile(past, [_DRIVER_TAIL, 1 - _DRIVER_TAIL], method="nearest")
    # Single values may be small, as at night, so only a day's largest shows a unit that is too small.
    too_small = (sizes > 0) & newest & (peaks[places] < low / max(_DRIVER_BELOW, (high / low) ** 2))
    wild = (sizes > high * max(_DRIVER_ABOVE, high / low)) | too_small
    wild &= days > driver.site.last_accepted_day("drivers")
    if not wild.any():
        return driver
    return replace(driver, rows=rows.take(~wild), rejected_days=frozenset(days[wild & newest].tolist()))
