"""Several weather stations: their weights, and what replaces one that is missing or wrong."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import loadfc
from loadfc.data.inputs import known_history, with_hindsight
from loadfc.evaluation.weather_error import observed_weather, weather_error
from loadfc.forecasting.pipeline import incremental_update, issue_forecast
from loadfc.long_term.periods import with_hindsight_until
from loadfc.models.registry import MODELS
from loadfc.training.tuning import is_due, tune_history
from loadfc.weather.station_mix import StationMix
from tests.loadfc.data import regions
from tests.loadfc.data.regions import WEIGHTS, by_station, faults, issued, miss_c, temperatures, temps_c
from tests.loadfc.data.skies import AS_OF, drift

DAY = pd.Timedelta(days=1)


def weights(history):
    return {each.name: each.weight for each in history.weather.weights()}


@cache
def usual():
    return regions.history(by_station())


def last_days(count):
    return regions.load()[lambda rows: rows["timestamp"] >= AS_OF - count * DAY]


def spoilt(change, station="town", days=4, names=WEIGHTS):
    table = temperatures()[list(names)].copy()
    table.loc[AS_OF - days * DAY :, station] = change(table.loc[AS_OF - days * DAY :, station])
    return by_station(table)


def test_the_weights_find_the_stations_that_the_load_follows():
    found = weights(usual())
    assert found == pytest.approx(WEIGHTS, abs=0.05)
    assert min(found.values()) >= 0 and sum(found.values()) == pytest.approx(1)
    yesterday_c = (temperatures() @ pd.Series(found))[AS_OF.normalize() - DAY :][:24]
    np.testing.assert_allclose(temps_c(usual(), -1), yesterday_c)
    assert faults(usual()) == []


def test_daily_stations_are_weighted_and_replaced_too():
    rows = spoilt(lambda own: own + 9).assign(date=lambda rows: rows["timestamp"].dt.date)
    daily = rows.groupby(["date", "station"])["temp"].agg(temp_max="max", temp_min="min").reset_index()
    history = regions.history(daily)
    assert weights(history) == pytest.approx(WEIGHTS, abs=0.15)
    assert faults(history) == [("station_implausible", "town")]
    assert history.weather.values["temp_max_c"][history.today - 1] == pytest.approx(temps_c(usual(), -1).max(), abs=2)


@pytest.mark.parametrize("load_mw", [0.0, 100 + drift(len(temperatures()), 0.5, 7)])
def test_a_load_that_ignores_the_weather_leaves_the_weights_near_equal(load_mw):
    history = regions.history(by_station(), (), regions.load().assign(load=load_mw))
    assert list(weights(history).values()) == pytest.approx([0.25] * 4, abs=0.2)


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda own: np.nan, "station_missing"),
        (lambda own: own * 1.8 + 10, "station_implausible"),
        (lambda own: own - 6, "station_implausible"),
        (lambda own: own.mean(), "station_implausible"),
    ],
    ids=["missing", "wrong scale", "offset", "stuck"],
)
def test_a_station_that_fails_is_replaced_allowing_for_its_usual_difference(change, code):
    history = regions.history(spoilt(change))
    assert faults(history) == [(code, "town")]
    assert miss_c(history, -1) < 1.2


def test_a_backtest_on_observed_weather_names_the_faults_of_its_own_day():
    inputs = with_hindsight(regions.inputs(spoilt(lambda own: np.nan)))
    assert faults(known_history(inputs, AS_OF - 6 * DAY)) == []
    assert faults(known_history(inputs, AS_OF)) == [("station_missing", "town")]


def test_a_front_that_sets_all_the_stations_apart_is_no_fault():
    table = temperatures().copy()
    table.loc[AS_OF - DAY :] += [-7, -2, 3, 8]
    assert faults(regions.history(by_station(table))) == []


def test_a_distant_station_can_replace_all_the_others():
    rows = by_station()
    history = regions.history(rows[(rows["station"] == "hill") | (rows["timestamp"] < AS_OF - 4 * DAY)])
    assert len(faults(history)) == 3
    assert miss_c(history, -1) < 1.5  # the hill itself is 8 °C colder


def test_of_two_stations_that_disagree_the_one_further_from_normal_is_replaced():
    history = regions.history(spoilt(lambda own: own + 12, names=("town", "coast")))
    without = regions.history(spoilt(lambda own: np.nan, names=("town", "coast")))
    assert faults(history) == [("station_implausible", "town")]
    np.testing.assert_allclose(temps_c(history, -1), temps_c(without, -1))


def test_a_station_that_has_stopped_gets_no_weight_and_is_not_reported():
    history = regions.history(spoilt(lambda own: np.nan, days=60))
    assert weights(history)["town"] == 0
    assert faults(history) == []


def test_a_dead_thermometer_that_reports_zero_gets_no_weight_and_does_not_shift_the_site():
    history = regions.history(by_station(temperatures()[["town", "coast"]].assign(coast=0.0)))
    assert weights(history) == {"coast": 0, "town": 1}
    np.testing.assert_allclose(temps_c(history, -1), temperatures()["town"][AS_OF.normalize() - DAY :][:24])


def test_the_baseline_of_a_saving_long_ago_has_weights_from_the_load_before_it():
    table = temperatures()[:AS_OF]
    years_later = table.set_axis(table.index + 3 * 365 * DAY)
    history = with_hindsight_until(regions.inputs(by_station(pd.concat([table, years_later]))), AS_OF, AS_OF + 30 * DAY)
    assert weights(history) == pytest.approx(WEIGHTS, abs=0.05)


def test_a_station_with_a_year_of_record_gets_its_weight_beside_much_older_ones():
    table, load = temperatures()[:AS_OF], regions.load()
    older = table.set_axis(table.index - 2 * 365 * DAY)
    load = pd.concat([load[: len(older)].assign(timestamp=older.index), load])
    table = pd.concat([older, table])
    table.loc[: AS_OF - 365 * DAY, "town"] = np.nan
    assert weights(regions.history(by_station(table), (), load))["town"] > 0.4


def test_named_stations_continue_an_unnamed_series():
    rows, change = by_station(), AS_OF - 5 * DAY
    before = regions.felt_c()[: change - pd.Timedelta(hours=1)].rename("temp").reset_index()
    history = regions.history(pd.concat([before, rows[(rows["timestamp"] >= change) & (rows["station"] != "hill")]]))
    assert faults(history) == []
    assert miss_c(history, -10) < 1e-9 and miss_c(history, -1) < 1.2


def test_stations_may_report_at_different_times_and_have_different_variables():
    rows = by_station()
    rows.loc[rows["station"] == "town", "timestamp"] -= pd.Timedelta(minutes=9)
    rows.loc[rows["station"] == "plain", "humidity"] = 55.0
    history = regions.history(rows[(rows["station"] != "coast") | (rows["timestamp"].dt.hour % 3 == 0)])
    assert weights(history) == pytest.approx(WEIGHTS, abs=0.1)
    assert miss_c(history, -1) < 0.3
    np.testing.assert_allclose(history.weather.values["humidity_pct"][history.today - 1], 55)


def test_forecasts_for_the_stations_get_the_same_weights():
    history = regions.history(by_station(), [issued(by_station())])
    tomorrow_c = (temperatures() @ pd.Series(weights(history)))[AS_OF.normalize() + DAY :][:24]
    np.testing.assert_allclose(temps_c(history, 1), tomorrow_c, atol=0.01)


def test_a_forecast_for_only_some_stations_allows_for_their_usual_difference():
    rows = issued(by_station())
    history = regions.history(by_station(), [rows[(rows["station"] == "hill") | (rows["issued_at"] < AS_OF - DAY)]])
    hill_c = temperatures()["hill"][AS_OF.normalize() + DAY :][:24]
    usual_c = (regions.felt_c() - temperatures()["hill"]).groupby(lambda time: time.hour).mean()
    np.testing.assert_allclose(temps_c(history, 1), hill_c.to_numpy() + usual_c, atol=0.7)
    assert faults(history) == [("station_missing", f"weather_forecast.{name}") for name in ("coast", "plain", "town")]


@pytest.mark.parametrize("error_c", [5, 15])
def test_a_wrong_station_in_a_forecast_is_replaced_and_reported(error_c):
    rows = issued(by_station()).assign(vendor="a")
    rows.loc[(rows["station"] == "town") & (rows["issued_at"] > AS_OF - DAY), "temp"] += error_c
    history = regions.history(by_station(), [rows])
    assert faults(history) == [("station_implausible", "weather_forecast.a.town")]
    assert miss_c(history, 1) < 1.2


@pytest.mark.parametrize(
    ("names", "is_reported"),
    [({"town": "Town"}, True), ({"hill": "Hill"}, False), (dict.fromkeys(WEIGHTS, "centre"), False)],
    ids=["a weighted station", "one without weight", "one forecast for the site"],
)
def test_a_station_that_the_forecast_spells_differently_is_reported(names, is_reported):
    rows = issued(by_station()).replace({"station": names}).drop_duplicates(["timestamp", "station"])
    history = regions.history(by_station(), [rows.assign(vendor="a")])
    assert faults(history) == [("stations_unmatched", "a")] * is_reported


def test_a_single_station_takes_its_own_forecast_from_several():
    rows = by_station()
    history = regions.history(rows[rows["station"] == "hill"], [issued(rows)])
    assert history.weather.weights() == ()
    np.testing.assert_allclose(temps_c(history, 1), temperatures()["hill"][AS_OF.normalize() + DAY :][:24], atol=0.01)
    misspelt = regions.history(rows[rows["station"] == "hill"].assign(station="Hill"), [issued(rows)])
    assert faults(misspelt) == [("stations_unmatched", "")]


def test_nothing_that_arrives_later_changes_the_weather():
    rows = by_station().assign(available_at=lambda rows: rows["timestamp"] + pd.Timedelta(hours=1))
    late = rows.assign(temp=rows["temp"] + 3, available_at=AS_OF + pd.Timedelta(minutes=1))
    late = pd.concat([late[late["station"] == "town"], late[late["station"] == "hill"].assign(station="new")])
    inputs = regions.inputs(pd.concat([rows, late]))
    assert abs(temps_c(known_history(inputs, AS_OF + DAY), -100) - temps_c(usual(), -99)).mean() > 1
    history = known_history(inputs, AS_OF)
    assert weights(history) == weights(usual())
    np.testing.assert_allclose(history.weather.values["temp_c"], usual().weather.values["temp_c"])


def test_a_mix_is_restored_from_its_arrays():
    mix = usual().weather.stations
    restored = StationMix.from_arrays(mix.arrays())
    assert (restored.key, restored.names, restored.layout) == (mix.key, mix.names, mix.layout)


@pytest.fixture(scope="module")
def made():
    """A day-ahead forecast at a young site, which is quick, while a station is missing."""
    inputs = regions.inputs(spoilt(lambda own: np.nan), [issued(by_station())], last_days(35))
    return inputs, issue_forecast(inputs, AS_OF, "day_ahead")


def test_a_replaced_station_is_named_but_does_not_lower_the_status(made):
    _, result = made
    assert [(each.code, each.name) for each in result.weather_faults] == [("station_missing", "town")]
    assert result.causes == {"short_history"} and result.rows["reason"].str.contains("'town'").all()
    assert result.fitted.tuning.weather_weights == result.history.weather.weights() != ()


def test_a_fit_is_always_used_with_the_weights_of_its_tuning(made):
    inputs, result = made
    mix = result.fitted.tuning.stations
    other = replace(mix, weights=np.roll(mix.weights, 1), offsets=mix.offsets + 1)
    history = known_history(inputs, AS_OF, stations=other)
    for reused in ({"tunings": [result.fitted.tuning]}, {"previous": result.fitted, "keep_fit": True}):
        pd.testing.assert_frame_equal(
            issue_forecast(inputs, AS_OF, "day_ahead", history=history, **reused).rows, result.rows
        )
    final = observed_weather(inputs, AS_OF + DAY)
    errors_mw = [weather_error(result.rows, result, inputs, each).error_mw for each in (final, final.weighted(other))]
    np.testing.assert_array_equal(*errors_mw)


def test_a_retuning_learns_the_weights_again(made):
    inputs, result = made
    mix = result.fitted.tuning.stations
    history = known_history(inputs, AS_OF, stations=replace(mix, weights=np.roll(mix.weights, 1)))
    assert tune_history(MODELS["naive"], history).stations.key == known_history(inputs, AS_OF).weather.stations.key


def test_a_new_station_makes_a_retuning_due(made):
    inputs, result = made
    more = by_station(temperatures().assign(new=temperatures()["town"]))
    assert not is_due(result.fitted.tuning, known_history(inputs, AS_OF))
    assert is_due(result.fitted.tuning, regions.history(more, [issued(by_station())], last_days(35)))


@pytest.mark.slow
def test_a_backtest_a_first_run_and_an_incremental_update_agree():
    forecasts = [regions.vendor("a"), issued(by_station()).assign(vendor="b", temp=lambda rows: rows["temp"].round())]
    inputs, as_of = regions.inputs(spoilt(lambda own: own + 9, days=17), forecasts, last_days(100)), AS_OF - 15 * DAY
    first = issue_forecast(inputs, as_of, "day_ahead")
    rows = loadfc.backtest(inputs, as_of.date(), as_of.date() + DAY)  # across a retuning
    np.testing.assert_allclose(rows["load_mw"][-24:], first.rows["load_mw"], rtol=1e-6)
    np.testing.assert_allclose(rows["upper_80_mw"][-24:], first.rows["upper_80_mw"], rtol=1e-6)

    later = as_of + pd.Timedelta(hours=5)
    update = incremental_update(inputs, later, first.fitted)
    full = issue_forecast(
        inputs, later, "intraday", history=known_history(inputs, later), previous=first.fitted, keep_fit=True
    )
    assert update.history.weather.statistics and not full.history.weather.statistics
    assert update.weather_faults[0][:2] == ("station_implausible", "town")
    np.testing.assert_allclose(temps_c(update.history, 1), temps_c(full.history, 1), atol=1e-6)
