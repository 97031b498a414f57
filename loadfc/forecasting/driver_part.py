"""The drivers' part of a day's forecast, and the extra error when one of them is missing."""

import numpy as np

from loadfc.data.history import History
from loadfc.forecasting.status import Degradation, named_code
from loadfc.numerics.arrays import Bools, Floats
from loadfc.training.driven_model import driver_effects
from loadfc.training.hindcast import Hindcast
from loadfc.training.refit import FittedModel

_EXPECTED_SHARE = 0.5  # a driver counts as missing only if it had a value on more than this share of similar days


def driver_part(
    history: History, fitted: FittedModel, hindcast: Hindcast, row: int, lead_days: int, published: Bools
) -> tuple[Floats, Floats, list[Degradation]]:
    """Compute the drivers' part for the hindcast's day `row`, whose `published` slots become forecast rows.

    Returns the part in MW, [slot]; how each past forecast would have changed without the drivers that are now missing,
    [day, slot]; and the degradations.
    """
    grid, today_number = hindcast.grid, history.first_day_number + history.today
    off = history.site.calendar.days(grid.first_day_number, grid.day_count).off
    drivers_mw, lacking_mw, degradations = np.zeros(history.slot_count), np.zeros(hindcast.actual_mw.shape), []
    for name, effect in driver_effects(fitted.fit, history).items():
        values, (low, high) = history.user.drivers[name].as_issued(grid, lead_days, today_number), effect.bounds
        drivers_mw += np.nan_to_num(effect.effect_mw(values[row]))
        if (published & ((values[row] < low) | (values[row] > high))).any():
            reason = f"the driver {name!r} is far outside its past values: it is held between {low:.4g} and {high:.4g}"
            degradations.append(Degradation("degraded", named_code("driver_out_of_range", name), reason))
        given, past = np.isfinite(values), slice(today_number - grid.first_day_number)
        if (missing := published & ~given[row] & _usually_given(given[past], off[past] == off[row])).any():
            reason = f"the driver {name!r} is missing: its usual value is assumed"
            degradations.append(Degradation("degraded", named_code("driver_missing", name), reason))
            age_days = row - int(np.flatnonzero(given[:row, missing].any(axis=1))[-1])
            guessed, known = effect.estimate(values, off, age_days), effect.estimate(values, off)
            lacking_mw += missing * (effect.effect_mw(guessed) - effect.effect_mw(known))
    return drivers_mw, lacking_mw, degradations


def _usually_given(given: Bools, alike: Bools) -> Bools:
    """Mark the slots that usually have a value on similar days. A plan may omit nights, days off or long leads."""
    so_far = given.sum(axis=1).cumsum()
    counted = alike & (so_far > 0) & (so_far - given.sum(axis=1) < given.sum())
    return given[counted].sum(axis=0) > _EXPECTED_SHARE * counted.sum()
