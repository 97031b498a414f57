"""`adaptive` on homes with solar panels, and on lamps that follow the dusk."""

import numpy as np
import pytest

import loadfc
from loadfc.data.inputs import known_history, with_hindsight
from loadfc.timekeeping.clock import MINUTE_US, microseconds
from loadfc.weather.sun import sun_height
from tests.loadfc.data.skies import AS_OF, PLACE, drift, extremes, forecasts, inputs_with, observed, sky
from tests.loadfc.models.towns import ADAPTIVE, predict


def homes_mw(growth=0.0):
    """Their panels give 60 MW in full sun at the end, and `growth` of that was built since the start."""
    capacity_mw = 60 * (1 - growth * np.linspace(1, 0, len(sky())))
    return 100 + drift(len(sky()), 0.5, 5) - capacity_mw * sky()["radiation"].to_numpy() / 1000


def last_days(weather, load_mw, as_of=AS_OF, **site):
    """The mean error in MW over the last 60 days, their parts, and their mean cloud at midday."""
    history = known_history(with_hindsight(inputs_with(weather, load_mw=load_mw, **site)), as_of)
    issues = np.arange(history.today - 61, history.today - 1)
    fit = ADAPTIVE.fit(history.on(issues[0]), ADAPTIVE.candidates(history)[0] | {"bend": 0.1})
    parts = predict(fit, history, issues)
    return np.abs(parts.load_mw - history.load_mw[issues + 1]).mean(), parts, history.weather.latest(issues, 1)


def test_cloud_predicts_solar_output_and_does_so_better_with_coordinates():
    blind_mw, _, _ = last_days(observed(), homes_mw())
    cloud_mw, _, _ = last_days(observed("cloud"), homes_mw())
    placed_mw, parts, windows = last_days(observed("cloud"), homes_mw(), **PLACE)
    assert placed_mw < 0.95 * cloud_mw
    assert cloud_mw < 0.6 * blind_mw
    # The weather part is what cloud takes from the panels: about 35 MW at noon, and nothing at night.
    noon_pct = windows["cloud_pct"][:, -1, 12]
    assert parts.weather_mw.min() >= 0
    assert parts.weather_mw[noon_pct > 95, 12].mean() == pytest.approx(37, abs=6)
    assert parts.weather_mw[noon_pct < 5, 12].mean() < 5
    assert parts.weather_mw[:, 1].mean() < 2


def test_solar_that_grows_is_forecast_at_its_present_size():
    grown_mw, _, _ = last_days(observed("radiation"), homes_mw(0.8), **PLACE)
    steady_mw, _, _ = last_days(observed("radiation"), homes_mw(0.8))  # the growth term needs coordinates
    assert grown_mw < 0.85 * steady_mw


def test_coordinates_alone_predict_lighting_load():
    minutes_us = microseconds(sky()["timestamp"])[:, None] + np.arange(0, 60, 5) * MINUTE_US
    dark_share = (sun_height(minutes_us, **PLACE) < 0).mean(axis=1)
    load_mw = 100 + 0.2 * drift(len(sky()), 0.5, 5) + 30 * dark_share
    autumn = "2023-11-20 09:00"  # when dusk moves fast
    assert last_days(observed(), load_mw, autumn, **PLACE)[0] < 0.9 * last_days(observed(), load_mw, autumn)[0]


@pytest.mark.parametrize("name", ["cloud", "radiation"])
def test_daily_mean_sunshine_is_given_a_clear_sky_profile(name):
    days = extremes(forecasts()).drop(columns="issued_at")
    means = sky().groupby(sky()["timestamp"].dt.date)[name].mean().to_numpy()
    assert last_days(days.assign(**{name: means}), homes_mw(), **PLACE)[0] < 0.6 * last_days(days, homes_mw())[0]


def test_a_young_site_in_the_polar_night_gets_a_forecast():
    weather = observed("cloud")[lambda rows: rows["timestamp"] >= "2023-11-20"]
    inputs = inputs_with(weather, forecasts("cloud"), latitude=80.0, longitude=15.0)
    rows = loadfc.forecast(inputs, "2023-12-20 09:00").rows
    assert set(rows["model"]) == {"adaptive"}
    assert rows["load_mw"].to_numpy() == pytest.approx(100, abs=3)
