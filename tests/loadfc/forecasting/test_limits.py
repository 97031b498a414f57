"""Forecasts keep to a site's limits, and sites that read zero or nothing are forecast and labelled rightly."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import loadfc
from loadfc.data.inputs import known_history
from loadfc.forecasting.day_ahead import forecast_day_ahead
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS, check_possible, to_arrays
from loadfc.forecasting.intervals import BOUNDS
from loadfc.forecasting.limits import clip_parts, limits_mw
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.forecasting.status import load_overdue
from loadfc.training.hindcast import blank_hindcast
from tests.loadfc.models.towns import inputs_of, quick_forecast, town

AS_OF = "2024-08-20 09:00"
VALUES = ["load_mw", *BOUNDS]


def changed(change, first=date(2024, 6, 15), **keys):
    """A town's inputs, with `change(load, stamps)` for its load; NaN is a reading that was never sent."""
    site, series = town(first, **keys)
    load = series["load"]
    stamps = pd.DatetimeIndex(load["timestamp"])
    return inputs_of(site, series, load=load.assign(load=change(load["load"].to_numpy(), stamps)).dropna())


def is_open(stamps):
    return (stamps.day_of_week < 5) & (stamps.hour >= 9) & (stamps.hour < 18)


def test_clipped_parts_add_up_to_the_limit_and_keep_their_signs():
    parts_mw = np.random.default_rng(0).normal(0, 2, (8, 500))
    held_mw = clip_parts(parts_mw, -1, 3)
    inside = (parts_mw.sum(axis=0) >= -1) & (parts_mw.sum(axis=0) <= 3)
    assert held_mw.sum(axis=0) == pytest.approx(parts_mw.sum(axis=0).clip(-1, 3))
    assert (held_mw[1:] * parts_mw[1:] >= 0).all() and (np.abs(held_mw[1:]) <= np.abs(parts_mw[1:])).all()
    assert inside.any() and (held_mw[:, inside] == parts_mw[:, inside]).all()


@pytest.mark.parametrize("kind", ["day_ahead", "intraday"])
@pytest.mark.parametrize("model", ["adaptive", "paper", "naive"])
def test_forecasts_and_bounds_keep_to_the_limits(model, kind):
    site, series = town(date(2024, 7, 10), model=model)
    low_mw, high_mw = series["load"]["load"].quantile([0.35, 0.7])
    rows = quick_forecast(inputs_of(replace(site, min_mw=low_mw, max_mw=high_mw), series), AS_OF, kind, 16).rows
    assert set(rows["model"]) == {model}
    for columns in (VALUES, ["load_mw"]):
        assert (rows[columns].min().min(), rows[columns].max().max()) == (low_mw, high_mw)
    assert np.allclose(rows[[*PARTS, *USER_PARTS]].sum(axis=1), rows["load_mw"], rtol=1e-12)
    assert (rows["weather_mw"] >= 0).all()


@pytest.mark.parametrize(("shift_mw", "min_mw", "floored"), [(0, None, True), (-1, None, False), (0, -50, False)])
def test_zero_is_the_floor_until_a_reading_or_the_user_says_otherwise(shift_mw, min_mw, floored):
    def change(load, stamps):
        return np.maximum(load - np.quantile(load, 0.3), 0) + shift_mw

    lowest_mw = quick_forecast(changed(change, min_mw=min_mw), AS_OF, days=16).rows[VALUES].min().min()
    assert lowest_mw == 0 if floored else lowest_mw < 0


@pytest.mark.parametrize(("metered_mw", "stated_mw", "floor_mw"), [(10, 50, 0), (-10, -500, -np.inf)])
def test_the_floor_follows_the_meter_and_not_the_load_less_an_event(metered_mw, stated_mw, floor_mw):
    site, series = town(date(2024, 7, 20))
    load = series["load"]
    load = load.assign(load=load["load"].mask(load["timestamp"].dt.date == date(2024, 8, 7), metered_mw))
    events = pd.DataFrame({"start": ["2024-08-07"], "end": ["2024-08-07"], "name": ["trial"], "mw": [stated_mw]})
    history = known_history(inputs_of(site, series, load=load, events=events), AS_OF)
    assert limits_mw(history, blank_hindcast(history.first_day_number, 1, 1, 24)) == (floor_mw, np.inf)


def test_a_forecast_near_zero_is_plausible_only_if_an_event_explains_it():
    made = quick_forecast(changed(lambda load, _: load), AS_OF, days=16)
    (usual,) = forecast_day_ahead(made.history, made.fitted)
    events_mw = np.outer([0, -0.99, 0], usual.parts_mw.sum(axis=0))
    days = [replace(usual, user_parts_mw=events_mw)]
    check_possible(days, made.history, made.fitted, "day_ahead")
    arrays = to_arrays(days, made.history, made.fitted, "day_ahead", [])
    assert np.allclose(arrays.figures[0], 0.01 * made.rows["load_mw"])
    with pytest.raises(loadfc.FitError, match="far outside"):
        check_possible([replace(usual, parts_mw=0.01 * usual.parts_mw)], made.history, made.fitted, "day_ahead")


def test_a_site_that_reports_only_its_open_hours_is_late_only_in_those():
    inputs = changed(lambda load, stamps: np.where(is_open(stamps) & (stamps < "2024-08-19"), load, np.nan))
    monday, tuesday = (known_history(inputs, f"2024-08-{day} 09:00") for day in (19, 20))
    assert monday.usable_days == 45
    assert (load_overdue(monday), load_overdue(tuesday)) == (timedelta(0), timedelta(hours=9))


@pytest.mark.parametrize("kind", ["day_ahead", "intraday"])
@pytest.mark.parametrize(
    ("since", "status", "said"),
    [
        ("2024-01-01", "ok", "does not report"),
        ("2024-06-01", "degraded", "have stopped"),
        ("2024-08-10", "degraded", "have stopped"),
    ],
)
def test_hours_without_readings_are_labelled_and_the_others_are_not(since, status, said, kind):
    def change(load, stamps):
        return np.where((stamps >= since) & (stamps.hour >= 18), np.nan, load)

    inputs = changed(change, date(2024, 1, 1), model="naive")
    fitted = issue_forecast(inputs, AS_OF, "day_ahead").fitted
    rows = issue_forecast(inputs, AS_OF, kind, previous=fitted, keep_fit=True).rows
    silent = rows["target_start"].dt.hour >= 18
    assert set(rows["status"][silent]) == {status} and all(said in reason for reason in rows["reason"][silent])
    assert set(rows["status"][~silent]) == {"ok"} and rows["reason"][~silent].isna().all()


@pytest.mark.parametrize("standby_mw", [0, 5])
@pytest.mark.parametrize(("resumed", "status"), [("2023-09-01", "ok"), ("2023-08-01", "degraded")])
def test_a_yearly_shutdown_is_ok_until_it_outlasts_the_one_before(resumed, status, standby_mw):
    def change(load, stamps):
        return np.where((stamps < "2023-07-01") | ((stamps >= resumed) & (stamps < "2024-07-01")), load, standby_mw)

    rows = loadfc.forecast(changed(change, date(2023, 5, 1), model="naive"), AS_OF).rows
    assert set(rows["status"]) == {status} and (rows["load_mw"] == standby_mw).all()


@pytest.mark.parametrize("standby", [0, 0.01])
def test_an_intraday_run_recognises_a_yearly_shutdown(standby):
    def change(load, stamps):
        return load * np.where(stamps.month.isin([7, 8]), standby, 1)

    inputs = changed(change, date(2023, 5, 1), model="naive")
    fitted = issue_forecast(inputs, "2024-07-20 09:00", "day_ahead").fitted
    rows = issue_forecast(inputs, "2024-07-20 14:00", "intraday", previous=fitted, keep_fit=True).rows
    assert set(rows["status"]) == {"ok"}
    assert rows["load_mw"].max() < 0.03 * np.nanmax(fitted.hindcast.actual_mw)


@pytest.mark.parametrize(
    ("since", "said"),
    [
        ("2024-08-17", None),
        ("2024-08-14", "zero on 4 working days: a shutdown is assumed, but the meter may be dead"),
        ("2024-08-01", "assumed to be operating, though it may be shut down"),
        ("2024-07-01", "a shutdown is assumed, but the meter may be dead"),
    ],
)
def test_zeros_that_may_be_a_shutdown_or_a_dead_meter_degrade_the_forecast(since, said):
    inputs = changed(lambda load, stamps: load * is_open(stamps) * (stamps < since), date(2024, 1, 1), model="naive")
    row = loadfc.forecast(inputs, AS_OF).rows.iloc[12]
    assert row["status"] == ("degraded" if said else "ok")
    assert said is None or said in row["reason"]


def test_a_fortnight_of_one_value_is_forecast_from_the_days_before():
    stuck = changed(lambda load, stamps: np.where(stamps < "2024-08-06", load, 100.0))
    usual = quick_forecast(changed(lambda load, _: load), AS_OF, days=16).rows
    rows = quick_forecast(stuck, AS_OF, days=32).rows
    assert rows["reason"].str.contains("late or flagged").all()
    assert np.allclose(rows["load_mw"], usual["load_mw"], rtol=0.1)
