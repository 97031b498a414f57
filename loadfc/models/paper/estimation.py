"""One fit: a ridge regression for each day type (section 3.1)."""

from typing import NamedTuple

import numpy as np

from loadfc.data.history import History
from loadfc.errors import TooLittleHistoryError
from loadfc.models.base import Fit, Hyperparameters
from loadfc.models.paper.candidates import Shape
from loadfc.models.paper.day_table import SEARCHED_DAYS, DayTable, whole_days_back
from loadfc.models.paper.regression import Basis, regression_rows, ridge_gram, seen_ranges
from loadfc.numerics.arrays import Floats, Ints
from loadfc.numerics.nnls import solve_nnls
from loadfc.numerics.splines import cyclic_basis

_MIN_WHOLE_DAYS = 7
# Residuals on fewer days than this say little about the errors to come.
_MIN_DAYS_FOR_VARIANCE = 30


class Estimate(NamedTuple):
    """A `Fit`, with its arrays named."""

    coefficients: Floats  # Γ in MW, [type, term, spline]
    ranges: Floats  # [type, covariate, low or high]
    day_grams: Floats  # [type, term, term]
    moments: Floats  # [type, term, spline]
    variances_mw2: Floats  # σ², [type, lead - 1, slot]; NaN with too few days
    level_mw: Floats  # [slot]: recent weather-free load, for a forecast that finds no lag day
    most_cases: Floats  # 0 without the infection term
    weather_splines: Ints
    lag_count: Ints
    equal_weights: Ints
    ridge: Floats
    days_back: Ints  # L_α

    @property
    def lagging(self) -> tuple[int, str]:
        """T and the scheme of the lag weights, as `find_lags` takes them."""
        return int(self.lag_count), "mean" if self.equal_weights else "ar"

    @property
    def weather_terms(self) -> int:
        """How many terms are weather splines: M for each covariate. Any infection terms follow them."""
        return int(self.weather_splines) * self.ranges.shape[1]

    def basis(self, history: History, day_type: int, lead_days: int = 1) -> Basis:
        """Return a day type's basis g at this lead. Infection terms are zero where the counts have ended."""
        cases = _cases_known(history, lead_days) if self.most_cases else None
        return Basis(self.ranges[day_type], int(self.weather_splines), cases, float(self.most_cases))


def estimate(history: History, hyperparameters: Hyperparameters, infections: bool, start: Fit | None) -> Estimate:
    """Minimise |y - Xγ|² + λ|γ|² for each day type, with γ >= 0 under NNLS; `regression` defines X and y.

    The residual variance is kept by lead and slot, for post-selection intervals.
    """
    table, shape, ridge = DayTable.of(history), Shape.of(hyperparameters), float(hyperparameters["ridge"])
    days = np.flatnonzero(table.in_training(np.arange(history.today), np.array([history.today]))[0])
    if len(days) < _MIN_WHOLE_DAYS:
        raise TooLittleHistoryError(
            f"Too little history: paper needs {_MIN_WHOLE_DAYS} days with observed weather and no long gap "
            f"in the load, and there are {len(days)}. Supply the missing readings, or wait for more."
        )
    cases = _cases_known(history, 1)
    most_cases = float(cases[days].max()) if infections else 0.0
    slots = cyclic_basis(history.slot_count, shape.slot_splines)
    leads = range(1, history.site.lead_days + 1)
    lags = [table.training_lags(days, shape.lag_count, shape.lag_weights, lead) for lead in leads]
    of_type = table.types[days] == np.arange(history.site.paper.day_types)[:, None]
    ranges = seen_ranges(table.covariates[days], of_type)

    by_type = []
    levels_mw = table.load_mw[days]
    for day_type, alike in enumerate(of_type):
        basis = Basis(ranges[day_type], shape.weather_splines, cases if most_cases else None, most_cases)
        rows = [regression_rows(table, basis, days[alike], lead_lags.take(alike)) for lead_lags in lags]
        day_gram, moment = rows[0].terms.T @ rows[0].terms, rows[0].terms.T @ rows[0].load_mw @ slots
        gram = ridge_gram(day_gram, slots.T @ slots, ridge)
        if history.site.paper.estimator == "lse":
            solution = _solve_partly_free(gram, moment.ravel(), ranges.shape[1] * shape.weather_splines * len(slots.T))
        else:
            solution = solve_nnls(gram, moment.ravel(), start["coefficients"][day_type].ravel() if start else None)
        coefficients = solution.reshape(len(day_gram), -1)
        effects_mw = coefficients @ slots.T
        variances_mw2 = [
            _variances((load_mw - terms @ effects_mw)[lead_lags.found[alike]], int(np.count_nonzero(solution)))
            for (terms, load_mw), lead_lags in zip(rows, lags, strict=True)
        ]
        levels_mw[alike] -= basis.at(table.covariates[days[alike]], days[alike]) @ effects_mw
        by_type.append((coefficients, day_gram, moment, variances_mw2))
    coefficients, day_grams, moments, variances = (np.array(part, float) for part in zip(*by_type, strict=True))
    return Estimate(
        coefficients=coefficients,
        ranges=ranges,
        day_grams=day_grams,
        moments=moments,
        variances_mw2=variances,
        level_mw=levels_mw[-SEARCHED_DAYS:].mean(axis=0),
        most_cases=np.array(most_cases),
        weather_splines=np.array(shape.weather_splines),
        lag_count=np.array(shape.lag_count),
        equal_weights=np.array(int(shape.lag_weights == "mean")),
        ridge=np.array(ridge),
        days_back=np.array(whole_days_back(history.lag_slots, history.slot_count)),
    )


def _solve_partly_free(gram: Floats, moment: Floats, free_count: int) -> Floats:
    """Solve least squares with only the first coefficients free in sign. Even under LSE, infections only lower load."""
    free, rest = slice(free_count), slice(free_count, None)
    solved = np.linalg.solve(gram[free, free], np.column_stack([moment[free], gram[free, rest]]))
    if free_count == len(moment):
        return solved[:, 0].astype(float)
    explained = gram[rest, free] @ solved
    others = solve_nnls(gram[rest, rest] - explained[:, 1:], moment[rest] - explained[:, 0])
    return np.concatenate([solved[:, 0] - solved[:, 1:] @ others, others])


def _cases_known(history: History, lead_days: int) -> Floats:
    """Return, for each day, the mean count that was known `lead_days` before it."""
    days = np.arange(len(history.load_mw))
    return np.zeros(len(days)) if history.infections is None else history.infections[np.maximum(days - lead_days, 0)]


def _variances(residuals_mw: Floats, coefficient_count: int) -> Floats:
    """Return each slot's residual variance in MW², from [day, slot]. Slots share the lost degrees of freedom."""
    day_count, slot_count = residuals_mw.shape
    if day_count < _MIN_DAYS_FOR_VARIANCE:
        return np.full(slot_count, np.nan)
    return (residuals_mw**2).sum(axis=0) / (day_count - coefficient_count / slot_count)
