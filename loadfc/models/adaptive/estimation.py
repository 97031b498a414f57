"""Robust, penalised generalised least squares for the weather and calendar effects, under a drifting level.

Load and regressors alike are prewhitened, so the result depends neither on the lead nor on how late readings come. Days
that fit badly are weighted down by iteratively reweighted least squares (IRLS).
References: Cochrane and Orcutt (1949), "Application of least squares regression to relationships containing
auto-correlated error terms"; Huber (1964), "Robust estimation of a location parameter"; Holland and Welsch (1977),
"Robust regression using iteratively reweighted least-squares".
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.numerics.nnls import solve_nnls

# The prewhitening filter, chosen on development years. Keeping 0.92 a day is a half-life of about eight days.
_YESTERDAY_SHARE = 0.35
_LEVEL_KEPT_PER_DAY = 0.92
_BLOCK_DAYS = 32  # days filtered in one matrix product; it affects only the speed
# Huber's threshold, in medians of the days' RMS residuals. This and the rest were chosen on development years.
_HUBER_MEDIANS = 1.5
_OUTLIER_MEDIANS = 4.0  # beyond this, a day's influence falls instead of staying constant
_MIN_NOISE = 1e-4  # only guards a division, where the fit is perfect
_CALENDAR_RIDGE = 0.8
# The prior variance of a dated effect, as a share of the noise's: small, until the effect is seen to recur.
_FIRST_VARIANCE = 0.25
_MIN_VARIANCE = 0.025
_HOLIDAY_VARIANCE = 0.25
_MAX_VARIANCE = 400.0
# A festival is known to recur, so its effects have a wider prior, and a single year is evidence with this weight.
_FIRST_FESTIVE_VARIANCE = 2.0
_SAME_YEAR_SHARE = 0.5
# The weather's penalty is multiplied by this times the cubed ratio of the noise to the weather effect, both as RMS.
_PENALTY_PER_NOISE = 35.0
_PENALTY_FACTORS = (0.3, 100.0)  # the minimum and the maximum


class Problem(NamedTuple):
    """The training days, oldest first, with load compressed. The wide arrays are float32, for speed."""

    load: Floats  # [day, slot], without gaps
    bounded: np.ndarray  # [day, hour, column]: the columns with non-negative coefficients
    penalty: Floats  # on those coefficients, as [column, slot function] flattened
    slot_basis: Floats  # [slot, slot function]
    calendar: Floats  # [day, column]
    dated: np.ndarray  # [day, column]: many columns, of which few matter
    festive: Bools  # [dated column]: whether it counts from a festival
    holidays: Bools
    years: Ints  # how many years ago each day was
    weights: Floats


class Solution(NamedTuple):
    """The fitted coefficients on the compressed scale, for the three groups of columns in a `Problem`."""

    bounded: Floats  # [column, slot function]
    calendar: Floats  # [column, slot]
    dated: Floats  # [column, slot]


def hourly_slots(slot_count: int) -> slice:
    """Return one slot of each hour, which is enough for effects that are smooth through the day."""
    return slice(slot_count // 48, None, slot_count // 24)


def solve(problem: Problem, start: Floats | None = None) -> Solution:
    """Fit all coefficients in two rounds of IRLS, each solving for the weather and then for the calendar.

    The first round ignores the sign constraint, and serves to find the dated effects and the days that fit badly. The
    second allows for both, by non-negative least squares (NNLS). `start` holds earlier bounded coefficients: it
    shortens the search, and leaves the answer the same.
    """
    load, bounded, calendar = map(_prewhiten, (problem.load, problem.bounded, problem.calendar))
    columns = np.hstack([calendar, _prewhiten(problem.dated)], dtype=np.float32)
    hours, count = hourly_slots(load.shape[1]), calendar.shape[1]
    weights, dated_load = problem.weights, np.zeros_like(load)
    variances, penalty_factor = np.where(problem.festive, _FIRST_FESTIVE_VARIANCE, _FIRST_VARIANCE), 1.0
    for rough in (True, False):
        gram, moment = _normal_equations(bounded, calendar, (load - dated_load)[:, hours], weights, problem)
        gram += penalty_factor * problem.penalty
        flat = _solve_positive(gram, moment) if rough else solve_nnls(gram, moment, start)
        coefficients = flat.reshape(bounded.shape[2], -1)
        rest = (load - _effect(bounded, coefficients @ problem.slot_basis.T)).astype(np.float32)
        effects, variances, misfits, noise = _fit_calendar(columns, rest, weights, variances, problem)
        penalty_factor = _penalty_factor(load - rest, noise)
        dated_load = columns[:, count:] @ effects[count:]
        weights = (
            problem.weights / np.maximum(misfits / _HUBER_MEDIANS, 1) / np.maximum(misfits / _OUTLIER_MEDIANS, 1) ** 2
        )
    return Solution(coefficients, effects[:count], effects[count:])


def _penalty_factor(weather: Floats, noise: float) -> float:
    """Return the factor on the weather penalty, which is larger where noise is large relative to the weather effect.

    With under a year of data an unconstrained fit mistakes noise for weather, so the factor is then at least 1.
    """
    least, most = _PENALTY_FACTORS
    factor = _PENALTY_PER_NOISE * (noise / max(float(np.sqrt(np.mean(weather**2))), _MIN_NOISE)) ** 3
    return float(np.clip(factor, least if len(weather) >= 365 else 1.0, most))


def _fit_calendar(
    columns: np.ndarray, load: np.ndarray, weights: Floats, variances: Floats, problem: Problem
) -> tuple[np.ndarray, Floats, Floats, float]:
    """Fit a ridge regression of `load`, [day, slot], on `columns`, [day, column], learning each dated column's ridge.

    Returns the effects, [column, slot]; the dated columns' new prior variances; each day's RMS residual over the
    median day's; and that median. Estimating a prior from the data in this way is known as empirical Bayes.
    """
    roots = np.sqrt(weights, dtype=np.float32)[:, None]
    rooted, count = columns * roots, problem.calendar.shape[1]
    gram, moment = rooted.T @ rooted, rooted.T @ (load * roots)
    of_holidays = (problem.dated[problem.holidays] != 0).any(axis=0) & ~problem.festive
    for _ in range(2):
        ridge = np.concatenate([np.full(count, _CALENDAR_RIDGE), 1 / variances])
        effects = _solve_positive(gram + np.diag(ridge), moment).astype(np.float32)
        residuals = load - columns @ effects
        sizes = np.sqrt((residuals**2).mean(axis=1))
        noise = max(float(np.median(sizes)), _MIN_NOISE)
        recurring = _recurring_squares(columns[:, count:], effects[count:], residuals, problem) / noise**2
        variances = np.minimum(_MIN_VARIANCE + recurring / 2, _MAX_VARIANCE) + _HOLIDAY_VARIANCE * of_holidays
    return effects, variances, sizes / noise, noise


def _prewhiten(values: np.ndarray) -> np.ndarray:
    """Remove the level's autocorrelation from day to day, so that least squares is efficient (as in Cochrane-Orcutt).

    From each day, along axis 0, it subtracts 0.35 of the day before and 0.65 of an exponential mean of the earlier
    days. Unlike Cochrane and Orcutt's, the filter is fixed and not estimated.
    """
    # The recursion as a matrix for a block of days, whose first two inputs are the mean and the day before it.
    inputs = np.eye(_BLOCK_DAYS + 2)
    means = [inputs[0]]
    for day in inputs[2:]:
        means.append(_LEVEL_KEPT_PER_DAY * means[-1] + (1 - _LEVEL_KEPT_PER_DAY) * day)
    steps = inputs[2:] - _YESTERDAY_SHARE * inputs[1:-1] - (1 - _YESTERDAY_SHARE) * np.array(means[:-1])
    matrix = np.vstack([means[-1], inputs[-1], steps]).astype(values.dtype)

    days = values.reshape(len(values), -1)
    whitened, state = np.empty_like(days), days[[0, 0]]
    for first in range(0, len(days), _BLOCK_DAYS):
        block = np.vstack([state, days[first : first + _BLOCK_DAYS]])
        outputs = matrix[: len(block), : len(block)] @ block
        state, whitened[first : first + _BLOCK_DAYS] = outputs[:2], outputs[2:]
    return whitened.reshape(values.shape)


def _normal_equations(
    bounded: np.ndarray, calendar: Floats, load: Floats, weights: Floats, problem: Problem
) -> tuple[Floats, Floats]:
    """Return X'WX, [n, n], and X'Wy, [n], for the n bounded coefficients, from `load` as [day, hour].

    Each hour's calendar coefficients are partialled out first (Frisch-Waugh, with their ridge), to keep n small.
    """
    roots = np.sqrt(weights)[:, None]
    calendar, load = calendar * roots, load * roots
    factor = np.linalg.cholesky(calendar.T @ calendar + _CALENDAR_RIDGE * np.eye(calendar.shape[1]))
    projection = solve_triangular(factor, calendar.T, lower=True)
    rest = (load - projection.T @ (projection @ load)).astype(np.float32)
    roots, projection = roots.astype(np.float32), projection.astype(np.float32)
    grams, moments = [], []
    for hour in range(24):
        rooted = bounded[:, hour] * roots
        explained = projection @ rooted
        grams.append(rooted.T @ rooted - explained.T @ explained)
        moments.append(rest[:, hour] @ rooted)
    basis = problem.slot_basis[hourly_slots(len(problem.slot_basis))]
    gram = np.tensordot(grams, basis[:, :, None] * basis[:, None], (0, 0)).transpose(0, 2, 1, 3)
    return gram.reshape(len(problem.penalty), -1), (np.transpose(moments) @ basis).ravel()


def _solve_positive(gram: Floats, moment: Floats) -> Floats:
    """Solve a positive definite system by Cholesky factorisation. The solution may have either sign."""
    return cho_solve(cho_factor(gram.T, check_finite=False), moment, check_finite=False)


def _effect(bounded: np.ndarray, by_slot: Floats) -> Floats:
    """Return the bounded columns' effect, [day, slot], for coefficients [column, slot]. Columns are hourly."""
    by_hour = by_slot.astype(np.float32).reshape(len(by_slot), 24, -1).transpose(1, 0, 2)
    return (bounded.transpose(1, 0, 2) @ by_hour).transpose(1, 0, 2).reshape(len(bounded), -1)


def _recurring_squares(dated: np.ndarray, effects: np.ndarray, residuals: np.ndarray, problem: Problem) -> Floats:
    """Return a moment estimate of each dated column's squared effect, [column].

    It multiplies estimates from different years, so that noise and one-off events average to nothing. Only for a
    festival does a year's own square count too.
    """
    moments, masses = [], []
    for year in np.unique(problem.years):
        days = slice(*np.flatnonzero(problem.years == year)[[0, -1]] + [0, 1])
        weighted = dated[days] * problem.weights[days, None].astype(np.float32)
        masses.append(np.einsum("dc,dc->c", weighted, dated[days]))
        moments.append(weighted.T @ residuals[days] + masses[-1][:, None] * effects)
    left_out = 1 - _SAME_YEAR_SHARE * problem.festive
    products, pairs = (
        (np.sum(each, axis=0) ** 2).T - left_out * np.square(each).sum(axis=0).T for each in (moments, masses)
    )
    return (products.mean(axis=0) / (pairs + 1)).clip(0)
