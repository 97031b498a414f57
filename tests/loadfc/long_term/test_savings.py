from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import loadfc
from loadfc.long_term.level import Level
from tests.loadfc.data.portfolios import portfolio_of
from tests.loadfc.long_term import town

TEMPS_C = town.temperatures_c()["2023":]
LOAD_MW = town.load_mw(TEMPS_C)
EVENT = ("2024-03-12T17:00", "2024-03-12T20:00")


def savings(load_mw, start, end, **frames):
    return loadfc.savings(town.inputs(load_mw, TEMPS_C, **frames), start, end)


def scaled(factor, first, last=None, load_mw=LOAD_MW):
    load_mw = load_mw.copy()
    load_mw[first:last] *= factor
    return load_mw


@pytest.fixture(scope="module")
def quiet_event():
    return savings(LOAD_MW, *EVENT)


def test_a_retrofit_is_measured_by_a_baseline_that_has_not_seen_it():
    nothing, retrofit = (savings(scaled(each, "2024"), "2024-01-01", "2024-12-31") for each in (1, 0.9))
    pd.testing.assert_series_equal(retrofit.rows["baseline_mw"], nothing.rows["baseline_mw"], check_exact=True)
    assert len(retrofit.rows) == 366 * 24 and retrofit.actual_mwh == pytest.approx(0.9 * LOAD_MW["2024"].sum())
    assert retrofit.saved_mwh / retrofit.baseline_mwh == pytest.approx(0.1, abs=0.01)
    assert 0 < retrofit.saved_lower_80_mwh < 0.1 * nothing.actual_mwh < retrofit.saved_upper_80_mwh
    assert retrofit.warnings == () and "cannot be told from noise" in nothing.warnings[0]
    assert 1 < retrofit.cv_rmse_pct < 5 and abs(retrofit.bias_pct) < 3


@pytest.mark.parametrize("factor", [0.8, 0.0])
def test_a_deep_reduction_for_some_hours_is_not_taken_for_a_fault(quiet_event, factor):
    event = savings(scaled(factor, EVENT[0], "2024-03-12 19:00"), *EVENT)
    assert event.baseline_mwh == quiet_event.baseline_mwh
    assert event.saved_mwh == pytest.approx((1 - factor) * quiet_event.actual_mwh, abs=8)
    assert factor or "3 of 3 intervals count although" in event.warnings[-1]
    assert not any("count although" in each for each in quiet_event.warnings)


def test_no_reading_from_the_start_on_reaches_the_baseline_or_its_checks(quiet_event):
    """After so long in a new unit, the quality checks would reject all the earlier readings."""
    changed = savings(scaled(1000, "2024-03-12 20:00", load_mw=scaled(0.9, EVENT[0])), *EVENT)
    pd.testing.assert_series_equal(changed.rows["baseline_mw"], quiet_event.rows["baseline_mw"], check_exact=True)
    assert (changed.cv_rmse_pct, changed.bias_pct) == (quiet_event.cv_rmse_pct, quiet_event.bias_pct)


def test_the_latest_readings_inform_the_baseline_of_an_event(quiet_event):
    busy = savings(scaled(1.05, "2024-03-12 08:00"), *EVENT)
    assert 1.025 < busy.baseline_mwh / quiet_event.baseline_mwh < 1.06


def test_a_drifting_site_gets_a_wider_interval():
    """It has two years of load, since in one a drift cannot be told from a season."""
    temps_c = town.temperatures_c()["2022":]
    load_mw, drift_mw = town.load_mw(temps_c), np.random.default_rng(0).normal(0, 0.15, len(temps_c)).cumsum()
    steady, drifting = (
        loadfc.savings(town.inputs(load_mw + each, temps_c), "2024-01-01", "2024-06-30") for each in (0, drift_mw)
    )
    assert drifting.saved_upper_80_mwh - drifting.saved_lower_80_mwh > 2 * (
        steady.saved_upper_80_mwh - steady.saved_lower_80_mwh
    )


def test_the_level_makes_up_for_what_the_annual_harmonics_have_taken():
    days, calendar, rng = np.arange(365), town.site().calendar.days(19_000, 730), np.random.default_rng(0)
    levels = (rng.normal(0, 0.3, 365).cumsum() + rng.normal(0, 1, 365))[:, None]
    taken = 2 * np.sin(2 * np.pi * np.arange(730) / 365.25)[:, None]

    def largest_difference(harmonics):
        whole, rest = (Level.fitted(calendar, harmonics, days, each) for each in (levels, levels - taken[days]))
        return np.abs(rest.on(days + 365) + taken[days + 365] - whole.on(days + 365)).max()

    assert largest_difference(3) < largest_difference(0) / 2


def test_gaps_and_listed_events_are_named_and_do_not_move_the_baseline(quiet_event):
    events = pd.DataFrame([{"start": EVENT[0], "end": EVENT[1], "name": "call", "mw": -20.0}])
    made = savings(LOAD_MW.drop(pd.Timestamp("2024-03-12 18:00", tz=town.ZONE)), *EVENT, events=events)
    assert made.baseline_mwh == pytest.approx(quiet_event.rows["baseline_mw"][[0, 2]].sum())
    assert "1 of 3 intervals" in " ".join(made.warnings) and "'call'" in made.warnings[-1]


def test_a_period_that_is_not_over_is_measured_so_far():
    made = savings(LOAD_MW, "2024-12-01", "2025-01-31")
    assert made.actual_mwh == pytest.approx(LOAD_MW["2024-12"].sum())
    assert "744 of 1,488 intervals have no usable reading" in made.warnings[-1]


def test_a_site_of_meters_keeps_the_meters_that_it_had_at_the_start(quiet_event):
    loads = pd.DataFrame({"a": scaled(0.5, EVENT[0], "2024-03-12 19:00"), "b": LOAD_MW})
    portfolio = portfolio_of(loads, [{"meter": "a", "start": "2024-03-01"}, {"meter": "b", "end": "2024-02-29"}])
    made = loadfc.savings(replace(town.inputs(LOAD_MW[:1], TEMPS_C), _portfolio=portfolio), *EVENT)
    assert made.baseline_mwh == pytest.approx(quiet_event.baseline_mwh)
    assert made.actual_mwh == pytest.approx(quiet_event.actual_mwh / 2)


def test_a_site_without_weather_is_measured_with_a_warning():
    made = loadfc.savings(town.inputs(LOAD_MW, None), "2024-03-01", "2024-03-31")
    assert made.baseline_mwh == pytest.approx(made.actual_mwh, rel=0.1) and "no weather" in made.warnings[-1]


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        ("2024-03-02", "2024-03-01", "not after the start"),
        ("2024-03-01T10:30", "2024-03-01T12:00", "60-minute intervals"),
        ("2025-02-01", "2025-02-02", "no usable reading"),
        ("2022-02-01", "2022-02-02", "no load before"),
        ("2023-01-20", "2023-01-21", "28 days"),
        ("2024-01-01", "2100-01-01", "at most"),
        ("soon", "2024-01-01", "not a date"),
    ],
)
def test_refusals(start, end, message):
    with pytest.raises(loadfc.LoadfcError, match=message):
        savings(LOAD_MW, start, end)
