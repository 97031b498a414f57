import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

import loadfc.numerics.nnls
from loadfc import FitError
from loadfc.numerics.nnls import solve_nnls

seeded = settings(max_examples=200, derandomize=True, deadline=None, database=None)


@st.composite
def problems(draw, *, singular):
    """A design, a response, and a start that may be far from the answer."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = draw(st.integers(1, 40))
    design = random.normal(size=(draw(st.integers(1, 60)) if singular else 2 * size + 5, size))
    design += draw(st.sampled_from([0, 3, 30])) * random.normal(size=(len(design), 1))
    if singular:
        design[:, random.integers(size)] = draw(st.sampled_from([0, 1, -1])) * design[:, random.integers(size)]
    response = design @ random.normal(size=size) + draw(st.sampled_from([0, 1])) * random.normal(size=len(design))
    column_scales = 10 ** (draw(st.sampled_from([0, 2, 6])) * random.uniform(-1, 1, size))
    start = draw(st.sampled_from([None, np.zeros(size), random.normal(size=size)]))
    return design * column_scales, response * 10.0 ** draw(st.integers(-8, 8)), start


@seeded
@given(st.one_of(problems(singular=False), problems(singular=True)))
def test_the_solution_meets_the_kkt_conditions(problem):
    design, response, start = problem
    solution = solve_nnls(design.T @ design, design.T @ response, start)
    gradient = design.T @ (design @ solution - response)
    tolerance = 1e-7 * np.linalg.norm(design, axis=0) * np.linalg.norm(response)
    assert (solution >= 0).all()
    assert (gradient >= -tolerance).all()
    assert (np.abs(gradient) <= tolerance)[solution > 0].all()


@seeded
@given(problems(singular=False))
def test_a_regular_problem_gets_scipys_coefficients(problem):
    design, response, start = problem
    norms = np.linalg.norm(design, axis=0)
    solution = solve_nnls(design.T @ design, design.T @ response, start)
    expected = nnls(design / norms, response, maxiter=10_000)[0]
    np.testing.assert_allclose(solution * norms, expected, atol=1e-7 * np.linalg.norm(response))


@seeded
@given(problems(singular=True))
def test_a_singular_problem_is_fitted_as_well_as_by_scipy(problem):
    design, response, start = problem
    solution = solve_nnls(design.T @ design, design.T @ response, start)
    norms = np.linalg.norm(design, axis=0)
    # The slightest ridge stops SciPy from fitting rounding errors with huge coefficients.
    steadied = np.vstack([design / np.where(norms > 0, norms, 1), 1e-9 * np.eye(len(norms))])
    least = nnls(steadied, np.append(response, np.zeros(len(norms))), maxiter=10_000)[1]
    assert np.linalg.norm(design @ solution - response) <= least + 1e-5 * np.linalg.norm(response)


def test_a_warm_start_from_the_solution_takes_one_solve(monkeypatch):
    random = np.random.default_rng(0)
    design, response = random.normal(size=(80, 30)), random.normal(size=80)
    gram, moment = design.T @ design, design.T @ response
    answer = solve_nnls(gram, moment)
    solves, solve = [], loadfc.numerics.nnls.dposv
    monkeypatch.setattr(loadfc.numerics.nnls, "dposv", lambda *system: solves.append(system) or solve(*system))
    np.testing.assert_array_equal(solve_nnls(gram, moment, answer), answer)
    assert len(solves) == 1


def test_a_problem_with_no_data_has_the_solution_zero():
    assert not solve_nnls(np.zeros((3, 3)), np.zeros(3)).any()


@pytest.mark.parametrize(
    ("gram", "cause"), [([[1.0, -1.0], [-1.0, 1.0]], "did not converge"), ([[1.0, np.nan], [np.nan, 1.0]], "finite")]
)
def test_a_problem_without_a_minimum_is_a_named_error(gram, cause):
    with pytest.raises(FitError, match=cause):
        solve_nnls(np.array(gram), np.ones(2))
