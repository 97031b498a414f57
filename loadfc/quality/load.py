"""The checks on load, in the order in which they run."""

import numpy as np

from loadfc.numerics.arrays import Floats, Ints
from loadfc.quality.readings import Readings
from loadfc.quality.shutdowns import recurring_shutdowns
from loadfc.quality.spikes import excursions
from loadfc.quality.stuck_meters import flatlines, stray_zeros
from loadfc.quality.unit_slips import is_power_of_ten, lasting_unit_slips

# A reading's code is an index into this tuple. No check gives the last, which only sites of meters have.
FLAGS = (None, "spike", "dropout", "flatline", "unit_slip", "estimated")
_SPIKE, _DROPOUT, _FLATLINE, _UNIT_SLIP, ESTIMATED = range(1, len(FLAGS))
_MIN_READINGS = 3  # it takes two other readings to identify an outlier


def flag_load(starts_us: Ints, interval_minutes: Ints, load_mw: Floats) -> Ints:
    """Return a code from `FLAGS` for each reading, or 0 if it is accepted. The readings must be in time order.

    Later readings can change the result: what looked like a fault is accepted once it has become normal for the site.
    """
    codes = np.where(np.isfinite(load_mw), 0, _DROPOUT)
    readings = Readings(np.arange(len(load_mw)), starts_us, interval_minutes, load_mw).without(codes > 0)
    if len(readings) >= _MIN_READINGS:
        readings = readings.without(recurring_shutdowns(readings))
    # Each check sees only what the earlier ones accepted, so that one fault does not hide the next.
    for code, check in ((_FLATLINE, flatlines), (_DROPOUT, stray_zeros), (_UNIT_SLIP, lasting_unit_slips)):
        if len(readings) >= _MIN_READINGS:
            bad = check(readings)
            codes[readings.rows[bad]] = code
            readings = readings.without(bad)
    if len(readings) >= _MIN_READINGS:
        for span, left_mw in excursions(readings):
            first_mw = readings.load_mw[span.start]
            slipped = is_power_of_ten(first_mw, left_mw)
            codes[readings.rows[span]] = _UNIT_SLIP if slipped else _SPIKE if first_mw > left_mw else _DROPOUT
    return codes
