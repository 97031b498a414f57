"""Blends in another forecast of the same load, a reference or a second opinion, with weights learned from past errors.

See Bates and Granger (1969), "The combination of forecasts". Each past day's bias and weight use only what was known
when that day was forecast, so the blend's past errors are out of sample too.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from loadfc.data.history import History
from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean, known_median
from loadfc.training.comparison import STANDARD_ERRORS, clearly_lower
from loadfc.training.hindcast import Hindcast

Subject = Literal["reference", "second_opinion"]

# Chosen on development years.
_BIAS_HALF_LIFE_DAYS = 45.0
_WEIGHT_HALF_LIFE_DAYS = 90.0
_SHARED_HOURS = 2.0  # Gaussian bandwidth over which neighbouring slots pool their evidence
# A reference's value is implausible if it is further from the model's forecast than both a multiple of the median gap
# between the two, and a share of the load. So is a whole day, by its mean gap.
_VALUE_GAPS, _VALUE_SHARE = 15.0, 0.15
_DAY_GAPS, _DAY_SHARE = 6.0, 0.05


@dataclass(frozen=True)
class Blend:
    """Another forecast at one lead. The arrays are [day, slot], from `first_day_number` on."""

    subject: Subject
    first_day_number: int
    other_mw: Floats  # NaN where it is missing or implausible
    weights: Floats  # 0 to 1
    expected: Bools  # where it has weight, and usually a value
    implausible: Bools

    def shift_mw(self, forecast_mw: Floats, day_numbers: Ints | int | None = None) -> Floats:
        """Return what blending adds to the model's forecast for these days, by default all."""
        rows = slice(None) if day_numbers is None else day_numbers - self.first_day_number
        return np.nan_to_num(self.weights[rows] * (self.other_mw[rows] - forecast_mw))

    def clearly_helps(self, forecast_mw: Floats, actual_mw: Floats, standard_errors: float = STANDARD_ERRORS) -> bool:
        """Return whether blending has significantly lowered the errors of these forecasts."""
        errors_mw = (actual_mw - forecast_mw - shift_mw for shift_mw in (self.shift_mw(forecast_mw), 0.0))
        blended_mw, alone_mw = (known_mean(np.abs(each), axis=1) for each in errors_mw)
        return clearly_lower(blended_mw, alone_mw, standard_errors)


def pulls_mw(blends: Iterable[Blend], forecast_mw: Floats, day_numbers: Ints | int | None = None) -> dict[str, Floats]:
    """Apply each blend to the result of those before it. Return what each one adds, by the name of its part."""
    shifts: dict[str, Floats] = {}
    for blend in blends:
        shifts[f"{blend.subject}_mw"] = blend.shift_mw(forecast_mw + sum(shifts.values()), day_numbers)
    return shifts


def learn_blend(
    subject: Subject,
    other_mw: Floats,
    implausible: Bools,
    forecast_mw: Floats,
    history: History,
    hindcast: Hindcast,
    lead_days: int,
    *,
    corrects_bias: bool = False,
) -> Blend:
    """Learn the weights of `other_mw` against `forecast_mw`. Both are at this lead and on the hindcast's days."""
    grid, actual_mw = hindcast.grid, hindcast.actual_mw
    is_checked = grid.first_day_number + np.arange(grid.day_count) > history.site.last_accepted_day(subject)
    implausible = implausible & is_checked[:, None]
    other_mw = np.where(implausible, np.nan, other_mw)
    unseen_days = lead_days + 1 + history.site.delay.days
    if corrects_bias:
        other_mw -= np.nan_to_num(_trailing_mean(other_mw - actual_mw, _BIAS_HALF_LIFE_DAYS, unseen_days))
    weights = _weights(other_mw - forecast_mw, actual_mw - forecast_mw, unseen_days)
    return Blend(subject, grid.first_day_number, other_mw, weights, weights > 0, implausible)


def reference_blend(history: History, hindcast: Hindcast, forecast_mw: Floats, lead_days: int) -> Blend | None:
    """Learn the blend with the site's reference. Return None if it has none, or if blending does not clearly help."""
    if history.user.reference is None:
        return None
    grid = hindcast.grid
    issued_mw = history.user.reference.as_issued(grid, lead_days, history.first_day_number + history.today)
    given, in_use = np.isfinite(issued_mw), np.ones(issued_mw.shape, bool)
    if not (given & np.isfinite(forecast_mw)).any():
        return None
    if events := history.user.events:
        # The reference may or may not include an event. For stated MW, use whichever version is closer to the model.
        net_mw = issued_mw - events.stated_mw(grid)
        issued_mw = np.where(np.abs(net_mw - forecast_mw) < np.abs(issued_mw - forecast_mw), net_mw, issued_mw)
        in_use = events.unstated.shares(grid) == 0
    other_mw, usual = np.where(in_use, issued_mw, np.nan), given[given.any(axis=1)].mean(axis=0) > 0.5
    wild = _implausible(other_mw, forecast_mw, history.typical_mw)
    blend = learn_blend("reference", other_mw, wild, forecast_mw, history, hindcast, lead_days, corrects_bias=True)
    blend = replace(blend, expected=blend.expected & in_use & usual)
    return blend if blend.clearly_helps(forecast_mw, hindcast.actual_mw) else None


def _implausible(other_mw: Floats, forecast_mw: Floats, typical_mw: float) -> Bools:
    """Mark the values that are much further from the model's forecast than the other forecast usually is."""
    gaps_mw = other_mw - forecast_mw
    distances_mw = np.abs(gaps_mw - known_median(gaps_mw.ravel()))
    wild = distances_mw > np.fmax(_VALUE_GAPS * known_median(distances_mw.ravel()), _VALUE_SHARE * typical_mw)
    # Gaps grow with the load, as in a heat wave. One wild value does not discredit the rest of its day.
    sizes_mw = np.fmax(known_mean(np.abs(forecast_mw), axis=1), typical_mw / 2)
    shares = known_mean(np.where(wild, np.nan, distances_mw), axis=1) / sizes_mw
    return wild | (np.isfinite(gaps_mw) & (shares > np.fmax(_DAY_GAPS * known_median(shares), _DAY_SHARE))[:, None])


def _weights(gaps_mw: Floats, errors_mw: Floats, unseen_days: int) -> Floats:
    """Regress the model's errors on the gap to the other forecast, up to each day, and clip the slope to [0, 1].

    A day's weight is inverse to the size of its errors, so that a few bad days do not dominate.
    """
    sizes_mw = known_mean(np.abs(errors_mw - gaps_mw / 2), axis=1)[:, None]
    scaled = gaps_mw / np.maximum(sizes_mw, known_mean(sizes_mw) / 2 + 1e-12)
    scaled[np.isnan(errors_mw)] = np.nan
    hours = np.arange(gaps_mw.shape[1]) * 24 / gaps_mw.shape[1]
    pooling = np.exp(-0.5 * ((hours[:, None] - hours) / _SHARED_HOURS) ** 2)
    products, squares = (
        np.nan_to_num(_trailing_mean(scaled * each, _WEIGHT_HALF_LIFE_DAYS, unseen_days)) @ pooling
        for each in (errors_mw, gaps_mw)
    )
    return (products / (squares + 1e-12)).clip(0, 1)


def _trailing_mean(values: Floats, half_life_days: float, unseen_days: int) -> Floats:
    """Return, for each day, the exponentially weighted mean of the days at least `unseen_days` before it, or NaN."""
    known, weights = np.isfinite(values), 2 ** (np.arange(len(values))[:, None] / half_life_days)
    sums, masses = (np.cumsum(each * weights, axis=0) for each in (np.where(known, values, 0.0), known))
    means = sums / np.where(masses > 0, masses, np.nan)
    return np.vstack([np.full((unseen_days, values.shape[1]), np.nan), means])[: len(values)]
