"""What every model gets from the core: the as-of read, real clocks, the calendar and the fallbacks."""

import subprocess
import sys
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import loadfc
from deployments.demo.synthetic import synthetic_series
from loadfc.data.from_frames import standardise
from loadfc.data.inputs import assemble, known_history
from loadfc.forecasting.day_forecast import PARTS
from loadfc.forecasting.intervals import BOUNDS
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.models.registry import MODELS
from loadfc.timekeeping.clock import day_number, instant_us
from tests.loadfc.models.towns import quick_tuning

AS_OF = "2024-06-10 09:00"


def town(
    model="adaptive", timezone="Europe/Berlin", first=date(2024, 1, 1), last=date(2024, 6, 20), minutes=60, **keys
):
    site = loadfc.Site(timezone=timezone, country="DE", model=model, **keys)
    return site, synthetic_series(site, first, last, interval_minutes=minutes)


def forecast(site, series, as_of=AS_OF, **options):
    return loadfc.forecast(loadfc.Inputs.from_frames(site, **series), as_of, **options).rows


def width(rows):
    return (rows["upper_80_mw"] - rows["lower_80_mw"]).mean()


@pytest.mark.parametrize("model", list(MODELS))
def test_nothing_that_is_not_yet_known_reaches_a_forecast(model):
    def forecasts(series):
        inputs = loadfc.Inputs.from_frames(site, **series)
        made = issue_forecast(inputs, AS_OF, "day_ahead")
        return pd.concat([made.rows, issue_forecast(inputs, AS_OF, "intraday", tunings=[made.fitted.tuning]).rows])

    site, series = town(model, first=date(2024, 5, 12), horizon_days=2)  # just enough to test the infection term
    now, hour = site.instant(AS_OF), timedelta(hours=1)
    days = pd.date_range("2024-01-01", "2024-06-20")
    series["infections"] = pd.DataFrame({"date": days, "cases": np.arange(len(days)) * 3.0})
    cut = {
        "load": series["load"][series["load"]["timestamp"] + 2 * hour <= now],
        "weather": series["weather"][series["weather"]["timestamp"] + hour <= now],
        "weather_forecast": series["weather_forecast"][series["weather_forecast"]["issued_at"] <= now],
        "infections": series["infections"][days <= "2024-06-08"],
    }
    whole = forecasts(series)
    pd.testing.assert_frame_equal(whole, forecasts(cut))
    assert set(whole["model"]) == {model}
    assert np.allclose(whole[list(PARTS)].sum(axis=1), whole["load_mw"])
    assert (np.diff(whole[[*BOUNDS[:3], "load_mw", *BOUNDS[3:]]], axis=1) >= 0).all()


@pytest.mark.parametrize(
    ("timezone", "minutes", "day", "count"),
    [
        ("Europe/Berlin", 15, date(2024, 3, 31), 92),
        ("Europe/Berlin", 60, date(2024, 10, 27), 25),
        ("America/Santiago", 30, date(2024, 9, 8), 46),  # midnight is skipped
        ("America/Havana", 60, date(2024, 11, 3), 25),  # midnight comes twice
        ("Australia/Lord_Howe", 30, date(2024, 4, 7), 49),
        ("Asia/Kathmandu", 60, date(2024, 4, 7), 24),
    ],
)
def test_a_day_has_the_right_intervals_when_the_clocks_change(timezone, minutes, day, count):
    site, series = town("adaptive", timezone, day - timedelta(days=17), day + timedelta(days=2), minutes)
    rows = loadfc.backtest(loadfc.Inputs.from_frames(site, **series), day, day + timedelta(days=1))
    own = rows[rows["target_date"] == day]
    assert len(own) == count
    assert (rows["target_start"].diff().dropna() == timedelta(minutes=minutes)).all()
    assert rows["actual_mw"].tolist() == pytest.approx(
        series["load"].set_index("timestamp")["load"][rows["target_start"]].tolist()
    )
    assert set(rows["model"]) == {"adaptive"}


def test_finer_readings_are_averaged_up():
    site, series = town("naive", minutes=5, first=date(2024, 6, 1), resolution=timedelta(minutes=30))
    history = known_history(loadfc.Inputs.from_frames(site, **series), AS_OF)
    assert history.load_mw[0] == pytest.approx(series["load"]["load"][:288].to_numpy().reshape(48, 6).mean(axis=1))


def test_the_operator_overrides_the_calendar():
    keys = {"days_off": ("12-24", date(2024, 12, 27)), "working_days": (date(2024, 12, 26), "2024-12-28")}
    days = loadfc.Site(timezone="Europe/Berlin", country="DE", **keys).calendar.days(day_number(date(2024, 12, 23)), 7)
    assert days.off.tolist() == [False, True, True, False, True, False, True]
    assert days.day_type.tolist() == [0, 6, 6, 3, 6, 2, 6]


@pytest.mark.parametrize("key", ["days_off", "working_days"])
@pytest.mark.parametrize("listed", [(), ("12-31",), (date(2024, 6, 5), "2025-03-03")])
def test_a_calendar_date_beyond_the_horizon_keeps_the_tuning_and_the_fit_valid(key, listed):
    site, series = town("naive", first=date(2024, 5, 25), **{key: listed})
    previous = issue_forecast(loadfc.Inputs.from_frames(site, **series), AS_OF, "day_ahead").fitted

    def is_kept(*days):
        inputs = loadfc.Inputs.from_frames(replace(site, **{key: days}), load=series["load"])
        return (
            issue_forecast(inputs, "2024-06-10 12:00", "intraday", previous=previous, keep_fit=True).fitted is previous
        )

    assert is_kept(*listed, date(2025, 12, 10)) and is_kept("2024-06-20", *listed)
    assert not is_kept(*listed, date(2024, 6, 11)) and not is_kept(*listed, "06-20")


def test_holidays_follow_the_subdivision_and_weekends_the_country():
    def off(day, **place):
        return loadfc.Site(timezone="UTC", **place).calendar.days(day_number(day), 1).off[0]

    assert off(date(2025, 1, 6), country="DE", subdivision="BY")
    assert not off(date(2025, 1, 6), country="DE", subdivision="BE")
    assert off(date(2025, 1, 10), country="SA")
    assert not off(date(2025, 1, 12), country="SA")


def test_each_missing_input_is_labelled_and_widens_the_intervals():
    site, as_of = loadfc.Site(timezone="Europe/Berlin", country="DE"), "2024-05-15 09:00"
    _, series = town(horizon_days=2)
    issued, stamps = series["weather_forecast"]["issued_at"], series["load"]["timestamp"]
    cases = [
        ("weather_forecast", issued < site.instant("2024-05-15"), "degraded", "28 h old"),
        ("weather_forecast", issued < site.instant("2024-05-10"), "fallback", "normal weather"),
        ("load", stamps < site.instant("2024-05-12"), "degraded", "older lags"),
        ("weather", series["weather"]["temp"].isna(), "fallback", "naive is used"),
    ]
    inputs = loadfc.Inputs.from_frames(site, **series)
    tunings = [quick_tuning(inputs, "2024-05-09 09:00")]
    usual = issue_forecast(inputs, as_of, "day_ahead", tunings=tunings).rows
    for name, kept, status, reason in cases:
        inputs = loadfc.Inputs.from_frames(site, **series | {name: series[name][kept]})
        rows = issue_forecast(inputs, as_of, "day_ahead", tunings=tunings).rows
        assert (set(usual["status"]), set(rows["status"])) == ({"ok"}, {status})
        assert reason in rows["reason"][0]
        assert width(rows) > width(usual)
        assert np.allclose(rows["load_mw"], usual["load_mw"], rtol=0.2)


@pytest.mark.parametrize("fault", ["no convergence", "absurd", "not finite"])
def test_a_failed_refit_falls_back_on_the_previous_fit_and_then_on_naive(fault, monkeypatch):
    site, series = town(first=date(2024, 5, 23))
    inputs = loadfc.Inputs.from_frames(site, **series)
    previous = issue_forecast(inputs, "2024-06-09 09:00", "day_ahead").fitted
    model = MODELS["adaptive"]
    real_fit, real_predict = model.fit, model.predict

    def fit(*arguments, **options):
        if fault == "no convergence":
            raise loadfc.FitError("The fit did not converge.")
        return real_fit(*arguments, **options) | {"spoilt": np.array(1000.0 if fault == "absurd" else np.nan)}

    def predict(fit, *arguments):
        parts = real_predict(fit, *arguments)
        return parts._replace(baseline_mw=parts.baseline_mw * fit.get("spoilt", 1))

    monkeypatch.setattr(model, "fit", fit)
    monkeypatch.setattr(model, "predict", predict)
    kept = issue_forecast(inputs, AS_OF, "day_ahead", tunings=[previous.tuning], previous=previous).rows.iloc[0]
    assert (kept["status"], kept["model_id"]) == ("fallback", previous.model_id)
    assert "2024-06-09" in kept["reason"]
    last_resort = issue_forecast(inputs, AS_OF, "day_ahead", tunings=[previous.tuning]).rows.iloc[0]
    assert (last_resort["status"], last_resort["model"]) == ("fallback", "naive")


def test_a_site_whose_feed_died_long_ago_still_gets_a_forecast():
    site, series = town(first=date(2024, 5, 28))
    rows = forecast(site, series, "2025-03-01 09:00")
    assert set(rows["status"]) == {"fallback"}
    assert rows["load_mw"].between(200, 1200).all()


def test_too_little_history_gives_the_needed_and_the_actual_count():
    site, series = town(first=date(2024, 6, 9))
    with pytest.raises(loadfc.TooLittleHistoryError, match="needs 2 days of load, and there are 1"):
        forecast(site, series)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda load: load.rename(columns={"load": "demand"}), "no column 'load'"),
        (lambda load: load.assign(load="many"), "cannot be read"),
        (lambda load: pd.concat([load, load.head(1).assign(load=1.0)]), "two different values"),
    ],
)
def test_a_bad_frame_is_refused(spoil, message):
    site, series = town(first=date(2024, 6, 1))
    with pytest.raises(loadfc.InputError, match=message):
        loadfc.Inputs.from_frames(site, load=spoil(series["load"]))


def test_the_library_imports_no_scheduler_and_no_database():
    code = "import sys, loadfc; print(sorted({'prefect', 'duckdb', 'requests', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_intraday_does_not_take_a_long_dead_meter_for_real():
    site, series = town(first=date(2024, 2, 1))
    series["load"].loc[series["load"]["timestamp"] > site.instant("2024-03-15"), "load"] = 0.0
    inputs = loadfc.Inputs.from_frames(site, **series)
    previous = issue_forecast(inputs, AS_OF, "day_ahead", tunings=[quick_tuning(inputs, "2024-03-14")]).fitted
    assert (
        issue_forecast(inputs, "2024-06-10 12:00", "intraday", previous=previous, keep_fit=True).rows["load_mw"].min()
        > 200
    )


def test_a_weather_source_may_change_from_hourly_to_daily_and_an_old_issue_stays_old():
    site, series = town(horizon_days=3)
    hourly = loadfc.Inputs.from_frames(site, **series)
    since = site.instant("2024-06-01")
    rows = {name: standardise(frame, name, site) for name, frame in series.items()}
    days = pd.DataFrame({"date": pd.date_range("2024-06-01", "2024-06-12"), "temp_max": 25.0})
    for name, frame in {"weather": days, "weather_forecast": days.assign(issued_at="2024-06-07 05:00")}.items():
        late = standardise(frame, name, site).assign(available_at=lambda own: own["available_at"] + timedelta(days=3))
        rows[name] = pd.concat([rows[name][rows[name]["valid_at"] < since], late])
    assert known_history(hourly, AS_OF).weather.variables == ("temp_c",)
    history = known_history(assemble(site, rows), AS_OF)
    assert history.weather.variables == ("temp_max_c",)
    assert history.weather.observed[: history.today - 3].all()
    assert history.weather.forecast_age_hours(history.today + 1, instant_us(history.as_of)) == 76


def test_a_forecast_of_other_temperatures_than_those_observed_leaves_normal_weather():
    site, series = town(first=date(2024, 5, 23))
    days = pd.DataFrame({"date": pd.date_range("2024-05-01", "2024-06-12")})
    series["weather"] = days.assign(temp_max=20 + np.sin(np.arange(len(days))))
    series["weather_forecast"] = days.assign(temp_mean=15.0, issued_at="2024-06-10 05:00")
    row = forecast(site, series).iloc[0]
    assert (row["model"], "no usable weather forecast" in row["reason"]) == ("adaptive", True)


def test_a_site_with_little_weather_is_labelled_as_one_with_as_little_load():
    site, series = town()
    recent = {
        name: series[name][series[name]["timestamp"] >= site.instant("2024-05-20")] for name in ("load", "weather")
    }
    short_weather = forecast(site, series | {"weather": recent["weather"]})
    assert set(short_weather["model"]) == {"adaptive"}
    assert set(short_weather["reason"]) == set(forecast(site, series | recent)["reason"]) == {"only 21 days of history"}


def test_readings_that_come_sooner_than_the_delay_says_are_used():
    site, series = town("naive", delay=timedelta(days=1))
    prompt = series["load"].assign(available_at=series["load"]["timestamp"] + timedelta(hours=2))
    slow, early = (
        known_history(loadfc.Inputs.from_frames(site, load=each), AS_OF) for each in (series["load"], prompt)
    )
    assert (slow.lag_slots, early.lag_slots) == (24 + 15, 16)
