"""A published forecast at another resolution or another quantile. Only its stored rows are needed.

`curves_mw` are the forecast and its bounds as [curve, interval], from the lowest bound to the highest.
"""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import stdtrit

from loadfc.forecasting.intervals import BOUNDS, QUANTILES
from loadfc.forecasting.scenarios import MIN_DAYS, TAIL_DEGREES, floor_of_mw, past_errors
from loadfc.numerics.arrays import Floats, Ints
from loadfc.site import Site
from loadfc.timekeeping.clock import HOUR_US, MINUTE_US, instant_us, microseconds, stamps, wall_us
from loadfc.training.hindcast import Hindcast

_MIDDLE = len(BOUNDS) // 2
_CURVES = [*BOUNDS[:_MIDDLE], "load_mw", *BOUNDS[_MIDDLE:]]
_CURVE_SCORES = stdtrit(TAIL_DEGREES, np.insert(QUANTILES, _MIDDLE, 0.5))
_CORRELATION_STEPS = 64  # rounded values compress well


def quantile_mw(rows: pd.DataFrame, quantile: float) -> Floats:
    """Return a quantile from 0.025 to 0.975 of each interval's load.

    The bounds are the quantiles at their levels, and the forecast is the median. Between them, the quantile function is
    linear in that of Student's t, as in `scenarios`.
    """
    curves_mw, score = _curves_mw(rows), stdtrit(TAIL_DEGREES, quantile)
    return np.array([np.interp(score, _CURVE_SCORES, own_mw) for own_mw in curves_mw.T])


def at_resolution(rows: pd.DataFrame, minutes: int, site: Site) -> pd.DataFrame:
    """Return one delivery day's rows, in time order, with intervals of `minutes` and the same energy.

    Only the times, the forecast and the bounds are recomputed. Any other column has the value of the row that is split,
    or the greatest among the rows that are merged. A longer interval that the rows do not fill is left out.
    """
    starts_us, lengths = microseconds(rows["target_start"]), rows["interval_minutes"].to_numpy()
    if (lengths == minutes).all():
        return rows
    is_break = (np.diff(starts_us) != lengths[:-1] * MINUTE_US) | (np.diff(lengths) != 0)
    pieces = (rows.take(places) for places in np.split(np.arange(len(rows)), np.flatnonzero(is_break) + 1))
    rows = pd.concat(_split(each, minutes, site) for each in pieces).drop_duplicates("target_start", keep="last")
    return _merged(rows.sort_values("target_start"), minutes, site)


def site_correlation(rows: pd.DataFrame, hindcast: Hindcast | None, site: Site) -> Floats:
    """Return the `error_correlation` of a site's forecast. Hourly rows are never merged, so theirs is not computed."""
    if (rows["interval_minutes"] == 60).all():
        return np.ones(len(rows))
    errors = past_errors(rows, hindcast, site)
    return error_correlation(errors[np.isfinite(errors[:, 0])], microseconds(rows["target_start"]), site)


def error_correlation(errors: Floats, starts_us: Ints, site: Site) -> Floats:
    """Return for each interval how strongly the errors, [past day, interval], are correlated within its clock hour.

    This is the intraclass correlation ρ, estimated from mean absolute errors: the mean of k errors is
    √(ρ + (1 − ρ) / k) times as large as one. With too few days it is 1, which gives the widest bounds.
    """
    if len(errors) < MIN_DAYS:
        return np.ones(len(starts_us))
    hours_us = starts_us - wall_us(starts_us, site.timezone) % HOUR_US
    _, firsts, counts = np.unique(hours_us, return_index=True, return_counts=True)
    together = np.abs(np.add.reduceat(errors, firsts, axis=1)).sum(axis=0)
    apart = np.add.reduceat(np.abs(errors).sum(axis=0), firsts)
    ratios = np.divide(together, apart, out=np.ones(len(counts)), where=apart > 0)
    correlations = (1 - counts * (1 - ratios**2) / np.maximum(counts - 1, 1)).clip(0, 1)
    return (np.round(correlations * _CORRELATION_STEPS) / _CORRELATION_STEPS).repeat(counts)


def _curves_mw(rows: pd.DataFrame) -> Floats:
    return np.array([rows[name] for name in _CURVES], float)


def _split(rows: pd.DataFrame, minutes: int, site: Site) -> pd.DataFrame:
    """Split consecutive intervals of one length, if they are longer than `minutes`.

    A cubic spline through the cumulative energy gives a smooth load with the same mean in each interval (the
    histospline of Boneva, Kendall and Stefanov 1971, J. R. Stat. Soc. B 33). Overrides are added afterwards, so that
    they change nothing beyond their spans, and a level that a person has set stays flat.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    if (count := int(rows["interval_minutes"].iloc[0]) // minutes) < 2:
        return rows
    means_mw, overrides_mw = _curves_mw(rows), rows["override_mw"].to_numpy()
    plain_mw = means_mw - overrides_mw
    spline = CubicSpline(np.arange(len(rows) + 1), np.pad(plain_mw.cumsum(axis=1), ((0, 0), (1, 0))), axis=1)
    curves_mw = count * np.diff(spline(np.arange(len(rows) * count + 1) / count)).reshape(len(_CURVES), -1, count)
    curves_mw = _clipped_with_means(curves_mw, plain_mw, *_local_range_mw(plain_mw)) + overrides_mw[:, None]
    curves_mw = np.where(rows[["is_set"]].to_numpy(), means_mw[..., None], curves_mw)
    # From the forecast outwards, each curve is kept between its neighbour and a limit.
    floor_mw = min(max(floor_of_mw(means_mw, site), curves_mw.min()), means_mw.min())
    ceiling_mw = max(min(np.inf if site.max_mw is None else site.max_mw, curves_mw.max()), means_mw.max())
    for place in sorted(range(len(_CURVES)), key=lambda place: abs(place - _MIDDLE)):
        low_mw = curves_mw[place - 1] if place > _MIDDLE else floor_mw
        high_mw = curves_mw[place + 1] if place < _MIDDLE else ceiling_mw
        curves_mw[place] = _clipped_with_means(curves_mw[place], means_mw[place], low_mw, high_mw)
    starts_us = microseconds(rows["target_start"])[:, None] + np.arange(count) * minutes * MINUTE_US
    places = np.arange(len(rows)).repeat(count)
    return _with_intervals(rows.take(places), starts_us.ravel(), minutes, curves_mw.reshape(len(_CURVES), -1))


def _local_range_mw(means_mw: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and highest load within each interval, [curve, interval, 1]. They stop ringing beside a step.

    The load may pass the means of its interval and the two neighbours only by the smallest second difference at those
    three. That leaves room for a rounded peak, and none at the edge of a plateau.
    """
    steps_mw = np.pad(np.diff(means_mw), ((0, 0), (2, 2)), "reflect" if means_mw.shape[1] > 1 else "constant")
    room_mw = sliding_window_view(np.abs(np.diff(steps_mw)), 3, axis=1).min(axis=2, keepdims=True)
    near_mw = np.stack([means_mw - steps_mw[:, 1:-2], means_mw, means_mw + steps_mw[:, 2:-1]], axis=2)
    return near_mw.min(axis=2, keepdims=True) - room_mw, near_mw.max(axis=2, keepdims=True) + room_mw


def _clipped_with_means(values: Floats, means: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Clip values, [..., part], and restore each interval's mean by moving each part in proportion to its room."""
    values = values.clip(low, high)
    lack = (means - values.mean(axis=-1))[..., None]
    room = np.where(lack > 0, high - values, values - low)
    return (values + lack * room / np.maximum(room.mean(axis=-1, keepdims=True), np.finfo(float).tiny)).clip(low, high)


def _merged(rows: pd.DataFrame, minutes: int, site: Site) -> pd.DataFrame:
    """Average the rows that are shorter than `minutes`, and narrow their bounds by as much as their errors cancel."""
    starts_us, lengths = microseconds(rows["target_start"]), rows["interval_minutes"].to_numpy()
    since_us = starts_us - instant_us(site.market_at(rows["target_date"].iloc[0].date()))
    merged_us = np.where(lengths < minutes, starts_us - since_us % (minutes * MINUTE_US), starts_us)
    starts_us, firsts, counts = np.unique(merged_us, return_index=True, return_counts=True)

    def mean(values: Floats) -> Floats:
        return np.add.reduceat(values * (lengths / minutes), firsts, axis=-1)

    means_mw, correlations = mean(_curves_mw(rows)), mean(rows["error_correlation"].fillna(1.0).to_numpy(float))
    cancelled = 1 - np.sqrt(1 - (1 - correlations) * (1 - 1 / counts))
    curves_mw = means_mw + cancelled * (means_mw[_MIDDLE] - means_mw)
    merged = _with_intervals(rows.groupby(merged_us).max(), starts_us, minutes, curves_mw)
    return merged[np.add.reduceat(lengths, firsts) == minutes]


def _with_intervals(rows: pd.DataFrame, starts_us: Ints, minutes: int, curves_mw: Floats) -> pd.DataFrame:
    curves = dict(zip(_CURVES, curves_mw, strict=True))
    return rows.assign(target_start=stamps(starts_us, "UTC"), interval_minutes=minutes, **curves)
