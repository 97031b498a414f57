"""Each recorded reply against the figures in the file, which are picked out here by plain text matching."""

import json
import re
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tasks.sources.errors import SourceError
from tasks.sources.feeds import (
    eia,
    energy_charts,
    entsoe,
    infections,
    japan_area,
    jma,
    met_norway,
    open_meteo,
    tepco,
)
from tasks.sources.feeds.formats import xml_document
from tasks.sources.feeds.japan_area import AREAS
from tasks.sources.http.transport import Download

HOUR = timedelta(hours=1)


@pytest.fixture
def reply(shared):
    return lambda name: (shared / "replies" / name).read_bytes()


def figures(pattern, body):
    return [float(text) for text in re.findall(pattern.encode(), body, re.MULTILINE)]


def assert_load(rows, first, minutes, values):
    assert len(values) > 0
    assert list(rows["interval_start"]) == list(pd.date_range(first, periods=len(values), freq=f"{minutes}min"))
    assert set(rows["interval_minutes"]) == {minutes}
    assert list(rows["load_mw"]) == values


@pytest.mark.parametrize(
    ("name", "first_day", "count"),
    [
        ("tepco/eria_jukyu_202402_03", "2024-02-01", 29 * 48),
        ("tepco/eria_jukyu_202510_03", "2025-10-01", 31 * 48),
        ("tepco/eria_jukyu_202604_03", "2026-04-01", 100),
        ("jp-areas/eria_jukyu_202404_09", "2024-04-01", 30 * 48),
        ("jp-areas/eria_jukyu_202510_09", "2025-10-01", 31 * 48),
        ("jp-areas/eria_jukyu_202603_04", "2026-03-01", 100),
        *((f"jp-areas/eria_jukyu_202604_{code:02}", "2026-04-01", 100) for code in (1, 5, 6, 7, 8, 10)),
        ("jp-areas/realtime_jukyu_20260415_02", "2026-04-15", 43),
    ],
)
def test_japanese_areas(reply, name, first_day, count):
    body = reply(f"{name}.csv")
    (area,) = (area for area in AREAS.values() if name.endswith(area.code))
    demand = figures(r'^"?20[\d/]+"?,"?[\d:]+"?,"?(\d+)', body)
    assert len(demand) == count
    assert_load(japan_area.parse_area_file(body, area.stamps_end), f"{first_day}T00:00+09:00", 30, demand)


def test_tepco_year(reply):
    body = reply("tepco/juyo-2024.csv")
    demand = [10 * value for value in figures(r"^2024/[\d/]+,\d+:00,(\d+)", body)]
    assert len(demand) == 366 * 24
    assert_load(tepco.parse_hourly_file(body), "2024-01-01T00:00+09:00", 60, demand)


def test_tepco_today_stops_before_the_running_hour(reply):
    body = reply("tepco/juyo-d1-j_20231007.csv")
    demand = [10 * value for value in figures(r"^2023/10/7,\d+:00,(\d+)", body)[:14]]
    assert_load(tepco.parse_hourly_file(body), "2023-10-07T00:00+09:00", 60, demand)


def test_tepcos_two_series_agree_on_clock_and_unit(reply):
    halves = japan_area.parse_area_file(reply("tepco/eria_jukyu_202402_03.csv")).set_index("interval_start")["load_mw"]
    hours = tepco.parse_hourly_file(reply("tepco/juyo-2024.csv")).set_index("interval_start")["load_mw"]
    assert (halves.resample("h").mean() - hours).abs().mean() < 30


@pytest.mark.parametrize(
    ("name", "first", "minutes"),
    [
        ("NL_PT15M_A03", "2024-09-01T22:00Z", 15),
        ("CZ_PT60M_A03", "2023-03-03T00:00Z", 60),
        ("DK1_PT60M_A01", "2023-12-28T15:00Z", 60),
        ("XK_spike", "2023-07-27T00:00Z", 60),
    ],
)
def test_entsoe_load(reply, name, first, minutes):
    body = reply(f"entsoe/load_{name}.xml")
    assert_load(entsoe.parse_load(body), first, minutes, figures(r"<quantity>([\d.]+)", body))


def test_entsoe_forecast(reply):
    body = reply("entsoe/entsoe_A65_A01_NL.xml")
    assert_load(entsoe.parse_load(body, "A01"), "2024-09-01T22:00Z", 15, figures(r"<quantity>([\d.]+)", body))


def test_energy_charts(reply):
    body = reply("energy-charts/v2_public_power_de_20261106.json")
    assert_load(
        energy_charts.parse_public_power(body).load, "2026-11-05T23:00Z", 15, figures(r'"load": ([\d.]+)', body)
    )


@pytest.mark.parametrize("name", ["compact_new_york", "complete_london"])
def test_met_norway(reply, name):
    body = json.dumps(json.loads(reply(f"met-norway/{name}.json"))["data"]).encode()
    forecast = met_norway.parse_forecast(Download(body))
    assert forecast.issued_at == pd.Timestamp(re.search(r'"updated_at": "([^"]+)', body.decode())[1])
    assert list(forecast.weather.index) == list(map(pd.Timestamp, re.findall(r'"time": "([^"]+)', body.decode())))
    for ours, theirs in (
        ("temp_c", "air_temperature"),
        ("cloud_pct", "cloud_area_fraction"),
        ("wind_m_s", "wind_speed"),
    ):
        assert list(forecast.weather[ours]) == figures(rf'"{theirs}": ([-\d.]+)', body)


def test_entsoe_no_data(reply):
    assert entsoe.parse_load(reply("entsoe/load_no_data_status200.xml")).empty


@pytest.mark.parametrize("name", ["load_forecast_DK2", "price_ES_A03_omitted_points"])
def test_entsoe_forecasts_and_prices_are_not_taken_for_load(reply, name):
    with pytest.raises(SourceError, match="not a document of actual load"):
        entsoe.parse_load(reply(f"entsoe/{name}.xml"))


def test_entsoe_several_series(reply):
    body = reply("entsoe/load_forecast_DK2.xml")
    rows = entsoe.parse_periods(xml_document(body), "quantity")
    assert_load(rows, "2023-12-27T23:00Z", 60, figures(r"<quantity>([\d.]+)", body))


def test_entsoe_omitted_points_repeat_the_one_before(reply):
    body = reply("entsoe/price_ES_A03_omitted_points.xml")
    expected = []
    for period, count in zip(body.split(b"<Period>")[1:], (24, 24, 96, 96), strict=True):
        listed = pd.Series(figures(r"<price.amount>([-\d.]+)", period), figures(r"<position>(\d+)", period))
        expected += list(listed.reindex(range(1, count + 1)).ffill())
    assert body.count(b"<Point>") == len(expected) - 10
    rows = entsoe.parse_periods(xml_document(body), "price.amount")
    assert_load(rows[:48], "2025-09-28T22:00Z", 60, expected[:48])
    assert_load(rows[48:], "2025-09-30T22:00Z", 15, expected[48:])


def test_eia_periods_are_hour_ends(reply):
    body = reply("eia/region-data_BANC.json")
    page = eia.parse_page(body, "BANC")
    assert (page.length, page.total) == (49, 49)
    assert_load(page.load, "2022-12-31T23:00Z", 60, figures(r'"value":(\d+)', body))


@pytest.mark.parametrize("respondent", ["HST", "PJM", "ERCO"])
def test_eia_one_respondent_of_many_without_its_nulls(reply, respondent):
    body = reply("eia/region-data_all_respondents.json")
    found = re.findall(rf'"period":"([^"]+)","respondent":"{respondent}"[^}}]*"value":(\d+)', body.decode())
    expected = {pd.Timestamp(f"{end}:00Z") - HOUR: float(value) for end, value in found}
    assert len(expected) == (23 if respondent == "HST" else 25)
    assert eia.parse_page(body, respondent).load.set_index("interval_start")["load_mw"].to_dict() == expected


def test_open_meteo_archive(reply):
    body = reply("open-meteo/archive_gmt.json")
    rows = open_meteo.parse_weather(body, [1])
    assert list(rows["valid_at"]) == list(pd.date_range("2024-01-01T00:00Z", periods=48, freq="h"))
    assert list(rows["temp_c"]) == json.loads(body)["hourly"]["temperature_2m"]


def test_open_meteo_points_are_weighted_and_knots_converted(reply):
    body = reply("open-meteo/archive_two_points.json")
    rows = open_meteo.parse_weather(body, [3, 1])
    for ours, theirs, factor in (("temp_c", "temperature_2m", 1), ("wind_m_s", "wind_speed_10m", 0.514444)):
        first, second = (np.array(point["hourly"][theirs]) for point in json.loads(body))
        np.testing.assert_allclose(rows[ours], (0.75 * first + 0.25 * second) * factor, atol=1e-3)


def test_open_meteo_local_time(reply):
    body = reply("open-meteo/forecast_local_time.json")
    rows = open_meteo.parse_weather(body, [1])
    assert rows["valid_at"][0] == pd.Timestamp("2026-07-08T00:00+02:00")
    np.testing.assert_allclose(rows["wind_m_s"] / 0.514444, json.loads(body)["hourly"]["wind_speed_10m"], atol=1e-2)


def test_open_meteo_previous_runs(reply):
    body = reply("open-meteo/previous_runs_gmt.json")
    hourly = json.loads(body)["hourly"]
    rows = open_meteo.parse_archived_forecasts(body, [1], [1, 2])
    assert list(rows["temp_c"]) == hourly["temperature_2m_previous_day1"] + hourly["temperature_2m_previous_day2"]
    assert list((rows["valid_at"] - rows["issued_at"]) / HOUR) == [17] * 3 + [41] * 3


def test_open_meteo_error(reply):
    with pytest.raises(SourceError, match="out of allowed range"):
        open_meteo.parse_weather(reply("open-meteo/error_date_out_of_range.json"), [1])


@pytest.mark.parametrize(("station", "place"), [(None, 0), ("44263", 2)])
def test_jma(reply, station, place):
    body = reply("jma/forecast_130000_20260105T17.json")
    short_range, weekly = json.loads(body)
    low, high = short_range["timeSeries"][2]["areas"][place]["temps"]
    week = weekly["timeSeries"][1]["areas"][place]
    rows = jma.parse_forecast(body, station, "Asia/Tokyo")
    assert list(rows["valid_at"]) == list(pd.date_range("2026-01-06T00:00+09:00", periods=7))
    assert list(rows["temp_min_c"]) == [float(value) for value in (low, *week["tempsMin"][1:])]
    assert list(rows["temp_max_c"]) == [float(value) for value in (high, *week["tempsMax"][1:])]
    assert set(rows["issued_at"]) == {pd.Timestamp("2026-01-05T17:00+09:00")}


@pytest.mark.parametrize(("prefecture", "columns_before"), [(None, 1), ("Tokyo", 14)])
def test_mhlw(reply, prefecture, columns_before):
    body = reply("mhlw/newly_confirmed_cases_daily.csv")
    rows = infections.parse_mhlw(body, prefecture)
    assert list(rows["date"]) == list(pd.date_range("2020-01-16", "2023-05-08"))
    assert list(rows["cases"]) == figures(rf"^(?:[-\d/]+,){{{columns_before}}}(\d+)", body)


def test_nhk(reply):
    body = reply("nhk/nhk_news_covid19_domestic_daily_data.csv")
    rows = infections.parse_nhk(body, None)
    assert list(rows["date"]) == list(pd.date_range("2020-01-16", "2021-03-22"))
    assert list(rows["cases"]) == figures(r"^[\d/]+,(\d+)", body)


@pytest.mark.parametrize(("week", "sunday"), [("2026-01", "2026-01-04"), ("2026-03", "2026-01-18")])
@pytest.mark.parametrize(("prefecture", "label"), [(None, "総数"), ("Tokyo", "東京都"), ("Kyoto", "京都府")])
def test_idwr(reply, week, sunday, prefecture, label):
    body = reply(f"idwr/{week}-teiten.csv")
    (rate,) = figures(rf'^"{label}".*"([\d.]+)"\s*$', body.decode("cp932").encode())
    rows = infections.parse_week(body, prefecture)
    assert rows.to_numpy().tolist() == [[pd.Timestamp(sunday), 7, "cases_per_clinic_2025", rate]]


def test_idwr_before_covid_was_in_it(reply):
    assert infections.parse_week(reply("idwr/2023-18-teiten.csv"), None).empty


@pytest.mark.parametrize(("country", "last"), [("JP", "2023-05-14"), ("NA", "2025-02-16")])
def test_who_ends_with_the_last_real_count(reply, country, last):
    body = reply("who/WHO-COVID-19-global-data_JP_NA_excerpt.csv")
    found = re.findall(rf"^([\d-]+),{country},\w+,\w+,(\d+)", body.decode(), re.MULTILINE)
    rows = infections.parse_who(body, country)
    assert rows.set_index("date")["cases"].to_dict() == {pd.Timestamp(day): int(n) for day, n in found if day <= last}
    assert rows["date"].max() == pd.Timestamp(last)
    assert set(rows["period_days"]) == {7}
