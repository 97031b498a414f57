import pandas as pd
import pytest

import loadfc
from tests.loadfc.long_term import town

TEMPS_C = town.temperatures_c()["2023":]
LOAD_MW = town.load_mw(TEMPS_C)


def test_what_if_recovers_a_known_response():
    assert town.what_if_recovered("2024-07-17", 3) == pytest.approx(1, abs=0.1)


def test_no_shift_gives_exactly_the_forecast_and_a_shift_stays_within_the_limits():
    forecast = loadfc.forecast(town.inputs(LOAD_MW, TEMPS_C, town.site(model="naive", max_mw=170)), "2023-07-20 09:00")
    assert loadfc.what_if(forecast, 0)["what_if_mw"].tolist() == forecast.rows["load_mw"].tolist()
    assert loadfc.what_if(forecast, 15)["what_if_mw"].max() == 170
    with pytest.raises(loadfc.InputError, match="from -20 to 20"):
        loadfc.what_if(forecast, float("nan"))


@pytest.mark.parametrize("period", [("2024-06-01", "2024-08-31", 3), ("2024-01-01", "2024-02-28", -3)])
def test_normalize_recovers_a_known_response(period):
    assert town.normalize_recovered(*period) == pytest.approx(1, abs=0.1)


def test_normalize_states_its_normal_and_what_it_lacks():
    load_mw = LOAD_MW.copy()
    load_mw["2024-03-02"] = 0.0  # a dead meter
    made = loadfc.normalize(town.inputs(load_mw, TEMPS_C.drop(TEMPS_C["2024-03-05"].index)), "2024-03-01", "2024-04-30")
    assert made.months["actual_mwh"].tolist() == pytest.approx([load_mw[each].sum() for each in ("2024-03", "2024-04")])
    assert "2 years from 2023-03-02 to 2024-04-30, including the period" in made.normal
    assert [each.split()[:2] for each in made.warnings] == [["normal", "weather"], ["24", "of"], ["1", "of"]]


def test_both_refuse_a_site_without_enough_weather():
    inputs = town.inputs(LOAD_MW, None, town.site(model="naive"))
    with pytest.raises(loadfc.InputError, match="no observed temperatures"):
        loadfc.normalize(inputs, "2024-03-01", "2024-03-31")
    with pytest.raises(loadfc.InputError, match="no observed temperatures"):
        loadfc.what_if(loadfc.forecast(inputs, pd.Timestamp("2023-03-01 09:00")), 3)
    with pytest.raises(loadfc.TooLittleHistoryError, match="at least 2 years"):
        loadfc.normalize(town.inputs(LOAD_MW, TEMPS_C["2024"]), "2024-03-01", "2024-03-31")
