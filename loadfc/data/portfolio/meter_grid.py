"""A site's meters on one grid of intervals, each checked on its own, with estimates where readings are lacking."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from loadfc.data.events import Events
from loadfc.data.load_grid import flag_readings, interval_means
from loadfc.data.portfolio.contracts import Contracts, Members
from loadfc.data.portfolio.imputation import estimate_meters
from loadfc.data.spans import Grid
from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean
from loadfc.numerics.versioned import VersionedSeries
from loadfc.quality import ESTIMATED
from loadfc.site import RESOLUTIONS_MINUTES, Site
from loadfc.timekeeping.clock import DAY_MINUTES, DAY_US, MINUTE_US, instants_of, wall_us

MISSING = -1  # beside the codes of `FLAGS`
# An interval is not scored if more of its load than this is estimated. A large site always has some meter out.
_SCORED_ESTIMATED_SHARE = 0.01
_SIZE_DAYS = 28
_LEAVING_DAYS = 7  # after the newest reading; the next delivery day is within them unless readings are very late
_YEAR_HOURS = 8766


@dataclass(frozen=True)
class MeterGrid:
    """The meters as they were known at one time. The intervals run from a local midnight to the newest reading."""

    contracts: Contracts
    names: list[str]
    interval_minutes: int
    starts_us: Ints
    wall_minutes: Ints
    available_us: Ints  # [interval]: when the last of its readings became known
    # [meter, interval]: the reading, or the supplier's estimate, or ours. Failing those, a faulty reading or NaN.
    load_mw: Floats
    flags: NDArray[np.int8]  # [meter, interval]: what the meter itself gave, as a code of `FLAGS` or `MISSING`
    has_estimates: Bools  # [interval]: enough meters have readings to estimate the others
    errors_mw: Floats  # [meter]: the root mean square error of our estimates

    @cached_property
    def days(self) -> Ints:
        """The day number of each interval."""
        return self.wall_minutes // DAY_MINUTES

    @cached_property
    def sizes_mw(self) -> Floats:
        """Each meter's mean absolute load in the last weeks, without faulty readings."""
        recent = self.days > self.days[-1] - _SIZE_DAYS
        load_mw = np.where(self._is_fault(slice(None), recent), np.nan, self.load_mw[:, recent])
        return np.nan_to_num(known_mean(np.abs(load_mw), axis=1)) + 1e-12

    @cached_property
    def has_exports(self) -> bool:
        """Whether any meter's load has been below zero."""
        return bool(((self.load_mw < 0) & ~is_faulty(self.flags)).any())

    def rows(self, members: Members) -> Ints:
        """Return the rows of these meters."""
        return pd.Index(self.names).get_indexer(pd.Index([name for name, _ in members], dtype="str"))

    def total_mw(self, members: Members) -> Floats:
        """Return the load of these meters in each interval, or NaN where that of one is unknown."""
        total_mw = np.zeros(len(self.starts_us))
        for row in self.rows(members):
            total_mw += np.where(self._is_fault(row, slice(None)), np.nan, self.load_mw[row])
        return total_mw

    def history(self, members: Members) -> VersionedSeries:
        """Return the past load of these meters, whether or not they were under contract, as checked readings."""
        total_mw = self.total_mw(members)
        return self._series(total_mw, flag=np.zeros(len(total_mw), np.int64))

    def supplied(self) -> VersionedSeries:
        """Return the load that was under contract at each time. `estimated_mw` is the size of the meters estimated."""
        days, places = np.unique(self.days, return_inverse=True)
        total_mw, size_mw, estimated_mw = np.zeros((3, len(places)))
        faults = np.zeros(len(places), np.int64)
        for row, by_day in enumerate(self.contracts.supplied(self.names, days)):
            own = by_day[places]
            total_mw += np.where(own, self.load_mw[row], 0.0)
            size_mw += own * self.sizes_mw[row]
            estimated_mw += (own & (self.flags[row] != 0)) * self.sizes_mw[row]
            faults = np.where(own & self._is_fault(row, slice(None)), self.flags[row], faults)
        flags = np.where(faults > 0, faults, ESTIMATED * (estimated_mw > _SCORED_ESTIMATED_SHARE * size_mw))
        return self._series(np.where(size_mw > 0, total_mw, np.nan), flag=flags, estimated_mw=estimated_mw)

    def reported(self) -> VersionedSeries:
        """Return the intervals in which any meter has a reading, with the number of such meters in place of a load."""
        counts = (self.flags != MISSING).sum(axis=0)
        return self._series(np.where(counts > 0, counts, np.nan), flag=np.zeros(len(counts), np.int64))

    def _is_fault(self, rows: int | slice, intervals: Bools | slice) -> Bools:
        """Mark the faulty readings that no estimate has replaced."""
        return is_faulty(self.flags[rows, intervals]) & ~self.has_estimates[intervals]

    def _series(self, load_mw: Floats, **columns: np.ndarray) -> VersionedSeries:
        minutes = np.full(len(load_mw), self.interval_minutes)
        columns |= {"load_mw": load_mw, "minutes": minutes, "wall_minute": self.wall_minutes}
        return VersionedSeries(self.starts_us, self.available_us, columns).take(np.isfinite(load_mw))


def is_faulty(flags: NDArray[np.int8]) -> Bools:
    """Mark the readings that have failed a quality check."""
    return (flags > 0) & (flags != ESTIMATED)


def by_slot(values: Floats, wall_minutes: Ints, grid: Grid) -> Floats:
    """Arrange values, [..., interval], as [..., day, slot]. Of the intervals that share a slot, the last counts."""
    cells = (wall_minutes - grid.first_day_number * DAY_MINUTES) // grid.slot_minutes
    slots = np.full((*values.shape[:-1], grid.day_count * DAY_MINUTES // grid.slot_minutes), np.nan, values.dtype)
    slots[..., cells] = values
    return slots.reshape(*values.shape[:-1], grid.day_count, -1)


def make_grid(
    site: Site,
    contracts: Contracts,
    readings: dict[str, VersionedSeries],
    annual_mwh: dict[str, float | None],
    events: Events,
    season: float,
) -> MeterGrid:
    """Check each meter's current `readings`, of which there must be some, and estimate what is missing or faulty."""
    present = [own for own in readings.values() if len(own)]
    usual_minutes = sorted(int(own["minutes"][-1]) for own in present)[len(present) // 2]
    minutes = next((each for each in RESOLUTIONS_MINUTES if each % usual_minutes == 0), RESOLUTIONS_MINUTES[-1])
    first_day = wall_us(np.array([min(own.time_us[0] for own in present)]), site.timezone) // DAY_US
    end_us = max(own.time_us[-1] + own["minutes"][-1] * MINUTE_US for own in present)
    starts_us = np.arange(instants_of(first_day * DAY_US, site.timezone)[0], end_us, minutes * MINUTE_US)
    wall_minutes = wall_us(starts_us, site.timezone) // MINUTE_US

    load_mw = np.full((len(readings), len(starts_us)), np.nan)
    flags = np.full(load_mw.shape, MISSING, np.int8)
    available_us = starts_us + minutes * MINUTE_US
    for row, own in enumerate(readings.values()):
        if len(own):
            np.maximum.at(available_us, (own.time_us - starts_us[0]) // (minutes * MINUTE_US), own.available_us)
            load_mw[row], flags[row] = _checked(own, events, starts_us, minutes)
    unused = _before_first_use(load_mw, contracts, list(readings), wall_minutes // DAY_MINUTES)
    load_mw[unused], flags[unused] = np.nan, MISSING
    lacking = (flags == MISSING) | is_faulty(flags)
    has_estimates, errors_mw = np.zeros(len(starts_us), bool), np.zeros(len(readings))
    if (lacking.any(axis=0) & ~lacking.all(axis=0)).any():
        grid = Grid(int(first_day[0]), int(wall_minutes[-1] // DAY_MINUTES - first_day[0]) + 1, minutes)
        # Single precision is ample for an estimate, and halves the time and the memory.
        known_mw = by_slot(np.where(lacking, np.float32("nan"), load_mw.astype(np.float32)), wall_minutes, grid)
        annual_mw = np.array([annual_mwh.get(name) for name in readings], float) / _YEAR_HOURS
        leavers = contracts.ended(list(readings), grid.first_day_number + grid.day_count + _LEAVING_DAYS)
        expected_mw, errors_mw = estimate_meters(known_mw, site.calendar.days(*grid[:2]), annual_mw, leavers, season)
        cells = (wall_minutes - grid.first_day_number * DAY_MINUTES) // minutes
        expected_mw = expected_mw.reshape(len(readings), -1)[:, cells]
        has_estimates = np.isfinite(expected_mw[0])
        np.copyto(load_mw, expected_mw, where=lacking & has_estimates)
    return MeterGrid(
        contracts,
        list(readings),
        minutes,
        starts_us,
        wall_minutes,
        available_us,
        load_mw,
        flags,
        has_estimates,
        errors_mw,
    )


def _before_first_use(load_mw: Floats, contracts: Contracts, names: list[str], days: Ints) -> Bools:
    """Mark the time before a meter's first load and first contract. Its zeros then say nothing about the customer."""
    in_use = (load_mw > 0) | (load_mw < 0)
    if not in_use.any():  # there would be nothing left to forecast from
        return in_use
    days, places = np.unique(days, return_inverse=True)
    return ~np.logical_or.accumulate(in_use | contracts.supplied(names, days)[:, places], axis=1)


def _checked(readings: VersionedSeries, events: Events, starts_us: Ints, minutes: int) -> tuple[Floats, Ints]:
    """Return one meter's load and flag in each interval."""
    faults = flag_readings(readings, events)
    codes = np.where(faults > 0, faults, ESTIMATED * readings["estimated"])
    places, offsets_us = np.divmod(readings.time_us - starts_us[0], minutes * MINUTE_US)
    load_mw, flags = np.full(len(starts_us), np.nan), np.full(len(starts_us), MISSING)
    if (readings["minutes"] == minutes).all() and not offsets_us.any():
        load_mw[places], flags[places] = readings["load_mw"], codes
        return load_mw, flags
    # An interval takes the best readings that cover enough of it.
    worst = np.zeros(len(starts_us), np.int64)
    np.maximum.at(worst, places, faults)
    for left_out, flag in ((codes, 0), (faults, ESTIMATED), (0 * faults, worst.clip(1))):
        means_mw = interval_means(replace(readings, columns={**readings.columns, "flag": left_out}), starts_us, minutes)
        fills = np.isfinite(means_mw) & (flags == MISSING)
        load_mw, flags = np.where(fills, means_mw, load_mw), np.where(fills, flag, flags)
    return load_mw, flags
