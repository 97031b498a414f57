"""A site's meters and contracts with all their versions, and what was known of them at a given time."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from loadfc.data.events import known_events
from loadfc.data.portfolio.contracts import Contracts, Members
from loadfc.data.portfolio.meter_grid import MeterGrid, make_grid
from loadfc.numerics.versioned import VersionedSeries
from loadfc.site import Site
from loadfc.timekeeping.clock import DAY_US, MINUTE_US, microseconds

_NO_READINGS = VersionedSeries(np.zeros(0, np.int64), np.zeros(0, np.int64), {})


@dataclass(frozen=True)
class Portfolio:
    """What a site of meters has in place of a load series. Meters without a contract serve only to estimate others."""

    readings: dict[str, VersionedSeries]
    contracts: Contracts
    # The meters to forecast on every day, in place of those under contract.
    fixed_members: Members | None = None
    # A run needs the same grid for its checks and for its forecast. Copies share this.
    _last_grid: dict[tuple, MeterGrid] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(cls, readings: pd.DataFrame, contracts: pd.DataFrame) -> "Portfolio":
        """Take versions of readings, sorted by meter, interval and `available_at`, and the rows for `Contracts.of`.

        The readings have meter (categorical), interval_start, interval_minutes, load_mw, estimated and available_at.
        """
        columns = {"minutes": "interval_minutes", "load_mw": "load_mw", "estimated": "estimated"}
        rows = VersionedSeries(
            microseconds(readings["interval_start"]),
            microseconds(readings["available_at"]),
            {name: readings[column].to_numpy() for name, column in columns.items()},
        )
        meters = readings["meter"].cat
        edges = meters.codes.to_numpy().searchsorted(np.arange(len(meters.categories) + 1))
        by_meter = {name: rows.take(slice(*own)) for name, own in zip(meters.categories, pairwise(edges), strict=True)}
        return cls(by_meter, Contracts.of(contracts))

    def grid_at(
        self, site: Site, events: pd.DataFrame, as_of_us: int, span_days: int, season: float = 1.0
    ) -> MeterGrid | None:
        """Return the meters as known at this time, over the `span_days` up to the newest reading, if there is one."""
        contracts = self.contracts.known_at(as_of_us)
        annual_mwh = dict(contracts.members()) | dict(self.fixed_members or ())
        names = sorted({*annual_mwh, *(self.readings.keys() - set(self.contracts.meters))})
        readings = {name: self.readings.get(name, _NO_READINGS).known_at(as_of_us).newest() for name in names}
        if not (present := [own for own in readings.values() if len(own)]):
            return None
        end_us = max(own.time_us[-1] + own["minutes"][-1] * MINUTE_US for own in present)
        first_us = max(end_us - (span_days + 1) * DAY_US, min(own.time_us[0] for own in present))
        key = (site, as_of_us, first_us, season, tuple(annual_mwh.items()))
        if key not in self._last_grid:
            readings = {name: own.between(first_us, end_us) for name, own in readings.items()}
            listed = known_events(events, site.timezone, as_of_us)
            self._last_grid.clear()
            self._last_grid[key] = make_grid(site, contracts, readings, annual_mwh, listed, season)
        return self._last_grid[key]


@dataclass(frozen=True)
class Membership:
    """The meters behind a `History`, whose load is that of `members` on all past days."""

    meters: MeterGrid
    members: Members
    is_fixed: bool  # every day is forecast for these members

    @classmethod
    def for_day(cls, portfolio: Portfolio, meters: MeterGrid, day: int) -> "Membership":
        """Take the members of this day. If it has none, others stand in, so that a model can still be fitted."""
        if portfolio.fixed_members is not None:
            return cls(meters, portfolio.fixed_members, True)
        contracts = meters.contracts
        return cls(meters, contracts.members(day) or contracts.members(day - 1) or contracts.members(), False)

    def members_on(self, day: int) -> Members:
        """Return the meters that are forecast on the day with this number."""
        return self.members if self.is_fixed else self.meters.contracts.members(day)
