"""An input series with all its versions, for fast point-in-time reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from loadfc.numerics.arrays import Bools, Ints


@dataclass(frozen=True)
class VersionedSeries:
    """Rows sorted by the time that they describe, and then by when they became known."""

    time_us: Ints
    available_us: Ints
    columns: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, time_us: Ints, available_us: Ints, columns: Mapping[str, np.ndarray]) -> "VersionedSeries":
        """Build a series from rows in any order."""
        return cls(time_us, available_us, columns).take(np.lexsort((available_us, time_us)))

    @classmethod
    def joined(cls, parts: Sequence["VersionedSeries"]) -> "VersionedSeries":
        """Return the rows of these series one after another, with the columns that they all have."""
        names = [name for name in parts[0].columns if all(name in each.columns for each in parts)]
        return cls(
            np.concatenate([each.time_us for each in parts]),
            np.concatenate([each.available_us for each in parts]),
            {name: np.concatenate([each[name] for each in parts]) for name in names},
        )

    def __len__(self) -> int:
        return len(self.time_us)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def take(self, rows: Ints | Bools | slice) -> "VersionedSeries":
        """Return the rows at these indices, in the order given."""
        return VersionedSeries(
            self.time_us[rows], self.available_us[rows], {n: c[rows] for n, c in self.columns.items()}
        )

    def between(self, start_us: int, end_us: int) -> "VersionedSeries":
        """Return every version for the times from `start_us` up to, but not including, `end_us`."""
        return self.take(slice(*np.searchsorted(self.time_us, [start_us, end_us])))

    def known_at(self, as_of_us: int) -> "VersionedSeries":
        """Return only the versions that were known at this time."""
        known = self.available_us <= as_of_us
        count = int(np.count_nonzero(known))
        # Most series become known in time order, and then a view avoids a copy.
        return self.take(slice(count) if known[:count].all() else known)

    def newest(self) -> "VersionedSeries":
        """Return the last version for each time."""
        last = is_last(self.time_us)
        return self if last.all() else self.take(last)


def is_last(sorted_keys: Ints) -> Bools:
    """Return whether each key is the last of its run."""
    last = np.ones(len(sorted_keys), bool)
    last[:-1] = sorted_keys[1:] != sorted_keys[:-1]
    return last
