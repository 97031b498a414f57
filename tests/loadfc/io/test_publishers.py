"""The publishers' own files give the values of the cleaned sets."""

import numpy as np
import pandas as pd
import pytest

from tests.loadfc.io.samples import read_path

TOKYO = "Asia/Tokyo"


def cleaned(shared, name, zone=TOKYO):
    rows = pd.read_csv(shared / "data" / name, index_col=0)
    stamps = pd.to_datetime(rows.index, utc=rows.index.name == "timestamp")
    return rows.set_axis(stamps if stamps.tz else stamps.tz_localize(zone))


@pytest.mark.parametrize(
    ("path", "name", "zone"),
    [
        ("raw/tepco/juyo-*.csv", "tepco", TOKYO),
        ("raw/GEFCom2014-E.xlsx", "gefcom2014e", "Etc/GMT+5"),
        ("vic_elec/load.csv", "vic_elec", "Australia/Melbourne"),
    ],
)
def test_load(shared, path, name, zone):
    rows, expected = read_path(shared / "data", path, zone=zone), cleaned(shared, f"{name}/load.csv")
    np.testing.assert_array_equal(rows["interval_start"].array == expected.index, True)
    np.testing.assert_allclose(rows["load_mw"], expected["load"])


def test_jma_daily_weather(shared):
    rows = read_path(shared, "data/raw/jma/data*.csv", "weather", TOKYO).set_index("valid_at")
    expected = cleaned(shared, "tepco/weather.csv")[:"2021-10-19"]
    np.testing.assert_array_equal(rows.loc[expected.index, ["temp_max_c", "temp_min_c", "temp_mean_c"]], expected)


@pytest.mark.parametrize(
    ("path", "year"),
    [("data/raw/jma/temperature-2020.csv", "2020"), ("replies/jma/obsdl_tokyo_temperature_2024.csv", "2024")],
)
def test_jma_hourly_weather(shared, path, year):
    rows = read_path(shared, path, "weather", TOKYO)
    expected = cleaned(shared, "tepco/weather_hourly.csv").tz_convert(TOKYO).loc[year]
    assert list(rows["valid_at"]) == list(expected.index)
    np.testing.assert_array_equal(rows["temp_c"], expected["temp"])


def test_jma_with_several_elements(shared):
    path = shared / "replies/jma/obsdl_tokyo_multi_202502.csv"
    rows, cells = read_path(shared, str(path), "weather", TOKYO), pd.read_csv(path, encoding="cp932", skiprows=5)
    np.testing.assert_allclose(rows[["temp_c", "wind_m_s"]], cells.iloc[:, [1, 12]])
    np.testing.assert_allclose(rows["radiation_w_m2"], cells.iloc[:, 17] * 1e6 / 3600)


def test_mhlw_cases(shared):
    rows = read_path(shared, "data/raw/newly_*.csv", "infections", TOKYO, columns={"cases": "Tokyo"})
    expected = cleaned(shared, "tepco/infections.csv")
    assert list(rows["date"]) == list(expected.index.tz_localize(None))
    np.testing.assert_array_equal(rows["cases"], expected["cases"])


def test_nhk_cases_are_the_daily_ones(shared):
    path = shared / "replies/nhk/nhk_news_covid19_domestic_daily_data.csv"
    np.testing.assert_array_equal(read_path(shared, str(path), "infections")["cases"], pd.read_csv(path).iloc[:, 1])
