"""The hours in which a site usually reports. Some meters send nothing while the site is closed, which is not a gap."""

import numpy as np

from loadfc.numerics.arrays import Bools, Ints
from loadfc.quality.readings import WEEK_DAYS
from loadfc.site import Site
from loadfc.timekeeping.clock import DAY_MINUTES, MINUTE_US, wall_us

# A slot counts as usually unreported once it is missing on three quarters of the last 56 days that have readings.
_DAYS_SEEN = 56
_REPORTED_SHARE = 0.25
_MIN_DAYS = 3  # of one day type, to distinguish its pattern from an outage


def usual_reporting(known: Bools, day_type: Ints, days_seen: int = _DAYS_SEEN) -> Bools:
    """Return which slots usually have a reading, [day type, slot], given which have had one, [day, slot]."""
    days = np.flatnonzero(known.any(axis=1))[-days_seen:]
    counts = (day_type[days] == np.arange(WEEK_DAYS)[:, None]).astype(float) @ known[days]
    if counts.max() < _MIN_DAYS:
        counts = np.tile(counts.sum(axis=0), (WEEK_DAYS, 1))
    # Holidays inflate one day type's count, so compare with the second highest count, unless only one type reports.
    second, best = np.sort(counts.max(axis=1))[-2:]
    return (counts > _REPORTED_SHARE * (second or best)) | (best < _MIN_DAYS)


def usually_reported(site: Site, starts_us: Ints, interval_minutes: int, asked_us: Ints) -> Bools:
    """Return whether a site with readings at `starts_us` usually has one at each instant of `asked_us`."""
    if not len(starts_us) or not len(asked_us):
        return np.ones(len(asked_us), bool)
    numbers, minutes = np.divmod(wall_us(np.append(starts_us, asked_us), site.timezone) // MINUTE_US, DAY_MINUTES)
    days, slots, count = numbers - numbers.min(), minutes // interval_minutes, len(starts_us)
    known = np.zeros((days.max() + 1, -(-DAY_MINUTES // interval_minutes)), bool)
    known[days[:count], slots[:count]] = True
    day_type = site.calendar.days(int(numbers.min()), len(known)).day_type
    return usual_reporting(known, day_type)[day_type[days[count:]], slots[count:]]
