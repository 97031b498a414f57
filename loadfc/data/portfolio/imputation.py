"""Estimates the readings that a meter lacks from the readings that other meters have.

The model has one common factor: a meter's load is its loading times a series that all meters share, plus its own usual
departure from that at the same time on similar days nearby. The factor carries the season and the weather. It is fitted
by alternating least squares.
"""

from typing import NamedTuple

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean
from loadfc.quality.readings import WEEK_DAYS
from loadfc.timekeeping.calendar import Days

# Chosen on the zones of GEFCom2012 in 2006.
_NEAR_DAYS = 3.0  # a day this far away has half the weight in a meter's usual departure
_SAME_WEEKDAY_WEIGHT, _OTHER_KIND_WEIGHT = 4.0, 0.01  # against other days of the same kind, working or off
_PRIOR_DAYS = 0.5  # of readings that say as much about a meter's size and shape as the prior does
_LOADING_PRIOR_DAYS = 7.0
_MIN_REPORTING_SHARE = 0.1  # of what usually reports; with less, nothing is estimated
# The error of an estimate for a meter that has no readings, as a share of its size.
_ERROR_WITH_ANNUAL, _ERROR_WITHOUT_ANNUAL = 0.25, 0.75
_MOST_TIMES_PEAK = 2.0
_LEAVER_SAY, _NEWCOMER_SHARE = 1e-4, 0.1
_YEAR_DAYS = 365
_TINY = 1e-12


class Estimates(NamedTuple):
    """What the model expects of each meter, whether or not it has a reading."""

    load_mw: Floats  # [meter, day, slot]; NaN where too few meters have readings
    errors_mw: Floats  # [meter]: the root mean square error in the last weeks


def estimate_meters(load_mw: Floats, days: Days, annual_mw: Floats, leavers: Bools, season: float = 1.0) -> Estimates:
    """Fit the model to `load_mw`, [meter, day, slot], which is NaN where there is no reading.

    `annual_mw` is each meter's stated mean load, or NaN. A meter with neither that nor readings is taken to be of the
    median size. `leavers` marks the meters whose last contract is over or nearly so. `season` is the ratio of the load
    on these days to the year's, for a caller that has only recent days.
    """
    known = np.isfinite(load_mw)
    counts = known.sum(axis=(1, 2))
    values_mw, prior_count = np.where(known, load_mw, 0), _PRIOR_DAYS * load_mw.shape[2]
    says = _says(values_mw, counts, leavers)
    factor = _first_factor(values_mw, known, says)
    factor /= max(float(known_mean(factor[np.isfinite(factor).any(axis=1)][-_YEAR_DAYS:])) / season, _TINY)
    is_reported, factor = np.isfinite(factor), np.nan_to_num(factor)

    exposures = np.einsum("mds,ds->m", known, factor)
    sums_mw, prior_weights = values_mw.sum(axis=(1, 2)), np.where(np.isnan(annual_mw), _TINY, prior_count)
    median_mw = np.median((sums_mw / np.maximum(exposures, _TINY))[counts > 0])
    prior_mw = np.where(np.isnan(annual_mw), median_mw, annual_mw)
    means_mw = (sums_mw + prior_weights * prior_mw) / (exposures + prior_weights)
    loadings_mw = fit_loadings(load_mw, np.where(is_reported, factor, np.nan), means_mw)[:, None, None]

    sizes_mw = np.abs(loadings_mw.ravel())
    shares = _of_usual(np.einsum("mds,m->ds", known, says * sizes_mw), is_reported)
    # While few meters report, the first factor has their shape, so such times say little about usual departures.
    weights = known * (shares.clip(0.05, 1) ** 4).astype(load_mw.dtype)
    shares = np.maximum(shares, _of_usual(np.einsum("mds,m->ds", known, sizes_mw), is_reported))
    smoother = Smoother(days, weights)
    common_mw = (loadings_mw * factor).astype(load_mw.dtype)
    residuals_mw = (values_mw - common_mw - smoother(values_mw - common_mw)) * known
    says = np.where(leavers, _LEAVER_SAY, 1.0)  # a residual has no shape of its own, so newcomers count in full
    moves_mw = np.einsum("mds,m->ds", residuals_mw, says * np.sign(loadings_mw.ravel()))
    factor += moves_mw / np.einsum("mds,m->ds", known, says * sizes_mw).clip(_TINY) * (20 * shares).clip(max=1)
    common_mw = (loadings_mw * factor).astype(load_mw.dtype)
    expected_mw = common_mw + smoother(values_mw - common_mw)

    last_weeks = np.flatnonzero(is_reported.any(axis=1))[-4 * WEEK_DAYS :]
    misses_mw = (load_mw[:, last_weeks] - expected_mw[:, last_weeks]).astype(float)
    prior_errors_mw = means_mw * np.where(np.isnan(annual_mw), _ERROR_WITHOUT_ANNUAL, _ERROR_WITH_ANNUAL)
    squares = np.nansum(misses_mw**2, axis=(1, 2)) + prior_count * prior_errors_mw**2
    errors_mw = np.sqrt(squares / (np.isfinite(misses_mw).sum(axis=(1, 2)) + prior_count))
    expected_mw.clip(*_limits_mw(values_mw, counts, annual_mw, means_mw)[:, :, None, None], out=expected_mw)
    expected_mw[:, ~is_reported | (shares < _MIN_REPORTING_SHARE)] = np.nan
    return Estimates(expected_mw, errors_mw)


def fit_loadings(load_mw: Floats, factor: Floats, priors: Floats) -> Floats:
    """Regress each meter's change from a week before on that of the factor, [day, slot], with a ridge to its prior."""
    moves = (factor[WEEK_DAYS:] - factor[:-WEEK_DAYS])[-_YEAR_DAYS:]
    moves_mw = (load_mw[:, WEEK_DAYS:] - load_mw[:, :-WEEK_DAYS])[:, -_YEAR_DAYS:]
    ridge = _LOADING_PRIOR_DAYS * factor.shape[1] * np.nan_to_num(known_mean(moves**2))
    ridge += _TINY * (np.nansum(factor**2) + _TINY)
    known, moves = np.isfinite(moves_mw), np.nan_to_num(moves)
    products = np.einsum("mds,ds->m", np.where(known, moves_mw, 0), moves)
    return (products + ridge * priors) / (np.einsum("mds,ds->m", known, moves**2) + ridge)


class Smoother:
    """Averages the same slot of other days, with more weight on those that are near and of the same kind.

    The kernel has a heavy tail, so that a day far from any reading gets the mean of them all.
    """

    def __init__(self, days: Days, weights: Floats) -> None:
        """Take the weight of each value, [meter, day, slot], which is 0 where there is none."""
        kernel = 1 / (1 + ((days.numbers[:, None] - days.numbers) / _NEAR_DAYS) ** 2)
        kernel *= np.where(days.off[:, None] == days.off, 1, _OTHER_KIND_WEIGHT)
        kernel *= np.where(days.day_type[:, None] == days.day_type, _SAME_WEEKDAY_WEIGHT, 1)
        np.fill_diagonal(kernel, 0)
        self._kernel, self._weights = kernel.astype(weights.dtype), weights
        counts = (weights > 0).sum(axis=1, keepdims=True, dtype=weights.dtype)
        # A mean of few days is shrunk towards zero.
        self._scales = counts / (counts + np.exp(-counts / WEEK_DAYS)) / np.maximum(self._kernel @ weights, 1e-30)

    def __call__(self, values: Floats) -> Floats:
        """Smooth finite values, [meter, day, slot]."""
        return self._kernel @ (values * self._weights) * self._scales


def _limits_mw(values_mw: Floats, counts: Ints, annual_mw: Floats, means_mw: Floats) -> Floats:
    """Return the range of each meter's estimates, [2, meter]. It matters where the meters have little in common."""
    peaks_mw = np.abs(values_mw).max(axis=(1, 2))
    is_new = counts < WEEK_DAYS * values_mw.shape[2]
    highs_mw = _MOST_TIMES_PEAK * np.where(is_new, np.fmax(peaks_mw.max(), 2 * np.abs(annual_mw)), peaks_mw)
    exports = (values_mw.min(axis=(1, 2)) < 0) | (means_mw < 0)
    return np.array([-highs_mw * exports, highs_mw], values_mw.dtype)


def _says(values_mw: Floats, counts: Ints, leavers: Bools) -> Floats:
    """Return the weight of each meter's load in the first factor, up to 1.

    That factor must keep its shape over time, and a large meter gives it its own for as long as it has readings. So a
    meter with a short history has a limited share, and one that is leaving counts only where no other reports.
    """
    sizes_mw = np.abs(values_mw).sum(axis=(1, 2), dtype=float) / counts.clip(1)
    spans = (counts / np.quantile(counts[counts > 0], 0.75, method="higher")).clip(max=1)
    says = spans**4 * np.where(leavers, _LEAVER_SAY, 1.0)
    says = np.maximum(says, ~leavers * (_NEWCOMER_SHARE * (says @ sizes_mw) / sizes_mw.clip(_TINY)).clip(max=1))
    return np.asarray(says / says[counts > 0].max()).clip(max=1)


def _of_usual(reporting_mw: Floats, is_reported: Bools) -> Floats:
    """Return the load that reports, [day, slot], as a share of what usually does. It is 1 if that is nothing."""
    usual_mw = np.median(reporting_mw[is_reported][-_YEAR_DAYS * reporting_mw.shape[1] :])
    return reporting_mw / usual_mw if usual_mw > _TINY else np.ones_like(reporting_mw)


def _first_factor(values_mw: Floats, known: Bools, says: Floats) -> Floats:
    """Return the load of the meters that report as a share of their mean load, [day, slot], or NaN if none does."""
    sizes_mw, factor = np.abs(values_mw), np.ones(known.shape[1:])
    total_mw = np.einsum("mds,m->ds", sizes_mw, says)
    for _ in range(3):  # each pass corrects the mean load of meters that were seen in only one season
        means_mw = sizes_mw.sum(axis=(1, 2), dtype=float) / np.maximum(np.einsum("mds,ds->m", known, factor), _TINY)
        factor = total_mw / np.maximum(np.einsum("mds,m->ds", known, says * means_mw), _TINY)
    return np.where(known.any(axis=0), factor, np.nan)
