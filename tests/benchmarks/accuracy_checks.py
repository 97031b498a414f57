"""The long forms of the library's accuracy tests: pytest tests/benchmarks/accuracy_checks.py

The suite runs the imported tests with `naive` or on fewer days. Here `long_form` is true, so they run in full.
"""

# ruff: noqa: F401
import numpy as np
import pytest

import loadfc
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from tests import datasets
from tests.loadfc.forecasting.plant import SHUT_MW, events, width_mw
from tests.loadfc.forecasting.test_drivers_and_reference import (
    plain,
    site,
    test_a_driver_of_noise_and_a_useless_reference_cost_nothing,
    test_a_production_plans_effect_is_recovered_in_full_by_time_of_day,
    test_a_reference_is_blended_without_its_bias_and_narrows_the_intervals,
)
from tests.loadfc.forecasting.test_events import EARLIER, SHUTDOWN, WORKS
from tests.loadfc.forecasting.test_intraday import (
    test_an_hour_ahead_beats_the_day_ahead_with_narrower_intervals,
    test_batched_backtest_updates_share_predictions_and_equal_single_updates,
)
from tests.loadfc.models.test_adaptive_sites import (
    test_a_feeder_that_exports_at_noon_is_forecast_below_zero,
    test_four_weeks_of_history_give_a_useful_but_degraded_forecast,
)
from tests.loadfc.models.test_infection_term import test_offering_counts_costs_paper_little_in_tokyos_first_wave

AFTER = ("2024-08-12", "2024-08-25")


@pytest.fixture(scope="module")
def long_form():
    return True


def test_an_announced_shutdown_is_forecast_and_leaves_no_trace():
    shut = WORKS.shut(*EARLIER).shut(*SHUTDOWN)
    rows = shut.backtest(SHUTDOWN[0], AFTER[1], events=events((*EARLIER, "shutdown"), (*SHUTDOWN, "shutdown")))
    during, after = rows[slice(*SHUTDOWN)], rows[slice(*AFTER)]
    assert shut.error_mw(during) < 0.05  # also at the weekend, though only working days had been seen shut
    assert (during["actual_mw"] == SHUT_MW).all()
    assert np.allclose(rows[[*PARTS, *USER_PARTS]].sum(axis=1), rows["load_mw"])
    assert set(rows["status"]) == {"ok"} and (after["events_mw"] == 0).all()
    ordinary = WORKS.backtest(*AFTER)
    assert shut.error_mw(after) < 1.15 * WORKS.error_mw(ordinary)
    # The first day is forecast from old lags, and is rightly less sure.
    assert width_mw(after[24:]) == pytest.approx(width_mw(ordinary[24:]), rel=0.15)


@pytest.mark.usefixtures("shared")
def test_the_published_error_on_tepco_is_reproduced():
    inputs = datasets.inputs("tepco", model="paper")
    rows = loadfc.backtest(inputs, *datasets.SCORED_DAYS["tepco"], observed_weather=True)
    assert set(rows["status"]) == {"ok"}
    assert 4.5 < loadfc.score(rows)["mape_pct"] <= 4.7
