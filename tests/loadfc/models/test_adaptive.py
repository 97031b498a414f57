"""What `adaptive` promises about its parts and its inputs."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from loadfc.models.registry import MODELS
from tests.loadfc.models.towns import ADAPTIVE, daily, error_pct, fit_on, history_of, predict, town


@pytest.fixture(scope="module")
def usual():
    return town(horizon_days=7)


@pytest.fixture(scope="module")
def history(usual):
    return history_of(*usual)


@pytest.fixture(scope="module")
def fit(history):
    return fit_on(history, history.today)


@pytest.fixture(scope="module")
def year(fit, history):
    days = np.arange(history.today - 365, history.today)
    return days, predict(fit, history, days - 1)


def test_the_error_is_near_the_noise_and_far_below_naive(history):
    naive, days = MODELS["naive"], np.arange(history.today - 41, history.today - 1)
    naive_mw = naive.predict(naive.fit(history, {}), history, days, 1, {}).load_mw
    naive_pct = 100 * np.abs(naive_mw - history.load_mw[days + 1]).mean() / history.typical_mw
    assert error_pct(history) < min(1.5, naive_pct / 3)


def test_weather_is_never_negative_small_when_mild_and_large_when_hot(history, year):
    days, parts = year
    shares, max_c = parts.weather_mw[:, 14] / parts.load_mw[:, 14], history.weather.values["temp_c"][days].max(axis=1)
    assert parts.weather_mw.min() >= 0
    assert shares[(max_c > 18) & (max_c < 22)].mean() < 0.02
    assert shares[max_c > 31].mean() > 0.15
    assert (parts.baseline_mw > np.maximum(parts.weather_mw, np.abs(parts.calendar_mw))).all()


def test_calendar_is_zero_on_an_ordinary_working_day_and_negative_on_a_holiday(history, year):
    days, parts = year
    holiday, off = history.days.holiday, history.days.off
    ordinary = ~(off[days] | holiday[days - 1] | holiday[days + 1])
    assert (parts.calendar_mw[ordinary] == 0).all()
    # The town's offices draw 95 MW less at 13:00 on a day off.
    assert parts.calendar_mw[holiday[days], 13] == pytest.approx(-95, abs=25)


def test_the_weather_curves_match_the_weather_part(fit, history, year):
    days, parts = year
    hot = (np.abs(history.weather.values["temp_c"][days].max(axis=1) - 30) < 1) & ~history.days.off[days]
    curves = {temp_c: ADAPTIVE.weather_effects(fit, history, temp_c) for temp_c in (5.0, 20.0, 30.0)}
    assert set(curves[20.0]) == {"working", "off"}
    assert curves[30.0]["working"][14] == pytest.approx(parts.weather_mw[hot, 14].mean(), rel=0.2)
    assert 5 * curves[20.0]["working"][14] < min(curves[5.0]["working"][14], curves[30.0]["working"][14])


@pytest.mark.parametrize("sign", [1, -1], ids=["heat", "cold"])
def test_record_weather_neither_flattens_nor_explodes_the_forecast(fit, history, sign):
    day = np.array([np.argmax(sign * history.weather.values["temp_c"][50 : history.today].mean(axis=1)) + 49])
    peaks_mw = []
    for shift_c in (-4, 0, 4, 8, 40):
        weather = history.weather.latest(day, 1)
        weather["temp_c"][:, -1] += sign * shift_c
        peaks_mw.append(ADAPTIVE.predict(fit, history, day, 1, weather).load_mw[0, 14])
    within_mw, *beyond_mw, _ = np.diff(peaks_mw)
    assert all(0.4 * within_mw < step_mw < 2 * within_mw for step_mw in beyond_mw)
    assert peaks_mw[3] < peaks_mw[4] < 1.6 * peaks_mw[1]


@pytest.mark.parametrize("lead", [1, 7])
def test_a_forecast_uses_only_the_load_known_at_its_issue(fit, history, lead):
    day = history.today - 20
    days = np.array([day - 9, day, day + 5])
    together_mw = predict(fit, history, days, lead).load_mw[1]
    assert predict(fit, history.on(day), days[1:2], lead).load_mw[0] == pytest.approx(together_mw, rel=1e-6)


def test_a_warm_start_changes_nothing(fit, history):
    warm, days = fit_on(history, history.today, start=fit_on(history, 300)), np.array([history.today - 1])
    assert predict(warm, history, days).load_mw == pytest.approx(predict(fit, history, days).load_mw, rel=1e-6)


def test_a_week_ahead_is_forecast_from_its_own_weather_and_calendar(history):
    assert error_pct(history, lead=7) < 1.5


@pytest.mark.parametrize(
    "columns", ["temp_max temp_min temp_mean", "temp_max temp_min", "temp_min temp_mean", "temp_max", "temp_mean"]
)
def test_any_daily_temperatures_will_do(columns):
    site, series = town()
    assert error_pct(history_of(site, series, weather=daily(series["weather"])[["date", *columns.split()]])) < 2.6


@pytest.mark.parametrize(
    ("name", "usual_value", "mw_each"), [("humidity", 60, 1.5), ("radiation", 300, -0.3), ("wind", 6, 15)]
)
def test_other_weather_is_used_where_there_is_some(name, usual_value, mw_each):
    site, series = town()
    load, weather = series["load"], series["weather"]
    swing = lfilter([0.3], [1, -0.95], np.random.default_rng(1).normal(0, usual_value / 4, len(load)))
    values = (usual_value + swing).clip(0, 1.7 * usual_value)
    load = load.assign(load=load["load"] + mw_each * (values - usual_value))
    informed = history_of(site, series, load=load, weather=weather.assign(**{name: values}))
    assert error_pct(informed) < 0.7 * error_pct(history_of(site, series, load=load))


@pytest.mark.parametrize("minutes", [15, 30])
def test_finer_resolutions_do_as_well(minutes):
    assert error_pct(history_of(*town(minutes=minutes))) < 1.5


def test_the_weekend_is_the_countrys_own():
    history = history_of(*town(date(2024, 5, 1), country="SA"))
    days = np.arange(history.today - 14, history.today)
    calendar_mw = predict(fit_on(history, days[0] - 1), history, days - 1).calendar_mw[:, 13]
    assert set(history.days.weekday[days][calendar_mw < -50]) == {4, 5}


@pytest.mark.parametrize("delay", [timedelta(0), timedelta(hours=30), timedelta(days=12)])
def test_readings_may_come_with_any_delay(delay):
    assert error_pct(history_of(*town(delay=delay))) < 1.8


def test_gaps_and_outlying_days_barely_raise_the_error(history):
    random, load_mw = np.random.default_rng(2), history.load_mw.copy()
    load_mw[random.random(load_mw.shape) < 0.15] = np.nan
    load_mw[random.random(len(load_mw)) < 0.1] = np.nan
    load_mw[200:260] = np.nan
    load_mw[:, 3] = np.nan
    load_mw[[100, 330, 400]] *= 0.3
    assert error_pct(replace(history, load_mw=load_mw)) < 1.25 * error_pct(history)


@pytest.mark.parametrize("factor", [0.7, 1.4])
def test_a_lasting_change_of_level_is_followed_within_days(history, factor):
    load_mw, day = history.load_mw.copy(), history.today - 40
    load_mw[day:] *= factor
    changed = replace(history, load_mw=load_mw)
    for first, most_pct in ((4, 3), (11, 2.5), (25, 2)):
        days = day + first + np.arange(7)
        forecast_mw = predict(fit_on(changed, days[0] - 1), changed, days - 1).load_mw
        assert 100 * np.abs(forecast_mw / load_mw[days] - 1).mean() < most_pct


def test_a_yearly_shutdown_is_learned_and_a_one_off_is_not():
    history = history_of(*town(date(2021, 6, 1)))
    day_of_year = pd.to_datetime(history.days.numbers, unit="D").day_of_year.to_numpy() - 1
    load_mw = history.load_mw.copy()
    working = ~history.days.off
    shut, once = (working & (day_of_year >= first) & (day_of_year < first + 7) for first in (215, 190))
    recent = np.arange(len(load_mw)) > history.today - 100
    load_mw[shut | (once & ~recent & (np.arange(len(load_mw)) > history.today - 465))] *= 0.85
    changed = replace(history, load_mw=load_mw)
    fit = fit_on(changed, history.today - 100)
    on_shut, on_once = (predict(fit, changed, np.flatnonzero(days & recent) - 1) for days in (shut, once))
    assert on_shut.calendar_mw.mean() / on_shut.load_mw.mean() < -0.1
    assert on_once.load_mw.mean() == pytest.approx(load_mw[once & recent].mean(), rel=0.025)


def test_the_infection_term_is_never_positive_and_finds_the_effect(history):
    days = np.arange(len(history.load_mw))
    cases = sum(height * np.exp(-(((days - peak) / 14) ** 2)) for peak, height in ((120, 900), (300, 1000), (520, 950)))
    lost_mw = 0.1 * np.append(0, cases[:-1])
    sick = replace(history, load_mw=history.load_mw - lost_mw[:, None], infections=cases)
    issue_days = np.arange(490, history.today - 1)
    parts = predict(fit_on(sick, 490, infections=True), sick, issue_days)
    assert parts.infections_mw.max() <= 0
    assert parts.infections_mw.mean() == pytest.approx(-lost_mw[issue_days + 1].mean(), rel=0.3)
    assert not predict(fit_on(sick, 490), sick, issue_days).infections_mw.any()
