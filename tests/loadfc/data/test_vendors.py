"""Several weather forecast vendors: their weights, and what happens when one is late or wild."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from loadfc.weather.estimated_weather import weather_for
from loadfc.weather.vendor_weights import weights_of
from loadfc.weather.weather_statistics import WeatherStatistics
from tests.loadfc.data import regions
from tests.loadfc.data.regions import degraded_by, faults, temps_c, vendor
from tests.loadfc.data.skies import AS_OF, hindcast_error

DAY = pd.Timedelta(days=1)
A, B = vendor("a"), vendor("b", bias_c=1.5)
both_models = pytest.mark.parametrize("model", ["adaptive", "paper"])


def history(*forecasts, **site):
    return regions.history(None, forecasts, **site)


@cache
def alone(name, model):
    return history({"a": A, "b": B}[name], model=model)


def weights(history, lead_days=1):
    return {each.name: each.weight for each in history.weather.weights() if each.lead_days == lead_days}


def is_todays(rows):
    return rows["issued_at"].between(AS_OF.normalize(), AS_OF)


@both_models
def test_two_vendors_beat_either_and_a_useless_third_costs_little(model):
    useless = vendor("useless").assign(
        temp=lambda rows: np.random.default_rng(0).normal(20, 3, len(rows)).cumsum() % 9 + 15
    )
    two, three = history(A, B, model=model), history(A, B, useless, model=model)
    assert hindcast_error(two, "temp_c") < 0.8 * min(hindcast_error(alone(name, model), "temp_c") for name in "ab")
    assert hindcast_error(three, "temp_c") < 1.02 * hindcast_error(two, "temp_c")
    assert weights(two) == pytest.approx({"a": 0.5, "b": 0.5}, abs=0.15)
    assert weights(three)["useless"] < 0.1
    assert faults(two) == []


def test_each_lead_has_its_own_weights():
    made = history(vendor("near", [1, 0.5, 2]), vendor("far", [1, 2, 0.5]), horizon_days=2)
    assert weights(made, 1)["near"] > 0.8 and weights(made, 2)["far"] > 0.8


def test_a_copy_of_a_vendor_shares_its_weight():
    assert weights(history(A, A.assign(vendor="copy"), B))["b"] > 0.4


@both_models
@pytest.mark.parametrize("kept", [~is_todays(A), A["issued_at"] < AS_OF - 4 * DAY], ids=["late", "missing"])
def test_a_late_or_missing_vendor_leaves_the_forecast_to_the_other(model, kept):
    made = history(A[kept], B, model=model)
    assert faults(made) == [("vendor_missing", "a")] and not degraded_by(made)
    np.testing.assert_allclose(temps_c(made, 1)[6:], temps_c(alone("b", model), 1)[6:], atol=0.1)
    assert made.weather.sourced[made.today + 1] and made.weather.patched(made.today + 1) == ()


@both_models
@pytest.mark.parametrize(("leads", "error_c"), [((0, 1, 2), 15), ((1,), 7)], ids=["by its record", "by the other"])
def test_a_wild_vendor_is_left_out(model, leads, error_c):
    wild = vendor("a", leads=leads)
    wild.loc[is_todays(wild), "temp"] += error_c
    made = history(wild, B, model=model)
    assert faults(made) == [("vendor_implausible", "a")] and not degraded_by(made)
    np.testing.assert_allclose(temps_c(made, 1)[6:], temps_c(alone("b", model), 1)[6:], atol=0.1)


@both_models
def test_a_forecast_is_degraded_if_only_a_far_worse_vendor_is_left(model):
    good, poor = vendor("good", 0.4), vendor("poor", 3)
    assert degraded_by(history(good[~is_todays(good)], poor, model=model)) == {"weather_forecast_poor"}
    assert degraded_by(history(good, poor[~is_todays(poor)], model=model)) == set()


def test_a_forecast_is_still_degraded_if_every_vendor_is_wild():
    made = history(*(each.assign(temp=each["temp"] + 15 * is_todays(each)) for each in (A, B)))
    assert degraded_by(made) >= {"implausible:weather_forecast.a", "implausible:weather_forecast.b"}


@both_models
def test_a_doubtful_vendor_degrades_the_days_on_which_no_other_can_replace_it(model):
    wrong, cause = A.assign(temp=A["temp"] + 9 * (A["issued_at"] > AS_OF - 12 * DAY)), "implausible:weather_forecast.a"
    assert cause in degraded_by(history(wrong, B[~is_todays(B)], model=model))
    made = history(wrong, vendor("b", leads=(0, 1)), model=model, horizon_days=2)
    assert [degraded_by(made, days_ahead) for days_ahead in range(3)] == [set(), set(), {cause}]
    assert faults(made) == [("vendor_implausible", "a")]


def test_a_vendor_that_has_been_wrong_for_days_does_not_discredit_the_observations():
    observed = regions.felt_c().rename("temp").reset_index()
    step = 8 * (observed["timestamp"] >= AS_OF.normalize() - DAY)
    right = B.assign(temp=B["temp"] + 8 * (B["timestamp"] >= AS_OF.normalize() - DAY))
    warmer = observed.assign(temp=observed["temp"] + step)
    assert "weather" in {each.subject for each in regions.history(warmer, [A]).implausible}
    assert "weather" not in {each.subject for each in regions.history(warmer, [A, right]).implausible}


def test_a_vendor_with_a_shorter_horizon_is_not_missing_beyond_it():
    made = history(vendor("a", leads=(1,)), B, horizon_days=2)
    assert faults(made, 2) == [] and weights(made, 2) == {"a": 0, "b": 1}


def test_paper_does_not_miss_a_daily_vendor_that_it_cannot_use():
    days = A.assign(date=A["timestamp"].dt.date).groupby(["date", "issued_at", "vendor"])["temp"]
    daily = days.agg(temp_max="max", temp_min="min").reset_index()
    made, first = alone("b", "paper"), history(daily, model="paper").weather
    vendors = {**first.vendors, **made.weather.vendors}
    both = weather_for(made.site, 60, made.first_day_number, first.observations, vendors, first.issues_us)
    made = replace(made, weather=both)
    assert made.weather.hourly and faults(made) == [] and weights(made) == {"a": 0, "b": 1}


@both_models
def test_nothing_issued_later_changes_a_forecast_or_its_hindcast(model):
    then = AS_OF - 30 * DAY
    later = [each.assign(temp=each["temp"] + 3 * (each["issued_at"] > then)) for each in (A, B)]
    later.append(vendor("c")[lambda rows: rows["issued_at"] > then])
    before, after = (regions.history(None, each, as_of=then, model=model) for each in ([A, B], later))
    np.testing.assert_array_equal(temps_c(before, 1), temps_c(after, 1))
    if model == "adaptive":  # `paper` scales errors by the spread of all the weather that it has
        hindcast_c = history(*later).weather.expected(np.array([before.today]), 1)["temp_c"][0, -1]
        np.testing.assert_allclose(hindcast_c, temps_c(before, 1), atol=0.02)


def test_stored_statistics_have_a_correction_for_each_vendor():
    learned = history(A, B).weather.learned()
    restored = WeatherStatistics.from_arrays(learned.arrays()).correction.coefficients
    assert list(restored) == ["a", "b"]
    np.testing.assert_array_equal(restored["b"], alone("b", "adaptive").weather.learned().correction.coefficients["b"])


def test_weights_are_never_negative_and_add_up_over_the_usable_vendors():
    random = np.random.default_rng(0)
    errors, usable = random.normal(size=(200, 4, 6)), random.random((200, 4)) < 0.7
    found = weights_of(errors @ errors.swapaxes(1, 2), usable)
    assert found.min() == 0 and not found[~usable].any()
    np.testing.assert_allclose(found.sum(axis=1), usable.any(axis=1))
