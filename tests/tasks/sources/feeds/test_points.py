"""A feed's points are stations unless they have weights."""

from datetime import timedelta

import pandas as pd
import pytest

from storage.records.inputs import read_known
from tasks.fetch import ingest
from tasks.fetch.chunks import fetch_new_rows
from tasks.run.flow_kinds import DAY_AHEAD
from tasks.run.state import open_run
from tasks.sources.errors import SourceError
from tasks.sources.feeds.met_norway import MetNorway
from tasks.sources.feeds.open_meteo import OpenMeteo
from tests.sites import site_table, write_config

SOUTH, NORTH = {"latitude": 38, "longitude": 139}, {"latitude": 46, "longitude": 140}


@pytest.mark.parametrize(
    ("points", "stations"),
    [
        ([SOUTH, NORTH | {"name": "north"}], ["38.0,139.0", "north"]),
        ([NORTH | {"name": "north"}], ["north"]),
        ([SOUTH], []),
        ([SOUTH | {"weight": 1}, NORTH | {"name": "north"}], []),
        ([SOUTH, SOUTH, NORTH], []),
    ],
)
def test_which_points_are_stations(points, stations):
    assert OpenMeteo(points=points).stations == stations


def test_only_stations_change_the_digest_by_which_history_is_fetched():
    assert OpenMeteo(points=[SOUTH]).model_dump()["points"] == (SOUTH | {"weight": 1},)
    weighted = OpenMeteo(points=[SOUTH | {"weight": 1}, NORTH])
    assert OpenMeteo(points=[SOUTH, NORTH]).model_dump() != weighted.model_dump()


@pytest.mark.parametrize(
    ("source", "series"),
    [("open_meteo", "weather"), ("open_meteo", "weather_forecast"), ("met_norway", "weather_forecast")],
)
def test_each_station_has_the_rows_of_its_point_alone(read, source, series):
    rows = read(source, "2026-04-10", "2026-04-17", series, points=[SOUTH | {"name": "s"}, NORTH | {"name": "n"}])
    for name, point in (("s", SOUTH), ("n", NORTH)):
        alone = read(source, "2026-04-10", "2026-04-17", series, points=[point])
        assert len(alone) > 24
        # MET Norway's points are issued at different times, and all take the latest.
        compared = ["valid_at", "temp_c", "radiation_w_m2", *["available_at"] * (source == "open_meteo")]
        own = rows[rows["station"] == name].reset_index(drop=True)
        pd.testing.assert_frame_equal(own[compared], alone[compared])


def test_a_failed_point_costs_only_its_station_but_fails_a_weighted_mean(read, warnings, monkeypatch):
    fetch = MetNorway._forecast

    def fail_in_the_north(self, point, client):
        if point.latitude == NORTH["latitude"]:
            raise SourceError("It is down.")
        return fetch(self, point, client)

    monkeypatch.setattr(MetNorway, "_forecast", fail_in_the_north)
    rows = read("met_norway", "2026-04-15", "2026-04-17", points=[SOUTH, NORTH], contact="a@b.c")
    assert set(rows["station"]) == {"38.0,139.0"}
    assert warnings == ["Nothing new is taken from the station '46.0,140.0'. It is down."]
    with pytest.raises(SourceError, match="down"):
        read("met_norway", "2026-04-15", "2026-04-17", points=[SOUTH, NORTH | {"weight": 2}])


def test_history_is_fetched_again_when_weights_are_removed_and_when_they_return(services, tmp_path, monkeypatch):
    monkeypatch.setattr(ingest, "FEED_HISTORY", timedelta(days=60))
    counts = []
    for minute, weight in enumerate([", weight = 3", "", ", weight = 3"]):
        points = f"[{{ latitude = 38, longitude = 139{weight} }}, {{ latitude = 46, longitude = 140 }}]"
        feed = f"weather = {{ source = 'open_meteo', base_url = '{services.url}', points = {points} }}"
        config = write_config(tmp_path, site_table(keys=feed, paths={"load": "load.csv"}))
        (run,) = open_run(DAY_AHEAD, config, None, f"2026-04-10T09:0{minute}").sites
        ((_, outcome),) = fetch_new_rows({(run.name, "weather"): run}, lambda key: None)
        assert outcome.error is None
        counts.append(read_known(run.store, ["weather"], run.now())["weather"].groupby("station")["valid_at"].nunique())
    hours = counts[0][""]
    assert hours > 60 * 24
    assert [each.to_dict() for each in counts[1:]] == [{"38.0,139.0": hours, "46.0,140.0": hours}, {"": hours}]
