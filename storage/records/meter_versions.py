"""Decides which of a source's readings and contracts are new to the store, and from when each counts as known.

A row never counts as known at the time of a forecast that was published without it. Until the first forecast nothing
can be changed, so a first import is dated as if it had arrived in time, and it can be replayed and backtested.
"""

from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from loadfc.io.series.meter_series import Readings
from loadfc.numerics.arrays import Bools, Floats, Ints
from storage.records.inputs import LONGEST_LATENESS

ALWAYS_KNOWN = pd.Timestamp(0, tz="UTC").as_unit("us")
_BULK_LOAD_SECONDS = 3600
_CONTRACT_KEY, _CONTRACT_VALUES = ["meter", "start"], ["end", "site", "annual_mwh", "implied"]


class Stored(NamedTuple):
    """Readings of one meter as the store has them, sorted by time. Times are in UTC seconds since 1970."""

    starts: Ints
    minutes: Ints
    load_mw: Floats
    estimated: Bools
    known_at: Ints


@dataclass(frozen=True)
class Arrival:
    """The circumstances of one read. Times are in UTC seconds since 1970."""

    read_at: int  # the run's own time, which in a replay is in the past
    now: int  # no row is known later than this, and no interval that ends later has a reading yet
    last_issue: int | None  # of any forecast of a site of meters
    delay: timedelta = timedelta(0)
    corrects_settings: bool = False  # the stored values were misread, so their corrections take their place

    @property
    def first_seen(self) -> int:
        """From when a row counts that earlier forecasts did not have."""
        return 0 if self.last_issue is None else max(self.read_at, self.last_issue + 1)


def new_readings(read: Readings, stored: Stored, arrival: Arrival, *, was_forecast: bool) -> Stored:
    """Return the versions to add. `stored` has the newest version of each reading.

    `was_forecast` is False for a meter that no forecast has used, so that its history may be backdated.
    """
    starts, ends = read.starts, read.starts + read.minutes * 60
    is_first, is_last = np.diff(starts, prepend=-1) != 0, np.diff(starts, append=-1) != 0
    known_at = _usual_times(read, ends, is_first, arrival, is_history=not len(stored.starts))
    wanted, is_stored = ends <= arrival.now, np.zeros(len(starts), bool)
    if was_forecast and arrival.last_issue is not None:
        overdue = np.where(known_at <= arrival.last_issue, arrival.first_seen, known_at)
    else:
        overdue = known_at
    if len(stored.starts):
        places = stored.starts.searchsorted(starts).clip(max=len(stored.starts) - 1)
        before = Stored(*(column[places] for column in stored))
        is_stored = before.starts == starts
        # The same file saved in another unit gives values that differ in their last digits.
        differs = np.abs(read.load_mw - before.load_mw) > 1e-9 * np.abs(before.load_mw)
        differs |= (read.minutes != before.minutes) | (read.estimated != before.estimated)
        may_replace = before.estimated | ~read.estimated | arrival.corrects_settings
        wanted &= ~is_stored | (is_last & differs & may_replace)
        revised = before.known_at if arrival.corrects_settings else np.maximum(known_at, arrival.first_seen)
        overdue = np.where(is_stored, np.maximum(revised, before.known_at), overdue)
    rows = Stored(starts, read.minutes, read.load_mw, read.estimated, overdue)
    rows = Stored(*(column[wanted] for column in rows))
    return rows if is_first.all() else _without_superseded(rows)


def _usual_times(read: Readings, ends: Ints, is_first: Bools, arrival: Arrival, *, is_history: bool) -> Ints:
    """Return each row's `updated_at`, or else its end plus the delay.

    Where `updated_at` only shows when old rows were copied into the source, it would hide them from every backtest.
    """
    after_delay = ends + int(arrival.delay.total_seconds())
    if not read.updated.any():
        return after_delay.clip(max=arrival.now)
    was_copied = is_first & (read.updated > ends + LONGEST_LATENESS.total_seconds())
    if is_history:
        was_copied |= read.updated <= read.updated[read.updated > 0].min() + _BULK_LOAD_SECONDS
    usual = np.where(was_copied, np.minimum(after_delay, read.updated), read.updated)
    return np.where(read.updated < ends, after_delay, usual).clip(max=arrival.now)


def _without_superseded(rows: Stored) -> Stored:
    """Drop each version that was known no earlier than a better one, such as an estimate that followed a reading."""
    keys = (np.cumsum(np.diff(rows.starts, prepend=-1) != 0) << 33) + rows.known_at
    earliest_later = np.append(np.minimum.accumulate(keys[::-1])[::-1][1:], np.iinfo(np.int64).max)
    return Stored(*(column[keys < earliest_later[: len(keys)]] for column in rows))


def new_contracts(read: pd.DataFrame, versions: pd.DataFrame, arrival: Arrival) -> pd.DataFrame:
    """Return the versions to add so that the contracts become `read`. `versions` are all the stored ones."""
    stored = versions.drop_duplicates(_CONTRACT_KEY, keep="last")
    both = read.assign(withdrawn=False).merge(stored, "outer", _CONTRACT_KEY, suffixes=("", "_before"), indicator=True)
    is_gone = (both["_merge"] == "right_only").to_numpy()
    differs = both["withdrawn_before"].ne(is_gone).to_numpy()
    for name in _CONTRACT_VALUES:
        new, old = both[name], both[f"{name}_before"]
        differs = differs | (~is_gone & (new != old) & (new.notna() | old.notna())).to_numpy()
        both[name] = new.mask(is_gone, old)
    first_seen = ALWAYS_KNOWN + timedelta(seconds=arrival.first_seen)
    both["available_at"] = both["available_at"].where(both["available_at"] > first_seen, first_seen)
    return both.assign(withdrawn=is_gone)[differs]
