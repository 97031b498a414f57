"""An event's effect is stated, learned or unknown, and never affects the model's fit."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import loadfc
from loadfc.data.events import known_events
from loadfc.data.from_frames import standardise
from loadfc.data.history import UserInputs
from loadfc.data.inputs import assemble, known_history
from loadfc.data.spans import Grid
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.models.registry import MODELS
from tests.loadfc.forecasting.plant import SHUT_MW, ZONE, events, frame, indexed, plant, width_mw
from tests.loadfc.models.towns import quick_tuning

WORKS = plant("2024-02-01")
NAIVE = {"model": "naive"}
EARLIER, SHUTDOWN = ("2024-04-15", "2024-04-19"), ("2024-08-05", "2024-08-11")


def test_an_announced_shutdown_is_forecast_from_an_earlier_one():
    """tests/benchmarks/accuracy_checks.py backtests the whole shutdown and the weeks after it."""
    shut = WORKS.shut(*EARLIER).shut(*SHUTDOWN)
    inputs = shut.inputs(events=events((*EARLIER, "shutdown"), (*SHUTDOWN, "shutdown")))
    tunings = [quick_tuning(inputs, SHUTDOWN[0])]
    weekday, weekend, after = (
        indexed(issue_forecast(inputs, f"2024-08-{day} 09:00", "day_ahead", tunings=tunings).rows)
        for day in ("06", "09", "13")
    )
    rows = pd.concat([weekday, weekend, after])
    assert shut.error_mw(pd.concat([weekday, weekend])) < 0.05
    assert np.allclose(rows[[*PARTS, *USER_PARTS]].sum(axis=1), rows["load_mw"])
    assert set(rows["status"]) == {"ok"} and (after["events_mw"] == 0).all()


@pytest.mark.parametrize("kind", ["day_ahead", "intraday"])
@pytest.mark.parametrize("model", list(MODELS))
def test_stated_mw_are_added_to_the_forecast_and_subtracted_from_the_history(model, kind):
    young = plant("2024-06-22", "2024-07-12")
    spans = [("2024-07-03 00:00", "2024-07-10 11:00"), ("2024-07-11 10:00", "2024-07-11 13:00")]
    tested = young.plus(*spans[0], 30.0)
    listed = events(
        ("2024-07-03", "2024-07-10 12:00", "test", 30.0), ("2024-07-11 10:00", "2024-07-11 13:30", "test", -4)
    )
    rows = tested.forecast("2024-07-10 09:00", {"model": model}, kind, events=listed)
    plain = young.forecast("2024-07-10 09:00", {"model": model}, kind)
    assert rows["events_mw"]["2024-07-11 09:00":"2024-07-11 14:00"].tolist() == [0, -4, -4, -4, -2, 0]
    assert rows["events_mw"].max() == (30 if kind == "intraday" else 0)
    for column in ("load_mw", "lower_80_mw"):
        assert np.allclose(rows[column] - rows["events_mw"], plain[column], atol=1e-3)
    assert rows["reason"].equals(plain["reason"]) and set(rows["model"]) == {model}


def test_an_event_of_unknown_effect_says_so_and_its_readings_change_nothing():
    listed = events(("2024-07-08", "2024-07-11 12:00", "works"))
    rows = WORKS.shut("2024-07-08", "2024-07-10").forecast("2024-07-10 09:00", NAIVE, events=listed)
    other = WORKS.plus("2024-07-08", "2024-07-10", 3.0).forecast("2024-07-10 09:00", NAIVE, events=listed)
    pd.testing.assert_frame_equal(rows, other)
    assert set(rows["reason"]) == {"no effect is known for the event 'works'"} and set(rows["status"]) == {"degraded"}
    assert (rows["events_mw"] == 0).all()
    assert width_mw(rows[:"2024-07-11 11:00"]) > 2 * width_mw(rows["2024-07-11 12:00":])


def test_an_added_load_is_learned_by_its_name_at_any_time_of_day():
    works = plant("2024-02-01", minutes=30)
    for day in ("2024-03-06", "2024-03-20"):
        works = works.plus(f"{day} 14:00", f"{day} 17:30", 3.0)
    works = works.plus("2024-03-27 14:00", "2024-03-27 17:30", -2.0)
    past = [
        (f"{day} 14:00", f"{day} 18:00", name)
        for day, name in [("2024-03-06", "match"), ("2024-03-20", "match"), ("2024-03-27", "repair")]
    ]
    listed = events(*past, ("2024-07-13 19:00", "2024-07-13 23:00", "match"))
    inputs = works.inputs(NAIVE, events=listed)
    morning = issue_forecast(inputs, "2024-07-12 09:00", "day_ahead")
    # An intraday run usually reads ten weeks, and the last match is older.
    update = issue_forecast(inputs, "2024-07-13 08:00", "intraday", previous=morning.fitted, keep_fit=True)
    for rows in (indexed(morning.rows), indexed(update.rows)):
        assert np.allclose(rows["events_mw"]["2024-07-13 19:00":"2024-07-13 22:30"], 3.0, atol=0.6)
        assert (rows["events_mw"] != 0).sum() == 8 and set(rows["status"]) == {"ok"}


def test_an_event_without_mw_learns_its_effect_from_an_earlier_one_with_mw():
    works = WORKS.plus("2024-06-11", "2024-06-12", 4.0)
    listed = events(("2024-06-11", "2024-06-12", "hire", 4.0), ("2024-07-11", "2024-07-11", "hire", None))
    assert works.forecast("2024-07-10 09:00", NAIVE, events=listed)["events_mw"].mean() == pytest.approx(4.0, abs=0.3)


@pytest.mark.parametrize(("name", "stated_mw"), [("a test", None), ("test", None), ("test", 3.0)])
def test_load_that_is_added_during_a_shutdown_is_kept_whatever_its_name(name, stated_mw):
    works = plant("2024-05-20", "2024-07-12").shut("2024-06-04", "2024-06-06").plus("2024-06-18", "2024-06-19", 3.0)
    past = [("2024-06-04", "2024-06-06", "shutdown", None), ("2024-06-18", "2024-06-19", name, None)]
    ahead = [("2024-07-11", "2024-07-11", "shutdown", None), ("2024-07-11 12:00", "2024-07-11", name, stated_mw)]
    load_mw = works.forecast("2024-07-10 09:00", NAIVE, events=events(*past, *ahead))["load_mw"]
    assert [load_mw[:12].mean(), load_mw[12:].mean()] == pytest.approx([SHUT_MW, SHUT_MW + 3], abs=0.5)


def test_a_monthly_fit_that_was_made_in_an_event_does_not_outlast_it():
    span = ("2024-07-29", "2024-08-02")
    works, listed = WORKS.shut(*span), events((*span, "works"))
    monthly = works.backtest("2024-08-02", "2024-08-06", NAIVE, events=listed)
    daily = works.forecast("2024-08-05 09:00", NAIVE, events=listed)
    assert monthly["model_id"]["2024-08-04":].nunique() == 1
    assert monthly["model_id"].iloc[-1].startswith("naive-20240803")
    assert np.array_equal(monthly["load_mw"]["2024-08-06"], daily["load_mw"])


def test_the_withdrawal_of_any_past_event_is_a_revision():
    site = loadfc.Site(timezone=ZONE, country="DE")
    rows = standardise(events(("2024-06-03", "2024-06-04", "a"), ("2024-06-10", "2024-06-11", "b")), "events", site)
    both, one = (UserInputs(known_events(each, ZONE)) for each in (rows, rows[1:]))
    assert both.revision(2**62) != one.revision(2**62)


@pytest.mark.parametrize("model", list(MODELS))
def test_the_model_still_finds_lags_after_an_event_of_eleven_weeks(model):
    span = ("2024-05-20", "2024-08-04")
    works = replace(WORKS, load=WORKS.load["2024-03-15":])
    inputs = works.shut(*span).inputs({"model": model}, events=events((*span, "rebuild")))
    tuning = quick_tuning(inputs, span[0], 70 if model == "naive" else 21)
    made = issue_forecast(inputs, "2024-08-04 09:00", "day_ahead", tunings=[tuning])
    later = [
        issue_forecast(inputs, f"2024-08-{day} 09:00", "day_ahead", tunings=[made.fitted.tuning])
        for day in ("05", "09")
    ]
    later.append(issue_forecast(inputs, "2024-08-05 07:00", "intraday", previous=made.fitted, keep_fit=True))
    for each in (made, *later):
        assert set(each.rows["model"]) == {model} and not each.rows["reason"].fillna("").str.contains("late|fail").any()
        assert WORKS.error_mw(indexed(each.rows)) < 0.6, each.history.as_of


def test_the_day_after_an_event_has_the_intervals_of_late_load_but_is_ok():
    after = WORKS.forecast("2024-07-10 09:00", NAIVE, events=events(("2024-07-06", "2024-07-10", "works")))
    late = replace(WORKS, load=WORKS.load[:"2024-07-05"]).forecast("2024-07-10 09:00", NAIVE)
    assert (set(after["status"]), set(late["status"])) == ({"ok"}, {"degraded"})
    assert np.allclose(after["upper_80_mw"], late["upper_80_mw"], atol=0.02)


@pytest.mark.parametrize(("last_reading", "late"), [("2024-07-10 07:00", False), ("2024-07-08 23:00", True)])
def test_load_is_late_only_from_the_end_of_an_event(last_reading, late):
    works = replace(WORKS, load=WORKS.load[:last_reading]).shut("2024-07-06", "2024-07-09")
    rows = works.forecast("2024-07-10 09:00", NAIVE, events=events(("2024-07-06", "2024-07-09", "works")))
    assert rows["reason"].fillna("").str.startswith("load readings are 8 h late").all() == late
    assert (rows["status"] == "ok").all() != late


@pytest.mark.parametrize("kind", ["day_ahead", "intraday"])
def test_an_event_counts_from_its_announcement_until_it_is_withdrawn(kind):
    plain = WORKS.forecast("2024-07-10 09:00", NAIVE, kind)
    listed = events(("2024-07-01", "2024-07-12", "test", 2.0, "2024-07-10 09:01"))
    pd.testing.assert_frame_equal(WORKS.forecast("2024-07-10 09:00", NAIVE, kind, events=listed), plain)

    site = loadfc.Site(timezone=ZONE, country="DE", model="naive")
    rows = standardise(listed.assign(announced_at="2024-06-20 12:00"), "events", site)
    withdrawn = rows.assign(duration_h=np.nan, event_mw=np.nan, available_at=rows["available_at"] + timedelta(days=15))
    inputs = assemble(
        site, {"load": standardise(frame(WORKS.load), "load", site), "events": pd.concat([rows, withdrawn])}
    )
    assert (loadfc.forecast(inputs, "2024-07-04 09:00", kind=kind).rows["events_mw"] == 2).all()
    assert np.array_equal(loadfc.forecast(inputs, "2024-07-10 09:00", kind=kind).rows["load_mw"], plain["load_mw"])


def test_an_event_reported_after_the_tuning_is_excluded_from_past_errors():
    works = WORKS.plus("2024-06-24", "2024-06-27", 2.5)  # any more, and the site would be retuned
    listed = events(("2024-06-24", "2024-06-27", "test", 2.5, "2024-07-02 12:00"))
    polluted, fixed, clean = (
        width_mw(each.forecast("2024-07-03 09:00", NAIVE, **known))
        for each, known in ((works, {}), (works, {"events": listed}), (WORKS, {}))
    )
    assert fixed - clean < 0.5 * (polluted - clean) and polluted > 1.5 * clean


def test_the_readings_that_touch_an_event_are_kept_out_of_the_checks():
    works = WORKS.plus("2024-07-09 10:00", "2024-07-09 12:00", 500.0)
    listed = events(("2024-07-09 10:30", "2024-07-09 13:00", "test"))
    assert works.backtest("2024-07-09", "2024-07-09", NAIVE)["actual_mw"].isna().sum() == 3
    rows = works.backtest("2024-07-09", "2024-07-09", NAIVE, events=listed)
    assert np.allclose(rows["actual_mw"], works.load["2024-07-09"])


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_an_all_day_event_covers_every_hour_when_the_clocks_change(day):
    works, before = plant("2024-03-01", "2024-10-31"), pd.Timestamp(day) - timedelta(hours=15)
    inputs = works.plus(day, day, 2.0).inputs(NAIVE | {"horizon_days": 2}, events=events((day, day, "test", 2.0)))
    rows = indexed(loadfc.forecast(inputs, before).rows)
    assert rows["events_mw"].tolist() == [2.0] * len(works.load[day]) + [0.0] * 24
    later = before + timedelta(days=3)
    assert np.allclose(
        *(known_history(each, later).load_mw[:-6] for each in (inputs, works.inputs(NAIVE | {"horizon_days": 2}))),
        equal_nan=True,
    )


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(-2000, 4000), st.integers(0, 3000), st.integers(-9, 9)), max_size=5))
def test_span_sums_equal_a_minute_by_minute_calculation(spans):
    by_minute = np.zeros(2 * 1440)
    for start, minutes, value in spans:
        by_minute[max(start, 0) : max(start + minutes, 0)] += value
    starts, minutes, values = np.array(spans, np.int64).reshape(-1, 3).T
    assert np.allclose(Grid(0, 2, 30).sums(starts, starts + minutes, values), by_minute.reshape(2, 48, 30).mean(axis=2))
