"""Point-in-time reads of a driver or a reference: a series that is issued in advance and may be reissued."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from loadfc.data.spans import Grid
from loadfc.numerics.arrays import Floats, Ints
from loadfc.numerics.versioned import VersionedSeries, is_last
from loadfc.site import Site, issue_instants
from loadfc.timekeeping.clock import DAY_MINUTES, DAY_US, MINUTE_US, microseconds, wall_us

_UNTIL_NEXT = 0  # replaces a row's minutes where the row lasts for the series' usual step
_LONGEST_STEP_DAYS = 31  # a monthly plan
# A live run starts at the issue time, so what it fetches becomes known a little later.
_FETCH_US = 15 * MINUTE_US


@dataclass(frozen=True)
class IssuedSeries:
    """Every issue and version that is known. Grids are cached, so do not write to them."""

    site: Site
    rows: VersionedSeries  # in order of time, kind of row, issue, and when they became known
    rejected_days: frozenset[int] = (
        frozenset()
    )  # the day numbers whose newest values were implausible, and are left out
    _laid: dict[tuple[Grid, int | None], Floats] = field(default_factory=dict, init=False, repr=False, compare=False)

    def known_at(self, as_of_us: int) -> "IssuedSeries":
        """Return the series without the versions that became known later."""
        return IssuedSeries(self.site, self.rows.known_at(as_of_us))

    def newest(self, grid: Grid) -> Floats:
        """Return the newest value for each slot, [day, slot], or NaN where there is none."""
        return self._lay(grid, None)

    def as_issued(self, grid: Grid, lead_days: int, today_number: int) -> Floats:
        """Return the values known at the issue time `lead_days` before each past day, and the newest from today on."""
        past = grid.first_day_number + np.arange(grid.day_count) < today_number
        return np.where(past[:, None], self._lay(grid, lead_days), self.newest(grid))

    def _lay(self, grid: Grid, lead_days: int | None) -> Floats:
        if (grid, lead_days) not in self._laid:
            first, end = grid.first_day_number - _LONGEST_STEP_DAYS - 1, grid.first_day_number + grid.day_count + 1
            rows = self.rows.between(first * DAY_US, end * DAY_US)
            if lead_days is not None:
                issues_us = issue_instants(self.site, np.arange(first - 1, end + 1) - lead_days)
                issues_us = issues_us[rows["wall_minute"] // DAY_MINUTES - (first - 1)]
                rows = rows.take((rows["issued_us"] <= issues_us) & (rows.available_us <= issues_us + _FETCH_US))
            daily = rows["minutes"] == DAY_MINUTES
            by_day, by_time = (_means(_current(rows.take(each)), grid) for each in (daily, ~daily))
            self._laid[grid, lead_days] = np.where(np.isnan(by_time), by_day, by_time)
        return self._laid[grid, lead_days]


def driver_series(site: Site, frame: pd.DataFrame) -> IssuedSeries:
    """Build the series from a conformed frame of one driver."""
    return _series(site, frame, "valid_at", np.where(frame["daily"], DAY_MINUTES, _UNTIL_NEXT), "value")


def reference_series(site: Site, frame: pd.DataFrame) -> IssuedSeries:
    """Build the series from a conformed frame of reference forecasts."""
    return _series(site, frame, "interval_start", frame["interval_minutes"].to_numpy(), "load_mw")


def _series(site: Site, frame: pd.DataFrame, time: str, minutes: Ints, value: str) -> IssuedSeries:
    times_us, issued_us, available_us = (microseconds(frame[name]) for name in (time, "issued_at", "available_at"))
    columns = {
        "value": frame[value].to_numpy(),
        "minutes": minutes,
        "issued_us": issued_us,
        "wall_minute": wall_us(times_us, site.timezone) // MINUTE_US,
    }
    # A late correction to an old issue must not displace a newer issue.
    order = np.lexsort((available_us, issued_us, times_us))
    return IssuedSeries(site, VersionedSeries(times_us, available_us, columns).take(order))


def _current(rows: VersionedSeries) -> VersionedSeries:
    """Return, for each time, the last version of the newest issue that has not been withdrawn."""
    return rows.take((is_last(rows.time_us) | is_last(rows["issued_us"])) & np.isfinite(rows["value"])).newest()


def _means(rows: VersionedSeries, grid: Grid) -> Floats:
    """Average the rows by slot. A row without a length lasts until the next row, but at most the median step."""
    starts, minutes = rows["wall_minute"], rows["minutes"]
    steps = np.diff(starts)
    usual = min(int(np.median(steps[steps > 0])), _LONGEST_STEP_DAYS * DAY_MINUTES) if (steps > 0).any() else 1
    held = np.where((steps > 0) & (steps < usual), steps, usual)
    return grid.means(starts, starts + np.where(minutes == _UNTIL_NEXT, np.append(held, usual), minutes), rows["value"])
