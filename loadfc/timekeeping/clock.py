"""Conversions between instants and the local-time grid of days and slots that the models use.

Load follows local time, so every day has the same slots. When clocks go back, two intervals share a slot; when they go
forward, some slots have no interval. Instants are microseconds since the epoch.
"""

from datetime import date, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

from loadfc.errors import InputError
from loadfc.numerics.arrays import Ints

INSTANT = "datetime64[us, UTC]"
DATE = "datetime64[us]"  # a naive midnight

MINUTE_US = 60_000_000
HOUR_US = 60 * MINUTE_US
DAY_US = 24 * HOUR_US
DAY_MINUTES = 1440
_EPOCH = date(1970, 1, 1)
_BLOCK_DAYS = 512  # days converted and cached together; it affects only the speed


def day_number(day: date) -> int:
    """Return the number of days since 1970-01-01."""
    return day.toordinal() - _EPOCH.toordinal()


def date_of(number: int) -> date:
    """Return the date of a day number; the inverse of `day_number`."""
    return _EPOCH + timedelta(days=int(number))


def check_span(start: date, end: date) -> None:
    """Raise `InputError` unless the days `start` to `end` are in order."""
    if end < start:
        raise InputError(f"The end, {end}, is before the start, {start}. Swap them.")


def microseconds(stamps: pd.Series | pd.DatetimeIndex) -> Ints:
    """Convert timestamps to microseconds since the epoch. Naive ones are read as UTC."""
    return stamps.to_numpy(DATE).view(np.int64)


def instant_us(stamp: pd.Timestamp) -> int:
    """Convert one timestamp to microseconds since the epoch."""
    return int(stamp.as_unit("us").asm8.view("i8"))


def stamps(instants_us: Ints, timezone: str) -> pd.DatetimeIndex:
    """Convert microseconds since the epoch to timestamps in this zone."""
    return pd.DatetimeIndex(instants_us.view("datetime64[us]"), tz="UTC").tz_convert(timezone)


def wall_us(instants_us: Ints, timezone: str) -> Ints:
    """Convert instants to local wall-clock times, as microseconds since local midnight on 1970-01-01."""
    return microseconds(stamps(instants_us, timezone).tz_localize(None))


def instants_of(walls_us: Ints, timezone: str) -> Ints:
    """Return the first instant at which the local clock shows each time, or has passed it."""
    naive = pd.DatetimeIndex(walls_us.view("datetime64[us]"))
    return microseconds(naive.tz_localize(timezone, ambiguous=np.ones(len(naive), bool), nonexistent="shift_forward"))


def day_starts(dates: pd.Series, timezone: str) -> pd.Series:
    """Return the first instant of each local date, also where a clock change skips or repeats midnight."""
    local = dates.dt.tz_localize(timezone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")
    return local.astype(INSTANT)


def local_dates(instants: pd.Series, timezone: str) -> pd.Series:
    """Return the local date of each instant."""
    return instants.dt.tz_convert(timezone).dt.tz_localize(None).dt.normalize()


def slot_instants(timezone: str, slot_minutes: int, first_day: int, day_count: int) -> Ints:
    """Return the instant at which each slot starts, as [day, slot]."""
    first_block, skipped = divmod(first_day, _BLOCK_DAYS)
    blocks = range(first_block, (first_day + day_count - 1) // _BLOCK_DAYS + 1)
    return np.concatenate([_block(timezone, slot_minutes, block) for block in blocks])[skipped : skipped + day_count]


@lru_cache(maxsize=64)
def day_intervals(timezone: str, slot_minutes: int, day: int) -> tuple[Ints, Ints]:
    """Return the start and the slot of each real interval of a local day, whether it has 23, 24 or 25 hours."""
    first, last = slot_instants(timezone, slot_minutes, day, 2)[:, 0]
    starts_us = np.arange(first, last, slot_minutes * MINUTE_US)
    return starts_us, wall_us(starts_us, timezone) % DAY_US // (slot_minutes * MINUTE_US)


@lru_cache(maxsize=256)
def _block(timezone: str, slot_minutes: int, block: int) -> Ints:
    walls_us = np.arange(block * _BLOCK_DAYS * DAY_US, (block + 1) * _BLOCK_DAYS * DAY_US, slot_minutes * MINUTE_US)
    return instants_of(walls_us, timezone).reshape(_BLOCK_DAYS, -1)
