"""A series of readings and its usual levels. Every threshold of the checks is relative to what is usual at the site."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.timekeeping.clock import HOUR_US

WEEK_DAYS = 7
MEMORY_DAYS = 28  # how long a value still counts as usual after it was last seen
_WEEK_HOURS = 168


@dataclass(frozen=True)
class Readings:
    """Finite readings in time order. A "day" here is a UTC day that has readings."""

    rows: Ints  # indices into the caller's arrays
    starts_us: Ints
    minutes: Ints
    load_mw: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def without(self, bad: Bools) -> "Readings":
        """Return the readings that are not marked `bad`."""
        if not bad.any():
            return self
        return Readings(self.rows[~bad], self.starts_us[~bad], self.minutes[~bad], self.load_mw[~bad])

    def place(self, instant_us: int) -> int:
        """Return how many readings start before the instant."""
        return int(self.starts_us.searchsorted(instant_us))

    @cached_property
    def day_edges(self) -> Ints:
        """The index of each day's first reading, followed by the number of readings."""
        days = self._hours // 24
        return np.concatenate([[0], np.flatnonzero(days[1:] != days[:-1]) + 1, [len(self)]])

    @cached_property
    def daily_peak_mw(self) -> Floats:
        """The largest absolute load of each day, [day]."""
        return self._daily_max(np.abs(self.load_mw))

    @cached_property
    def usual_peak_mw(self) -> Floats:
        """The usual daily peak around each reading, [reading]; see `usual_high`."""
        return self.usual_high(np.abs(self.load_mw))

    def usual_high(self, values: Floats) -> Floats:
        """Return, for each reading, the highest level that these non-negative values usually reach.

        A level is usual if it is reached on four days out of seven, or at the same hour in three consecutive weeks. It
        counts from its first day until four weeks after its last.
        """
        daily = self._daily_max(values)
        if len(daily) < WEEK_DAYS:
            return np.full(len(self), np.sort(daily)[(len(daily) - 1) // 2])
        weeks = np.sort(daily[np.arange(len(daily) - WEEK_DAYS + 1)[:, None] + np.arange(WEEK_DAYS)])
        most_days = np.zeros(len(daily))
        most_days[WEEK_DAYS - 1 :] = weeks[:, WEEK_DAYS // 2]
        weekly = self._daily_max(self._thrice_weekly(values))
        usual = np.maximum(_spread(most_days, WEEK_DAYS - 1), _spread(weekly, 2 * WEEK_DAYS))
        return usual.repeat(np.diff(self.day_edges))

    @cached_property
    def _hours(self) -> Ints:
        hours = self.starts_us // HOUR_US
        return hours - hours[0] // 24 * 24

    def _daily_max(self, values: Floats) -> Floats:
        return np.maximum.reduceat(values, self.day_edges[:-1])

    def _thrice_weekly(self, values: Floats) -> Floats:
        """Cap each value at those seen one and two weeks earlier, within an hour to allow for a clock change."""
        hourly = np.zeros(self._hours[-1] + 2 * _WEEK_HOURS + 3)
        np.maximum.at(hourly, self._hours + (2 * _WEEK_HOURS + 1), values)
        nearby = np.maximum(np.maximum(hourly[:-2], hourly[1:-1]), hourly[2:])
        return np.minimum(values, np.minimum(nearby[:-_WEEK_HOURS], nearby[_WEEK_HOURS:])[self._hours])


def runs(marked: Bools) -> tuple[Ints, Ints]:
    """Return the start index and the exclusive end index of each run of True values."""
    padded = np.concatenate([[False], marked, [False]])
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return edges[::2], edges[1::2]


def _spread(daily: Floats, days_to_show: int) -> Floats:
    """Return the highest value from `MEMORY_DAYS` before each day to `days_to_show` after it."""
    padded = np.concatenate([np.zeros(MEMORY_DAYS), daily, np.zeros(days_to_show)])
    return padded[np.arange(MEMORY_DAYS + days_to_show + 1)[:, None] + np.arange(len(daily))].max(axis=0)
