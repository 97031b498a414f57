from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tests.loadfc.io.samples import AUTUMN, ZONE, iso, table, times

DAYS = times(minutes=1440, days=5)
HIGHS, LOWS = np.array([3.5, 8, 12.25, 30, 1]), np.array([-4.5, 0, 2, 18, -9])
HOURS = times(AUTUMN, 60)
TEMPS = np.arange(len(HOURS)) / 4 - 3


@pytest.mark.parametrize(
    "text",
    [
        table("date,temp_max,temp_min", DAYS.date, HIGHS, LOWS),
        table("Day,Max Temp (°F),Min Temp (°F)", DAYS.date, HIGHS * 1.8 + 32, LOWS * 1.8 + 32),
        table("time,temperature_2m_max,temperature_2m_min,apparent_temperature_max", iso(DAYS), HIGHS, LOWS, LOWS),
        table("time,TMAX,TMIN", iso(DAYS.tz_convert("UTC")), HIGHS, LOWS),
        table("Date,Temperature,Temperature\n,Max,Min", DAYS.date, HIGHS, LOWS),
        table("date,high,low", DAYS.date, HIGHS, [f"{low} °C".replace("-", "−") for low in LOWS]),
    ],
)
def test_daily_weather(read, text):
    rows = read(text, "weather")
    assert rows["daily"].all()
    assert list(rows["valid_at"]) == list(DAYS)
    np.testing.assert_allclose(rows[["temp_max_c", "temp_min_c"]].T, [HIGHS, LOWS], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (table("timestamp,temp", iso(HOURS), TEMPS), {}),
        (table("time,Dew point temp,Air temperature", HOURS.tz_localize(None), TEMPS - 1, TEMPS), {}),
        (table("time,temp", iso(HOURS), TEMPS * 1.8 + 32), {"unit": "F"}),
        (table("time,temp", iso(HOURS + timedelta(hours=1)), TEMPS), {"stamps": "end"}),
    ],
)
def test_hourly_weather(read, text, settings):
    rows = read(text, "weather", **settings)
    assert not rows["daily"].any()
    assert list(rows["valid_at"]) == list(HOURS)
    np.testing.assert_allclose(rows["temp_c"], TEMPS, atol=1e-12)


def test_temperatures_in_a_row_for_each_day(read):
    header = ",".join(["date", *(f"{hour}:00" for hour in range(24))])
    rows = read(table(header, DAYS.date[:2], *TEMPS[:48].reshape(2, 24).T), "weather")
    assert list(rows["valid_at"]) == list(times(minutes=60, days=2))
    np.testing.assert_array_equal(rows["temp_c"], TEMPS[:48])


def test_other_weather_is_converted(read):
    header = "time,temp,RH (%),wind_speed_10m (km/h),Radiation (MJ/m²),wind gust\n"
    rows = read(header + "2024-01-12 10:00,1,80,36,1.8,99\n2024-01-12 11:00,2,,,,\n", "weather")
    assert list(rows.loc[0, ["humidity_pct", "wind_m_s", "radiation_w_m2"]]) == pytest.approx([80, 10, 500])


def test_unlabelled_fahrenheit_is_not_taken_for_celsius(refusal):
    assert 'unit = "°F"' in refusal(table("date,temp_max", DAYS.date, HIGHS * 1.8 + 32), "weather")


def test_jma_stamps_end_the_hour_and_flags_reject_values(read):
    lines = [f"2024/1/12 {hour}:00:00,{hour}.5,{flag},1" for hour, flag in enumerate((8, 5, 4, 2, 8), start=1)]
    text = table(",甲,甲,甲\n年月日時,気温(℃),気温(℃),気温(℃)\n,,品質情報,均質番号", lines)
    rows = read(text.encode("cp932"), "weather")
    assert list(rows["valid_at"].dt.tz_convert(ZONE).dt.hour) == [0, 1, 4]
    assert list(rows["temp_c"]) == [1.5, 2.5, 5.5]


def test_two_stations_need_a_choice(read, refusal):
    text = table(",North,South\ndate,temp_max,temp_max", DAYS.date, LOWS, HIGHS)
    assert "columns = { temp_max = 2 }" in refusal(text, "weather")
    assert list(read(text, "weather", columns={"temp_max": "South temp_max"})["temp_max_c"]) == list(HIGHS)


def test_each_issue_of_a_forecast_is_kept(read):
    issues = np.repeat(["2024-10-25 05:00", "2024-10-25T15:00Z"], len(HOURS))
    text = table("issued_at,time,temp", issues, [*HOURS.tz_localize(None)] * 2, [*TEMPS, *(TEMPS + 1)])
    rows = read(text, "weather_forecast")
    assert list(rows["valid_at"]) == list(HOURS.repeat(2))
    assert list(rows["issued_at"][:2]) == [pd.Timestamp("2024-10-25T03:00Z"), pd.Timestamp("2024-10-25T15:00Z")]
    np.testing.assert_array_equal(rows["temp_c"], np.column_stack([TEMPS, TEMPS + 1]).ravel())


def test_a_forecast_must_say_when_it_was_issued(read, refusal):
    assert "issued_at" in refusal("date,temp_max\n2024-01-12,3\n", "weather_forecast")
    dated = "issued_at,date,temp_max\n2024-01-11,2024-01-12,3\n"
    assert 'delay = "6h"' in refusal(dated, "weather_forecast")
    assert len(read(dated, "weather_forecast", delay="6h")) == 1


def test_daily_cases_are_not_confused_with_totals(read, refusal):
    rows = read(table("Date,Cumulative cases,New cases", DAYS.date, range(5), [3, "", 0, '"1,200"', 7]), "infections")
    assert list(rows["cases"]) == [3, 0, 1200, 7]
    assert set(rows["period_days"]) == {1}
    assert "No column was recognised as `cases`" in refusal(table("Date,Deaths", DAYS.date, range(5)), "infections")


@pytest.mark.parametrize(("header", "first_end"), [("date,cases", "2024-01-01"), ("week start,cases", "2024-01-07")])
def test_weekly_cases_are_dated_at_the_end_of_their_week(read, header, first_end):
    rows = read(table(header, pd.date_range("2024-01-01", periods=4, freq="7D").date, range(4)), "infections")
    assert list(rows["date"]) == list(pd.date_range(first_end, periods=4, freq="7D"))
    assert set(rows["period_days"]) == {7}
