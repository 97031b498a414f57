"""Implausible inputs and forecasts are not `ok`, real extremes are, and `accept_until` accepts either."""

from dataclasses import replace
from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd
import pytest

import loadfc
from loadfc.data.inputs import flagged_readings, known_history
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.models.adaptive.model import Adaptive
from tests.loadfc.forecasting.plant import ZONE, events, frame, indexed, plant

# In March, a temperature in °F is also a possible one in °C.
WORKS, PLANNED = (plant("2023-10-01", "2024-03-31", planned=planned) for planned in (False, True))
AS_OF, TOMORROW = "2024-03-13 09:00", "2024-03-14"
NAIVE = {"model": "naive"}
KINDS = ["day_ahead", "intraday"]


@cache
def clean():
    return issue_forecast(WORKS.inputs(), AS_OF, "day_ahead")


def made(works=WORKS, site=None, kind="day_ahead", as_of=AS_OF, **known):
    """Uses the fit of the clean inputs where that suits, as an intraday update does."""
    return issue_forecast(works.inputs(site, **known), as_of, kind, previous=clean().fitted, keep_fit=True)


def subjects(result):
    assert bool(result.implausible) == (set(result.rows["status"]) != {"ok"})
    return {each.subject for each in result.implausible}


def accepting(result, site=None):
    """The site's settings with what the alerts would advise."""
    return (site or {}) | {"accept_until": {each.subject.split(".")[0]: each.last_day for each in result.implausible}}


def error_mw(result, works=WORKS):
    return works.error_mw(indexed(result.rows).loc[TOMORROW])


def observations(temp=WORKS.temp):
    return pd.DataFrame({"timestamp": temp.index, "temp": temp.to_numpy()})


def issues(temp=WORKS.temp, leads=(0, 1, 2)):
    rows = observations(temp)
    mornings = rows["timestamp"].dt.normalize() + timedelta(hours=5)
    return pd.concat([rows.assign(issued_at=mornings - timedelta(days=lead)) for lead in leads], ignore_index=True)


def since(rows, column, first, change, name="temp"):
    return rows.assign(**{name: rows[name].mask(rows[column] >= pd.Timestamp(first, tz=ZONE), change(rows[name]))})


TEMPERATURE_FAULTS = {
    "in °F": lambda temp: 1.8 * temp + 32,
    "converted twice": lambda temp: (temp - 32) / 1.8,
    "too warm": lambda temp: temp + 9,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", TEMPERATURE_FAULTS)
def test_a_wild_issue_of_the_weather_forecast_is_replaced_by_the_previous_one(fault, kind):
    spoilt = since(issues(), "issued_at", "2024-03-13", TEMPERATURE_FAULTS[fault])
    result = made(kind=kind, weather_forecast=spoilt)
    assert subjects(result) == {"weather_forecast"} and "2024-03-13 05:00" in result.rows["reason"].iloc[-1]
    assert np.allclose(indexed(result.rows)["temp_c"][TOMORROW], WORKS.temp[TOMORROW], atol=0.3)


def test_an_accepted_issue_is_used():
    spoilt = since(issues(), "issued_at", "2024-03-13", TEMPERATURE_FAULTS["too warm"])
    accepted = made(site=accepting(made(weather_forecast=spoilt)), weather_forecast=spoilt)
    assert not subjects(accepted) and (indexed(accepted.rows)["temp_c"] - WORKS.temp[TOMORROW]).min() > 7


def test_a_wild_issue_with_no_previous_one_is_compared_with_the_past_week():
    spoilt = since(issues(leads=[1]), "issued_at", "2024-03-13", TEMPERATURE_FAULTS["in °F"])
    result = made(weather_forecast=spoilt)
    assert subjects(result) == {"weather_forecast"} and set(result.rows["status"]) == {"fallback"}


def test_a_wild_daily_issue_is_left_out_too():
    days = issues().assign(date=lambda rows: rows["timestamp"].dt.date).groupby(["issued_at", "date"])["temp"]
    daily = days.agg(temp_max="max", temp_min="min").reset_index()
    for name in ("temp_max", "temp_min"):
        daily = since(daily, "issued_at", "2024-03-13", TEMPERATURE_FAULTS["too warm"], name)
    history = known_history(WORKS.inputs(weather_forecast=daily), AS_OF)
    assert [each.subject for each in history.implausible] == ["weather_forecast"]
    assert history.weather.values["temp_c"][history.today + 1].max() < WORKS.temp[TOMORROW].max() + 2


def test_humidity_as_a_fraction_is_left_out_and_the_temperature_is_kept():
    humid = {"humidity": lambda rows: 75 - rows["temp"]}
    spoilt = since(issues().assign(**humid), "issued_at", "2024-03-13", lambda values: values / 100, "humidity")
    history = known_history(WORKS.inputs(weather=observations().assign(**humid), weather_forecast=spoilt), AS_OF)
    assert "the humidity" in history.implausible[0].reason
    assert history.weather.values["humidity_pct"][history.today + 1].min() > 50
    assert history.weather.forecast_age_hours(history.today + 1, history.as_of.value // 1000) == 4


def test_the_issue_after_a_wild_one_is_used():
    rows = issues()
    rows.loc[rows["issued_at"].dt.strftime("%F") == "2024-03-12", "temp"] += 15
    assert not subjects(made(weather_forecast=rows))


def test_a_forecast_that_stays_wrong_is_not_ok_once_it_is_the_only_one():
    result = made(weather_forecast=since(issues(leads=(0, 1)), "issued_at", "2024-03-09", lambda temp: temp + 9))
    assert subjects(result) == {"weather_forecast"} and "yesterday's temperature" in result.rows["reason"][0]


@pytest.mark.parametrize("first", ["2024-03-12", "2024-03-05"])
@pytest.mark.parametrize("fault", TEMPERATURE_FAULTS)
def test_wild_observations_are_left_out(fault, first):
    spoilt = since(observations(), "timestamp", first, TEMPERATURE_FAULTS[fault])
    result = made(weather=spoilt)
    assert subjects(result) == {"weather"} and error_mw(result) < 1.2 * error_mw(clean())
    assert "weather" not in {each.subject for each in made(site=accepting(result), weather=spoilt).implausible}


def test_wild_observations_are_found_without_weather_forecasts():
    spoilt = since(observations(), "timestamp", "2024-03-12", TEMPERATURE_FAULTS["in °F"])
    history = known_history(WORKS.inputs(weather=spoilt, weather_forecast=None), AS_OF)
    assert [each.subject for each in history.implausible] == ["weather"]
    assert not history.weather.observed[history.today - 1] and history.weather.observed[history.today - 2]


@pytest.mark.parametrize("first", ["2024-03-11", "2024-02-18"])
@pytest.mark.parametrize(
    "changed",
    [{"weather"}, {"weather_forecast"}, {"weather", "weather_forecast"}],
    ids=["observed", "forecast", "both"],
)
def test_a_lasting_change_of_unit_is_blamed_on_the_inputs_that_have_it(changed, first):
    in_f = TEMPERATURE_FAULTS["in °F"]
    spoilt = {
        "weather": since(observations(), "timestamp", first, in_f),
        "weather_forecast": since(issues(), "issued_at", first, in_f),
    }
    history = known_history(
        WORKS.inputs(**{"weather_forecast": issues()} | {key: spoilt[key] for key in changed}), AS_OF
    )
    assert {each.subject for each in history.implausible} == changed
    assert history.weather.values["temp_c"][history.today - 1 :].max() < 20


def test_weather_does_not_degrade_a_model_that_ignores_it():
    spoilt = since(observations(), "timestamp", "2024-03-12", TEMPERATURE_FAULTS["in °F"])
    assert not subjects(made(site=NAIVE, weather=spoilt))


@pytest.mark.parametrize("as_of", [AS_OF, "2024-03-15 09:00", "2024-03-17 09:00"])
def test_a_cold_snap_that_was_forecast_is_ok_before_during_and_after(as_of):
    hours = (WORKS.temp.index - pd.Timestamp("2024-03-13 18:00", tz=ZONE)) / timedelta(hours=1)
    fall_c = 22 * np.interp(hours, [0, 10, 80, 100], [0, 1, 1, 0])
    cold = replace(WORKS, temp=WORKS.temp - fall_c, load=WORKS.load + 0.08 * fall_c)
    assert not subjects(made(cold, as_of=as_of, weather_forecast=issues(cold.temp)))


@pytest.mark.parametrize("factor", [1.25, 0.8])
def test_a_reference_is_judged_by_its_usual_distance_from_the_model(factor):
    spoilt = since(WORKS.reference(0.1), "timestamp", TOMORROW, lambda load: factor * load, "load")
    result = made(reference=spoilt)
    assert subjects(result) == {"reference"} and not result.rows["reference_mw"].any()
    accepted = made(site=accepting(result), reference=spoilt)
    assert "reference" not in {each.subject for each in accepted.implausible}
    assert accepted.rows["reference_mw"].abs().mean() > 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("event_mw", [2500, -2500, 25])
def test_an_event_out_of_proportion_to_the_site_is_left_out(event_mw, kind):
    listed = events((f"{TOMORROW} 06:00", f"{TOMORROW} 14:00", "furnace", event_mw))
    result = made(kind=kind, events=listed)
    assert subjects(result) == {"events"} and "'furnace'" in result.rows["reason"].iloc[-1]
    assert not result.rows["events_mw"].any()
    assert not subjects(made(as_of="2024-03-14 09:00", events=listed))
    accepted = made(site=accepting(result) | {"min_mw": -9000}, kind=kind, events=listed)
    assert not subjects(accepted) and accepted.rows["events_mw"].abs().max() == abs(event_mw)


def test_a_large_event_is_plausible_once_the_meter_has_shown_one_of_its_name():
    works = WORKS.plus("2024-02-06 06:00", "2024-02-06 08:00", 40)
    listed = events(("2024-02-06 06:00", "2024-02-06 09:00", "furnace", 40), (TOMORROW, TOMORROW, "furnace", 40))
    assert set(works.forecast(AS_OF, NAIVE, events=listed)["events_mw"]) == {40}
    assert set(WORKS.forecast(AS_OF, NAIVE, events=listed)["events_mw"]) == {0}


def plan_with(day, factor):
    return {
        "plan": PLANNED.plan.assign(value=lambda rows: rows["value"].mask(rows["date"] == day, rows["value"] * factor))
    }


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_a_driver_in_another_unit_is_left_out_on_its_day_and_in_later_fits(factor):
    result = made(PLANNED, NAIVE, drivers=plan_with(TOMORROW, factor))
    assert subjects(result) == {"drivers.plan"} and not result.rows["drivers_mw"].any()
    later, sound = (made(PLANNED, NAIVE, drivers=plan_with("2024-02-20", each)) for each in (factor, 1))
    assert not subjects(later) and np.allclose(later.rows["load_mw"], sound.rows["load_mw"], rtol=0.01)


def test_an_accepted_driver_is_not_clipped():
    result = made(PLANNED, NAIVE, drivers=plan_with(TOMORROW, 4.5))
    accepted = made(PLANNED, accepting(result, NAIVE), drivers=plan_with(TOMORROW, 4.5))
    assert subjects(result) == {"drivers.plan"} and not subjects(accepted)
    assert accepted.rows["drivers_mw"].max() > result.rows["drivers_mw"].max() + 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("factor", [1.2, 0.7, 4])
def test_a_step_in_the_load_is_not_ok_for_a_week(factor, kind):
    stepped = replace(WORKS, load=WORKS.load.mask(WORKS.load.index >= "2024-03-09 11:00+01:00", factor * WORKS.load))
    result = made(stepped, kind=kind)
    assert "load" in subjects(result) and "jumped at 2024-03-09 11:00" in result.rows["reason"][0]
    assert not subjects(made(stepped, accepting(result), kind))
    assert not subjects(made(stepped, kind=kind, as_of="2024-03-20 09:00"))


def test_a_gradual_change_and_a_step_that_is_over_are_ok():
    days = np.clip((WORKS.load.index - pd.Timestamp("2024-03-08", tz=ZONE)) / timedelta(days=1), 0, 4)
    assert not subjects(made(replace(WORKS, load=WORKS.load * (1 - 0.05 * days))))
    assert not subjects(made(WORKS.plus("2024-03-07 11:00", "2024-03-10 11:00", 2.0)))
    assert not subjects(made(WORKS.plus("2024-02-17 11:00", "2024-03-09 11:00", -3.0)))


@pytest.mark.parametrize("hours", [5, -9])
def test_load_in_another_time_zone_is_not_ok(hours):
    moved = WORKS.load.mask(WORKS.load.index >= "2024-03-01", WORKS.load.shift(hours).ffill())
    result = made(replace(WORKS, load=moved), NAIVE, as_of="2024-03-14 09:00")
    assert subjects(result) == {"load"}
    assert f"{abs(hours)} h {'late' if hours > 0 else 'early'}" in result.rows["reason"][0]
    assert not subjects(made(replace(WORKS, load=moved), accepting(result, NAIVE), as_of="2024-03-16 09:00"))


def test_a_check_that_fails_does_not_cost_the_forecast(monkeypatch):
    expected = made()
    monkeypatch.setattr("loadfc.forecasting.plausibility._time_shift", lambda record: [][0])
    result = made()
    assert result.causes == {"checks_failed"} and isinstance(result.errors[0], IndexError)
    assert result.rows["load_mw"].equals(expected.rows["load_mw"])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("factor", [1.3, 0.7])
def test_a_forecast_that_nothing_explains_is_not_ok_whatever_its_cause(factor, kind, monkeypatch):
    predict, _ = Adaptive.predict, clean()

    def faulty(*arguments):
        parts = predict(*arguments)
        return parts._replace(baseline_mw=factor * parts.baseline_mw)

    monkeypatch.setattr(Adaptive, "predict", faulty)
    result = made(kind=kind)
    assert subjects(result) == {"forecast"}
    last_day = max(each.last_day for each in result.implausible)
    assert not subjects(made(site={"accept_until": {"forecast": last_day}}, kind=kind))


@pytest.mark.parametrize("day", ["2023-12-25", "2023-12-27", "2024-01-02", "2024-03-29"])
def test_holidays_and_the_days_after_them_are_ok(day):
    off = loadfc.Site(timezone=ZONE, country="DE").calendar.days(19_631, 183).holiday
    closed = pd.Series(off, WORKS.tonnes.index)[WORKS.load.index.tz_localize(None).normalize()].to_numpy()
    works = replace(WORKS, load=WORKS.load * np.where(closed, 0.6, 1))
    result = issue_forecast(works.inputs(), pd.Timestamp(day) - timedelta(hours=15), "day_ahead")
    assert not result.implausible


LASTING = ("2024-02-01", "2025-12-31", "works")


@pytest.mark.parametrize(
    ("event_mw", "factor", "flag"),
    [
        (0.1, 0, "flatline"),
        (0.1, 1000, "unit_slip"),
        (5.0, 0, "flatline"),
        (np.nan, None, "flatline"),
        (np.nan, 0, "flatline"),
        (np.nan, 1000, "unit_slip"),
        (-9.0, None, "flatline"),
    ],
)
def test_a_lasting_event_does_not_hide_a_meter_fault(event_mw, factor, flag):
    load = WORKS.load[:"2024-03-13 07:00"] + np.nan_to_num(max(event_mw, 0)) * (
        WORKS.load[:"2024-03-13 07:00"].index >= LASTING[0]
    )
    load["2024-03-09 12:00":] = load["2024-03-09 12:00"] if factor is None else factor * load["2024-03-09 12:00":]
    inputs = WORKS.inputs(NAIVE, load=frame(load), events=events((*LASTING, event_mw)))
    assert set(flagged_readings(inputs)["flag"].tail(72)) == {flag}
    assert set(loadfc.forecast(inputs, AS_OF).rows["status"]) == {"degraded"}


@pytest.mark.parametrize(("event_mw", "load_mw"), [(np.nan, 0.0), (np.nan, 1.0), (-10.0, 0.0), (-9.0, 1.0)])
def test_a_shutdown_is_not_a_meter_fault(event_mw, load_mw):
    load = WORKS.load.copy()
    load["2024-03-09":"2024-03-12"] = load_mw
    inputs = WORKS.inputs(NAIVE, load=frame(load), events=events(("2024-03-09", "2024-03-12", "shutdown", event_mw)))
    assert flagged_readings(inputs)["flag"].isna().all()


@pytest.mark.parametrize("accept_until", [{"lod": date(2024, 1, 1)}, {"load": "soon"}])
def test_a_wrong_accept_until_is_refused(accept_until):
    with pytest.raises(loadfc.InputError, match="accept_until"):
        loadfc.Site(timezone=ZONE, country="DE", accept_until=accept_until)
