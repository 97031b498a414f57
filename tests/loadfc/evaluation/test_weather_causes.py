"""The split of a weather effect among the weather's variables."""

import re
from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import pandas as pd
import pytest

from deployments.pages.explaining.sentences import share_sentences, worst_sentences
from deployments.pages.explaining.weather_sentences import change_causes
from loadfc.data.inputs import actual_load, known_history, with_hindsight
from loadfc.evaluation.differences import split_miss
from loadfc.evaluation.weather_causes import Cause, mean_effects_mw, weather_causes
from loadfc.evaluation.weather_error import observed_weather, weather_error
from loadfc.evaluation.weather_figures import figures_of, with_figures
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.numerics.metrics import Measure
from tasks.report.wording import Unit
from tests.benchmarks import explanations
from tests.loadfc.models.towns import daily, inputs_of, quick_forecast, town

AS_OF, DAY, EVE = "2024-08-20 09:00", "2024-08-21", "2024-08-20"
FIRST_DAY = date(2024, 5, 15)


def changed(weather, day, column, change):
    on_day = pd.to_datetime(weather.iloc[:, 0]).dt.strftime("%F") == day
    return weather.assign(**{column: weather[column].mask(on_day, change(weather[column][on_day]))})


@cache
def muggy_town(model, hourly):
    """A town whose load also rises with humidity, and its forecast from observed weather."""
    site, series = town(FIRST_DAY, model=model)
    weather = series["weather"].assign(temp=series["weather"]["temp"] + 3)
    humidity_pct = np.random.default_rng(1).uniform(40, 80, len(weather) // 24)
    load = series["load"].assign(load=series["load"]["load"] + humidity_pct.repeat(24))
    weather = (
        weather.assign(humidity=humidity_pct.repeat(24)) if hourly else daily(weather).assign(humidity=humidity_pct)
    )
    series = {"load": load, "weather": weather}
    return site, series, quick_forecast(with_hindsight(inputs_of(site, series)), AS_OF, days=25)


def lower_peak(temps_c):
    return temps_c - 3 * (temps_c - temps_c.min()) / np.ptp(temps_c)


@pytest.mark.parametrize(
    ("model", "hourly", "day", "column", "change", "figure"),
    [
        ("adaptive", True, DAY, "temp", lower_peak, "peak"),
        ("adaptive", True, DAY, "humidity", lambda pct: pct - 20, "humidity"),
        ("adaptive", True, EVE, "temp", lambda temps_c: temps_c - 3, "day_before"),
        ("adaptive", False, DAY, "humidity", lambda pct: pct - 20, "humidity"),
        ("paper", True, DAY, "temp", lambda temps_c: temps_c - 3, "peak"),  # it takes only the maximum
        ("paper", False, DAY, "temp_max", lambda temps_c: temps_c - 3, "peak"),
    ],
)
def test_the_variable_that_was_changed_gets_the_effect(model, hourly, day, column, change, figure):
    site, series, made = muggy_town(model, hourly)
    other = with_hindsight(inputs_of(site, series, weather=changed(series["weather"], day, column, change)))
    again = issue_forecast(other, AS_OF, "day_ahead", previous=made.fitted, keep_fit=True)
    effect_mw = (made.rows["weather_mw"] - again.rows["weather_mw"]).mean()
    effects_mw = mean_effects_mw(weather_causes(made.rows, made, again.history, "weather_mw"))
    assert effect_mw > 1
    assert effects_mw.pop(figure) == pytest.approx(effect_mw, rel=0.05)
    assert sum(map(abs, effects_mw.values())) < 0.05 * effect_mw


def test_weather_with_other_variables_has_no_causes():
    site, series, made = muggy_town("adaptive", True)
    dry = with_hindsight(inputs_of(site, series, weather=series["weather"].drop(columns="humidity")))
    assert weather_causes(made.rows, made, known_history(dry, AS_OF), "weather_mw") == []


@pytest.mark.parametrize(
    "temperatures", [["temp_c"], ["temp_max_c"], ["temp_mean_c"], ["temp_max_c", "temp_min_c", "temp_mean_c"]]
)
def test_each_figure_can_be_set_without_moving_the_others(temperatures):
    random, is_hourly = np.random.default_rng(0), temperatures == ["temp_c"]
    levels = {"temp_c": 20, "temp_max_c": 30, "temp_min_c": 5, "temp_mean_c": 18}
    names = [*temperatures, "humidity_pct", "wind_m_s", "cloud_pct", "radiation_w_m2"]
    window = {name: levels.get(name, 40) + random.uniform(0, 8, (8, 48) if is_hourly else 8) for name in names}
    own = figures_of(window)
    for name, values in with_figures(window, own).items():
        assert values == pytest.approx(window[name])
    for name in own:
        wanted = own | {name: own[name] + 0.5}
        assert figures_of(with_figures(window, wanted)) == pytest.approx(wanted)


def test_a_weather_miss_is_not_hidden_by_a_reference_that_shares_it():
    site, series = town(FIRST_DAY)
    series["weather_forecast"] = series["weather_forecast"].assign(
        temp=lambda rows: rows["temp"] + 4 * (rows["timestamp"].dt.strftime("%F") == DAY)
    )
    alone = quick_forecast(inputs_of(site, series), AS_OF, days=60)
    reference = changed(series["load"], DAY, "load", lambda own: 0 * own + 5 + alone.rows["load_mw"].to_numpy())
    inputs = inputs_of(site, series, reference=reference)
    blended = issue_forecast(inputs, AS_OF, "day_ahead", previous=alone.fitted, keep_fit=True)

    def miss_of(made, inputs):
        rows = made.rows.assign(actual_mw=actual_load(inputs, made.rows["target_start"], 60))
        error = weather_error(rows, made, inputs, observed_weather(inputs, rows["target_start"].iloc[-1]))
        return split_miss(rows, error, Measure(500, True))

    own, miss, unit = miss_of(alone, inputs_of(site, series)), miss_of(blended, inputs), Unit.for_load(500)
    assert miss.pulls_mw["reference_mw"] > 4  # the reference has nearly all the weight
    assert miss.from_weather_mw == pytest.approx(own.from_weather_mw)
    assert miss.from_weather_mw > 0.7 * miss.error_mw > 10
    text = " ".join(share_sentences(miss, unit))
    assert re.search(r"the pull towards the reference added [45]\.\d MW", text)
    assert "less load than expected, mainly because of a lower" in text
    assert "moves the model's forecast towards the reference's" in text
    errors_mw = blended.rows["load_mw"] - actual_load(inputs, blended.rows["target_start"], 60)
    worst, _ = worst_sentences(miss, blended.rows, site.timezone, unit)
    assert f"worst hour began at {errors_mw.idxmax():02}:00, when the forecast was {errors_mw.max():.1f} MW" in worst


@pytest.mark.slow
def test_in_a_heat_wave_in_new_york_the_quoted_variable_points_the_way_of_the_effect(shared):
    days = list(explanations.explanations("adaptive", "2019-07-18", "2019-07-21"))
    counts = explanations.tally((each.day, explanations.texts(each)) for each in days)
    assert (counts["Change"], counts["Miss"]) == ({"same way": 4}, {"same way": 4})
    assert "mainly because of a cooler day before" in explanations.texts(days[1])["Change"]

    def with_values_swapped(day):
        change = day.comparison.change
        causes = [replace(each, value=each.other, other=each.value) for each in change.weather_causes]
        return replace(day, comparison=replace(day.comparison, change=replace(change, weather_causes=causes)))

    swapped = explanations.tally((each.day, explanations.texts(with_values_swapped(each))) for each in days)
    assert swapped["Change"] == {"opposite way": 4}


@pytest.mark.parametrize(("peak_mw", "word"), [(4.0, "partly"), (8.0, "mainly")])
def test_a_cause_of_under_half_of_the_change_is_not_called_the_main_one(peak_mw, word):
    causes = [
        Cause(name, np.array([mw]), 30.0, 25.0) for name, mw in (("peak", peak_mw), ("low", 3.0), ("day_before", 3.0))
    ]
    clause, (parts,) = change_causes(peak_mw + 6, causes, Unit.for_load(500), "")
    assert clause == f", {word} because of a higher peak temperature: 30.0 °C against 25.0 °C"
    assert re.findall(r"([\d.]+) MW", parts) == [f"{each:.1f}" for each in (peak_mw + 6, peak_mw, 3, 3)]
