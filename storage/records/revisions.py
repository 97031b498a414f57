"""Compares a source's rows with the stored ones, to tell a normal revision from a change of unit or of time zone."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.errors import InputError
from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.numerics.rounding import significant
from loadfc.timekeeping.clock import DAY_US, HOUR_US, MINUTE_US, microseconds

Aspect = Literal["values", "times"]
EVERY_ASPECT: frozenset[Aspect] = frozenset(["values", "times"])

# A revision is wholesale if it covers this many days, or fewer days that are most of those in the source.
_MANY_DAYS, _FEWEST_DAYS = 28, 5
# Settlement changes the mean load by a few per cent. Other values may come from another model when they are final.
_LARGEST_FACTOR = {"load_mw": 1.15}
_LARGEST_OTHER_FACTOR = 3.0
_LARGEST_CHANGE_C = 4.0
_ESTIMATE_FACTOR = 2.0  # a few days of estimates may be this wrong, though not all by the same factor
_LONGEST_SHIFT_US, _SHIFT_STEP_US = 26 * HOUR_US, 15 * MINUTE_US
_SAMPLE_ROWS = 500
_SAME_SHARE = 0.8  # of the rows; the rest may have been revised as well


class WholesaleRevisionError(InputError):
    """A source has changed much of the stored history by more than a revision would."""

    default_code = "wholesale_revision"


class StationRevisionError(WholesaleRevisionError):
    """Only some weather stations were refused. The rows of the others, which are at least as many, were stored."""


class Change(NamedTuple):
    aspect: Aspect
    description: str


def wholesale_change(
    series: InputKind, rows: pd.DataFrame, before: pd.DataFrame, changed: Bools, stored: pd.DataFrame
) -> Change | None:
    """Return the change if it is wholesale. `before` has the stored version of each of `rows`.

    A change that brings the values nearer to the rest of the `stored` ones is a correction, however large.
    """
    kind = kind_of(series)
    times_us = microseconds(rows[kind.time_column])
    _, days = np.unique(times_us // DAY_US, return_inverse=True)
    is_changed_day = np.bincount(days, changed) > np.bincount(days) / 3  # a solar feeder may read zero all night
    day_count = int(is_changed_day.sum())
    if (
        kind.is_list
        or kind.by_date
        or day_count < (_FEWEST_DAYS if 2 * day_count > len(is_changed_day) else _MANY_DAYS)
    ):
        return None
    for name in kind.values:
        new, old = rows[name].to_numpy(), before[name].to_numpy()
        if not (both := is_changed_day[days] & np.isfinite(new + old)).any():
            continue
        factor = _LARGEST_FACTOR.get(name, _LARGEST_OTHER_FACTOR)
        if day_count < _MANY_DAYS and not linear_map(old[both], new[both]):
            factor = max(factor, _ESTIMATE_FACTOR)
        size = min(np.abs(new[both]).mean(), np.abs(old[both]).mean())
        limit = _LARGEST_CHANGE_C if name.startswith("temp") else (factor - 1) * size
        new_mean, old_mean, usual = new[both].mean(), old[both].mean(), np.nanmedian(stored[name].to_numpy())
        is_correction = abs(np.median(new[both]) - usual) < abs(np.median(old[both]) - usual) / 2 - limit / 2
        if abs(new_mean - old_mean) > limit and not is_correction:
            means = f"from {significant(old_mean)} to {significant(new_mean)}"
            return Change("values", f"the mean {name} of {day_count:,} days goes {means}")
        if not kind.is_issued and (shift_us := time_shift_us(times_us, new, old)):
            moved = f"{abs(shift_us) / HOUR_US:g} h {'later' if shift_us > 0 else 'earlier'}"
            return Change("times", f"the same values of {day_count:,} days are stamped {moved}")
    return None


def time_shift_us(times_us: Ints, new: Floats, old: Floats) -> int:
    """Return how much later the changed values are stamped than they were before, or 0 if they are other values."""
    if not len(changed := np.flatnonzero(np.isfinite(new + old) & ~np.isclose(new, old, rtol=1e-6, atol=0))):
        return 0
    sample = changed[:: max(len(changed) // _SAMPLE_ROWS, 1)]
    shifts_us = np.arange(-_LONGEST_SHIFT_US, _LONGEST_SHIFT_US + 1, _SHIFT_STEP_US)
    shifts_us = shifts_us[np.argsort(np.abs(shifts_us), kind="stable")]
    wanted_us = times_us[sample] - shifts_us[:, None]
    places = times_us.searchsorted(wanted_us).clip(max=len(times_us) - 1)
    same = (times_us[places] == wanted_us) & np.isclose(old[places], new[sample], rtol=1e-6, atol=0)
    # With daylight saving time in one of two zones, each half of the year has its own shift.
    best = np.argsort(-same.mean(axis=1), kind="stable")[:2]
    return int(shifts_us[best[0]]) if same[best].any(axis=0).mean() > _SAME_SHARE else 0


def linear_map(old: Floats, new: Floats) -> tuple[float, float] | None:
    """Return the factor and the offset that turn most old values into the new ones, as a change of unit does."""
    both = np.isfinite(old + new)
    if not both.any():
        return 1.0, 0.0
    order = np.argsort(old[both])
    old, new, half = old[both][order], new[both][order], int(both.sum()) // 2
    rises, runs = new[half : 2 * half] - new[:half], old[half : 2 * half] - old[:half]
    factor = float(np.median(rises[runs > 0] / runs[runs > 0])) if (runs > 0).any() else 1.0
    offset = float(np.median(new - factor * old))
    fits = np.abs(factor * old + offset - new) <= 1e-6 * np.abs(new).max()
    return (factor, offset) if fits.mean() > _SAME_SHARE else None
