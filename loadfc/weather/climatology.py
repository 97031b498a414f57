"""A site's normal weather and the covariance of a day's anomalies, from which missing values are estimated.

The estimate is the conditional mean of a multivariate normal, which meteorology calls optimal interpolation:
Gandin (1963), "Objective Analysis of Meteorological Fields".
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.weather.weather_grid import DAILY_TEMPERATURES, SEASONS_SEEN_DAYS, Weather, annual_harmonics

_YOUNG_HALF_LIFE_DAYS = 14  # until every season is seen, normal weather is that of the last weeks
_NOISE_SHARE = 0.02  # of a value's variance, which no other value explains
_PRIOR_DAYS = 3.0  # days without any correlation added to the record, so that a short one is trusted little
# A temperature is implausible beyond both of these departures from normal. Texas in February 2021 was 22 °C below.
_IMPLAUSIBLE_C = 30.0
_IMPLAUSIBLE_SPREADS = 7.0
# Anomalies are capped at this many spreads, for a variable that has hardly varied, such as cloud in a dry season.
LARGEST_ANOMALY = 4.0
_HIGHEST = {"humidity_pct": 100.0, "cloud_pct": 100.0}


@dataclass(frozen=True)
class Layout:
    """A day's weather as one row of a table: each variable's 24 hours, if `hourly`, and then the daily values."""

    variables: tuple[str, ...]
    hourly: bool

    @cached_property
    def daily_names(self) -> tuple[str, ...]:
        """The variables that have a column for the whole day."""
        return (*DAILY_TEMPERATURES, *self.variables[1:]) if self.hourly else self.variables

    @cached_property
    def names(self) -> np.ndarray:
        """Each column's variable."""
        return np.array([*np.repeat(self.variables, 24 * self.hourly), *self.daily_names])

    @cached_property
    def hours(self) -> Ints:
        """Each column's hour; -1 for a daily value."""
        return np.append(np.tile(np.arange(24), len(self.variables) * self.hourly), [-1] * len(self.daily_names))

    @cached_property
    def temperatures(self) -> Bools:
        """The columns that are in °C."""
        return np.char.startswith(self.names, "temp")

    def table(self, weather: Weather) -> Floats:
        """Convert weather, [day] or [day, slot], to a table, [day, column]. Daily values need all 24 hours."""
        if not self.hourly:
            return np.column_stack([weather[name] for name in self.variables])
        hours = [weather[name][:, :: weather[name].shape[1] // 24] for name in self.variables]
        return np.column_stack([*hours, hours[0].max(axis=1), hours[0].min(axis=1), *(h.mean(axis=1) for h in hours)])

    def weather(self, table: Floats, slot_count: int) -> Weather:
        """Invert `table`, and clip to what is physically possible. Slots between the hours are interpolated."""
        table = np.where(self.temperatures, table, table.clip(0, [_HIGHEST.get(name, np.inf) for name in self.names]))
        if not self.hourly:
            return dict(zip(self.variables, table.T, strict=True))
        hours, shares = np.divmod(np.arange(slot_count) * 24 / slot_count, 1)
        before = hours.astype(int) + 24 * np.arange(len(self.variables))[:, None]
        slots = table[:, before] * (1 - shares) + table[:, before + ((shares > 0) & (hours < 23))] * shares
        return dict(zip(self.variables, slots.swapaxes(0, 1), strict=True))

    def has_temperature(self, table: Floats) -> Bools:
        """Return the days with a daily temperature, or with half their hours' temperatures."""
        known = np.isfinite(table) & self.temperatures
        return known[:, self.hours < 0].any(axis=1) | (known.sum(axis=1) >= 12)


@dataclass(frozen=True)
class Climatology:
    """Normal weather and its anomalies. An anomaly is a departure from normal, in units of its variable's `spread`."""

    layout: Layout
    harmonics: Floats  # [harmonic, column]
    spread: Floats  # [column]
    covariance: Floats  # [column, column], of anomalies
    day_count: int

    @classmethod
    def of(cls, layout: Layout, observed: Floats, day_numbers: Ints) -> "Climatology":
        """Fit to a table of observations with gaps. A column that was never observed gets NaN for its normal."""
        known, design = np.isfinite(observed), annual_harmonics(day_numbers)
        day_count, size = int(known.any(axis=1).sum()), design.shape[1]
        seasonal = known.sum(axis=0) >= SEASONS_SEEN_DAYS
        recency = 0.5 ** (np.arange(len(observed))[::-1, None] / _YOUNG_HALF_LIFE_DAYS)
        weights = known * np.where(seasonal, 1.0, recency)
        weights /= weights.sum(axis=0).clip(1e-300)
        grams = (weights.T @ (design[:, :, None] * design[:, None]).reshape(-1, size**2)).reshape(-1, size, size)
        grams += np.eye(size) * np.where(seasonal[:, None] | (np.arange(size) == 0), 1e-9, 1e9)[:, None]
        moments = (weights * np.where(known, observed, 0.0)).T @ design
        harmonics = np.linalg.solve(grams, moments[:, :, None])[:, :, 0].T
        departures = np.where(known, observed - design @ harmonics, 0.0)
        alike = layout.names[:, None] == layout.names
        spread = np.sqrt(alike @ (departures**2).sum(axis=0) / (alike @ known.sum(axis=0)).clip(1)).clip(1e-3)
        anomalies = departures / spread
        covariance = anomalies.T @ anomalies / max(day_count, 1)
        # Some stations leave radiation blank at night. The harmonics of those hours have come out as zero.
        seen = known.any(axis=0)
        sunlit = (layout.names == "radiation_w_m2") & (layout.hours >= 0)
        return cls(
            layout, np.where(seen | (sunlit & known[:, sunlit].any()), harmonics, np.nan), spread, covariance, day_count
        )

    def normal(self, day_numbers: Ints) -> Floats:
        """Return normal weather, [day, column]."""
        return annual_harmonics(day_numbers) @ self.harmonics

    def plausible(self, table: Floats, day_numbers: Ints) -> Floats:
        """Return the table with NaN for temperatures that cannot be right at this site and season."""
        departures = np.abs(table - self.normal(day_numbers))
        implausible = self.layout.temperatures & (
            departures > np.maximum(_IMPLAUSIBLE_C, _IMPLAUSIBLE_SPREADS * self.spread)
        )
        # The day's extremes and mean may have been computed from the implausible value.
        implausible |= implausible.any(axis=1, keepdims=True) & np.isin(self.layout.names, DAILY_TEMPERATURES)
        return np.where(implausible, np.nan, table)

    def completed(self, table: Floats, day_numbers: Ints) -> Floats:
        """Return the table with each gap estimated from the rest of its day. A day with nothing known stays empty."""
        normal = self.normal(day_numbers)
        anomalies = (table - normal) / self.spread
        anomalies = np.where(self.layout.temperatures, anomalies, anomalies.clip(-LARGEST_ANOMALY, LARGEST_ANOMALY))
        known = np.isfinite(anomalies)
        noise = _NOISE_SHARE + _PRIOR_DAYS / max(self.day_count, 1)
        patterns: dict[bytes, list[int]] = {}
        for day in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)).tolist():
            patterns.setdefault(known[day].tobytes(), []).append(day)
        for days in patterns.values():
            given = known[days[0]]
            with_given = self.covariance[given]
            among = with_given[:, given] + noise * np.eye(given.sum())
            anomalies[days] = np.linalg.solve(among, anomalies[days][:, given].T).T @ with_given
        return np.where(np.isnan(table), normal + anomalies * self.spread, table)
