"""Load scenarios for whole days, made by ordering a forecast's quantiles like each past day's errors.

This is the Schaake shuffle (Clark et al. 2004, J. Hydrometeorology 5), an empirical copula. The prediction intervals
give the size of each error, and the hindcast gives only their correlation. So whatever widened the intervals also
widens the scenarios. Arrays are [past day, interval], and `rows` are a forecast's rows in time order.
"""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from loadfc.forecasting.intervals import BOUNDS, QUANTILES, error_scale_mw
from loadfc.forecasting.intraday_correction import ERROR_HALF_LIFE_H
from loadfc.models.base import HINDCAST_DAYS
from loadfc.numerics.arrays import Floats, Ints, known_mean
from loadfc.site import Site
from loadfc.timekeeping.clock import DAY_US, HOUR_US, microseconds, wall_us
from loadfc.training.hindcast import Hindcast

MIN_DAYS = 20  # the fewest that reach the 95% bounds
TAIL_DEGREES = 4  # between and beyond the bounds, errors have the shape of this Student's t, as in `intervals`
_BOUND_SCORES = stdtrit(TAIL_DEGREES, QUANTILES)


def past_errors(rows: pd.DataFrame, hindcast: Hindcast | None, site: Site) -> Floats:
    """Return relative errors at the rows' times and leads, 1 to 365 days earlier. A day is complete or all NaN."""
    errors = np.full((HINDCAST_DAYS, len(rows)), np.nan)
    if hindcast is None:
        return errors
    starts_us, issues_us = (wall_us(microseconds(rows[name]), site.timezone) for name in ("target_start", "issued_at"))
    leads = (starts_us // DAY_US - issues_us // DAY_US).clip(1, len(hindcast.forecast_mw))
    errors = _errors_before(hindcast, starts_us, leads)
    if (updated := (rows["kind"] == "intraday").to_numpy()).any():
        # An intraday update has removed the error that its newest reading predicted, and so some of the correlation.
        newest_us = issues_us - round(site.delay.total_seconds() * 1e6) - DAY_US // hindcast.actual_mw.shape[1]
        kept = 0.5 ** ((starts_us - newest_us) / HOUR_US / ERROR_HALF_LIFE_H)
        errors -= updated * kept * np.nan_to_num(_errors_before(hindcast, newest_us, np.ones_like(leads)))
    counts = np.isfinite(errors).sum(axis=1)
    errors = np.where(np.isnan(errors), known_mean(errors, axis=1)[:, None], errors)
    errors[counts < counts.max() / 2] = np.nan
    return errors


def assumed_errors(starts_us: Ints) -> Floats:
    """Return seeded Gaussian errors to replace a hindcast. Their correlation decays as in the intraday correction."""
    errors = np.random.default_rng(0).standard_normal((HINDCAST_DAYS, len(starts_us)))
    for place, kept in enumerate(0.5 ** (np.diff(starts_us) / HOUR_US / ERROR_HALF_LIFE_H), 1):
        errors[:, place] = kept * errors[:, place - 1] + np.sqrt(1 - kept**2) * errors[:, place]
    return errors


def scenarios_mw(rows: pd.DataFrame, errors: Floats, site: Site) -> Floats:
    """Return a scenario for each day of `errors`: the load at the quantile of that day's error, within the limits."""
    ranks = errors.argsort(axis=0, kind="stable").argsort(axis=0)
    scores = stdtrit(TAIL_DEGREES, (np.arange(len(errors)) + 0.5) / len(errors))
    below = (_BOUND_SCORES.searchsorted(scores) - 1).clip(0, len(BOUNDS) - 2)
    shares = ((scores - _BOUND_SCORES[below]) / np.diff(_BOUND_SCORES)[below])[:, None]
    bounds_mw = np.array([rows[name] for name in BOUNDS])
    quantiles_mw = bounds_mw[below] + shares * np.diff(bounds_mw, axis=0)[below]
    return np.take_along_axis(quantiles_mw, ranks, axis=0).clip(floor_of_mw(bounds_mw, site), site.max_mw)


def floor_of_mw(bounds_mw: Floats, site: Site) -> float:
    """Return the lowest load that a forecast with these bounds allows: `min_mw`, or else zero if none is negative."""
    return site.min_mw if site.min_mw is not None else 0.0 if bounds_mw.min() >= 0 else -np.inf


def quantile_bounds(values: Floats, forecast: Floats) -> Floats:
    """Return the `QUANTILES` of scenarios along the first axis, widened if necessary to contain the forecast."""
    lower, upper = np.split(np.quantile(values, QUANTILES, axis=0, method="hazen"), 2)
    return np.concatenate([np.minimum(lower, forecast), np.maximum(upper, forecast)])


def _errors_before(hindcast: Hindcast, walls_us: Ints, leads: Ints) -> Floats:
    day_count, slot_count = hindcast.actual_mw.shape
    days = walls_us // DAY_US - hindcast.first_day_number - np.arange(1, HINDCAST_DAYS + 1)[:, None]
    inside, slots = days.clip(0, day_count - 1), walls_us % DAY_US * slot_count // DAY_US
    forecast_mw = np.where(days == inside, hindcast.forecast_mw[leads - 1, inside, slots], np.nan)
    typical_mw = max(float(np.nan_to_num(known_mean(np.abs(hindcast.actual_mw)))), 1e-9)
    return (hindcast.actual_mw[inside, slots] - forecast_mw) / error_scale_mw(forecast_mw, typical_mw)
