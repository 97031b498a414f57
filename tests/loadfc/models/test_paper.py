from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls

import loadfc
from loadfc.data.inputs import known_history
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.models.paper.candidates import Shape
from loadfc.models.paper.daily_weather import covariate_names
from loadfc.models.paper.day_table import DayTable, lag_weights
from loadfc.numerics.nnls import solve_nnls
from loadfc.training.tuning import tune_history
from tests.loadfc.models.paper_reference import explicit_problem
from tests.loadfc.models.paper_sites import (
    PAPER,
    SETTINGS,
    issue_time,
    make_frames,
    make_history,
    make_inputs,
    predict,
    true_weather_mw,
)

TODAY = 400  # a Tuesday


def tomorrow_mw(history, settings=SETTINGS):
    return predict(PAPER.fit(history, settings), history).load_mw[0]


def error_mw(forecast_mw, frames, day):
    return np.abs(forecast_mw - frames["load"]["load"].to_numpy().reshape(len(frames["weather"]), -1)[day]).mean()


@pytest.fixture
def frames():
    return make_frames(TODAY + 10)


@pytest.mark.parametrize(("count", "rho"), [(1, 1.0), (2, (5**0.5 - 1) / 2), (4, 0.51879)])
def test_ar_weights_are_the_powers_of_the_root_that_makes_them_sum_to_one(count, rho):
    np.testing.assert_allclose(lag_weights(count, "ar"), rho ** np.arange(1, count + 1), rtol=1e-5)


def test_the_intraday_weights_follow_the_lag_weights():
    assert PAPER.intraday_weights(SETTINGS | {"lag_count": 2, "lag_weights": "mean"}).tolist() == [0.5, 0.5]


@pytest.mark.parametrize("estimator", ["nnls", "lse"])
@pytest.mark.parametrize("shape", [Shape(5, 4, "ar", 10), Shape(10, 2, "mean", 5)])
def test_the_forecast_is_that_of_the_explicit_regression(frames, estimator, shape):
    history = make_history(frames, TODAY, estimator=estimator)
    problem = explicit_problem(history, shape, TODAY)
    coefficients = (nnls if estimator == "nnls" else np.linalg.lstsq)(*problem.augmented(0.01))[0]
    parts = predict(PAPER.fit(history, shape.with_ridge(0.01)), history)
    np.testing.assert_allclose(parts.load_mw[0], problem.forecast_mw(coefficients), rtol=1e-8)


@pytest.mark.parametrize("estimator", ["nnls", "lse"])
def test_no_ridge_gives_the_limit_of_small_ridges(frames, estimator):
    history = make_history(frames, TODAY, estimator=estimator)
    none, slight = (predict(PAPER.fit(history, SETTINGS | {"ridge": ridge}), history) for ridge in (0.0, 1e-6))
    np.testing.assert_allclose(none, slight, atol=0.05)


@pytest.mark.parametrize("day_types", [7, 2])
def test_weather_effects_recover_the_true_curves(frames, day_types):
    history = make_history(frames, TODAY, day_types=day_types)
    fit = PAPER.fit(history, SETTINGS)
    cold, mild, hot = (PAPER.weather_effects(fit, history, temp_c) for temp_c in (10, 20, 30))
    assert len(mild) == day_types
    for name, mild_mw in mild.items():
        assert mild_mw.min() >= 0
        for curves in (cold, hot):
            assert np.abs(curves[name] - mild_mw - true_weather_mw(30, np.arange(24) + 0.5)).mean() < 3


def test_only_lse_calls_the_weather_effect_negative(frames):
    histories = [make_history(frames, TODAY, estimator=estimator) for estimator in ("nnls", "lse")]
    constrained, free = (predict(PAPER.fit(one, SETTINGS), one, range(100, TODAY)) for one in histories)
    assert constrained.weather_mw.min() >= 0 > free.weather_mw.min()


@pytest.mark.parametrize(("day_types", "lead_days", "days_back"), [(7, 1, 7), (7, 6, 7), (7, 7, 14), (2, 1, 2)])
def test_the_newest_lag_is_the_last_whole_day_of_the_same_type(frames, day_types, lead_days, days_back):
    history = make_history(frames, TODAY, day_types=day_types, horizon_days=7)
    fit, issue_day = PAPER.fit(history, SETTINGS), 155  # a Tuesday in June, far from holidays
    plain_mw = predict(fit, history, [issue_day], lead_days).load_mw

    def rise_mw(days):
        load_mw = history.load_mw.copy()
        load_mw[days] += 1
        return predict(fit, replace(history, load_mw=load_mw), [issue_day], lead_days).load_mw - plain_mw

    newest = issue_day + lead_days - days_back
    np.testing.assert_allclose(rise_mw(newest), lag_weights(4, "ar")[0])
    assert not rise_mw(slice(newest + 1, None)).any()


def test_a_fit_on_an_earlier_day_sees_neither_later_load_nor_later_weather(frames):
    then = PAPER.fit(make_history(frames, 150), SETTINGS)
    frames["weather"].loc[150:, "temp_max"] += 15
    for name, values in PAPER.fit(make_history(frames, TODAY).on(150), SETTINGS).items():
        np.testing.assert_allclose(values, then[name], err_msg=name)


def test_ten_weeks_of_history_give_the_same_forecast(frames):
    inputs = make_inputs(frames)
    whole, recent = known_history(inputs, issue_time(TODAY)), known_history(inputs, issue_time(TODAY), 70)
    fit = PAPER.fit(whole, SETTINGS)
    np.testing.assert_allclose(predict(fit, recent), predict(fit, whole))


def test_weather_beyond_the_range_seen_has_the_effect_of_its_end(frames):
    history = make_history(frames, TODAY)
    fit = PAPER.fit(history, SETTINGS | {"weather_splines": 10})
    hot, record, absurd = (PAPER.weather_effects(fit, history, temp_c) for temp_c in (30, 40, 55))
    for name in hot:
        assert (record[name] > hot[name]).all()
        np.testing.assert_allclose(absurd[name], record[name])


@pytest.mark.parametrize("minutes", [15, 30, 60])
def test_gaps_in_load_and_weather_cost_little(minutes):
    frames, random = make_frames(TODAY + 10, minutes=minutes), np.random.default_rng(0)
    load, weather = frames["load"], frames["weather"]
    outage = load["timestamp"].between(issue_time(TODAY - 14), issue_time(TODAY - 5))
    holed = {"load": load[(random.random(len(load)) > 0.1) & ~outage], "weather": weather.drop(range(200, 230))}
    assert error_mw(tomorrow_mw(make_history(holed, TODAY)), frames, TODAY + 1) < 5


def test_short_gaps_are_bridged_and_a_day_with_a_long_one_is_left_out(frames):
    history = make_history(frames, TODAY)
    history.load_mw[10, 3:7] = history.load_mw[11, 3:8] = np.nan
    table = DayTable.of(history)
    np.testing.assert_allclose(table.load_mw[10, 2:8], np.linspace(*history.load_mw[10, [2, 7]], 6))
    assert table.whole[10:12].tolist() == [True, False]


@pytest.mark.parametrize("days_late", [3, 20, 100])
def test_a_late_feed_is_forecast_from_older_lags(frames, days_late):
    late = frames | {"load": frames["load"][frames["load"]["timestamp"] < issue_time(TODAY - days_late)]}
    assert error_mw(tomorrow_mw(make_history(late, TODAY)), frames, TODAY + 1) < 5


def test_the_fitted_level_is_used_if_there_is_no_lag_day(frames):
    history = make_history(frames, TODAY)
    blank = replace(history, load_mw=np.full_like(history.load_mw, np.nan))
    assert error_mw(predict(PAPER.fit(history, SETTINGS), blank).load_mw[0], frames, TODAY + 1) < 30


def test_load_that_never_fills_a_day_is_too_little_history(frames):
    frames["load"] = frames["load"][frames["load"]["timestamp"].dt.hour > 5]
    with pytest.raises(loadfc.TooLittleHistoryError, match="no long gap"):
        PAPER.fit(make_history(frames, TODAY), SETTINGS)


def test_load_around_zero_is_forecast_like_any_other(frames):
    history = make_history(frames, TODAY)
    lowered_mw = tomorrow_mw(replace(history, load_mw=history.load_mw - 620))
    assert lowered_mw.min() < 0 < lowered_mw.max()
    np.testing.assert_allclose(lowered_mw + 620, tomorrow_mw(history))


def test_a_further_weather_variable_explains_its_share(frames):
    humidity_pct = np.random.default_rng(1).uniform(30, 90, len(frames["weather"]))
    frames["weather"]["humidity"] = humidity_pct
    frames["load"]["load"] += np.repeat(humidity_pct, 24)
    errors_mw = []
    for weather in (("temp_max",), ("temp_max", "humidity")):
        history, days = make_history(frames, TODAY, weather=weather), np.arange(TODAY - 30, TODAY - 1)
        forecast_mw = predict(PAPER.fit(history.on(days[0]), SETTINGS), history, days).load_mw
        errors_mw.append(np.abs(forecast_mw - history.load_mw[days + 1]).mean())
    assert errors_mw[1] < 0.4 * errors_mw[0]


@pytest.mark.parametrize(
    ("wanted", "used"),
    [
        (("temp_max", "wind"), ["temp_mean_c"]),
        (("temp_max", "humidity"), ["temp_mean_c", "humidity_pct"]),
        (("temp_min", "temp_mean"), ["temp_mean_c"]),
        (("radiation",), ["temp_mean_c"]),
    ],
)
def test_a_missing_weather_variable_is_dropped_or_substituted(frames, wanted, used):
    frames["weather"] = frames["weather"].rename(columns={"temp_max": "temp_mean"}).assign(humidity=60.0)
    history = make_history(frames, TODAY, weather=wanted)
    assert covariate_names(history) == used
    assert error_mw(tomorrow_mw(history), frames, TODAY + 1) < 5


def test_hourly_weather_is_summarised_by_day(frames):
    stamps = frames["load"]["timestamp"]
    temps_c = np.repeat(frames["weather"]["temp_max"].to_numpy(), 24) - (stamps.dt.hour - 14).abs() / 2
    hourly = frames | {"weather": pd.DataFrame({"timestamp": stamps, "temp": temps_c})}
    np.testing.assert_allclose(tomorrow_mw(make_history(hourly, TODAY)), tomorrow_mw(make_history(frames, TODAY)))


def test_four_weeks_of_history_beat_naive_a_week_ahead():
    frames = make_frames(40)
    inputs = [make_inputs(frames, model=model, horizon_days=7) for model in ("paper", "naive")]
    paper, naive = (loadfc.forecast(one, issue_time(28)).rows for one in inputs)
    actual_mw = frames["load"]["load"].to_numpy()[29 * 24 : 36 * 24]
    assert set(paper["model"]) == {"paper"}
    assert (paper["load_mw"] - actual_mw).abs().mean() < 0.7 * (naive["load_mw"] - actual_mw).abs().mean()


def test_a_fit_that_does_not_converge_leaves_the_previous_model_in_place(monkeypatch):
    frames = make_frames(40)
    inputs, tuning = make_inputs(frames), tune_history(PAPER, make_history(frames, 28))
    previous = issue_forecast(inputs, issue_time(28), "day_ahead", tunings=[tuning]).fitted
    unbounded = np.array([[1.0, -1.0], [-1.0, 1.0]]), np.ones(2)
    monkeypatch.setattr("loadfc.models.paper.estimation.solve_nnls", lambda *arguments: solve_nnls(*unbounded))
    made = issue_forecast(inputs, issue_time(29), "day_ahead", tunings=[tuning], previous=previous)
    assert made.fitted.model_id == previous.model_id
    assert set(made.rows["status"]) == {"fallback"}
    assert "did not converge" in made.rows["reason"].iloc[0]


@pytest.mark.parametrize(
    "option",
    [{"day_types": 3}, {"estimator": "ols"}, {"intervals": "exact"}, {"weather": ()}, {"weather": ("temp_max", "fog")}],
)
def test_a_wrong_option_is_refused_by_name(option):
    with pytest.raises(loadfc.InputError, match=f"paper.{next(iter(option))} is"):
        loadfc.PaperOptions(**option)
