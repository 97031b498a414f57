"""The paired test of two backtests."""

import numpy as np
import pandas as pd
import pytest

from deployments.pages.backtest.page import _against
from loadfc.evaluation.paired import diebold_mariano
from tests.benchmarks.paired_size import rejected_pct

LOSSES = np.random.default_rng(1).gamma(2, size=60)


@pytest.mark.parametrize("days", [30, 365])
def test_equally_good_forecasts_seldom_differ_even_if_their_errors_persist(days):
    assert 3 < rejected_pct(days, 0, trials=1000)[0] < 7
    allowing, plain = rejected_pct(days, 0.8, trials=1000)
    assert allowing < 9
    assert plain > 15


def test_a_worse_forecast_is_found():
    assert rejected_pct(365, 0.5, ratio=1.2, trials=200)[0] > 90


def test_identical_forecasts_do_not_differ_and_a_few_days_are_not_tested():
    assert diebold_mariano(LOSSES, LOSSES * (1 + 1e-13)).p_value == 1
    assert diebold_mariano(LOSSES, LOSSES + 1).p_value < 1e-9
    assert diebold_mariano(LOSSES[:6], LOSSES[:6] + 1) is None


def test_the_confidence_interval_ends_where_the_test_turns_significant():
    others = LOSSES[::-1]
    test, reverse = diebold_mariano(LOSSES, others * 1.1), diebold_mariano(others * 1.1, LOSSES)
    assert (reverse.p_value, reverse.upper) == pytest.approx((test.p_value, -test.lower))
    assert diebold_mariano(LOSSES - test.upper, others * 1.1).p_value == pytest.approx(0.05)


@pytest.mark.parametrize(("order", "is_luck"), [(np.arange(60), True), (np.arange(60) * 37 % 60, False)])
def test_the_page_calls_one_good_spell_luck_and_the_same_gains_spread_out_clear(order, is_luck):
    gains = np.repeat([1.0, -0.2], 30)[order]
    pair = pd.DataFrame({"own": 2 - gains, "naive": 2.0})
    assert ("could be luck" in _against("naive", pair, pd.DataFrame({"target_date": range(60)}), None)) == is_luck
