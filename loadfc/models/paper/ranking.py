"""Scores the whole grid on the past year, refitting every candidate for every day (section 4.4)."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from loadfc.data.history import History
from loadfc.models.base import Candidate, Validation
from loadfc.models.paper.candidates import SHAPES, Shape, grid, ridges_for, untuned_first
from loadfc.models.paper.daily_weather import target_covariates
from loadfc.models.paper.day_table import SEARCHED_DAYS, TRAINING_DAYS, DayTable
from loadfc.models.paper.regression import Basis, regression_rows, seen_ranges
from loadfc.models.paper.ridge_path import solve_ridge_path
from loadfc.numerics.arrays import Floats, Ints
from loadfc.numerics.metrics import percent_errors
from loadfc.numerics.splines import cyclic_basis

# With fewer days than this, the best of 336 candidates is mostly decided by chance.
_MIN_SCORED_DAYS = 7


class DailyProblems(NamedTuple):
    """For each issue day, the regression for the next day's type, and what that day's forecast needs."""

    day_grams: Floats  # [issue, term, term]
    moments: Floats  # [issue, term, slot]
    terms: Floats  # [issue, term]: the target day's basis minus its lagged mean
    lagged_mw: Floats  # [issue, slot]


def rank_grid(validation: Validation) -> list[Candidate]:
    """Return every candidate with its error, best first. One that failed on any day has no score, and comes last."""
    history, table = validation.history, DayTable.of(validation.history)
    days = validation.issue_days
    has_lags = table.forecast_lags(days + 1, days - table.usual_days_back, 1, "mean").found
    days = days[has_lags & np.isfinite(history.load_mw[days + 1]).any(axis=1)]
    if len(days) < _MIN_SCORED_DAYS:
        return [Candidate(hyperparameters, np.nan) for hyperparameters in untuned_first(grid(ridges_for(history)))]

    actual_mw = history.load_mw[days + 1]
    totals_pct = np.zeros(len(SHAPES) * len(ridges_for(history)))
    for day_mw, forecasts_mw in zip(actual_mw, _cached_forecasts(validation, table, days), strict=True):
        known = np.isfinite(day_mw)
        totals_pct += percent_errors(day_mw[known], forecasts_mw[:, known], history.typical_mw).sum(axis=1)
    mapes_pct = totals_pct / np.isfinite(actual_mw).sum()
    # Rounded, so that candidates that tie stay in the grid's order whatever was cached.
    order = np.argsort(mapes_pct.round(7), kind="stable")
    candidates = grid(ridges_for(history))
    return [Candidate(candidates[place], float(mapes_pct[place])) for place in order]


def grid_forecasts(history: History, table: DayTable, issue_days: Ints, covariates: Floats) -> Floats:
    """Return the next day's load, [issue, candidate, slot], given its weather `covariates`, [issue, covariate]."""
    ridges = ridges_for(history)
    forecasts_mw = np.empty((len(issue_days), len(SHAPES), len(ridges), history.slot_count))
    non_negative = history.site.paper.estimator == "nnls"
    for _, shapes in groupby(SHAPES, key=lambda shape: shape._replace(slot_splines=0)):
        alike = list(shapes)
        problems = daily_problems(table, issue_days, covariates, alike[0])
        for shape in alike:
            slots = cyclic_basis(history.slot_count, shape.slot_splines)
            path = solve_ridge_path(
                problems.day_grams, slots.T @ slots, problems.moments @ slots, ridges, non_negative=non_negative
            )
            changes_mw = np.einsum("it,rits->irs", problems.terms, path) @ slots.T
            forecasts_mw[:, SHAPES.index(shape)] = problems.lagged_mw[:, None] + changes_mw
    return forecasts_mw.reshape(len(issue_days), -1, history.slot_count)


def daily_problems(table: DayTable, issue_days: Ints, covariates: Floats, shape: Shape) -> DailyProblems:
    """Return the normal equations that a refit on each issue day would have. `covariates` is [issue, covariate]."""
    count, slot_count = len(issue_days), table.load_mw.shape[1]
    size = shape.weather_splines * covariates.shape[1]
    day_grams, moments = np.empty((count, size, size)), np.empty((count, size, slot_count))
    terms = np.empty((count, size))
    past_lags = table.training_lags(np.arange(len(table.types)), shape.lag_count, shape.lag_weights)
    lags = table.forecast_lags(issue_days + 1, issue_days - table.usual_days_back, shape.lag_count, shape.lag_weights)
    for issues, days, ranges in _sharing_a_basis(table, issue_days):
        basis = Basis(ranges, shape.weather_splines)
        rows = regression_rows(table, basis, days, past_lags.take(days))
        seen_terms = table.in_training(days, issue_days[issues])[:, None] * rows.terms.T
        day_grams[issues], moments[issues] = seen_terms @ rows.terms, seen_terms @ rows.load_mw
        terms[issues] = basis.at(covariates[issues], issue_days[issues] + 1) - basis.lagged(table, lags.take(issues))
    return DailyProblems(day_grams, moments, terms, lags.mean(table.load_mw[lags.days]))


def _sharing_a_basis(table: DayTable, issue_days: Ints) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Group the issues by day type and range of past weather. Yield each group's indices, training days and ranges."""
    for day_type in np.unique(table.types[issue_days + 1]):
        issues, days = np.flatnonzero(table.types[issue_days + 1] == day_type), np.flatnonzero(table.types == day_type)
        seen = table.in_training(days, issue_days[issues])
        ranges = seen_ranges(table.covariates[days], seen)
        changes = np.flatnonzero((ranges[1:] != ranges[:-1]).any(axis=(1, 2))) + 1
        for group in np.split(np.arange(len(issues)), changes):
            yield issues[group], days[seen[group].any(axis=0)], ranges[group[0]]


def _cached_forecasts(validation: Validation, table: DayTable, issue_days: Ints) -> list[Floats]:
    """Return each day's `grid_forecasts`, from the cache if the last retuning had the same inputs for that day."""
    covariates = target_covariates(validation.history, validation.history.weather.expected(issue_days, 1))
    keys = _input_hashes(table, issue_days, covariates)
    name = ("grid forecasts", len(ridges_for(validation.history)))
    known = validation.cache.get(name, {})
    if new := [place for place, key in enumerate(keys) if key not in known]:
        forecasts_mw = grid_forecasts(validation.history, table, issue_days[new], covariates[new])
        known |= {keys[place]: day_mw for place, day_mw in zip(new, forecasts_mw, strict=True)}
    validation.cache[name] = {key: known[key] for key in keys}
    return [known[key] for key in keys]


def _input_hashes(table: DayTable, issue_days: Ints, covariates: Floats) -> list[int]:
    """Return a hash of all that each day's forecasts depend on, so that a revised reading is never missed."""
    facts = np.column_stack([table.load_mw, table.covariates * table.trainable[:, None], table.trainable, table.types])
    day_hashes = np.array([hash(row.tobytes()) for row in facts])
    keys = []
    for day, day_covariates in zip(issue_days.tolist(), covariates, strict=True):
        end = max(day - table.usual_days_back + 1, 0)
        trained_on = day_hashes[max(end - TRAINING_DAYS - SEARCHED_DAYS - 1, 0) : end]
        lagged = table.covariates[max(end - SEARCHED_DAYS, 0) : end]
        keys.append(hash((trained_on.tobytes(), lagged.tobytes(), day_covariates.tobytes(), table.types[day + 1])))
    return keys
