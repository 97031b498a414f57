"""Keeps a meter's history in one unit: refuses readings that contradict it, and converts it if it was misread."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import pandas as pd

from loadfc.io.layouts.clock_changes import as_utc
from loadfc.io.series.meter_series import Readings
from loadfc.quality.implausible import acceptance
from storage.records.meter_versions import Stored
from storage.records.revisions import WholesaleRevisionError, linear_map, wholesale_change

_FEWEST_CHANGES = 40  # a third of five days of hourly readings; fewer are never wholesale


@dataclass
class RevisionGuard:
    today: date
    current: list[str]  # the meters that had recent readings before this read
    refused: dict[str, str] = field(default_factory=dict)  # the change of each meter

    def fault(self, meter: str, read: Readings, stored: Stored, history: Callable[[], Stored]) -> str | None:
        """Return why the readings cannot be stored. An estimate may be off by any amount, so it is not compared."""
        if not len(stored.starts):
            return None
        places = stored.starts.searchsorted(read.starts).clip(max=len(stored.starts) - 1)
        compared = (stored.starts[places] == read.starts) & ~read.estimated & ~stored.estimated[places]
        compared &= np.diff(read.starts, append=-1) != 0
        new_mw, old_mw = read.load_mw[compared], stored.load_mw[places[compared]]
        changed = ~np.isclose(new_mw, old_mw, rtol=1e-9, atol=0)
        if changed.sum() < _FEWEST_CHANGES:
            return None
        rows = pd.DataFrame({"interval_start": as_utc(read.starts[compared]), "load_mw": new_mw})
        before = pd.DataFrame({"load_mw": old_mw})
        # The rest of the history may show that this is a correction.
        change = wholesale_change("load", rows, before, changed, before) and wholesale_change(
            "load", rows, before, changed, pd.DataFrame({"load_mw": history().load_mw})
        )
        if not change:
            return None
        self.refused[meter] = change.description
        return f"The readings contradict what is stored: {change.description}. {self._remedy}"

    def check_source(self, until: str | None = None) -> None:
        """Refuse the whole source if most meters were refused. They are judged in order of name, so far `until`."""
        if 2 * len(self.refused) > sum(until is None or name <= until for name in self.current):
            meter, change = next(iter(self.refused.items()))
            raise WholesaleRevisionError(
                f'[meters] contradicts what is stored for most meters. For "{meter}", {change}. The forecast uses the '
                f"stored readings. If the source has changed its unit or time zone, set `unit` or `timezone` for it. "
                f"{self._remedy}"
            )

    @property
    def _remedy(self) -> str:
        return f"If the new values are right, add `{acceptance('load', self.today)}` to [defaults]."


def with_converted_past(rows: Stored, read: Readings, history: Stored) -> Stored:
    """After a correction of the unit, add to the new `rows` the older readings that the source no longer has."""
    is_older = history.starts < read.starts[0]
    _, own, stored = np.intersect1d(read.starts, history.starts, return_indices=True)
    if not (is_older.any() and len(own) > 1):
        return rows
    factor, _ = linear_map(history.load_mw[stored], read.load_mw[own]) or (1.0, 0.0)
    older = Stored(*(column[is_older] for column in history))
    size_mw, new_size_mw = np.abs(older.load_mw).mean(), np.abs(read.load_mw).mean()
    # If the source changed its unit only lately, the older readings are right as they are.
    with np.errstate(divide="ignore", invalid="ignore"):
        after, before = np.abs(np.log(np.array([abs(factor), 1]) * size_mw / new_size_mw))
    if np.isclose(factor, 1) or not after <= before + 1e-6:
        return rows
    converted = older._replace(load_mw=factor * older.load_mw)
    return Stored._make(np.concatenate(columns) for columns in zip(converted, rows, strict=True))
