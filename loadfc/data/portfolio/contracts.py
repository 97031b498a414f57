"""Which meters a site supplies on which days."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.timekeeping.clock import DAY_US, microseconds

# The meters that are forecast together, sorted by name, each with its `annual_mwh` if that is given.
Members = tuple[tuple[str, float | None], ...]

_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Contracts:
    """Versions of one site's contracts, sorted by meter and start. Days are numbered on the site's own clock."""

    meters: np.ndarray
    first_days: Ints
    last_days: Ints
    annual_mwh: Floats
    available_us: Ints
    replaced_us: Ints

    @classmethod
    def of(cls, versions: pd.DataFrame) -> "Contracts":
        """Take rows with meter, start, end, annual_mwh, withdrawn and available_at. A date of NaT is open.

        A row replaces the earlier ones with its meter and start. `end` is the last day of supply.
        """
        rows = versions.sort_values(["meter", "start", "available_at"], kind="stable", na_position="first")
        available_us = microseconds(rows["available_at"])
        is_replaced = rows.duplicated(["meter", "start"], keep="last").to_numpy()
        contracts = cls(
            rows["meter"].to_numpy(object),
            microseconds(rows["start"]) // DAY_US,
            np.where(rows["end"].isna(), _NEVER, microseconds(rows["end"]) // DAY_US),
            rows["annual_mwh"].to_numpy(float),
            available_us,
            np.where(is_replaced, np.roll(available_us, -1), _NEVER),
        )
        return contracts._take(~rows["withdrawn"].to_numpy(bool))

    def __len__(self) -> int:
        return len(self.meters)

    def known_at(self, as_of_us: int) -> "Contracts":
        """Return the versions that counted at this time."""
        return self._take((self.available_us <= as_of_us) & (self.replaced_us > as_of_us))

    def members(self, day: int | None = None) -> Members:
        """Return the meters under contract on a day, or by default on any day."""
        own = self if day is None else self._take((self.first_days <= day) & (self.last_days >= day))
        annual_mwh = [None if np.isnan(each) else each for each in own.annual_mwh.tolist()]
        return tuple(dict(zip(own.meters, annual_mwh, strict=True)).items())

    def ended(self, names: list[str], day: int) -> Bools:
        """Mark those of these meters that have contracts, all of which end before this day."""
        return pd.Index(names).isin(set(self.meters) - set(self.meters[self.last_days >= day]))

    def supplied(self, names: list[str], days: Ints) -> Bools:
        """Return whether each of these meters is under contract on each of these days, as [meter, day]."""
        supplied = np.zeros((len(names), len(days)), bool)
        firsts, ends = days.searchsorted(self.first_days), days.searchsorted(self.last_days, side="right")
        for row, first, end in zip(pd.Index(names).get_indexer(pd.Index(self.meters)), firsts, ends, strict=True):
            supplied[row, first:end] = True
        return supplied

    def _take(self, rows: Bools) -> "Contracts":
        return Contracts(*(each[rows] for each in vars(self).values()))
