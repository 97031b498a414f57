"""Events that the user has announced: their spans, and the MW that some of them state."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadfc.data.spans import Grid
from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.timekeeping.clock import HOUR_US, MINUTE_US, microseconds, wall_us


@dataclass(frozen=True)
class Events:
    """The events that are current at one time. Each array is [event]."""

    timezone: str
    names: np.ndarray
    starts_us: Ints
    ends_us: Ints  # exclusive
    event_mw: Floats  # NaN where the user states none
    available_us: Ints

    def __len__(self) -> int:
        return len(self.names)

    def take(self, rows: Bools) -> "Events":
        """Return the selected events."""
        arrays: list[np.ndarray] = [self.names, self.starts_us, self.ends_us, self.event_mw, self.available_us]
        return Events(self.timezone, *(array[rows] for array in arrays))

    @property
    def stated(self) -> "Events":
        """The events that state their `event_mw`."""
        return self.take(np.isfinite(self.event_mw))

    @property
    def unstated(self) -> "Events":
        """The events that do not state their `event_mw`."""
        return self.take(np.isnan(self.event_mw))

    def touch(self, starts_us: Ints, minutes: Ints | int) -> Bools:
        """Return whether each interval lies in an event, wholly or in part."""
        begun = np.searchsorted(np.sort(self.starts_us), starts_us + minutes * MINUTE_US)
        return begun > np.searchsorted(np.sort(self.ends_us), starts_us, side="right")

    def stated_mw_in(self, starts_us: Ints, minutes: Ints) -> Floats:
        """Return the mean MW that the events state over each interval. The intervals are in order."""
        stated, ends_us, total_mw = self.stated, starts_us + minutes * MINUTE_US, np.zeros(len(starts_us))
        for start_us, end_us, event_mw in zip(stated.starts_us, stated.ends_us, stated.event_mw, strict=True):
            rows = slice(max(int(starts_us.searchsorted(start_us)) - 1, 0), starts_us.searchsorted(end_us))
            overlap_us = np.minimum(ends_us[rows], end_us) - np.maximum(starts_us[rows], start_us)
            total_mw[rows] += event_mw * overlap_us.clip(0) / (minutes[rows] * MINUTE_US)
        return total_mw

    def stated_mw(self, grid: Grid) -> Floats:
        """Return the MW that the events state, [day, slot]."""
        return grid.sums(*self._wall_minutes(), np.nan_to_num(self.event_mw))

    def shares(self, grid: Grid) -> Floats:
        """Return the share of each slot that lies in an event, [day, slot]."""
        return grid.sums(*self._wall_minutes(), np.ones(len(self))).clip(max=1)

    def _wall_minutes(self) -> tuple[Ints, Ints]:
        # The end is converted just before it occurs, since the clocks may change at that very instant.
        starts, lasts = (wall_us(each, self.timezone) // MINUTE_US for each in (self.starts_us, self.ends_us - 1))
        return starts, lasts + 1


def known_events(rows: pd.DataFrame, timezone: str, as_of_us: int | None = None) -> Events:
    """Return the events of a conformed frame as they were known at a time, or by default their final versions."""
    if len(rows):
        rows = rows if as_of_us is None else rows[microseconds(rows["available_at"]) <= as_of_us]
        rows = rows.drop_duplicates(["event_start", "name"], keep="last").dropna(subset="duration_h")
    starts_us = microseconds(rows["event_start"])
    ends_us = starts_us + np.round(rows["duration_h"].to_numpy() * HOUR_US).astype(np.int64)
    names, event_mw = rows["name"].to_numpy(object), rows["event_mw"].to_numpy()
    return Events(timezone, names, starts_us, ends_us, event_mw, microseconds(rows["available_at"]))
