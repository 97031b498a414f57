"""A driver or a reference is used only if it helps, is optional, and is read as it was at the issue time."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import loadfc
from loadfc.data.inputs import known_history
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.models.registry import MODELS
from loadfc.training.driver_effects import fit_driver_effects
from storage.records.models import newest_fit, save_fit
from storage.store import Store
from tests.loadfc.forecasting.plant import (
    DAY_SLOPE,
    NIGHT_SLOPE,
    ZONE,
    events,
    frame,
    indexed,
    plant,
    recovered_slopes,
    width_mw,
)

STEADY, PLANNED = plant("2024-02-01"), plant("2024-02-01", planned=True)
SPAN, AS_OF = ("2024-08-02", "2024-08-22"), "2024-08-14 09:00"
TODAY = slice("2024-08-14 22:00")  # the correction of an hour also reads the next hour's forecast
NAIVE = {"model": "naive"}
KINDS = ["day_ahead", "intraday"]
PLAN = {"production": PLANNED.plan}


@pytest.fixture(scope="module")
def site(long_form):
    return {"model": "adaptive"} if long_form else NAIVE


@pytest.fixture(scope="module")
def plain(site):
    return STEADY.backtest(*SPAN, site)


def covered(works, rows):
    return works.load[rows.index].between(rows["lower_80_mw"], rows["upper_80_mw"]).mean()


def noise(seed):
    return STEADY.plan.assign(value=np.random.default_rng(seed).normal(size=len(STEADY.plan)))


def test_a_production_plans_effect_is_recovered_in_full_by_time_of_day(site, plain):
    rows = PLANNED.backtest(*SPAN, site, drivers=PLAN)
    assert recovered_slopes(PLANNED, rows) == pytest.approx(
        [DAY_SLOPE, NIGHT_SLOPE], abs=0.002
    )  # three standard errors
    assert PLANNED.error_mw(rows) < 1.08 * STEADY.error_mw(plain)  # as if production had never varied
    assert width_mw(rows) < 1.25 * width_mw(plain) and covered(PLANNED, rows) > 0.72
    assert np.allclose(rows[[*PARTS, *USER_PARTS]].sum(axis=1), rows["load_mw"])


def test_a_driver_of_noise_and_a_useless_reference_cost_nothing(site, plain):
    useless = frame(STEADY.load * 0 + np.random.default_rng(2).normal(10, 1, len(STEADY.load)))
    rows = STEADY.backtest(*SPAN, site, drivers={"dice": noise(1)}, reference=useless)
    assert STEADY.error_mw(rows) < 1.01 * STEADY.error_mw(plain)
    assert not rows[list(USER_PARTS)].to_numpy().any()


def test_a_reference_is_blended_without_its_bias_and_narrows_the_intervals(site, plain):
    rows = STEADY.backtest(*SPAN, site, reference=STEADY.reference(0.2, bias_mw=1.0))
    # Two independent errors of about one size, averaged, are 0.71 of it.
    assert STEADY.error_mw(rows) < 0.85 * STEADY.error_mw(plain)
    assert width_mw(rows) < 0.88 * width_mw(plain) and covered(STEADY, rows) > 0.72
    assert np.allclose(rows["load_mw"] - rows["reference_mw"], plain["load_mw"])


@pytest.mark.parametrize("model", list(MODELS))
def test_every_model_takes_drivers_at_every_lead_and_intraday(model):
    works = plant("2024-07-08", planned=True)
    inputs = works.inputs({"model": model, "horizon_days": 2}, drivers={"production": works.plan})
    made = issue_forecast(inputs, AS_OF, "day_ahead")
    update = issue_forecast(inputs, "2024-08-14 13:00", "intraday", previous=made.fitted, keep_fit=True)
    for rows in (indexed(made.rows), indexed(update.rows)):
        assert set(rows["model"]) == {model}
        assert recovered_slopes(works, rows)[0] == pytest.approx(DAY_SLOPE, rel=0.15)
        assert works.error_mw(rows) < 0.6
    assert made.forecast.weather_effects().empty == (model == "naive")


@pytest.mark.slow
def test_a_first_run_a_run_after_downtime_and_a_backtest_agree(tmp_path):
    works = PLANNED.plus("2024-06-10", "2024-06-12", 3.0).plus("2024-08-15", "2024-08-15", 3.0)
    # The first of these is reported weeks late, when the backtest's fits have long been made.
    listed = events(
        ("2024-06-10", "2024-06-12", "test", None, "2024-07-31 12:00"), ("2024-08-15", "2024-08-15", "test", None, None)
    )
    inputs = works.inputs(NAIVE, events=listed, drivers=PLAN, reference=PLANNED.reference(0.2))
    first = loadfc.forecast(inputs, "2024-08-15 09:00").rows
    assert (first[["drivers_mw", "reference_mw"]] != 0).all(axis=None)

    store, before = Store.open(tmp_path).site("plant"), issue_forecast(inputs, "2024-08-12 09:00", "day_ahead")
    save_fit(store, before.fitted, before.forecast.weather_effects())
    stored = newest_fit(store, "naive", before.history.as_of)
    resumed = issue_forecast(inputs, "2024-08-15 09:00", "day_ahead", tunings=[stored.tuning], previous=stored)
    assert resumed.fitted.tuning is stored.tuning
    pd.testing.assert_frame_equal(resumed.rows, first)

    rows = loadfc.backtest(inputs, "2024-07-31", "2024-08-16")
    pd.testing.assert_frame_equal(rows[first.columns][-24:].reset_index(drop=True), first)
    assert indexed(rows)["events_mw"]["2024-08-15"].mean() == pytest.approx(3.0, abs=0.4)


@pytest.mark.parametrize(("seconds", "used"), [(5, True), (45 * 60, False)])
def test_a_reference_is_used_only_if_past_runs_had_it_in_time(seconds, used):
    reference = STEADY.reference(0.1)
    issues = reference["timestamp"].dt.tz_localize(None).dt.normalize() - timedelta(hours=15)
    reference["available_at"] = issues + timedelta(seconds=seconds)
    assert STEADY.forecast("2024-08-14 09:50", NAIVE, reference=reference)["reference_mw"].any() == used


def test_without_a_weather_forecast_the_reference_counts_for_more():
    works = plant("2024-07-01")
    works = replace(works, load=works.load + 0.5 * works.temp)
    inputs = works.inputs(reference=works.reference(0.7))
    blind = works.inputs(reference=works.reference(0.7), weather_forecast=None)
    sighted = issue_forecast(inputs, AS_OF, "day_ahead")
    rows = indexed(issue_forecast(blind, AS_OF, "day_ahead", tunings=[sighted.fitted.tuning]).rows)

    def weight(rows):
        gap_mw = (
            works.reference(0.7).set_index("timestamp")["load"][rows.index] - rows["load_mw"] + rows["reference_mw"]
        )
        return np.polyfit(gap_mw, rows["reference_mw"], 1)[0]

    assert set(rows["status"]) == {"fallback"} and weight(indexed(sighted.rows)) < 0.3 < 0.5 < weight(rows)


def test_only_the_useful_one_of_several_drivers_is_kept_and_the_last_fallback_has_all_three_parts():
    inputs = loadfc.Inputs.from_frames(
        loadfc.Site(timezone=ZONE, country="DE"),  # and no weather
        load=frame(PLANNED.load),
        drivers=PLAN | {"dice": noise(3), "constant": PLANNED.plan.assign(value=7), "empty": PLANNED.plan[:0]},
        reference=PLANNED.reference(0.2),
        events=events(("2024-08-15", "2024-08-15", "test", 1.0)),
    )
    made = issue_forecast(inputs, AS_OF, "day_ahead")
    assert made.fitted.tuning.hyperparameters == {"drivers.production": 1}
    assert set(made.rows["status"]) == {"fallback"}
    assert (made.rows[["drivers_mw", "events_mw", "reference_mw"]] != 0).all(axis=None)


@pytest.mark.parametrize("kind", KINDS)
def test_a_late_driver_affects_only_its_own_part(kind):
    timely = PLANNED.forecast(AS_OF, NAIVE, kind, drivers=PLAN)
    late = PLANNED.forecast(AS_OF, NAIVE, kind, drivers={"production": PLANNED.plan.query("date <= '2024-08-14'")})
    tomorrow = late.loc["2024-08-15"]
    assert set(tomorrow["reason"]) == {"the driver 'production' is missing: its usual value is assumed"}
    assert (tomorrow["drivers_mw"] == 0).all() and (timely["drivers_mw"] != 0).all()
    assert width_mw(tomorrow) > 1.5 * width_mw(timely.loc["2024-08-15"])
    assert width_mw(tomorrow) < width_mw(PLANNED.forecast(AS_OF, NAIVE, kind).loc["2024-08-15"])
    pd.testing.assert_frame_equal(late[TODAY], timely[TODAY])


@pytest.mark.parametrize(("kind", "fault"), [("day_ahead", np.nan), ("day_ahead", 0.0), ("intraday", 1000.0)])
def test_a_missing_or_implausible_reference_affects_only_its_own_part(kind, fault):
    reference = STEADY.reference(0.1)
    timely = STEADY.forecast(AS_OF, NAIVE, kind, reference=reference)
    reference.loc[reference["timestamp"].dt.strftime("%m-%d") == "08-15", "load"] *= fault
    rows, without = STEADY.forecast(AS_OF, NAIVE, kind, reference=reference), STEADY.forecast(AS_OF, NAIVE, kind)
    cause = "is missing" if np.isnan(fault) else "for 2024-08-15 is much further from the model's than usual"
    assert set(rows["reason"]["2024-08-15"]) == {f"the reference forecast {cause}: it is left out"}
    figures = rows.filter(like="_mw").columns
    assert np.allclose(rows.loc["2024-08-15", figures], without.loc["2024-08-15", figures], atol=1e-3)
    assert width_mw(timely) < 0.7 * width_mw(without) and STEADY.error_mw(timely) < 0.12
    pd.testing.assert_frame_equal(rows[TODAY], timely[TODAY])


def test_a_missing_input_that_was_never_used_does_not_degrade_the_forecast():
    site, useless = NAIVE | {"horizon_days": 2}, STEADY.reference(50.0)[:-600]
    assert set(STEADY.forecast(AS_OF, site, drivers={"dice": noise(4)[:-25]}, reference=useless)["status"]) == {"ok"}
    # These come out a day ahead, so the second day has never had them.
    plan = PLANNED.plan.assign(issued_at=PLANNED.plan["date"] - timedelta(hours=18))
    rows = PLANNED.forecast(AS_OF, site, drivers={"production": plan}, reference=PLANNED.reference(0.2))
    assert set(rows["status"]) == {"ok"}
    assert (rows[["drivers_mw", "reference_mw"]] != 0).sum(axis=1).tolist() == [2] * 24 + [0] * 24


@pytest.mark.filterwarnings("error")
def test_weather_that_never_changes_does_not_disturb_a_driver():
    weather = pd.DataFrame({"timestamp": PLANNED.temp.index, "temp": PLANNED.temp.to_numpy(), "wind": 0.0})
    history = known_history(PLANNED.inputs(NAIVE, drivers=PLAN, weather=weather), AS_OF)
    assert "wind_m_s" in history.weather.variables
    assert fit_driver_effects(history, ["production"])["production"].slopes[12] == pytest.approx(DAY_SLOPE, rel=0.06)


def test_an_extreme_driver_value_is_clipped_and_zero_is_accepted():
    def forecast(tonnes):
        plan = PLANNED.plan.assign(value=PLANNED.tonnes.mask(PLANNED.tonnes.index == "2024-08-15", tonnes).to_numpy())
        return PLANNED.forecast(AS_OF, NAIVE, drivers={"production": plan})

    slipped, idle = forecast(450.0), forecast(0.0)
    assert slipped["reason"].str.contains("far outside its past values.*held").all() and slipped["load_mw"].max() < 25
    assert set(idle["status"]) == {"ok"} and idle["load_mw"]["2024-08-15 12:00"] == pytest.approx(7.2, abs=0.6)


@pytest.mark.parametrize(("kind", "column"), [("day_ahead", "issued_at"), ("intraday", "available_at")])
def test_nothing_issued_later_changes_a_forecast(kind, column):
    plan = PLANNED.plan.assign(issued_at=PLANNED.plan["date"] - timedelta(days=2))
    reference = PLANNED.reference(0.2)
    reference["issued_at"] = reference["timestamp"] - timedelta(days=2)
    plan, reference = (each.assign(available_at=each["issued_at"]) for each in (plan, reference))
    later = pd.Timestamp(AS_OF) + timedelta(minutes=1)
    revised_plan = plan.assign(value=55.0, **{column: later, "available_at": later})
    revised = reference.assign(load=9.0, **dict.fromkeys([column, "available_at"], later.tz_localize(ZONE)))
    both = {"drivers": {"production": pd.concat([plan, revised_plan])}, "reference": pd.concat([reference, revised])}
    works = replace(PLANNED, load=PLANNED.load["2024-07-08":])
    rows = works.forecast(AS_OF, NAIVE, kind, drivers={"production": plan}, reference=reference)
    assert (rows[["drivers_mw", "reference_mw"]] != 0).all(axis=None)
    pd.testing.assert_frame_equal(works.forecast(AS_OF, NAIVE, kind, **both), rows)
    assert not np.allclose(works.forecast(later, NAIVE, kind, **both)["load_mw"][-24:], rows["load_mw"][-24:])


def test_inputs_corrected_after_the_fact_get_no_weight():
    def corrected(wrong, right, time):
        ahead, after = (right[time] + timedelta(days=days) for days in (-3, 1))
        return pd.concat([wrong.assign(issued_at=ahead), right.assign(issued_at=after)])

    rows = PLANNED.forecast(
        AS_OF,
        NAIVE,
        drivers={
            "production": corrected(noise(5).assign(value=lambda plan: 100 + 60 * plan["value"]), PLANNED.plan, "date")
        },
        reference=corrected(PLANNED.reference(50.0), frame(PLANNED.load), "timestamp"),
    )
    assert not rows[list(USER_PARTS)].to_numpy().any()


@pytest.mark.parametrize("knows", [True, False])
def test_an_event_is_counted_once_whether_or_not_the_reference_knows_of_it(knows):
    works = STEADY.plus("2024-08-15", "2024-08-15", 2.0)
    listed = events(("2024-08-15", "2024-08-15", "test", 2.0))
    rows = works.forecast(AS_OF, NAIVE, events=listed, reference=(works if knows else STEADY).reference(0.1))
    assert works.error_mw(rows) < 0.15 and (rows["reference_mw"] != 0).all()


@pytest.mark.parametrize(("step", "expected"), [("8h", [0] * 16 + [1] * 16), ("15min", np.arange(32) * 2 + 0.5)])
def test_a_drivers_value_holds_until_the_next_and_finer_ones_are_averaged(step, expected):
    stamps = pd.date_range("2024-08-15", "2024-08-15 15:59", freq=step)
    driver = pd.DataFrame({"timestamp": stamps, "value": range(len(stamps))})
    history = known_history(plant("2024-08-01", minutes=30).inputs(drivers={"line": driver}), AS_OF)
    values = history.user.drivers["line"].newest(history.grid)
    assert values[history.today + 1, :32].tolist() == list(expected) and np.isfinite(values).sum() == 32
