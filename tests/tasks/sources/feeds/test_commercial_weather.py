"""MET Norway's forecasts and Meteostat's observations."""

import gzip
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import numpy as np
import pandas as pd
import pytest

from tasks.sources.errors import SourceError
from tasks.sources.feeds.meteostat import Meteostat, parse_stations, parse_year
from tasks.sources.http.client import Client, RunMemory
from tasks.sources.http.raw_replies import prune_raw
from tasks.sources.http.transport import Download
from tests.tasks.sources.conftest import QUICK
from tests.tasks.sources.feeds import keyless_services, made_up
from tests.tasks.sources.server import Reply

POINTS = [{"latitude": 38.000001, "longitude": 139, "weight": 3}, {"latitude": 46, "longitude": 140}]  # centred on 40
HEADER = "year,month,day,hour,temp,temp_source,cldc,cldc_source\n"


@pytest.fixture
def forecast(read):
    settings = {"points": POINTS, "contact": "desk@example.com"}
    return lambda **changes: read("met_norway", "2026-04-15", "2026-04-17", **settings | changes)


@pytest.fixture
def observed(read):
    return lambda points, start="2026-04-01", **more: read(
        "meteostat", start, "2026-04-16", timezone="UTC", points=points, **more
    )


def files_asked(services):
    return [visit.path.rpartition("/")[2].partition(".")[0] for visit in services.visits]


def test_met_norway_is_the_mean_of_its_points_as_issued(forecast, services, warnings):
    services.fail("429", "cut-unframed")
    rows = forecast()
    times = pd.DatetimeIndex(rows["valid_at"])
    assert set(np.diff(times)) == {timedelta(hours=1), timedelta(hours=6)}
    np.testing.assert_allclose(rows["temp_c"], made_up.temperature_c(times), atol=0.051)
    assert rows[["humidity_pct", "wind_m_s", "cloud_pct"]].drop_duplicates().to_numpy().tolist() == [[70, 4, 25]]
    assert set(rows["issued_at"]) == {pd.Timestamp("2026-04-15T00:00Z")}
    assert all("desk@example.com" in visit.headers["User-Agent"] for visit in services.visits)
    assert warnings == []


def test_met_norway_is_asked_only_whether_its_forecast_has_changed(forecast, services, tmp_path):
    first, _, second = (forecast(client=Client(QUICK, tmp_path, run)) for run in [RunMemory()] * 2 + [RunMemory()])
    pd.testing.assert_frame_equal(first, second)
    assert ["If-Modified-Since" in visit.headers for visit in services.visits] == [False, False, True, True]
    services.frozen_now += timedelta(hours=6)
    assert set(forecast(client=Client(QUICK, tmp_path, RunMemory()))["issued_at"]) == {
        pd.Timestamp("2026-04-15T06:00Z")
    }


def test_met_norway_is_left_alone_until_its_reply_expires(forecast, services, serve, tmp_path):
    now = datetime.now(UTC)
    expires = {"Expires": format_datetime(now + timedelta(minutes=30), usegmt=True)}
    server = serve(lambda visit: replace(services.answer(visit), headers=expires))

    def visits_after_a_run():
        forecast(base_url=server.url, points=POINTS[:1], client=Client(QUICK, tmp_path, RunMemory()))
        return len(server.visits)

    assert [visits_after_a_run(), visits_after_a_run()] == [1, 1]
    (entry,) = (path for path in (tmp_path / "cache").iterdir() if not path.suffix)
    entry.write_bytes(entry.read_bytes()[:-9])
    assert visits_after_a_run() == 2
    prune_raw(tmp_path, QUICK, now + timedelta(days=36))
    assert not entry.exists()


def test_met_norway_being_down_is_not_hidden_by_the_cache(forecast, services, tmp_path):
    forecast(client=Client(QUICK, tmp_path, RunMemory()))
    services.visits.clear()
    services.fail(*["500"] * 4)
    next_run = Client(QUICK, tmp_path, RunMemory())
    for _ in range(2):
        with pytest.raises(SourceError, match="status 500"):
            forecast(client=next_run)
    assert len(services.visits) == 4


def test_met_norways_deprecation_and_wish_for_a_contact_are_reported(forecast, services, serve, warnings):
    assert not forecast(base_url=serve(lambda visit: replace(services.answer(visit), status=203)).url).empty
    assert ["deprecated" in warning for warning in warnings] == [True]
    services.fail("403")
    with pytest.raises(SourceError, match="set `contact`") as caught:
        forecast(contact=None)
    assert "key" not in str(caught.value)
    assert "Set `contact`" in warnings[1]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [(b"celsius", b"kelvin", "not in celsius"), (b'{"air_temperature"', b'{"other"', "no series of temperatures")],
)
def test_a_changed_met_norway_reply_is_refused(forecast, services, serve, old, new, cause):
    with pytest.raises(SourceError, match=cause):
        forecast(base_url=serve(lambda visit: Reply(services.answer(visit).body.replace(old, new))).url)


def test_meteostat_gives_only_what_was_observed_at_the_nearest_hourly_stations(observed, services, warnings):
    services.fail("500", "cut-unframed")
    services.fail("cut-unframed", when=lambda visit: "AIRP2" in visit.path)
    rows = observed(POINTS, "2025-12-25")
    hours = pd.date_range("2025-12-25T00:00Z", "2026-04-14T21:00Z", freq="h")
    assert list(rows["valid_at"]) == list(hours)
    np.testing.assert_allclose(rows["temp_c"], made_up.temperature_c(hours), atol=0.051)
    np.testing.assert_array_equal(rows["humidity_pct"], np.where(hours.hour == 13, np.nan, 60))
    assert rows[["wind_m_s", "cloud_pct"]].drop_duplicates().to_numpy().tolist() == [[5, 75]]
    assert list(dict.fromkeys(files_asked(services))) == ["stations", "SHUT1", "SYNOP", "AIRP1", "AIRP2"]
    assert (warnings, services.faults) == ([], [])


def test_a_point_keeps_its_station_when_a_nearer_one_opens(observed, services, tmp_path, monkeypatch):
    observed(POINTS[:1], client=Client(QUICK, tmp_path, RunMemory()))
    monkeypatch.setitem(keyless_services.STATIONS, "NEW01", (38.0, 139.0, 1))
    prune_raw(tmp_path, QUICK, datetime.now(UTC) + timedelta(days=400))
    services.visits.clear()
    observed(POINTS[:1], client=Client(QUICK, tmp_path, RunMemory()))
    assert files_asked(services) == ["AIRP1"]


def test_a_station_that_is_chosen_again_is_reported(observed, tmp_path, warnings):
    observed(POINTS[:1], client=Client(QUICK, tmp_path, RunMemory()))
    assert warnings == []
    (note,) = tmp_path.glob("meteostat-stations/*.json")
    note.write_text("{")
    observed(POINTS[:1], client=Client(QUICK, tmp_path, RunMemory()))
    assert ["chosen again: AIRP1" in warning for warning in warnings] == [True]


def test_a_distant_station_is_reported_until_the_user_names_it(observed, services, warnings):
    point = {"latitude": 10, "longitude": 0}
    found = observed([point])
    assert set(found["valid_at"].dt.hour % 3) == {0}
    assert "56 km" in warnings[0]
    assert 'station = "LONE1"' in warnings.pop()
    services.visits.clear()
    pd.testing.assert_frame_equal(observed([point | {"station": "LONE1"}]), found)
    assert (files_asked(services), warnings) == (["LONE1"], [])


@pytest.mark.parametrize("station", ["SHUT1", "TYPO1"])
def test_a_silent_station_is_named_and_the_other_does_not_stand_for_both(observed, warnings, station):
    assert observed([POINTS[0] | {"station": station}, POINTS[1] | {"station": "AIRP2"}]).empty
    assert [f"{station} has no observation" in warning for warning in warnings] == [True]


def test_a_point_with_no_station_near_is_an_error(observed):
    with pytest.raises(SourceError, match="within 100 km of -40"):
        observed([{"latitude": -40, "longitude": 0}])


def test_a_source_that_may_be_a_model_is_left_out_and_reported(observed, serve, warnings):
    lines = "2026,4,14,0,5,metar,9,metar\n2026,4,14,1,6,newmodel,1,metar\n2026,4,14,2,7,,,\n"
    rows = observed([POINTS[0] | {"station": "X"}], base_url=serve(Reply(gzip.compress((HEADER + lines).encode()))).url)
    assert rows[["temp_c", "cloud_pct"]].to_numpy().tolist() == [[5, 100]]
    assert ["from newmodel are left out" in warning for warning in warnings] == [True]


def station_whose_cloud_ends(serve, afterwards):
    """It observes 4 oktas, except at 05:00, until 10 April. `afterwards` are the cells of cloud and its source."""
    hours = pd.date_range("2026-04-01", "2026-04-14T23:00", freq="h")
    cells = np.where(hours >= "2026-04-10", afterwards, np.where(hours.hour == 5, "8,dwd_mosmix", "4,metar"))
    lines = (f"{hour:%Y,%m,%d,%H},5,metar,{cloud}\n" for hour, cloud in zip(hours, cells, strict=True))
    return serve(Reply(gzip.compress((HEADER + "".join(lines)).encode()))).url


@pytest.mark.parametrize(
    ("afterwards", "model_cloud", "cloud_pct", "warning"),
    [
        ("2,metar", None, 25, None),
        ("2,metno_forecast", None, 25, "model values are used"),
        ("2,metno_forecast", True, 25, None),
        ("2,metno_forecast", False, np.nan, None),
        (",", None, np.nan, "less accurate"),
        (",", True, np.nan, "less accurate"),
    ],
)
def test_the_model_replaces_cloud_that_is_no_longer_observed_and_never_silently(
    observed, serve, warnings, afterwards, model_cloud, cloud_pct, warning
):
    url = station_whose_cloud_ends(serve, afterwards)
    rows = observed([POINTS[0] | {"station": "X"}], base_url=url, model_cloud=model_cloud)
    before = np.where(rows["valid_at"].dt.hour == 5, np.nan, 50)
    np.testing.assert_array_equal(rows["cloud_pct"], np.where(rows["valid_at"] >= "2026-04-10", cloud_pct, before))
    assert [warning in each for each in warnings] == [True] * bool(warning)


def test_any_other_variable_that_ends_is_reported_and_not_taken_from_the_model(observed, serve, warnings):
    lines = "2026,4,1,0,5,metar,70,metar\n2026,4,14,0,5,metar,80,dwd_mosmix\n"
    url = serve(Reply(gzip.compress((HEADER.replace("cldc", "rhum") + lines).encode()))).url
    rows = observed([POINTS[0] | {"station": "X"}], base_url=url)
    np.testing.assert_array_equal(rows["humidity_pct"], [70, np.nan])
    assert ["little or no humidity" in warning for warning in warnings] == [True]


def test_meteostats_terms_give_both_licences_that_it_has_stated():
    assert ("CC BY 4.0" in Meteostat.terms, "CC BY-NC" in Meteostat.terms) == (True, True)


@pytest.mark.parametrize(
    ("parse", "body", "cause"),
    [
        (parse_year, b"year,month,day,hour,temp\n2026,1,1,0,5\n", "no 'temp_source'"),
        (parse_year, b"2026-01-01,0,5.0,1.0,80\n2026-01-01,1,5.0,1.0,80\n", "not laid out as expected"),
        (parse_year, gzip.compress(b"0" * 20_000_001, 1), "larger than the limit"),
        (parse_year, b"<html>Closed</html>", "a web page"),
        (parse_stations, b"<html>Closed</html>", "not an SQLite file"),
    ],
    ids=["no sources", "old layout", "too large", "page", "page for list"],
)
def test_other_meteostat_files_are_refused(parse, body, cause):
    with pytest.raises(SourceError, match=cause):
        parse(Download(body))


def test_a_station_without_any_hours_gives_none():
    assert parse_year(Download(HEADER.encode())).weather.empty
