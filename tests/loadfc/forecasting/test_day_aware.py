"""`adaptive`'s prediction intervals depend on the day's weather and rarity, recent errors and closed hours."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd
import pytest

import loadfc
from deployments.demo.synthetic import synthetic_series
from loadfc.data.inputs import with_hindsight
from loadfc.forecasting.error_size import Predictor, change_predictors, day_offsets_mw, sensitivity_mw_per_c
from loadfc.forecasting.intervals import BOUNDS
from loadfc.forecasting.pipeline import issue_forecast
from tests.loadfc.models.towns import inputs_of, quick_tuning, town

pytestmark = pytest.mark.filterwarnings("error")
AS_OF = "2024-08-20 09:00"


def noise(days, seed=0):
    random = np.random.default_rng(seed)
    return 0.5 * random.standard_t(5, (days, 1)) + 0.8 * random.standard_t(5, (days, 24))


def inside_80(errors_mw, forecast_mw, days, values=None):
    """Whether each error, [day, slot], lay in the 80% band made from the year before it; and the band's width."""
    offsets_mw = []
    for day in days:
        year = slice(day - 365, day + 1)
        predictors = [] if values is None else [Predictor(values[year], 0.1)]
        offsets_mw.append(day_offsets_mw(errors_mw[year], forecast_mw[year], forecast_mw.mean(), 2, predictors)[0])
    lower_mw, upper_mw = np.array(offsets_mw)[:, [1, 4]].transpose(1, 0, 2)
    return (lower_mw <= errors_mw[days]) & (errors_mw[days] <= upper_mw), upper_mw - lower_mw


def width_mw(rows):
    return (rows["upper_80_mw"] - rows["lower_80_mw"]).mean()


@cache
def summer():
    """A town whose weather forecasts miss by 3 °C, and its fit."""
    site, series = town(date(2024, 3, 1))
    forecasts = series["weather_forecast"]
    misses_c = np.random.default_rng(0).normal(0, 3, len(forecasts))[forecasts.groupby("issued_at").ngroup()]
    series["weather_forecast"] = forecasts.assign(temp=forecasts["temp"] + misses_c)
    return site, series, issue_forecast(inputs_of(site, series), AS_OF, "day_ahead").fitted


def reissued(**changes):
    site, series, fitted = summer()
    return issue_forecast(inputs_of(site, series, **changes), AS_OF, "day_ahead", previous=fitted, keep_fit=True).rows


def test_hard_and_easy_days_are_each_covered_and_a_useless_predictor_changes_little():
    hard, days = np.random.default_rng(1).random((700, 1)) < 0.3, np.arange(365, 700)
    errors_mw, forecast_mw = noise(700) * np.where(hard, 3, 1), np.full((700, 24), 100.0)
    inside, _ = inside_80(errors_mw, forecast_mw, days, 1.0 * hard)
    assert [inside[hard[days, 0] == kind].mean() for kind in (True, False)] == pytest.approx([0.8, 0.8], abs=0.04)
    blind, misled = (inside_80(errors_mw, forecast_mw, days[::5], each) for each in (None, 1.0 * hard[::-1]))
    assert blind[0][hard[days[::5], 0]].mean() < 0.65
    assert misled[1].mean() == pytest.approx(blind[1].mean(), rel=0.05)


@pytest.mark.parametrize("standby_mw", [0, 0.15])
def test_open_hours_are_covered_and_closed_hours_have_narrow_intervals(standby_mw):
    is_open, days = np.outer(np.arange(560) % 7 < 5, np.abs(np.arange(24) - 12) < 6), np.arange(365, 560)
    forecast_mw = standby_mw + 1.0 * is_open
    inside, widths_mw = inside_80(0.1 * forecast_mw * noise(560), forecast_mw, days)
    assert inside[is_open[days]].mean() == pytest.approx(0.8, abs=0.03)
    assert inside[~is_open[days]].mean() > 0.77
    assert widths_mw[~is_open[days]].mean() < (standby_mw + 0.01) * widths_mw[is_open[days]].mean()


@pytest.mark.parametrize("days", [3, 40])
@pytest.mark.parametrize(("error_mw", "forecast_mw"), [(np.nan, 1.0), (0.0, 1.0), (0.0, 0.0)])
def test_no_errors_to_learn_from_still_give_an_interval(days, error_mw, forecast_mw):
    errors_mw = np.full((days, 24), error_mw)
    predictors = change_predictors(errors_mw, 1, 16)
    (offsets_mw,) = day_offsets_mw(errors_mw, np.full((days, 24), forecast_mw), 1.0, 2, predictors)
    assert (offsets_mw[0] < 0).all() and (offsets_mw[-1] > 0).all()


def test_the_sensitivity_to_temperature_is_recovered():
    temps_c, off = np.linspace(0, 36, 365), np.arange(365) % 7 > 4
    forecast_mw = np.outer(100 + 4 * (temps_c - 18).clip(0) - 30 * off, np.ones(24))
    mw_per_c = sensitivity_mw_per_c(forecast_mw, temps_c, off)
    assert mw_per_c[[60, 300], 0] == pytest.approx([0, 4], abs=0.2)


def test_change_predictors_use_no_reading_after_the_issue_time():
    errors_mw = np.ones((30, 24))
    errors_mw[20, 8:] = 50  # just after the readings known on day 20
    day_long, hours_long, beyond = (predictor.values[:, 0] for predictor in change_predictors(errors_mw, 1, 16))
    assert np.flatnonzero(day_long > 1).tolist() == np.flatnonzero(beyond).tolist() == [22]
    assert not (hours_long > 1.001).any()


def test_a_hot_day_has_wider_intervals_than_a_mild_one():
    forecasts = summer()[1]["weather_forecast"]
    tomorrow = forecasts["timestamp"].dt.date == date(2024, 8, 21)
    shifts_c = (tomorrow * (mean_c - forecasts["temp"][tomorrow].mean()) for mean_c in (16, 26))
    mild, hot = (reissued(weather_forecast=forecasts.assign(temp=forecasts["temp"] + each)) for each in shifts_c)
    assert width_mw(hot) / hot["load_mw"].mean() > 1.2 * width_mw(mild) / mild["load_mw"].mean()


def test_a_gap_in_the_weather_forecast_makes_the_forecast_degraded():
    site, series, _ = summer()
    forecasts = series["weather_forecast"]
    gap = forecasts["timestamp"].between(site.instant("2024-08-21 08:00"), site.instant("2024-08-21 18:00"))
    row = reissued(weather_forecast=forecasts[~gap]).iloc[0]
    assert row["status"] == "degraded" and "they are estimated" in row["reason"]


def test_a_large_error_this_morning_widens_tomorrows_intervals():
    site, series, _ = summer()
    load = series["load"]
    hours = (load["timestamp"] - site.instant("2024-08-20")) / timedelta(hours=1)
    surprised = reissued(load=load.assign(load=load["load"] * (1 - 0.06 * hours.clip(0, 5))))
    assert set(surprised["status"]) == {"ok"}
    assert width_mw(surprised) > 1.3 * width_mw(reissued())


def test_a_first_weather_forecast_gives_wider_intervals_than_observed_weather():
    site, series = town(date(2024, 6, 15))
    forecasts = series["weather_forecast"]
    inputs = inputs_of(site, series, weather_forecast=forecasts[forecasts["issued_at"] >= site.instant("2024-08-20")])
    live, flattered = (loadfc.forecast(each, AS_OF).rows for each in (inputs, with_hindsight(inputs)))
    assert width_mw(live) > 1.5 * width_mw(flattered)


def test_a_site_with_closed_hours_has_narrow_bounds_there_and_none_below_zero():
    site, series = town(date(2024, 5, 1))
    stamps = pd.DatetimeIndex(series["load"]["timestamp"])
    is_open = ~stamps.day_of_week.isin([5, 6]) & stamps.hour.isin(range(7, 18))
    inputs = inputs_of(site, series, load=series["load"].assign(load=series["load"]["load"] * is_open))
    tunings = [quick_tuning(inputs, "2024-07-01")]
    for kind in ("day_ahead", "intraday"):
        times = ("2024-08-22 09:00", "2024-08-23 09:00")
        friday, saturday = (issue_forecast(inputs, as_of, kind, tunings=tunings).rows[-24:] for as_of in times)
        assert min(rows[list(BOUNDS)].min().min() for rows in (friday, saturday)) == 0
        assert width_mw(saturday[7:18]) < 0.05 * width_mw(friday[7:18])


@pytest.mark.parametrize("model", ["adaptive", "naive"])
def test_the_repeated_autumn_hour_has_intervals_as_wide_as_the_next(model):
    site = loadfc.Site(timezone="Europe/Berlin", country="DE", delay=timedelta(minutes=15), model=model)
    series = synthetic_series(site, date(2024, 10, 7), date(2024, 10, 28), interval_minutes=15)
    rows = loadfc.forecast(inputs_of(site, series), "2024-10-27 02:50+02:00", kind="intraday").rows
    assert rows["target_start"][0].isoformat() == "2024-10-27T02:00:00+01:00"
    assert width_mw(rows[:2]) > 0.5 * width_mw(rows[2:4]) > 0
