"""Intraday forecasts: the newest errors correct the day, without a refit."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import loadfc
from loadfc.data.history import UserInputs
from loadfc.data.inputs import known_history
from loadfc.evaluation.backtesting import run_backtest
from loadfc.forecasting.day_forecast import PARTS
from loadfc.forecasting.intraday import forecast_intraday
from loadfc.forecasting.intraday_correction import correct
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.models.registry import MODELS
from tests.loadfc.models.towns import history_of, inputs_of, quick_forecast, town

KEPT_PER_HOUR = 0.9
YOUNG = date(2024, 8, 4)


@pytest.fixture(scope="module")
def running():
    """A town, and the model that its morning run left."""
    site, series = town(date(2024, 6, 1), delay=timedelta(0))
    return site, series, quick_forecast(inputs_of(site, series), "2024-08-20 09:00", days=35).fitted


def intraday(running, as_of, **changes):
    site, series, fitted = running
    return issue_forecast(inputs_of(site, series, **changes), as_of, "intraday", previous=fitted, keep_fit=True).rows


def drifting_errors(days):
    shocks = np.random.default_rng(0).normal(0, 0.01, days * 24)
    return lfilter([1], [1, -KEPT_PER_HOUR], shocks).reshape(days, 24)


def test_the_correction_learns_how_fast_errors_fade():
    errors, targets = drifting_errors(1500), np.arange(11, 40)
    errors[-2, :11] = 0.03 * KEPT_PER_HOUR ** np.arange(-10, 1).clip(0)
    corrections, residuals = correct(errors, np.ones_like(errors), 1498, 10, targets, None)
    assert corrections == pytest.approx(0.03 * KEPT_PER_HOUR ** (targets - 10), abs=0.005)
    assert np.nanstd(residuals[:, 0]) == pytest.approx(0.01, rel=0.1)


def test_errors_after_the_newest_reading_are_not_looked_at():
    errors, targets = drifting_errors(60), np.arange(11, 24)
    hidden = errors.copy()
    hidden.reshape(-1)[58 * 24 + 11 :] = np.nan
    seen, blind = (correct(each, np.ones_like(each), 58, 10, targets, None)[0] for each in (errors, hidden))
    assert seen == pytest.approx(blind)


def test_fixed_weights_apply_to_the_newest_errors():
    errors = drifting_errors(30)
    corrections, _ = correct(errors, np.ones_like(errors), 28, 10, np.arange(11, 24), np.array([0.75, 0.25]))
    assert corrections == pytest.approx(0.75 * errors[28, 10] + 0.25 * errors[28, 9])


def test_an_error_this_afternoon_moves_only_the_intraday_part(running):
    site, series, _ = running
    load = series["load"]
    raised = load.assign(load=load["load"] + 30 * (load["timestamp"] >= site.instant("2024-08-20 11:00")))
    usual, surprised = intraday(running, "2024-08-20 15:00"), intraday(running, "2024-08-20 15:00", load=raised)
    moves_mw = surprised[list(PARTS)] - usual[list(PARTS)]
    assert len(usual) == 9 + 24
    assert 18 < moves_mw["intraday_mw"].iloc[0] < 35
    assert abs(moves_mw["intraday_mw"].iloc[-1]) < moves_mw["intraday_mw"].iloc[0]
    assert np.allclose(moves_mw.drop(columns="intraday_mw"), 0)


def test_the_newest_weather_forecast_is_used(running):
    site, series, _ = running
    forecasts = series["weather_forecast"]
    update = forecasts[forecasts["issued_at"] == site.instant("2024-08-20 05:00")]
    update = update.assign(issued_at=site.instant("2024-08-20 14:00"), temp=update["temp"] + 5)
    hotter = intraday(running, "2024-08-20 15:00", weather_forecast=pd.concat([forecasts, update]))
    assert hotter["weather_mw"].mean() > intraday(running, "2024-08-20 15:00")["weather_mw"].mean() + 15


def test_the_weather_forecast_starts_from_the_newest_observation(running):
    site, series, _ = running
    weather = series["weather"]
    warmer = weather.assign(temp=weather["temp"] + 3 * (weather["timestamp"] >= site.instant("2024-08-20 10:00")))
    usual_c, warmer_c = (
        known_history(inputs_of(site, series, weather=each), "2024-08-20 15:00").weather.values["temp_c"][-3]
        for each in (weather, warmer)
    )
    assert 2 < (warmer_c - usual_c)[15] < 3
    assert (warmer_c - usual_c)[23] < 1
    assert usual_c[15] != usual_c[14], "the newest reading was held in place of the forecast"


def test_an_hour_ahead_beats_the_day_ahead_with_narrower_intervals(long_form):
    first, start = (date(2024, 6, 1), "2024-08-13") if long_form else (date(2024, 7, 24), "2024-08-17")
    inputs, days = inputs_of(*town(first, delay=timedelta(0))), (start, "2024-08-18")
    ahead, within = (loadfc.backtest(inputs, *days, kind=kind, refit="monthly") for kind in ("day_ahead", "intraday"))
    assert loadfc.score(within)["mape_pct"] < 0.7 * loadfc.score(ahead)["mape_pct"]
    assert loadfc.score(within)["pinball_pct"] < 0.7 * loadfc.score(ahead)["pinball_pct"]
    assert loadfc.score(within)["coverage_95_pct"] > 85


def revised(frame, column, change, hours, known_at):
    """With new versions of the rows for these hours of 20 August."""
    times = frame["timestamp"]
    frame = frame.assign(available_at=times + timedelta(hours=1))
    rows = frame[(times.dt.date == date(2024, 8, 20)) & times.dt.hour.isin(hours)]
    known_at = pd.Timestamp(f"2024-08-21 {known_at}", tz=times.dt.tz)
    return pd.concat([frame, rows.assign(**{column: rows[column] + change}, available_at=known_at)])


@pytest.mark.parametrize(
    ("model", "first", "in_event"),
    # An event of unknown effect makes each update read the full history.
    [*((model, YOUNG, False) for model in MODELS), ("adaptive", YOUNG, True), ("naive", date(2024, 5, 1), True)],
)
def test_backtest_updates_equal_single_updates(model, first, in_event, long_form):
    minutes = 30 if long_form or model == "naive" else 60
    site, series = town(first, minutes=minutes, model=model)
    if in_event:
        series["events"] = pd.DataFrame({"start": ["2024-08-21 23:30"], "end": ["2024-08-22"], "name": ["works"]})
    load = revised(series["load"], "load", 15, range(2, 20), "14:10")
    inputs = inputs_of(site, series, load=load, weather=revised(series["weather"], "temp", 5, range(24), "18:10"))
    made = run_backtest(inputs, "2024-08-21", "2024-08-21", "intraday", keep_fits=True)
    times = made.rows["issued_at"]
    assert (len(times), set(made.rows["model"])) == (24 * 60 // minutes, {model})
    for place, as_of in times[:: 1 if long_form else 7].items():
        alone = issue_forecast(inputs, as_of, "intraday", previous=made.fits[as_of], keep_fit=True).rows
        wanted = made.rows.loc[[place], alone.columns].reset_index(drop=True)
        pd.testing.assert_frame_equal(alone.iloc[[60 // minutes]].reset_index(drop=True), wanted, rtol=1e-9)


def test_a_backtest_warns_if_its_updates_fail_only_on_recent_data(monkeypatch):
    def predict(fit, history, *others):
        if history.as_of.hour != 9 and history.today < 80:  # the full history is longer
            raise IndexError("a bug")
        return real(fit, history, *others)

    inputs, real = inputs_of(*town(date(2024, 4, 1), model="naive")), MODELS["naive"].predict
    sound = loadfc.backtest(inputs, "2024-08-21", "2024-08-21", kind="intraday")
    monkeypatch.setattr(MODELS["naive"], "predict", predict)
    with pytest.warns(RuntimeWarning, match="An incremental update failed .IndexError") as listed:
        repeated = loadfc.backtest(inputs, "2024-08-21", "2024-08-21", kind="intraday")
    pd.testing.assert_frame_equal(repeated[["target_start", "status"]], sound[["target_start", "status"]])
    assert repeated["load_mw"].to_numpy() == pytest.approx(sound["load_mw"], rel=1e-3)
    assert len(listed) == 1


def test_updates_that_fall_back_give_no_warning_about_the_incremental_update(monkeypatch):
    def fail(history, fitted, *others):
        return [][0] if fitted.tuning.model == "paper" else real(history, fitted, *others)

    real = loadfc.forecasting.user_parts.forecast_intraday
    monkeypatch.setattr("loadfc.forecasting.user_parts.forecast_intraday", fail)
    made = run_backtest(inputs_of(*town(YOUNG, model="paper")), "2024-08-21", "2024-08-21", "intraday")
    assert set(made.rows["status"]) == {"fallback"}
    assert ["incremental" in each.message for each in made.problems] == [False]


def test_a_history_reuses_earlier_weather_only_until_more_arrives(running):
    inputs = inputs_of(*running[:2])
    earlier = known_history(inputs, "2024-08-20 12:05")
    soon, later = (known_history(inputs, f"2024-08-20 {time}", earlier=earlier) for time in ("12:50", "13:05"))
    assert (soon.weather is earlier.weather, later.weather is earlier.weather) == (True, False)


def test_an_update_reuses_the_earlier_prediction_only_if_no_input_has_changed(running, monkeypatch):
    def predictions(as_of="2024-08-20 12:50", **changes):
        later = replace(known_history(inputs, as_of, earlier=earlier), **changes)
        later.predictions.update(known_history(inputs, as_of, earlier=earlier).predictions)
        calls.clear()
        forecast_intraday(later, fitted)
        return len(calls)

    inputs, fitted = inputs_of(*running[:2]), running[2]
    forecast_intraday(earlier := known_history(inputs, "2024-08-20 12:05"), fitted)
    calls, real = [], fitted.model.predict
    monkeypatch.setattr(fitted.model, "predict", lambda *arguments: calls.append(1) or real(*arguments))
    assert (predictions(), predictions("2024-08-20 13:05")) == (0, 1)
    assert predictions(load_mw=earlier.load_mw + 1) == 1
    assert predictions(infections=np.ones(len(earlier.load_mw))) == 1
    assert predictions(user=UserInputs(blanked_days=1)) == 1
    assert predictions(user=UserInputs(drivers={"plan": None})) == 1


def test_the_full_history_does_not_reuse_an_incremental_updates_weather(running):
    inputs, statistics = inputs_of(*running[:2]), running[2].weather
    recent = known_history(inputs, "2024-08-20 12:05", statistics=statistics)
    assert known_history(inputs, "2024-08-20 12:10", statistics=statistics, earlier=recent).weather is recent.weather
    assert known_history(inputs, "2024-08-20 12:10", earlier=recent).weather.statistics is None


def test_after_a_long_outage_naive_sees_no_later_reading():
    site, series = town(date(2024, 5, 1))
    history = history_of(site, series)
    history.load_mw[20:70] = np.nan
    fit, days = MODELS["naive"].fit(history, {}), np.array([65])
    parts = MODELS["naive"].predict(fit, history, days, 1, {})
    assert parts.load_mw == pytest.approx(np.nanmean(history.load_mw[:20]))
