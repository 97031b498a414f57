"""A second opinion earns its weight out of sample, is run only where it has one, and is never needed."""

import sys
from datetime import date, time, timedelta
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import loadfc
from loadfc.data.inputs import known_history, with_opinions
from loadfc.errors import SecondOpinionError
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.forecasting.opinion_forecasts import collect_opinions, model_input
from loadfc.forecasting.second_opinion import current_opinions
from loadfc.models.chronos import FAILED, chronos_forecast
from loadfc.timekeeping.clock import date_of, day_number
from loadfc.training.tuning import tune_for_period
from tests.loadfc.forecasting.plant import ZONE, events, frame, indexed, plant, width_mw
from tests.opinions import StandIn

WORKS = plant("2024-01-01")
NAIVE = {"model": "naive"}
WITH = NAIVE | {"second_opinion": "chronos-2"}
MORNING = "2024-08-06T09:00"
FIGURES = ["load_mw", "second_opinion_mw", "lower_80_mw", "upper_95_mw"]


@pytest.fixture(autouse=True)
def short_trial(monkeypatch):
    monkeypatch.setattr("loadfc.forecasting.second_opinion.TRIAL_DAYS", 16)


@pytest.fixture
def good(monkeypatch):
    return StandIn(WORKS.load, 0.1).installed(monkeypatch)


def test_a_good_opinion_is_a_part_that_lowers_the_error_and_narrows_the_bounds(good):
    site = {"horizon_days": 2}
    rows, alone = (WORKS.backtest("2024-08-02", "2024-08-15", each | site) for each in (WITH, NAIVE))
    assert WORKS.error_mw(rows) < 0.6 * WORKS.error_mw(alone) and width_mw(rows) < 0.6 * width_mw(alone)
    assert 70 < loadfc.score(rows)["coverage_80_pct"] < 92
    assert set(rows["status"]) == {"ok"} and rows["second_opinion_mw"].all()
    np.testing.assert_allclose(rows["load_mw"] - rows["second_opinion_mw"], alone["load_mw"])
    np.testing.assert_allclose(rows[[*PARTS, *USER_PARTS]].sum(axis=1), rows["load_mw"])
    assert len(good.calls) == len(set(good.calls)) <= 16 + 2 + 14


def test_without_weight_it_is_not_run_until_the_next_retuning(monkeypatch):
    useless = StandIn(WORKS.load, 8.0).installed(monkeypatch)
    calls = {}

    def counting(days):
        for day in days:
            before = len(useless.calls)
            yield day
            calls[str(np.datetime64(day, "D"))] = len(useless.calls) - before

    rows = indexed(loadfc.backtest(WORKS.inputs(WITH), "2024-07-29", "2024-08-04", progress=counting))
    assert {day: count for day, count in calls.items() if count} == {"2024-07-28": 16, "2024-08-01": 8}
    pd.testing.assert_frame_equal(rows, WORKS.backtest("2024-07-29", "2024-08-04", NAIVE, "daily"))


def test_a_first_run_agrees_with_a_backtest_that_began_earlier(good):
    rows = WORKS.backtest("2024-07-30", "2024-08-07", WITH, "daily").loc["2024-08-07"]
    pd.testing.assert_frame_equal(WORKS.forecast(MORNING, WITH)[FIGURES], rows[FIGURES])


def test_nothing_after_the_issue_time_reaches_the_model_or_the_weight(good):
    rows, inputs = WORKS.forecast(MORNING, WITH), good.inputs.copy()
    good.inputs.clear()
    pd.testing.assert_frame_equal(WORKS.plus("2024-08-06 08:00", None, 3.0).forecast(MORNING, WITH), rows)
    for one, other in zip(inputs, good.inputs, strict=True):
        np.testing.assert_array_equal(one.load_mw, other.load_mw)
        assert one.steps == 16 + 24  # each past day, too, has only the load up to 08:00


def test_the_model_gets_days_off_the_weather_forecast_and_drivers():
    weather = pd.DataFrame({"timestamp": WORKS.temp.index, "temp": WORKS.temp.to_numpy()})
    forecast = weather.assign(temp=weather["temp"] + 2, issued_at="2024-08-09T05:00")[WORKS.temp.index >= "2024-08-09"]
    inputs = WORKS.inputs(weather_forecast=forecast, drivers={"plan": WORKS.plan})
    given = model_input(known_history(inputs, "2024-08-09T09:00"))
    off, temp_c, tonnes = given.covariates[:, -24:]
    assert len(given.load_mw) == 2048 and given.load_mw[-1] == WORKS.load["2024-08-09 07:00"]
    assert off.all() and not given.covariates[0, -25] and set(tonnes) == {70}
    assert np.mean(temp_c - WORKS.temp["2024-08-10"]) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("fails_after", [0, 5, 16], ids=["at once", "in the trial", "after the trial"])
def test_if_it_fails_the_forecast_is_the_models_own_and_says_so(good, fails_after):
    good.fails_after = fails_after
    with pytest.warns(RuntimeWarning, match="without the second opinion. The stand-in is broken"):
        rows = WORKS.forecast(MORNING, WITH)
    assert set(rows["status"]) == {"degraded"} and set(rows["reason"]) == {
        "the second opinion is missing: it is left out"
    }
    pd.testing.assert_frame_equal(rows[FIGURES], WORKS.forecast(MORNING, NAIVE)[FIGURES])


def test_a_backtest_warns_of_a_model_that_gives_no_numbers(good):
    good.bias_mw = np.nan
    with pytest.warns(RuntimeWarning, match="did not give a number for every interval"):
        assert set(WORKS.backtest("2024-08-07", "2024-08-08", WITH)["status"]) == {"degraded"}


def test_a_wild_opinion_is_left_out(good):
    def wild_on_the_last_day(days):
        for day in days:
            good.bias_mw = 20 * (day == days[-1])
            yield day

    rows = indexed(loadfc.backtest(WORKS.inputs(WITH), "2024-08-06", "2024-08-07", progress=wild_on_the_last_day))
    assert rows.loc["2024-08-06", "second_opinion_mw"].all() and not rows.loc["2024-08-07", "second_opinion_mw"].any()
    assert "second opinion for 2024-08-07 is far outside the range of past load" in rows["reason"].iloc[-1]


def test_it_adds_to_a_reference_and_counts_no_event_twice(monkeypatch):
    StandIn(WORKS.load, 0.15).installed(monkeypatch)
    known = {"reference": WORKS.reference(0.15)}
    both, referenced = (WORKS.backtest("2024-08-02", "2024-08-09", each, **known) for each in (WITH, NAIVE))
    assert both["reference_mw"].all() and WORKS.error_mw(both) < 0.9 * WORKS.error_mw(referenced)
    np.testing.assert_allclose(both["reference_mw"], referenced["reference_mw"])
    listed = events(("2024-08-07 00:00", "2024-08-08 00:00", "test", 2.0))
    change_mw = WORKS.forecast(MORNING, WITH, events=listed)["load_mw"] - WORKS.forecast(MORNING, WITH)["load_mw"]
    np.testing.assert_allclose(change_mw, 2.0)


def test_intraday_updates_use_the_day_ahead_runs_opinions(good):
    options = {"start": "2024-08-05", "end": "2024-08-06", "kind": "intraday", "lead": timedelta(hours=8)}
    rows, alone = (indexed(loadfc.backtest(WORKS.inputs(each), **options)) for each in (WITH, NAIVE))
    assert set(rows["status"]) == {"ok"} and rows["second_opinion_mw"].all()
    assert WORKS.error_mw(rows) < 0.7 * WORKS.error_mw(alone) and len(good.calls) == len(set(good.calls))


@pytest.mark.parametrize(
    ("corrected", "is_repeated"),
    [(WORKS.load * 1.005, False), (WORKS.load * 1.1, True), (WORKS.load.shift(1).bfill(), True)],
    ids=["slightly", "in scale", "in time"],
)
def test_stored_forecasts_are_made_again_from_load_that_was_corrected(good, corrected, is_repeated):
    def trial(inputs, as_of):
        history = known_history(inputs, as_of)
        return collect_opinions(inputs, history, tune_for_period(inputs, history), only_trial=True)

    first = trial(WORKS.inputs(WITH), "2024-08-05T09:00")
    due_at, corrected_at = WORKS.load.index + timedelta(hours=2), pd.Timestamp("2024-08-06 08:30", tz=ZONE)
    original = frame(WORKS.load).assign(available_at=due_at)
    correction = frame(corrected)[due_at < corrected_at].assign(available_at=corrected_at)
    good.inputs.clear()
    again = trial(with_opinions(WORKS.inputs(WITH, load=pd.concat([original, correction])), first.new), MORNING)
    assert len(again.new) == 16 * is_repeated
    for opinion, given in zip(again.new, good.inputs, strict=True):
        known_mw = corrected[: f"{date_of(opinion.day_number)} 07:00"]
        np.testing.assert_allclose(given.load_mw[-48:], known_mw[-48:])


def test_a_history_that_became_available_at_once_still_has_a_trial(good):
    supplied = frame(WORKS.load[:"2024-08-06 07:00"]).assign(available_at="2024-08-06T08:30")
    assert WORKS.forecast(MORNING, WITH, load=supplied)["second_opinion_mw"].all()


def test_an_error_in_preparing_its_input_costs_only_the_second_opinion(good, monkeypatch):
    monkeypatch.setattr("loadfc.forecasting.opinion_forecasts.model_input", lambda *_: [][0])
    with pytest.warns(RuntimeWarning, match=r"could not be prepared \(IndexError"):
        assert set(WORKS.forecast(MORNING, WITH)["reason"]) == {"the second opinion is missing: it is left out"}


@pytest.mark.parametrize(("code", "call_count"), [("model_missing", 1), (FAILED, 3)])
def test_a_backtest_tries_only_once_to_load_a_model(monkeypatch, code, call_count):
    model = Mock(side_effect=SecondOpinionError("It failed.", code=code))
    monkeypatch.setattr("loadfc.models.chronos.chronos_forecast", model)
    with pytest.warns(RuntimeWarning, match="It failed"):
        assert set(WORKS.backtest("2024-08-07", "2024-08-09", WITH)["status"]) == {"degraded"}
    assert model.call_count == call_count


def test_half_hourly_load_with_daily_weather_and_a_clock_change():
    works = plant("2024-02-01", "2024-03-31", minutes=30)
    maxima_c = works.temp.groupby(works.temp.index.date).max()
    weather = pd.DataFrame({"date": pd.to_datetime(maxima_c.index), "temp_max": maxima_c.to_numpy()})
    given = model_input(known_history(works.inputs(NAIVE, weather=weather), "2024-03-30T09:00"))
    assert given.steps == 32 + 48 and given.load_mw[-1] == works.load["2024-03-30 07:30"]
    np.testing.assert_allclose(given.covariates[1, -144:-96], maxima_c[date(2024, 3, 29)])


def test_a_later_run_replaces_todays_opinion_but_not_in_the_record(good):
    inputs = WORKS.inputs(WITH)
    tuning, issues = tune_for_period(inputs, known_history(inputs, MORNING)), []
    for as_of in (MORNING, "2024-08-06T20:00", "2024-08-07T09:00"):
        collected = collect_opinions(inputs, known_history(inputs, as_of), tuning)
        inputs = collected.inputs
        issues.append(current_opinions(collected.history)[day_number(date(2024, 8, 6))].issued_us)
    assert issues[0] == issues[2] < issues[1]


def test_a_delivery_day_that_begins_tonight_is_blended_whole(good):
    site = WITH | {"market_timezone": "Europe/Helsinki", "issue_time": time(10), "gate": time(11)}
    rows = WORKS.forecast(MORNING, site)
    assert rows.index[0] == pd.Timestamp("2024-08-06 23:00", tz=ZONE)
    assert rows["second_opinion_mw"].all() and set(rows["status"]) == {"ok"}


def test_a_missing_folder_or_extra_is_named_with_its_remedy(tmp_path, monkeypatch):
    given = model_input(known_history(WORKS.inputs(NAIVE), MORNING))
    with pytest.raises(SecondOpinionError, match=r'is not a folder with a model.*"chronos-2"'):
        chronos_forecast(str(tmp_path / "chronos2"), given)
    (tmp_path / "config.json").touch()
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(SecondOpinionError, match="Install loadfc with its extra `chronos`"):
        chronos_forecast(str(tmp_path), given)
    with pytest.raises(loadfc.InputError, match="second_opinion is True"):
        WORKS.inputs({"second_opinion": True})
