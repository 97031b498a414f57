import json
from datetime import timedelta
from functools import partial

import numpy as np
import pandas as pd
import pytest

from loadfc.errors import InputError
from tasks.sources.errors import SourceError
from tasks.sources.feeds import open_meteo
from tasks.sources.feeds.open_meteo import OpenMeteo, parse_weather
from tasks.sources.http.client import Client, RunMemory
from tasks.sources.http.service import Cost, Service
from tests.tasks.sources.conftest import QUICK
from tests.tasks.sources.feeds import made_up
from tests.tasks.sources.feeds.services import KEY, NOW
from tests.tasks.sources.server import Reply

POINTS = [{"latitude": 38, "longitude": 139, "weight": 3}, {"latitude": 46, "longitude": 140}]  # centred on 40
HOUR = timedelta(hours=1)


@pytest.fixture
def forecasts(read):
    return lambda start, end, **settings: read("open_meteo", start, end, "weather_forecast", points=POINTS, **settings)


def warming(rows):
    return (rows["temp_c"] - made_up.temperature_c(pd.DatetimeIndex(rows["valid_at"]))).round(2)


def test_observed_weather_runs_from_the_archive_to_the_last_whole_hour(read):
    rows = read("open_meteo", "2025-12-01", "2026-04-16", points=POINTS)
    hours = pd.date_range("2025-11-30T15:00Z", "2026-04-14T23:00Z", freq="h")
    assert list(rows["valid_at"]) == list(hours)
    assert set(warming(rows)) == {0}
    np.testing.assert_allclose(rows["humidity_pct"], 50 + hours.day)
    np.testing.assert_allclose(rows["wind_m_s"], 1 + hours.day % 5)
    np.testing.assert_allclose(rows["radiation_w_m2"], 10 * (hours + HOUR).hour)
    np.testing.assert_allclose(rows["cloud_pct"], 3 * hours.day)


def test_the_newest_observed_weather_is_from_the_archive_too(read, services, warnings):
    services.forecast_bias_c = 2
    rows = read("open_meteo", "2026-04-06", "2026-04-16", points=POINTS)
    assert (set(warming(rows)), rows["valid_at"].max()) == ({0}, pd.Timestamp("2026-04-14T23:00Z"))
    assert ([visit.path for visit in services.visits], warnings) == (["/v1/archive"], [])


@pytest.mark.parametrize(
    ("model", "status", "forecast_from", "warning_count"),
    [("era5", None, "2026-04-09T23:00Z", 0), (None, 400, "2026-04-09T00:00Z", 0), (None, 500, "2026-04-09T00:00Z", 1)],
)
def test_the_forecast_service_supplies_only_the_hours_that_the_archive_lacks(
    read, services, serve, warnings, model, status, forecast_from, warning_count
):
    services.forecast_bias_c = 2
    archive = serve(
        lambda visit: (
            Reply(status=status) if status and visit.query["end_date"] > "2026-04-10" else services.answer(visit)
        )
    )
    rows = read("open_meteo", "2026-04-06", "2026-04-16", points=POINTS, model=model, archive_url=archive.url)
    assert list(rows["valid_at"]) == list(pd.date_range("2026-04-05T15:00Z", "2026-04-14T23:00Z", freq="h"))
    assert list(warming(rows)) == list(2 * (rows["valid_at"] >= forecast_from))
    assert (rows["radiation_w_m2"].notna().all(), len(warnings)) == (True, warning_count)


def test_the_live_forecast_covers_today_and_tomorrow_and_is_issued_now(forecasts):
    rows = forecasts("2026-04-08", "2026-04-17")
    live = rows[warming(rows) == 0]
    assert set(live["issued_at"]) == {NOW}
    assert list(live["valid_at"]) == list(pd.date_range("2026-04-15T00:00+09:00", periods=49, freq="h"))
    assert rows["issued_at"].max() == NOW


@pytest.mark.parametrize(("days_ahead", "lead_days"), [(1, {2}), (3, {4}), (6, {7})])
def test_a_past_morning_sees_only_runs_that_were_out(forecasts, days_ahead, lead_days):
    rows = forecasts("2026-03-01", "2026-04-01")
    morning = pd.Timestamp("2026-03-10T09:00+09:00")
    day = morning.normalize() + timedelta(days=days_ahead)
    known = rows[(rows["available_at"] <= morning) & rows["valid_at"].between(day, day + 23 * HOUR)]
    newest = known.drop_duplicates("valid_at", keep="last")
    leads = (warming(newest) * 10).round()
    assert len(newest) == 24
    assert set(leads) == lead_days
    assert (newest["valid_at"] - leads * 24 * HOUR + 6 * HOUR <= morning).all()
    assert (warming(rows) > 0).all()


def test_a_span_before_the_archived_forecasts_gives_no_rows(forecasts, services):
    assert forecasts("2017-01-01", "2017-02-01").empty
    assert services.visits == []
    assert forecasts("2023-01-01", "2023-02-01").empty


def test_the_live_forecast_outlives_a_failure_of_the_archived_ones(forecasts, serve, warnings):
    broken = serve(Reply(status=500)).url
    assert set(forecasts("2026-04-08", "2026-04-17", previous_runs_url=broken)["issued_at"]) == {NOW}
    assert "Only the live weather forecast" in warnings[0]
    with pytest.raises(SourceError, match="status 500"):
        forecasts("2026-03-01", "2026-04-01", previous_runs_url=broken)


@pytest.mark.parametrize("series", OpenMeteo.provides)
def test_an_all_null_series_is_an_error(read, series):
    with pytest.raises(SourceError, match="no temperature"):
        read("open_meteo", "2026-04-14", "2026-04-17", series, points=POINTS, model="absent")


def test_an_hour_that_one_point_lacks_is_left_out():
    def point(values):
        hourly = f'{{"time":["2026-01-01T00:00","2026-01-01T01:00"],"temperature_2m":[{values}]}}'
        return f'{{"utc_offset_seconds":0,"hourly_units":{{"temperature_2m":"°C"}},"hourly":{hourly}}}'

    assert list(parse_weather(f"[{point('1,-nan')},{point('3,5')}]".encode(), [1, 1])["temp_c"]) == [2]


@pytest.mark.parametrize(
    ("settings", "archive"),
    [
        ({}, "https://archive-api.open-meteo.com/v1/archive"),
        ({"api_key": "${PAID}"}, "https://customer-archive-api.open-meteo.com/v1/archive"),
        ({"base_url": "http://127.0.0.1:1/"}, "http://127.0.0.1:1/v1/archive"),
        ({"archive_url": "http://127.0.0.1:2"}, "http://127.0.0.1:2/v1/archive"),
    ],
)
def test_addresses(settings, archive):
    assert OpenMeteo(points=POINTS, **settings).url("archive") == archive


def test_the_standard_plan_gets_three_months_from_the_forecast_service(read, forecasts, services, warnings):
    services.open_meteo_plan = "standard"
    rows = read("open_meteo", "2026-01-01", "2026-04-16", points=POINTS, api_key=KEY)
    assert list(rows["valid_at"]) == list(pd.date_range("2026-01-14T00:00Z", "2026-04-14T23:00Z", freq="h"))
    assert read("open_meteo", "2025-10-01", "2026-01-01", points=POINTS, api_key=KEY).empty
    assert set(forecasts("2026-04-08", "2026-04-17", api_key=KEY)["issued_at"]) == {NOW}
    assert forecasts("2026-03-01", "2026-04-01", api_key=KEY).empty
    assert ["Professional plan" in warning for warning in warnings] == [True, True]

    warnings.clear()
    assert not forecasts("2026-04-08", "2026-04-17", api_key=KEY, lead_days=[]).empty  # as the warning advises
    assert warnings == []


def test_a_refusal_without_a_key_is_not_taken_for_a_plan(read, services):
    services.open_meteo_plan = "standard"
    with pytest.raises(SourceError, match="status 403"):
        read("open_meteo", "2026-04-01", "2026-04-16", points=POINTS)


def test_the_place_is_the_weighted_mean_also_across_the_date_line():
    assert OpenMeteo(points=POINTS).place == (40, 139.25)
    fiji = [{"latitude": -17, "longitude": 179}, {"latitude": -17, "longitude": -177}]
    assert OpenMeteo(points=fiji).place == (-17, -179)


def test_the_free_service_is_asked_within_its_allowance(forecasts, redirected, clock, tmp_path):
    # History may use 70% of the 5,000 calls an hour. That leaves 10 here, and a month costs about 7.
    Service("Open-Meteo", {3_600: 5_000}).wait_for_room(tmp_path, Cost(3_490))
    client = redirected(Client(QUICK, tmp_path, RunMemory()))
    forecasts = partial(forecasts, base_url=open_meteo.PUBLIC_URL)
    for _ in range(2):  # a shared reply costs nothing
        forecasts("2026-03-01", "2026-04-01", client=client)
    with pytest.raises(SourceError, match="free limits"):
        forecasts("2026-02-01", "2026-03-01", client=client)
    assert not forecasts("2026-04-15", "2026-04-17", client=client).empty


def jma_morning_issue():
    """Made up: in the daytime issues, today's high comes first and stands in for today's low too."""
    stamps = [f"2026-04-{day}T{hour}:00:00+09:00" for day, hour in ((15, "09"), (15, "00"), (16, "00"), (16, "09"))]
    area = {"area": {"name": "東京", "code": "44132"}, "temps": ["21", "21", "9", "18"]}
    report = {"reportDatetime": "2026-04-15T05:00:00+09:00", "timeSeries": [{"timeDefines": stamps, "areas": [area]}]}
    return Reply(json.dumps([report]).encode())


def test_jma_leaves_out_todays_false_low(read, serve):
    server = serve(jma_morning_issue())
    rows = read("jma", "2026-04-15", "2026-04-17", office="130000", base_url=server.url)
    assert server.visits[0].path == "/130000.json"
    assert rows[["valid_at", "daily", "temp_min_c", "temp_max_c", "available_at"]].to_numpy().tolist() == [
        [pd.Timestamp("2026-04-16T00:00+09:00"), True, 9, 18, pd.Timestamp("2026-04-15T05:00+09:00")]
    ]


def test_jma_lists_the_stations_it_has(read, serve):
    with pytest.raises(InputError, match=r"one of 44132 \(東京\)"):
        read("jma", "2026-04-15", "2026-04-17", office="130000", station="1", base_url=serve(jma_morning_issue()).url)
