from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import nnls

import loadfc
from loadfc.models.paper import ranking, ridge_path
from loadfc.models.paper.candidates import RIDGES
from loadfc.numerics.metrics import percent_errors
from loadfc.numerics.splines import cyclic_basis
from loadfc.training.cross_validation import CrossValidation
from tests import datasets
from tests.loadfc.models.paper_sites import PAPER, make_frames, make_history, predict

SLOTS = cyclic_basis(24, 5)


def scores(candidates):
    return {tuple(candidate.hyperparameters.values()): candidate.mape_pct for candidate in candidates}


def last_days(history, count, cache=None):
    """A validation of fewer days than a year, to be quick."""
    validation = CrossValidation(PAPER, history, cache)
    validation.issue_days = validation.issue_days[-count:]
    return validation


@pytest.mark.parametrize("options", [{"max_pivots": 1}, {}], ids=["solved alone", "solved together"])
@pytest.mark.parametrize("day_count", [2, 40])
def test_the_ridge_path_matches_scipy(options, day_count):
    random = np.random.default_rng(day_count)
    terms, load_mw = random.normal(0, 0.2, (8, day_count, 6)), random.normal(0, 100, (8, day_count, 24))
    terms -= terms.mean(axis=2, keepdims=True)  # singular, as in the model
    path = ridge_path.solve_ridge_path(
        terms.mT @ terms, SLOTS.T @ SLOTS, terms.mT @ load_mw @ SLOTS, RIDGES, non_negative=True, **options
    )
    assert path.min() == 0
    for ridge, solutions in zip(RIDGES, path, strict=True):
        for day_terms, day_mw, solution in zip(terms, load_mw, solutions, strict=True):
            design = np.vstack([np.kron(day_terms, SLOTS), np.sqrt(max(ridge, 1e-12)) * np.eye(30)])
            expected = nnls(design, np.append(day_mw, np.zeros(30)), maxiter=10_000)[0]
            np.testing.assert_allclose(design @ solution.ravel(), design @ expected, atol=1e-6 if ridge else 1e-2)


@pytest.mark.parametrize("options", [{}, {"day_types": 2, "estimator": "lse"}])
def test_all_336_scores_are_those_of_refitting_every_day(options):
    history = make_history(make_frames(160), 150, **options)
    history.load_mw[[100, 143]] = history.load_mw[144, 5:7] = np.nan
    validation = last_days(history, 10)
    ranked = PAPER.rank(validation)
    assert len(scores(ranked)) == 336
    assert [candidate.mape_pct for candidate in ranked] == pytest.approx(sorted(scores(ranked).values()))
    for candidate in ranked[::67]:
        days = validation.issue_days
        forecast_mw = [
            predict(PAPER.fit(history.on(day), candidate.hyperparameters), history, [day]).load_mw for day in days
        ]
        errors_pct = percent_errors(history.load_mw[days + 1], np.vstack(forecast_mw), history.typical_mw)
        assert candidate.mape_pct == pytest.approx(np.nanmean(errors_pct), rel=1e-5)


def test_the_cache_skips_days_already_scored_and_gives_the_same_scores(monkeypatch):
    frames, cache = make_frames(160), {}
    PAPER.rank(last_days(make_history(frames, 145), 12, cache))
    history = make_history(frames, 150)
    expected = scores(PAPER.rank(last_days(history, 12)))
    worked, work = [], ranking.grid_forecasts
    monkeypatch.setattr(ranking, "grid_forecasts", lambda *given: worked.extend(given[2]) or work(*given))
    assert scores(PAPER.rank(last_days(history, 12, cache))) == pytest.approx(expected)
    assert worked == list(range(145, 150))

    revised = replace(history, load_mw=history.load_mw.copy())
    revised.load_mw[30] += 100
    assert scores(PAPER.rank(last_days(revised, 12, cache))) == pytest.approx(
        scores(PAPER.rank(last_days(revised, 12)))
    )


def test_a_candidate_that_fails_comes_last(monkeypatch):
    def failing_without_ridge(*problems, **options):
        path = ridge_path.solve_ridge_path(*problems, **options)
        path[-1, 0] = np.nan
        return path

    monkeypatch.setattr(ranking, "solve_ridge_path", failing_without_ridge)
    ranked = PAPER.rank(last_days(make_history(make_frames(160), 150, estimator="lse"), 8))
    assert [np.isnan(candidate.mape_pct) for candidate in ranked] == [False] * 320 + [True] * 16


def test_a_new_site_tunes_only_over_large_ridges_and_needs_a_week_of_scores():
    frames = make_frames(40)
    unscored, scored = (PAPER.rank(CrossValidation(PAPER, make_history(frames, day))) for day in (18, 28))
    assert np.isnan(unscored[0].mape_pct)
    assert unscored[0].hyperparameters["ridge"] > 0.1
    assert np.isfinite(scored[0].mape_pct)
    assert min(candidate.hyperparameters["ridge"] for candidate in scored) >= 0.01


@pytest.mark.usefixtures("shared")
def test_the_error_on_a_month_of_tepco_is_as_documented():
    """tests/benchmarks/accuracy_checks.py checks the whole year against the published figure."""
    inputs = datasets.inputs("tepco", model="paper")
    rows = loadfc.backtest(inputs, "2019-04-01", "2019-04-30", observed_weather=True)
    assert set(rows["status"]) == {"ok"}
    assert loadfc.score(rows)["mape_pct"] == pytest.approx(4.14, abs=0.01)
