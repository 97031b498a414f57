"""The inputs that were known at one time, as arrays for the models."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from loadfc.data.events import Events
from loadfc.data.issued_series import IssuedSeries
from loadfc.data.opinions import Opinion
from loadfc.data.portfolio.versions import Membership
from loadfc.data.spans import Grid
from loadfc.numerics.arrays import Bools, Floats, known_mean
from loadfc.quality.implausible import Implausible
from loadfc.quality.reporting import usual_reporting
from loadfc.site import Site
from loadfc.timekeeping.calendar import Days
from loadfc.timekeeping.clock import DAY_MINUTES
from loadfc.weather.known_weather import KnownWeather
from loadfc.weather.station_mix import StationMix


@dataclass(frozen=True)
class UserInputs:
    """The user's own inputs in a `History`. By default there are none."""

    events: Events | None = None
    rejected_events: Events | None = None  # those that state an implausible MW, and are not in `events`
    # The readings that lie in events, as metered, [day, slot]; NaN elsewhere. None if there are no events.
    event_load_mw: Floats | None = None
    # The number of slots of `load_mw.ravel()` up to the last due slot in an event. Load before that is not late.
    excused_slots: int = 0
    # The past year's days that events have left with blanks. A search for lags must reach that much further back.
    blanked_days: int = 0
    drivers: Mapping[str, IssuedSeries] = field(default_factory=dict)
    reference: IssuedSeries | None = None
    opinions: tuple[Opinion, ...] = ()  # in the order in which they were computed

    def revision(self, before_us: int) -> tuple[int, int]:
        """Return a key that changes when an event or driver value before this time is added, revised or withdrawn."""
        known = [each.rows.available_us[each.rows.time_us < before_us] for each in self.drivers.values()]
        known += [self.events.available_us[self.events.starts_us < before_us]] if self.events else []
        available_us = np.concatenate([[0], *known])
        return int(available_us.max()), len(available_us)


@dataclass(frozen=True)
class History:
    """Arrays with a row for each local day, from the first reading to a day past the horizon.

    In this package a "day" is a row of these arrays, and a "day number" counts from 1970-01-01.
    """

    site: Site
    as_of: pd.Timestamp
    today: int
    days: Days
    load_mw: Floats  # [day, slot]; NaN where missing, flagged or still to come
    weather: KnownWeather
    # The 14-day mean of daily cases as known at each day's issue time, without gaps. None if no series is live.
    infections: Floats | None
    # From the end of the newest reading that a day-ahead forecast uses to the end of its issue day.
    # It is `usual_lag_slots` unless readings are late.
    lag_slots: int
    user: UserInputs = field(default_factory=UserInputs)  # events, drivers and a reference
    implausible: tuple[Implausible, ...] = ()  # the rejected inputs that affect every day's forecast
    membership: Membership | None = None  # for a site of meters
    # At a site with several weather stations, this makes `weather` and `implausible` anew for `weighted`.
    reweigh: Callable[[StationMix | None], tuple[KnownWeather, tuple[Implausible, ...]]] | None = field(
        default=None, repr=False, compare=False
    )
    # Predictions that intraday updates have made with this weather, by their other inputs. `replace` empties it.
    predictions: dict[tuple, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def first_day_number(self) -> int:
        """The day number of row 0."""
        return int(self.days.numbers[0])

    @property
    def slot_count(self) -> int:
        """Slots in a day: 24, 48 or 96, also when the clocks change."""
        return int(self.load_mw.shape[1])

    @property
    def slot_minutes(self) -> int:
        """The length of a slot: 60, 30 or 15."""
        return DAY_MINUTES // self.slot_count

    @property
    def grid(self) -> Grid:
        """The history's days and slots."""
        return Grid(self.first_day_number, len(self.load_mw), self.slot_minutes)

    @cached_property
    def known_slots(self) -> int:
        """The number of slots of `load_mw.ravel()` up to and including the newest reading."""
        return int(np.flatnonzero(np.isfinite(self.load_mw.ravel())).max(initial=-1)) + 1

    @cached_property
    def reported(self) -> Bools:
        """Where the site usually has a reading, [day, slot]. That is everywhere, unless it sends none while closed."""
        return usual_reporting(np.isfinite(self.load_mw), self.days.day_type)[self.days.day_type]

    @cached_property
    def known_shares(self) -> Floats:
        """Each day's readings as a share of those that the site usually sends, [day], from 0 to 1."""
        usual = self.reported.sum(axis=1)
        usual = np.where(usual > 0, usual, max(usual.max(), 1))
        return np.minimum(np.isfinite(self.load_mw).sum(axis=1) / usual, 1)

    @cached_property
    def usable_days(self) -> int:
        """The days before today with at least half their usual readings."""
        return int((self.known_shares[: self.today] >= 0.5).sum())

    @cached_property
    def typical_mw(self) -> float:
        """The mean absolute load of the past year, which is a positive scale even where load is negative."""
        newest_day = (self.known_slots - 1) // self.slot_count
        return max(float(np.nan_to_num(known_mean(np.abs(self.load_mw[: newest_day + 1][-365:])))), 1e-9)

    def weighted(self, stations: StationMix | None) -> "History":
        """Return the history with its stations combined by a tuning's mix, or else by one that is learned from it."""
        own = self.weather.stations
        if self.reweigh is None or (stations and stations.key) == (own and own.key):
            return self
        weather, implausible = self.reweigh(stations)
        return replace(self, weather=weather, implausible=implausible)

    def on(self, day: int) -> "History":
        """Return the history with only the load known at an earlier day's issue time, for fitting out of sample."""
        lag_slots = usual_lag_slots(self.site, self.slot_minutes)
        load_mw = self.load_mw.copy()
        load_mw.reshape(-1)[max((day + 1) * self.slot_count - lag_slots, 0) :] = np.nan
        return replace(self, today=day, load_mw=load_mw, lag_slots=lag_slots)


def usual_lag_slots(site: Site, slot_minutes: int) -> int:
    """Count the slots from the last reading known at the issue time to midnight: 16 if hourly, 1 h late, at 09:00."""
    clock = site.local_issue_time
    known = timedelta(hours=clock.hour, minutes=clock.minute) - site.delay
    return DAY_MINUTES // slot_minutes - known // timedelta(minutes=slot_minutes)
