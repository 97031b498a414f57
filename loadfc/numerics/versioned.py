"""One input series with all its versions, from which what was known at any time is read quickly."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from loadfc.numerics.arrays import Bools, Ints


@dataclass(frozen=True)
class VersionedSeries:
    """Rows in order of the time that they describe, then of when they became known."""

    time_us: Ints
    available_us: Ints
    columns: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, time_us: Ints, available_us: Ints, columns: Mapping[str, np.ndarray]) -> "VersionedSeries":
        """A series from rows in any order."""
        return cls(time_us, available_us, columns).take(np.lexsort((available_us, time_us)))

    def __len__(self) -> int:
        return len(self.time_us)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def take(self, rows: Ints | Bools | slice) -> "VersionedSeries":
        """The rows at these places, in the order given."""
        return VersionedSeries(
            self.time_us[rows], self.available_us[rows], {n: c[rows] for n, c in self.columns.items()}
        )

    def between(self, start_us: int, end_us: int) -> "VersionedSeries":
        """Every version for the times from `start_us` up to, but not including, `end_us`."""
        return self.take(slice(*np.searchsorted(self.time_us, [start_us, end_us])))

    def known_at(self, as_of_us: int) -> "VersionedSeries":
        """Without the versions that became known later."""
        known = self.available_us <= as_of_us
        count = int(np.count_nonzero(known))
        # Most series become known in order, and then a view does instead of a copy.
        return self.take(slice(count) if known[:count].all() else known)

    def newest(self) -> "VersionedSeries":
        """The last version for each time."""
        last = is_last(self.time_us)
        return self if last.all() else self.take(last)


def is_last(sorted_keys: Ints) -> Bools:
    """Whether each key is the last of its run."""
    last = np.ones(len(sorted_keys), bool)
    last[:-1] = sorted_keys[1:] != sorted_keys[:-1]
    return last
