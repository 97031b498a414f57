"""What tells a hard day from an easy one at the issue time. Arrays are [day, slot], and end with the target day."""

import numpy as np

from loadfc.data.history import History
from loadfc.forecasting.error_size import Sign, usual_size
from loadfc.numerics.arrays import Bools, Floats

# Chosen on development years, as are the signs' weights.
_BANDWIDTH_C = 3.0
_SLOPE_RIDGE_C2 = 10.0  # flattens a slope that rests on one or two days
_SLOPE_POINTS = 12
_ORDINARY_RATIO = 3.0
_LEAST_USUAL_SHARE = 0.25  # of the mean error, so that a flicker while the site is shut is no surprise; by hand


def day_temperatures_c(history: History, first_day_number: int, day_count: int) -> Floats:
    """Each day's mean temperature, observed or forecast, [day]; NaN before the history begins."""
    rows = first_day_number - history.first_day_number + np.arange(day_count)
    temps_c = [values[rows.clip(0)] for name, values in history.weather.values.items() if name.startswith("temp")]
    return np.where(rows >= 0, np.column_stack(temps_c).mean(axis=1), np.nan)


def sensitivity_mw_per_c(forecast_mw: Floats, temps_c: Floats, off: Bools) -> Floats:
    """How far load moves for 1 °C at each day's temperature: the forecasts' slope, by local linear regression."""
    used = np.isfinite(forecast_mw).all(axis=1) & np.isfinite(temps_c)
    seen_c, load_mw = temps_c[used], forecast_mw[used]
    for kind in np.unique(off[used]):
        load_mw[off[used] == kind] -= load_mw[off[used] == kind].mean(axis=0)
    points_c = np.linspace(seen_c.min(), seen_c.max() + 1e-6, _SLOPE_POINTS)
    weights = np.exp(-0.5 * ((points_c[:, None] - seen_c) / _BANDWIDTH_C) ** 2)
    apart_c = seen_c - np.average(np.broadcast_to(seen_c, weights.shape), axis=1, weights=weights)[:, None]
    slopes = (weights * apart_c) @ load_mw / ((weights * apart_c**2).sum(axis=1, keepdims=True) + _SLOPE_RIDGE_C2)
    blends = np.array([np.interp(temps_c, points_c, point) for point in np.eye(_SLOPE_POINTS)])
    return blends.T @ np.abs(slopes)


def weather_signs(mw_per_c: Floats, temps_c: Floats, lead: int) -> list[Sign]:
    """The load's sensitivity to temperature, and its product with the change since the last whole day that is known."""
    change_c = np.abs(temps_c - _earlier(temps_c, lead + 1))[:, None]
    return [Sign(mw_per_c, 0.1, in_mw=True), Sign(mw_per_c * change_c, 0.05, in_mw=True)]


def rarity_signs(forecast_mw: Floats, actual_mw: Floats, holiday: Bools) -> list[Sign]:
    """A holiday, and a forecast unlike the load in both of the last two weeks that had a reading then."""
    unlike_mw = np.fmin(*np.abs(forecast_mw - _weeks_before(actual_mw)))
    return [Sign(holiday[:, None].astype(float), 0.4, prior_days=3, usual=1.0), Sign(unlike_mw, 0.1, in_mw=True)]


def change_signs(errors_mw: Floats, lead: int, lag_slots: int) -> list[Sign]:
    """The errors of the newest 24 and 3 hours before each day's issue, over those usual at their time of day.

    A third sign is what either has beyond the ordinary. Ordinary days say nothing of its weight, so a site's first
    sudden change widens its intervals too.
    """
    day_count, slot_count = errors_mw.shape
    known, usual_mw = np.isfinite(errors_mw), usual_size(errors_mw)
    usual_mw = usual_mw.clip(_LEAST_USUAL_SHARE * usual_mw.mean())
    # From the end of the issue day back to the end of its newest reading.
    ends = ((np.arange(day_count) - lead + 1) * slot_count - lag_slots).clip(0, errors_mw.size - 1)
    sums = np.zeros((2, errors_mw.size + 1))
    np.cumsum([np.where(known, each, 0.0).ravel() for each in (np.abs(errors_mw), usual_mw)], axis=1, out=sums[:, 1:])
    signs = []
    for hours, weight in ((24, 0.1), (3, 0.05)):
        newest, usual = sums[:, ends] - sums[:, (ends - hours * slot_count // 24).clip(0)]
        signs.append(Sign((newest / np.where(usual > 0, usual, np.nan))[:, None], weight))
    beyond = np.nan_to_num(np.fmax(*(sign.values for sign in signs)) - _ORDINARY_RATIO).clip(0)
    return [*signs, Sign(beyond, 0.3, usual=1.0)]


def _weeks_before(actual_mw: Floats) -> Floats:
    """The two newest earlier readings on the same weekday, [2, day, slot]. A gap must not make the next weeks rare."""
    before_mw = np.full((2, *actual_mw.shape), np.nan)
    for day in range(7, len(actual_mw), 7):
        week = slice(day - 7, min(day, len(actual_mw) - 7))
        moved_mw = np.array([actual_mw[week], before_mw[0, week]])
        before_mw[:, day : day + 7] = np.where(np.isfinite(actual_mw[week]), moved_mw, before_mw[:, week])
    return before_mw


def _earlier(values: Floats, days: int) -> Floats:
    """Each row's value that many days before; NaN where there is none."""
    return np.concatenate([np.full((days, *values.shape[1:]), np.nan), values])[: len(values)]
