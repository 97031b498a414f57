"""`adaptive` through the library's interface, on awkward sites and on real grids."""

from datetime import date

import numpy as np
import pytest

import loadfc
from loadfc.data.inputs import known_history, with_hindsight
from loadfc.forecasting.day_forecast import PARTS
from loadfc.forecasting.intervals import BOUNDS
from tests import datasets
from tests.loadfc.models.towns import fit_on, inputs_of, predict, town


def assert_sound(rows):
    assert set(rows["model"]) == {"adaptive"}
    assert np.allclose(rows[list(PARTS)].sum(axis=1), rows["load_mw"])
    assert (np.diff(rows[list(BOUNDS)], axis=1) >= 0).all()
    assert (rows["weather_mw"] >= 0).all()


def test_four_weeks_of_history_give_a_useful_but_degraded_forecast(long_form):
    end = "2024-08-10" if long_form else "2024-08-01"
    rows = loadfc.backtest(inputs_of(*town(date(2024, 7, 1))), "2024-07-30", end, observed_weather=True)
    assert_sound(rows)
    assert set(rows["status"]) == {"degraded"}
    assert loadfc.score(rows)["mape_pct"] < 2.5
    assert loadfc.score(rows)["coverage_95_pct"] > 85


def test_a_feeder_that_exports_at_noon_is_forecast_below_zero(long_form):
    first, end = (date(2024, 6, 1), "2024-08-25") if long_form else (date(2024, 7, 18), "2024-08-15")
    site, series = town(first)
    load = series["load"]
    solar_mw = 1100 * np.exp(-(((load["timestamp"].dt.hour - 13) / 3.5) ** 2))
    inputs = inputs_of(site, series, load=load.assign(load=load["load"] - 300 - solar_mw))
    rows = loadfc.backtest(inputs, "2024-08-13", end, refit="monthly", observed_weather=True)
    assert_sound(rows)
    assert rows["upper_95_mw"].min() < 0
    assert loadfc.score(rows)["mae_mw"] < 15
    assert loadfc.score(rows)["coverage_95_pct"] > 85


@pytest.mark.parametrize("load_mw", [0.0, 5.0])
def test_a_constant_load_is_fitted(load_mw):
    site, series = town(date(2024, 7, 15))
    history = known_history(inputs_of(site, series), "2024-08-20 09:00")
    history.load_mw[np.isfinite(history.load_mw)] = load_mw
    forecast_mw = predict(fit_on(history, history.today), history, np.array([history.today])).load_mw
    assert forecast_mw == pytest.approx(load_mw, abs=1e-4)


def test_a_steady_bias_in_the_weather_forecast_is_taken_out():
    site, series = town(date(2024, 3, 1))
    warm = series["weather_forecast"].assign(temp=series["weather_forecast"]["temp"] + 1.5)
    true, biased = (
        known_history(inputs_of(site, series, weather_forecast=forecasts), "2024-08-20 09:00")
        for forecasts in (series["weather_forecast"], warm)
    )
    today = np.array([true.today])
    live_c = biased.weather.latest(today, 1)["temp_c"]
    assert np.abs(live_c - true.weather.latest(today, 1)["temp_c"]).max() < 0.3
    assert live_c[0, -1, 12:] == pytest.approx(biased.weather.expected(today, 1)["temp_c"][0, -1, 12:], abs=0.1)


@pytest.mark.parametrize(
    ("name", "hourly", "last_day", "most_pct"),
    [("tepco", True, "2019-03-31", 1.6), ("vic_elec", False, "2013-12-31", 2.4)],
)
def test_accuracy_on_a_real_grid(shared, name, hourly, last_day, most_pct):
    history = known_history(with_hindsight(datasets.inputs(name, hourly=hourly)), f"{last_day} 09:00")
    errors = [
        predict(fit_on(history, days[0]), history, days).load_mw / history.load_mw[days + 1] - 1
        for days in np.array_split(np.arange(history.today - 364, history.today - 1), 3)
    ]
    assert 100 * np.nanmean(np.abs(errors)) < most_pct
