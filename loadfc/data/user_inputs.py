"""The user's own inputs as they were known at one time: events, drivers and a reference forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from loadfc.data.events import Events
from loadfc.data.issued_series import IssuedSeries
from loadfc.numerics.arrays import Floats


@dataclass(frozen=True)
class UserInputs:
    """The user's own inputs in a `History`. By default there are none."""

    events: Events | None = None
    # The readings that lie in events, as metered, [day, slot]; NaN elsewhere. None if there are no events.
    event_load_mw: Floats | None = None
    # The number of slots of `load_mw.ravel()` up to the last due slot in an event. Load before that is not late.
    excused_slots: int = 0
    # The past year's days that events have left with blanks. A search for lags must reach that much further back.
    blanked_days: int = 0
    drivers: Mapping[str, IssuedSeries] = field(default_factory=dict)
    reference: IssuedSeries | None = None

    def revision(self, before_us: int) -> tuple[int, int]:
        """Return a key that changes when an event or driver value before this time is added, revised or withdrawn."""
        known = [each.rows.available_us[each.rows.time_us < before_us] for each in self.drivers.values()]
        known += [self.events.available_us[self.events.starts_us < before_us]] if self.events else []
        available_us = np.concatenate([[0], *known])
        return int(available_us.max()), len(available_us)
