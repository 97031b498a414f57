"""Maps values that apply to a span of local time onto the grid of days and slots."""

from typing import NamedTuple

import numpy as np

from loadfc.numerics.arrays import Floats, Ints
from loadfc.timekeeping.clock import DAY_MINUTES


class Grid(NamedTuple):
    """Consecutive local days, cut into slots."""

    first_day_number: int
    day_count: int
    slot_minutes: int

    def sums(self, starts: Ints, ends: Ints, values: Floats) -> Floats:
        """Return the sum over the spans of each one's value times the share of the slot that it covers, [day, slot].

        `starts` and `ends` are minutes on the wall clock since its own 1970-01-01.
        """
        minutes = self.day_count * DAY_MINUTES
        starts, ends = ((each - self.first_day_number * DAY_MINUTES).clip(0, minutes) for each in (starts, ends))
        firsts = starts // self.slot_minutes
        counts = np.where(ends > starts, (ends - 1) // self.slot_minutes + 1 - firsts, 0)
        spans = np.repeat(np.arange(len(starts)), counts)
        cells = np.arange(len(spans)) + (firsts + counts - np.cumsum(counts))[spans]
        edges = cells * self.slot_minutes
        overlaps = np.minimum(ends[spans], edges + self.slot_minutes) - np.maximum(starts[spans], edges)
        sums = np.bincount(cells, overlaps / self.slot_minutes * values[spans], minutes // self.slot_minutes)
        return sums.astype(float).reshape(self.day_count, -1)

    def means(self, starts: Ints, ends: Ints, values: Floats) -> Floats:
        """Return the mean value in each slot, [day, slot], or NaN where no span reaches."""
        covered = self.sums(starts, ends, np.ones(len(starts)))
        return self.sums(starts, ends, values) / np.where(covered > 0, covered, np.nan)
