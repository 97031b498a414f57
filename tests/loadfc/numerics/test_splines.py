import numpy as np
import pytest
from scipy.interpolate import BSpline

from loadfc.numerics.splines import bspline_basis, cyclic_basis


@pytest.mark.parametrize("count", [4, 5, 10])
def test_the_basis_matches_scipy(count):
    spans = count - 3
    positions = np.linspace(0, spans, 8 * spans + 1)
    expected = BSpline.design_matrix(positions, np.arange(-3.0, count + 1), 3).toarray()
    np.testing.assert_allclose(bspline_basis(-7 + 40 * positions / spans, -7, 33, count), expected, atol=1e-12)


def test_any_shape_of_values_gives_functions_that_are_non_negative_and_sum_to_one():
    basis = bspline_basis(np.random.default_rng(0).normal(10, 20, (50, 4, 3)), -0.3, 30.7, 7)
    assert basis.shape == (50, 4, 3, 7)
    assert basis.min() >= 0
    np.testing.assert_allclose(basis.sum(axis=-1), 1)


def test_values_beyond_the_range_are_held_to_its_ends():
    beyond, ends = bspline_basis(np.array([[-1e9, 45.0], [0.0, 30.0]]), 0, 30, 5)
    np.testing.assert_array_equal(beyond, ends)


def test_a_range_of_one_value_gives_a_constant():
    basis = bspline_basis(np.array([4.0, 5.0, 6.0]), 5, 5, 5)
    np.testing.assert_allclose(basis, np.tile([1 / 6, 2 / 3, 1 / 6, 0, 0], (3, 1)))


@pytest.mark.parametrize(("slot_count", "count"), [(24, 4), (24, 8), (48, 6), (96, 12)])
def test_cyclic_functions_are_one_bump_moved_round_the_clock(slot_count, count):
    knots_passed = (np.arange(slot_count)[:, None] + 0.5) * count / slot_count - np.arange(count) + 3
    bump = BSpline.basis_element(np.arange(5), extrapolate=False)
    np.testing.assert_allclose(cyclic_basis(slot_count, count), np.nan_to_num(bump(knots_passed % count)), atol=1e-12)
