"""Refuses readings that contradict a meter's stored history, by the rule for any other source of load."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import pandas as pd

from loadfc.io.layouts.clock_changes import as_utc
from loadfc.io.series.meter_series import Readings
from loadfc.quality.implausible import acceptance
from storage.records.meter_versions import Stored
from storage.records.revisions import WholesaleRevisionError, wholesale_change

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
