"""How a site's weather stations make one series: their weights, and what replaces one that is missing or wrong."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean, trailing_sums
from loadfc.weather.climatology import Layout
from loadfc.weather.weather_grid import annual_harmonics

_AT_ONCE_LIMITS = 2.0  # a single value must be this many times a station's limit from the others
# The mean distance over a day must exceed the limit itself, and over two days this share of it.
_DRIFT_HOURS = 24
_LASTING_LIMITS = 0.7
_LEAST_GROUP_ROWS = 8  # a day in steps of three hours; fewer values count as spread over this many
# When a front lies over the region, many stations are far apart. Limits grow once most are beyond this share.
_CALM_LIMITS = 0.25
_PAIR_LIMITS = 1.5  # with only two stations, a front cannot be seen, and the wrong one may be blamed
_STUCK_HOURS = 18
_STUCK_BESIDE_C = 4.0  # a thermometer is stuck if it does not move while another station's moves this far
LEAST_CLOSENESS = 1e-9  # of two stations that have no record in common
_ARRAYS = ("weights", "current", "normal", "offsets", "limits", "closeness")


class Combined(NamedTuple):
    values: Floats  # [row]
    by_station: Floats  # [row, station]: the site's value according to each station, or to those that replace it
    rejected: Bools  # [row, station]


@dataclass(frozen=True, eq=False)
class StationMix:
    """What a tuning has learned about the stations. Columns are those of `layout`. Mixes are equal if `key` is."""

    names: tuple[str, ...]
    layout: Layout
    weights: Floats  # [station]: non-negative, with a sum of 1
    current: Bools  # [station]: it was still reporting
    normal: Floats  # [harmonic, column]: the site's normal weather
    offsets: Floats  # [station, harmonic, column]: the usual difference from the site's weather
    limits: Floats  # [station, column]: the largest credible distance from the others; infinite without a record
    closeness: Floats  # [station, station]: how much one station counts in replacing another

    @cached_property
    def key(self) -> str:
        """A digest of all that was learned."""
        return hashlib.sha256(b"".join(each.tobytes() for each in self.arrays().values())).hexdigest()

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays by name, for storing."""
        labels = {"names": self.names, "variables": self.layout.variables, "hourly": self.layout.hourly}
        return {name: np.asarray(own) for name, own in labels.items()} | {name: vars(self)[name] for name in _ARRAYS}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "StationMix":
        """Rebuild the mix from the result of `arrays`."""
        layout = Layout(tuple(arrays["variables"].tolist()), bool(arrays["hourly"]))
        return cls(tuple(arrays["names"].tolist()), layout, *(arrays[name] for name in _ARRAYS))

    @classmethod
    def of_one(cls, name: str = "") -> "StationMix":
        """Return the mix of a site with a single station. It serves to pick that station's forecasts."""
        layout, one, no_columns = Layout((), hourly=False), np.ones(1), np.empty((1, 0, 0))
        return cls((name,), layout, one, one > 0, no_columns[0], no_columns, np.empty((1, 0)), one[None])

    def including(self, names: tuple[str, ...]) -> "StationMix":
        """Return the mix with these stations too. One that is new has no weight, and stands for the whole site."""
        if not (new := tuple(name for name in names if name not in self.names)):
            return self
        more = (0, len(new))
        return StationMix(
            self.names + new,
            self.layout,
            np.pad(self.weights, more),
            np.pad(self.current, more),
            self.normal,
            np.pad(self.offsets, (more, (0, 0), (0, 0))),
            np.pad(self.limits, (more, (0, 0)), constant_values=np.inf),
            np.pad(self.closeness, more, constant_values=LEAST_CLOSENESS),
        )

    def combine(
        self,
        name: str,
        values: Floats,
        days: Ints,
        hours: Ints,
        *,
        consecutive: bool = False,
        groups: Ints | None = None,
    ) -> Combined:
        """Combine the stations' values of a variable, [row, station], on these day numbers and local hours.

        A daily value has the hour -1. If the rows are `consecutive` hours, stations that drift or stick are found too.
        Rows with the same number in `groups`, such as one day of one issue, are also judged by their mean distance.
        """
        offsets, normal, limits = self._usual(name, days, hours)
        stuck = stuck_hours(values) if consecutive and name == "temp_c" else np.zeros(values.shape, bool)
        levelled = np.where(stuck, np.nan, values - offsets)
        span = _DRIFT_HOURS if consecutive else 1
        middle = _middle(np.where(np.isfinite(limits), levelled, np.nan), normal, limits.min(), span)
        distances = np.abs(levelled - middle[:, None]) / limits
        counts = np.isfinite(distances).sum(axis=1)
        typical = np.sort(distances, axis=1)[np.arange(len(days)), (counts - 1) // 2]
        distances /= np.fmax(typical / _CALM_LIMITS, np.where(counts == 2, _PAIR_LIMITS, 1))[:, None]
        wrong = distances > _AT_ONCE_LIMITS
        capped = distances.clip(max=_AT_ONCE_LIMITS)
        if consecutive or (hours < 0).all():
            wrong |= (_sums(capped, span) > span) & (distances > 0)
            if consecutive:
                wrong |= (_sums(capped.clip(max=1), 2 * span) > 2 * span * _LASTING_LIMITS) & (distances > 0)
        if groups is not None:
            wrong |= (_group_means(capped, groups) > 1) & (distances > 0)
        known = np.isfinite(levelled) & ~wrong
        levelled = np.where(known, levelled, 0.0)
        total = known @ self.closeness
        replacements = levelled @ self.closeness / np.where(total > 0, total, np.nan)
        by_station = np.where(known, levelled, replacements)
        combined = by_station @ self.weights
        if not name.startswith("temp"):
            combined = combined.clip(0)
        return Combined(combined, by_station, stuck | wrong)

    def _usual(self, name: str, days: Ints, hours: Ints) -> tuple[Floats, Floats, Floats]:
        """Return the stations' offsets, [row, station], the normal, [row], and the limits, [1, station]."""
        layout, count = self.layout, len(self.names)
        own = np.array([each == name for each in layout.names], bool)
        if not own.any() and name.startswith("temp"):
            own = np.array([each.startswith("temp") for each in layout.names], bool)
        if not own.any():
            return np.zeros((1, count)), np.zeros(len(days)), np.full((1, count), np.inf)
        # An hour that has no column of its own, or a day that has none, takes the mean of the variable's columns.
        shares = own[:, None] & (layout.hours[:, None] == np.append(np.arange(24), -1))
        shares = np.where(shares.any(axis=0), shares, own[:, None]).astype(float)
        shares /= shares.sum(axis=0)
        harmonics = np.concatenate([self.offsets, self.normal[None]]) @ shares
        numbers, places = np.unique(days, return_inverse=True)
        usual = np.tensordot(annual_harmonics(numbers), harmonics, (1, 1))[places, :, hours]
        return usual[:, :-1], usual[:, -1], known_mean(self.limits[:, own], axis=1)[None]


def _middle(values: Floats, normal: Floats, limit: float, span: int) -> Floats:
    """Return each row's median. Two middle values are not averaged, so that two stations suffice to find a fault.

    The one is taken that has been nearer to normal, in those of the last `span` rows that had them a `limit` apart.
    """
    order, counts, rows = np.argsort(values, axis=1), np.isfinite(values).sum(axis=1), np.arange(len(values))
    low, high = order[rows, (counts - 1) // 2], order[rows, counts // 2]
    disputed = values[rows, high] - values[rows, low] > limit
    oddity = _sums(np.where(disputed[:, None], np.abs(values - normal[:, None]), 0.0), span)
    # Without a dispute it hardly matters, and rounding in the sums must not decide.
    return values[rows, np.where(disputed & (oddity[rows, high] < oddity[rows, low]), high, low)]


def _sums(values: Floats, span: int) -> Floats:
    """Return the sums of the known values in the `span` rows up to and including each."""
    return trailing_sums(np.vstack([values, values[:1]]), span)[0][1:]


def _group_means(values: Floats, groups: Ints) -> Floats:
    """Return, for each row, the mean of each column's known values in the row's group."""
    means = [
        np.bincount(groups, np.nan_to_num(own)) / np.bincount(groups, np.isfinite(own)).clip(_LEAST_GROUP_ROWS)
        for own in values.T
    ]
    return np.column_stack(means)[groups]


def stuck_hours(temps_c: Floats) -> Bools:
    """Mark the hours, [hour, station], that end a long run of one temperature while another station's has moved."""
    changes_c = np.abs(np.diff(temps_c, axis=0, prepend=np.nan, append=np.nan))
    moved_c, counts = (each[1:] for each in trailing_sums(changes_c, _STUCK_HOURS))
    return (moved_c < 1e-6) & (counts == _STUCK_HOURS) & (moved_c.max(axis=1, keepdims=True) > _STUCK_BESIDE_C)
