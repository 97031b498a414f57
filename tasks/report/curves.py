"""Forecasts and readings as plain arrays in UTC time order, from which charts and tables are made."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadfc.data.history import History
from loadfc.forecasting.intervals import BOUNDS
from loadfc.numerics.arrays import Floats, Ints
from loadfc.timekeeping.clock import MINUTE_US, day_intervals, microseconds


@dataclass(frozen=True)
class Curves:
    """Columns of MW for consecutive intervals."""

    starts_us: Ints
    minutes: int
    columns: dict[str, Floats]

    @classmethod
    def of(cls, rows: pd.DataFrame, parts: tuple[str, ...] = ()) -> "Curves":
        """Build the curves from the rows of one forecast, which must be in time order."""
        columns = {name: rows[name].to_numpy(float) for name in ("load_mw", *BOUNDS, *parts)}
        return cls(microseconds(rows["target_start"]), int(rows["interval_minutes"].iloc[0]), columns)

    def __getitem__(self, name: str) -> Floats:
        return self.columns[name]

    def between(self, start_us: int, end_us: int) -> "Curves":
        inside = (self.starts_us >= start_us) & (self.starts_us < end_us)
        return Curves(self.starts_us[inside], self.minutes, {name: each[inside] for name, each in self.columns.items()})

    @property
    def end_us(self) -> int:
        return int(self.starts_us[-1]) + self.minutes * MINUTE_US

    @property
    def middles_us(self) -> Ints:
        return self.starts_us + self.minutes * MINUTE_US // 2


def accepted_readings(history: History, first_day: int, last_day: int) -> Curves:
    """Return the load from `first_day` to `last_day` of the history, with NaN where it is missing or flagged."""
    starts, loads = [], []
    for day in range(first_day, last_day + 1):
        starts_us, slots = day_intervals(history.site.timezone, history.slot_minutes, history.first_day_number + day)
        starts.append(starts_us)
        loads.append(history.load_mw[day, slots] if day >= 0 else np.full(len(slots), np.nan))
    return Curves(np.concatenate(starts), history.slot_minutes, {"load_mw": np.concatenate(loads)})
