import numpy as np
import pytest

from loadfc.numerics.rounding import rounded_parts, significant


@pytest.mark.parametrize(
    ("value", "text"),
    [(38.9541, "39.0"), (41230.4, "41,230"), (99.96, "100"), (-0.000012345, "-0.0000123"), (0, "0"), (np.nan, "nan")],
)
def test_a_figure_has_three_significant_digits_and_no_exponent(value, text):
    assert significant(value) == text


def test_rounded_parts_add_up_and_each_is_within_a_step():
    assert rounded_parts([1.4, 1.3, 1.3, 0.0], 1) == [2, 1, 1, 0]
    for parts in np.random.default_rng(0).normal(0, 3, (200, 6)):
        shown = rounded_parts(parts, 0.1)
        assert sum(shown) == pytest.approx(round(parts.sum(), 1))
        assert np.abs(shown - parts).max() < 0.1
