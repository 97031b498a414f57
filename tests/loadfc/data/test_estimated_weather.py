"""Weather forecasts corrected by their record, and gaps estimated."""

import numpy as np
import pandas as pd
import pytest

import loadfc
from loadfc.data.inputs import known_history
from tests.loadfc.data.skies import (
    AS_OF,
    PLACE,
    TOMORROW,
    drift,
    extremes,
    forecasts,
    hindcast_error,
    history_with,
    inputs_with,
    observed,
    on_day,
    tomorrows_error,
)


def poor_forecasts():
    """Too warm, too flat and two hours early."""
    rows = forecasts()
    return rows.assign(temp=7 + 0.7 * rows["temp"].shift(-2))


def test_systematic_weather_forecast_errors_are_corrected_except_for_paper():
    assert hindcast_error(history_with(observed(), poor_forecasts()), "temp_c") < 0.7
    assert hindcast_error(history_with(observed(), poor_forecasts(), model="paper"), "temp_c") > 1.3


@pytest.mark.parametrize("record_days", [0, 10, 45, 900])
def test_the_correction_does_not_worsen_a_good_forecast_with_a_short_archive(record_days):
    rows = forecasts()
    history = history_with(observed(), rows[rows["timestamp"] >= TOMORROW - pd.Timedelta(days=record_days)])
    change_c = history.weather.values["temp_c"][history.today + 1] - rows["temp"][on_day(rows)].to_numpy()
    assert np.abs(change_c).mean() < 0.2


def test_a_bias_that_began_some_weeks_ago_is_mostly_taken_out():
    rows = forecasts()
    rows["temp"] += 3.0 * (rows["timestamp"] >= TOMORROW - pd.Timedelta(days=50))
    assert tomorrows_error(history_with(observed(), rows), "temp_c", "temp") < 1.0


@pytest.mark.parametrize("resolution", [None, pd.Timedelta(minutes=15)])
@pytest.mark.parametrize("day", ["2022-04-13", "2024-03-30", "2024-07-01"])
def test_the_hindcast_uses_the_same_weather_as_the_live_forecast_did(day, resolution):
    inputs = inputs_with(observed("humidity"), poor_forecasts(), resolution=resolution)
    then, now = known_history(inputs, f"{day} 09:00"), known_history(inputs, AS_OF)
    issue = np.array([then.today])
    for name, live in then.weather.latest(issue, 1).items():
        assert now.weather.expected(issue, 1)[name][0, -1] == pytest.approx(live[0, -1], abs=1e-3)
        assert now.weather.expected(issue, 1)[name][0, -2, -12:] == pytest.approx(live[0, -2, -12:], abs=1e-3)


def test_nothing_that_became_known_after_an_issue_changes_its_weather():
    issue_at, weather, rows = pd.Timestamp("2024-06-12 09:00", tz=AS_OF.tz), observed("humidity"), poor_forecasts()
    rows = rows[rows["timestamp"].dt.hour % 6 == 0]  # so that an evening lies between two issues
    later_weather, later_rows = weather.copy(), rows.copy()
    later_weather.loc[weather["timestamp"] >= issue_at, ["temp", "humidity"]] -= 6
    later_rows.loc[rows["issued_at"] > issue_at, "temp"] += 9
    first, second = history_with(weather, rows), history_with(later_weather, later_rows)
    issues = first.today - (AS_OF - issue_at).days + np.arange(2)
    for name, windows in first.weather.expected(issues, 1).items():
        changes = np.abs(second.weather.expected(issues, 1)[name] - windows).max(axis=(1, 2))
        assert changes[0] < 1e-9 < changes[1]


def test_an_intraday_runs_short_history_gets_the_same_correction():
    inputs = inputs_with(observed(), poor_forecasts())
    whole, recent = (known_history(inputs, AS_OF, days).weather.values["temp_c"][-3:-1] for days in (2000, 70))
    assert recent == pytest.approx(whole)


def test_implausible_forecasts_are_neither_used_nor_learned_from():
    rows = forecasts()
    rows.loc[on_day(rows, hours=range(10, 18)) | (rows["timestamp"].dt.day == 2), "temp"] = -40.0
    rows.loc[rows["timestamp"].dt.day_of_year % 50 == 0, "temp"] += 20
    history = history_with(observed(), rows)
    assert tomorrows_error(history, "temp_c", "temp") < 0.8
    assert history.weather.patched(history.today + 1) == ("temp_c",)
    assert not history.weather.archived(np.array([history.today - 19]), 1)[0]


def test_a_record_heat_wave_is_accepted():
    rows = forecasts()
    rows.loc[on_day(rows), "temp"] += 15
    assert tomorrows_error(history_with(observed(), rows), "temp_c", "temp") == pytest.approx(
        15, abs=1.5
    )  # less a little regression to the mean


@pytest.mark.parametrize("archive", [True, False])
def test_a_variable_that_is_never_forecast_is_estimated_from_the_others(archive):
    rows = forecasts()
    rows.loc[on_day(rows), "temp"] += 5
    history = history_with(observed("humidity"), rows if archive else rows[on_day(rows)])
    true_pct = observed("humidity")["humidity"][on_day(rows)].to_numpy() - 3 * 5
    assert np.abs(history.weather.values["humidity_pct"][history.today + 1] - true_pct).mean() < 3
    assert history.weather.patched(history.today + 1) == ()


def test_a_gap_in_the_forecast_is_estimated_and_named_but_a_missing_day_is_not():
    rows = forecasts("humidity")
    rows.loc[on_day(rows), "humidity"] = np.nan
    history = history_with(observed("humidity"), rows[~on_day(rows, hours=range(8, 18))])
    assert history.weather.sourced[history.today + 1]
    assert history.weather.patched(history.today + 1) == ("temp_c", "humidity_pct")
    assert tomorrows_error(history, "temp_c", "temp") < 1
    assert not history_with(observed("humidity"), rows[~on_day(rows)]).weather.sourced[history.today + 1]


def test_a_first_forecast_of_only_the_rest_of_today_is_used():
    rows = forecasts()
    rows = rows[on_day(rows, AS_OF.normalize(), range(18, 24))]
    rows = rows.assign(temp=rows["temp"] - np.arange(6))
    history = known_history(inputs_with(observed(), rows), AS_OF + pd.Timedelta(hours=9))
    assert history.weather.sourced[history.today]
    assert history.weather.values["temp_c"][history.today, -1] == pytest.approx(rows["temp"].iloc[-1], abs=1)


def test_days_with_gaps_in_the_observations_are_estimated_and_still_fitted_on():
    weather = observed("humidity")
    day = weather["timestamp"].dt.day
    weather.loc[day == 5, "humidity"] = np.nan
    weather.loc[(day == 9) & weather["timestamp"].dt.hour.between(6, 18), "temp"] = np.nan
    true, history, paper = (
        history_with(observed("humidity")),
        history_with(weather),
        history_with(weather, model="paper"),
    )
    past = slice(history.today)
    assert history.weather.observed[past].all()
    assert not history.weather.observed[history.today :].any()
    gaps = ~paper.weather.observed[past]
    assert gaps.sum() == 60
    for name, share in {"temp_c": 0.9, "humidity_pct": 0.6}.items():
        estimated, normal = (
            np.abs(each.weather.values[name] - true.weather.values[name])[past][gaps].mean()
            for each in (history, paper)
        )
        assert estimated < share * normal


@pytest.mark.parametrize("archive", [True, False])
def test_a_forecast_of_daily_extremes_becomes_hourly(archive):
    days = extremes(forecasts())
    days.loc[days["date"] == TOMORROW.date(), ["temp_max", "temp_min"]] += 6
    history = history_with(observed(), days if archive else days[days["date"] == TOMORROW.date()])
    true_c = observed()["temp"][on_day(observed())].to_numpy() + 6
    assert history.weather.hourly
    assert np.abs(history.weather.values["temp_c"][history.today + 1] - true_c).mean() < 1.3  # of the 6 °C


def test_observations_that_all_arrived_today_are_used_at_once():
    weather = observed()[lambda rows: rows["timestamp"] < AS_OF].assign(available_at=AS_OF)
    history = history_with(weather, extremes(forecasts()))
    assert history.weather.sourced[history.today + 1]
    assert tomorrows_error(history, "temp_c", "temp") < 1


def test_a_forecast_of_cloud_gives_the_radiation_that_is_observed():
    placed, unplaced = (history_with(observed("radiation"), forecasts("cloud"), **place) for place in (PLACE, {}))
    assert hindcast_error(placed, "radiation_w_m2") < 0.3 * hindcast_error(unplaced, "radiation_w_m2")


def test_estimates_stay_within_physical_limits():
    rows = forecasts()
    rows["temp"] += 22 * np.sign(drift(len(rows), 0.999, 6)) * (rows["timestamp"] > AS_OF - pd.Timedelta(days=90))
    history = history_with(observed("humidity"), rows)
    humidity_pct = history.weather.expected(np.arange(history.today - 90, history.today), 1)["humidity_pct"]
    assert (humidity_pct.min(), humidity_pct.max()) == (0, 100)


def test_paper_keeps_to_the_variables_that_are_forecast_and_has_no_cloud_or_sun():
    history = history_with(observed("humidity", "cloud"), forecasts("cloud"), model="paper", **PLACE)
    assert history.weather.variables == ("temp_c",)
    assert not history_with(observed(), extremes(forecasts()), model="paper").weather.hourly


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_sources_and_holes_gives_whole_and_possible_weather(seed):
    random = np.random.default_rng(seed)

    def holed(rows, days_kept):
        rows = rows[rows["timestamp"] >= AS_OF - pd.Timedelta(days=days_kept)].copy()
        for name in rows.select_dtypes("float"):
            rows.loc[drift(len(rows), 0.95, random.integers(99)) > 1.3, name] = np.nan
        return rows

    names = ["humidity", "radiation", "cloud"]
    weather = holed(observed(*names[: random.integers(4)]), random.choice([3, 20, 150, 900]))
    rows = holed(forecasts(*names[random.integers(4) :]), random.choice([0, 40, 900]))
    site = {"horizon_days": int(random.choice([1, 7])), **(PLACE if seed % 2 else {})}
    if seed % 3 == 1:
        rows = extremes(rows).dropna()
    if seed % 4 == 2:
        weather = extremes(weather.assign(issued_at=0)).drop(columns="issued_at").dropna()
    history = history_with(weather, rows, **site)
    issues, lead = np.arange(history.today - 200, history.today + 1), history.site.lead_days
    assert history.weather.sourced[history.today - 2 : history.today + 2].any()
    for windows in (history.weather.latest(issues, lead), history.weather.expected(issues, lead)):
        assert all(np.isfinite(window).all() for window in windows.values())
        assert all(-15 < each.min() < each.max() < 50 for name, each in windows.items() if name.startswith("temp"))


def test_a_forecast_from_estimated_weather_is_labelled():
    rows = forecasts()
    weather = observed()[lambda own: own["timestamp"] >= "2024-07-25"]
    inputs = inputs_with(weather, rows[~on_day(rows, hours=range(8, 18))])
    forecast = loadfc.forecast(inputs, AS_OF).rows
    assert set(forecast["status"]) == {"degraded"}
    assert "temp_c: they are estimated" in forecast["reason"].iloc[0]


@pytest.mark.parametrize("daily", [False, True])
def test_without_an_archive_the_hindcast_estimates_variables_that_are_never_forecast(daily):
    rows = forecasts()[lambda own: on_day(own)]
    history = history_with(observed("cloud"), extremes(rows) if daily else rows)
    assert hindcast_error(history, "cloud_pct") > 15
    assert (hindcast_error(history, "temp_c") > 0.1) == daily
    assert (
        hindcast_error(history_with(observed("cloud"), forecasts("cloud")[lambda own: on_day(own)]), "cloud_pct") == 0
    )


def test_a_forecast_that_ended_last_night_is_no_forecast_for_this_afternoon():
    rows = forecasts()[lambda own: own["timestamp"] < AS_OF.normalize()]
    history = known_history(inputs_with(observed(), rows), AS_OF + pd.Timedelta(hours=6))
    assert not history.weather.sourced[history.today]


@pytest.mark.parametrize("ripple_pct", [0.0, 0.5])
def test_the_first_cloud_after_weeks_of_a_steady_sky_leaves_other_estimates_plausible(ripple_pct):
    weather = observed()[lambda own: own["timestamp"] >= "2024-06-01"]
    weather = weather.assign(cloud=5 + ripple_pct * drift(len(weather), 0.99, 7))
    history = history_with(weather, extremes(forecasts()).assign(cloud=100.0).iloc[-5:])
    assert tomorrows_error(history, "temp_c", "temp") < 1.5


def test_an_intraday_run_has_the_same_variables_however_old_the_weather():
    hours = pd.date_range("2008-01-01", AS_OF.date(), freq="6h", tz=AS_OF.tz)
    weather = pd.DataFrame({"timestamp": hours, "temp": 15.0, "cloud": np.where(hours.year >= 2018, 50.0, np.nan)})
    inputs = inputs_with(weather)
    whole, recent = (known_history(inputs, AS_OF, days).weather.variables for days in (2000, 70))
    assert whole == recent == ("temp_c", "cloud_pct")


def test_radiation_that_is_blank_at_night_is_zero():
    weather = observed("radiation")
    weather.loc[~weather["timestamp"].dt.hour.between(5, 20), "radiation"] = np.nan
    history = history_with(weather, forecasts("radiation"))
    radiation_w_m2 = history.weather.values["radiation_w_m2"]
    assert radiation_w_m2[:-1, :3].max() < 1
    assert radiation_w_m2[-1, 0] < 0.2 * radiation_w_m2[-1, 13]  # a day without a forecast
