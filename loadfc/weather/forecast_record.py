"""The archive of a site's weather forecasts as they were at each issue time, and the observations that followed."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.weather.climatology import Layout
from loadfc.weather.weather_grid import WeatherGrid, WeatherRows

_USUAL_DAYS = 28  # the forecasts of this many days show which variables are usually supplied


@dataclass(frozen=True)
class ForecastRecord:
    """Tables of weather, each [day, column] as `layout` has them, on the days of an hourly `grid`."""

    grid: WeatherGrid
    layout: Layout
    observations: WeatherRows
    forecasts: WeatherRows
    issues_us: Ints  # when each day's load forecast is issued
    _tables: dict[tuple[bool, int], Floats] = field(default_factory=dict, repr=False, compare=False)

    @cached_property
    def observed(self) -> Floats:
        """The current versions of the observations."""
        return self._table(self.observations)

    @cached_property
    def settled_us(self) -> Ints:
        """When each row of `observed` last changed: no earlier than the end of its day."""
        return self.grid.settled_us(self.observations)

    @cached_property
    def newest(self) -> Floats:
        """The newest forecast for each day."""
        return self._table(self.forecasts)

    @cached_property
    def supplied(self) -> Bools:
        """The columns of the variables that the last forecasts give, by the hour or only for the day."""
        known, layout = np.isfinite(self.newest), self.layout
        given, daily = known[known.any(axis=1)][-_USUAL_DAYS:].any(axis=0), layout.hours < 0
        return np.isin(layout.names, layout.names[given & ~daily]) | given

    def usual(self, row: int, lead_days: int) -> Bools:
        """Return the columns that most forecasts at this lead had in the weeks before a row."""
        past = np.isfinite(self.forecast(lead_days)[:row][-_USUAL_DAYS:])
        return 2 * past.sum(axis=0) > past.any(axis=1).sum()

    def forecast(self, lead_days: int) -> Floats:
        """Return, for each day, the forecast that was current at the issue time `lead_days` days before it."""
        return self._at_issue(self.forecasts, lead_days)

    def seen(self, age_days: int) -> Floats:
        """Return, for each day, the observations that had come in by the issue time `age_days` days after it."""
        return self._at_issue(self.observations, -age_days)

    def _at_issue(self, rows: WeatherRows, lead_days: int) -> Floats:
        key = (rows is self.forecasts, lead_days)
        if key not in self._tables:
            issue_days = np.arange(self.grid.day_count) - lead_days
            cutoffs_us = np.where(issue_days >= 0, self.issues_us.take(issue_days, mode="clip"), np.iinfo(np.int64).min)
            self._tables[key] = self._table(rows, cutoffs_us)
        return self._tables[key]

    def _table(self, rows: WeatherRows, cutoffs_us: Ints | None = None) -> Floats:
        grid = self.grid
        if cutoffs_us is not None:
            grid, rows = grid.cut_off(rows, cutoffs_us)
        return weather_table(grid, self.layout, rows)


def weather_table(grid: WeatherGrid, layout: Layout, rows: WeatherRows) -> Floats:
    """Return the newest values, [day, column]. A daily row takes precedence over a summary of the day's readings."""
    table = layout.table({name: grid.lay(rows, name) for name in layout.variables})
    if layout.hourly and len(rows.summaries):
        summaries = replace(rows, readings=rows.readings.take(slice(0)))
        given = np.column_stack([grid.lay_days(summaries, name) for name in layout.daily_names])
        table[:, layout.hours < 0] = np.where(np.isnan(given), table[:, layout.hours < 0], given)
    return table
