import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tasks.sources.errors import SourceError
from tasks.sources.feeds import entsoe, japan_area
from tasks.sources.feeds.japan_area import AREAS
from tests.tasks.sources.feeds import made_up
from tests.tasks.sources.feeds.services import RESPONDENT, ZONE
from tests.tasks.sources.server import Reply, json_reply

FEEDS = {
    "japan_area": {"area": "tokyo"},
    "tepco": {},
    "entsoe": {"zone": ZONE},
    "eia": {"respondent": RESPONDENT},
    "energy_charts": {"country": "DE"},
    "elexon": {},
}


def assert_whole(rows, start, end):
    """The intervals tile the span, each with the load that the stand-in was given for it."""
    starts = pd.DatetimeIndex(rows["interval_start"])
    ends = starts + pd.to_timedelta(rows["interval_minutes"].to_numpy(), unit="min")
    assert (starts[0], ends[-1]) == (pd.Timestamp(start), pd.Timestamp(end))
    assert (starts[1:] == ends[:-1]).all()
    assert list(rows["load_mw"]) == list(made_up.load_mw(starts))


@pytest.mark.parametrize("area", AREAS)
def test_each_area_up_to_the_newest_half_hour(read, area):
    rows = read("japan_area", "2026-03-01", "2026-04-16", area=area)
    assert_whole(rows, "2026-03-01T00:00+09:00", "2026-04-15T09:00+09:00")


def test_chubus_older_months_come_from_the_fiscal_years_zip(read, services):
    rows = read("japan_area", "2026-01-01", "2026-02-01", area="chubu")
    assert_whole(rows, "2026-01-01T00:00+09:00", "2026-02-01T00:00+09:00")
    assert services.visits[-1].path == "/eria_jukyu_2025.zip"


def test_tepco_from_yearly_files_into_zips(read):
    assert_whole(read("tepco", "2022-03-20", "2022-04-10"), "2022-03-20T00:00+09:00", "2022-04-10T00:00+09:00")


@pytest.mark.parametrize("today", ["2026-04-01", "2026-04-15"])
def test_tepco_from_zips_into_today(read, services, today):
    services.frozen_now = pd.Timestamp(f"{today}T09:10+09:00")
    assert_whole(read("tepco", "2026-03-29", "2026-04-16"), "2026-03-29T00:00+09:00", f"{today}T09:00+09:00")


def test_entsoe_long_spans_are_split_and_each_resolution_kept(read):
    rows = read("entsoe", "2024-12-15", "2025-04-01", timezone="Europe/Paris", zone=ZONE)
    assert_whole(rows, "2024-12-15T00:00+01:00", "2025-04-01T00:00+02:00")
    assert list(rows["interval_minutes"].unique()) == [60, 15]


@pytest.mark.parametrize(("takes_it", "asked"), [(True, ["A01"]), (False, ["A01", None])])
def test_entsoe_is_asked_for_every_point_unless_it_refuses_that(read, services, takes_it, asked):
    services.entsoe_takes_curve_type = takes_it
    rows = read("entsoe", "2026-04-01", "2026-04-08", timezone="UTC", zone=ZONE)
    assert_whole(rows, "2026-04-01T00:00Z", "2026-04-08T00:00Z")
    assert [visit.query.get("curveType") for visit in services.visits] == asked


def test_eia_is_paged_through_a_clock_change(read, services):
    rows = read("eia", "2025-03-01", "2025-10-01", timezone="America/Chicago", respondent="erco")
    assert_whole(rows, "2025-03-01T00:00-06:00", "2025-10-01T00:00-05:00")
    assert [visit.query["offset"] for visit in services.visits] == ["0", "5000"]


def test_eia_pages_that_never_end_are_refused(read, serve):
    server = serve(Reply(json.dumps({"response": {"total": "9", "data": []}}).encode()))
    with pytest.raises(SourceError, match="do not add up"):
        read("eia", "2026-04-01", "2026-04-02", base_url=server.url, respondent=RESPONDENT)


@pytest.mark.parametrize(
    ("source", "span"),
    [(source, ("2026-05-01", "2026-06-01")) for source in FEEDS]
    + [(source, ("2014-01-01", "2014-02-01")) for source in ("japan_area", "tepco", "entsoe", "eia")],
)
def test_a_span_that_cannot_have_data_costs_no_request(read, services, source, span):
    assert read(source, *span, **FEEDS[source]).empty
    assert services.visits == []


@pytest.mark.parametrize(
    ("source", "settings"), [("entsoe", {"zone": "10YXX----------X"}), ("eia", {"respondent": "X"})]
)
def test_an_unknown_grid_gives_no_rows(read, source, settings):
    assert read(source, "2026-04-01", "2026-04-02", **settings).empty


@pytest.mark.parametrize("source", FEEDS)
def test_faults_on_the_way_change_nothing(read, services, source):
    clean = read(source, "2026-04-01", "2026-04-16", **FEEDS[source])
    services.fail("429", "cut", "599")
    pd.testing.assert_frame_equal(read(source, "2026-04-01", "2026-04-16", **FEEDS[source]), clean)
    assert not services.faults


@pytest.mark.parametrize("source", FEEDS)
def test_a_web_page_is_not_data(read, services, source):
    services.fail("html")
    with pytest.raises(SourceError, match="a web page, not data"):
        read(source, "2026-04-01", "2026-04-02", **FEEDS[source])


@pytest.mark.parametrize(("source", "variable"), [("entsoe", "ENTSOE_API_KEY"), ("eia", "EIA_API_KEY")])
def test_a_refusal_names_the_keys_variable(read, services, source, variable):
    services.fail("403")
    with pytest.raises(SourceError, match=f"Check the key in `api_key` or {variable}"):
        read(source, "2026-04-01", "2026-04-02", **FEEDS[source])


@pytest.mark.parametrize("source", ["japan_area", "tepco", "energy_charts", "elexon"])
def test_a_keyless_feeds_refusal_speaks_of_no_key(read, services, source):
    services.fail("403")
    with pytest.raises(SourceError, match=r"status 403.*blocks this machine") as caught:
        read(source, "2026-04-01", "2026-04-02", **FEEDS[source])
    assert "key" not in str(caught.value)


@pytest.mark.parametrize("today", [15, 2])
def test_hokkaidos_daily_files_reach_past_its_monthly_one(read, services, warnings, today):
    services.frozen_now = pd.Timestamp(f"2026-04-{today:02}T09:10+09:00")
    rows = read("japan_area", "2026-04-01", "2026-04-16", area="hokkaido")
    assert_whole(rows, "2026-04-01T00:00+09:00", f"2026-04-{today:02}T09:00+09:00")
    days = [int(visit.path[7:9]) for visit in services.visits if "hokkaido" in visit.path]
    assert (days, warnings) == (list(range(max(1, today - 2), today + 1)), [])


def test_hokkaidos_monthly_file_outlives_a_broken_daily_one(read, services, warnings):
    services.fail("html", when=lambda visit: "hokkaido" in visit.path)
    rows = read("japan_area", "2026-04-01", "2026-04-16", area="hokkaido")
    assert_whole(rows, "2026-04-01T00:00+09:00", "2026-04-13T00:00+09:00")
    assert "newest load is missing" in warnings[0]


@pytest.mark.parametrize(
    ("first", "last_week_mw", "cause"),
    [("00:00", 6_000, "in MW"), ("00:00", np.nan, "in MW"), ("00:30", 3_000, "start")],
)
def test_hokkaidos_daily_file_in_another_unit_or_with_end_stamps_is_refused(first, last_week_mw, cause):
    body = made_up.hokkaido_day_file(pd.date_range(f"2026-04-01T{first}+09:00", periods=2, freq="30min"), [3e3, 3e3])
    with pytest.raises(SourceError, match=cause):
        japan_area.parse_hokkaido_day(body, last_week_mw)


@pytest.mark.parametrize(("cuts_at", "requests"), [(None, 4), (1_000, 11)])
def test_entsoe_is_asked_in_long_spans_unless_it_cuts_them(read, services, cuts_at, requests):
    services.entsoe_cuts_at = cuts_at
    rows = read("entsoe", "2025-07-01", "2025-10-01", timezone="Europe/Paris", zone=ZONE)
    assert_whole(rows, "2025-07-01T00:00+02:00", "2025-10-01T00:00+02:00")
    assert len(services.visits) == requests


@pytest.mark.parametrize("placeholders", [0, 2])
def test_eias_newest_demand_is_no_reading_while_it_equals_the_forecast(read, services, placeholders):
    services.eia_placeholders = placeholders
    rows = read("eia", "2026-04-10", "2026-04-16", timezone="UTC", respondent=RESPONDENT)
    assert_whole(rows, "2026-04-10T00:00Z", f"2026-04-14T{23 - placeholders}:00Z")


def test_eias_newest_hour_waits_if_the_forecast_cannot_be_read(read, services, warnings):
    services.fail("html", when=lambda visit: visit.query["facets[type][]"] == "DF")
    rows = read("eia", "2026-04-10", "2026-04-16", timezone="UTC", respondent=RESPONDENT)
    assert_whole(rows, "2026-04-10T00:00Z", "2026-04-14T22:00Z")
    assert "placeholder" in warnings[0]


def test_energy_charts_gives_a_year_in_one_request_through_a_change_of_resolution(read, services):
    rows = read("energy_charts", "2024-02-01", "2025-02-01", timezone="Europe/Berlin", country="de")
    assert_whole(rows, "2024-02-01T00:00+01:00", "2025-02-01T00:00+01:00")
    assert (list(rows["interval_minutes"].unique()), len(services.visits)) == ([60, 15], 1)


def test_energy_charts_late_empty_and_unknown(read, warnings):
    rows = read("energy_charts", "2026-04-14", "2026-04-16", timezone="Europe/Berlin", country="de")
    assert_whole(rows, "2026-04-14T00:00+02:00", "2026-04-14T22:00Z")
    assert read("energy_charts", "2010-01-01", "2010-02-01", country="de").empty
    assert warnings == []
    with pytest.raises(SourceError, match="status 400"):
        read("energy_charts", "2026-04-14", "2026-04-16", country="xx")


def test_energy_charts_status_400_before_a_countrys_data_is_no_error(read, services, warnings):
    assert read("energy_charts", "2023-01-01", "2024-01-01", timezone="Europe/Berlin", country="md").empty
    assert len(services.visits) == 3
    rows = read("energy_charts", "2024-01-01", "2025-01-01", timezone="Europe/Berlin", country="md")
    assert_whole(rows, "2024-11-01T00:00+01:00", "2025-01-01T00:00+01:00")
    assert warnings == []
    with pytest.raises(SourceError, match="status 400"):
        read("energy_charts", "2023-01-01", "2024-01-01", country="xx")


def power_reply(minutes, values, **changes):
    stamps = (f"2026-04-01T{at // 60:02}:{at % 60:02}:00+02:00" for at in minutes)
    data = [{"timestamp": stamp, "values": {"load": value}} for stamp, value in zip(stamps, values, strict=True)]
    return json_reply({"unit": "MW", "interval_minutes": 15, "deprecated": False, "data": data, **changes})


def test_energy_charts_gaps_stay_gaps_and_deprecation_is_reported(read, serve, warnings):
    server = serve(power_reply([0, 15, 30, 45], [5, None, 6, 7], deprecated=True))
    rows = read("energy_charts", "2026-04-01", "2026-04-02", country="de", base_url=server.url)
    assert rows[["interval_minutes", "load_mw"]].to_numpy().tolist() == [[15, 5], [15, 6], [15, 7]]
    assert "deprecated" in warnings[0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"unit": "GW"}, "not in MW"),
        ({"interval_minutes": 5}, "not of 15, 30 or 60"),
        ({"data": [{"timestamp": "2026-04-01T00:00", "values": {"load": 5}}]}, "no offset"),
        ({"data": [{"timestamp": "2026-04-01T00:00Z", "values": {"solar": 5}}]}, "no load"),
    ],
)
def test_a_changed_energy_charts_reply_is_refused(read, serve, changes, cause):
    with pytest.raises(SourceError, match=cause):
        read(
            "energy_charts",
            "2026-04-01",
            "2026-04-02",
            country="de",
            base_url=serve(power_reply([0], [5], **changes)).url,
        )


@pytest.mark.parametrize(("settings", "minutes"), [({}, 40), ({"delay": "2h"}, 150)])
def test_elexon_through_a_clock_change_is_known_as_published(read, services, settings, minutes):
    rows = read("elexon", "2026-03-01", "2026-04-16", timezone="Europe/London", **settings)
    assert_whole(rows, "2026-03-01T00:00Z", "2026-04-15T00:00Z")
    assert len(services.visits) == 2
    assert set(rows["available_at"] - rows["interval_start"]) == {timedelta(minutes=minutes)}
    assert read("elexon", "2010-01-01", "2010-01-02", **settings).empty


def test_zeros_and_intervals_still_running_are_not_readings(read, serve):
    starts = pd.date_range("2026-04-15T08:00+09:00", periods=4, freq="30min")
    server = serve(Reply(made_up.area_file(starts, [500, 0, 510, 520])))
    rows = read("japan_area", "2026-04-15", "2026-04-16", area="tokyo", base_url=server.url)
    assert list(rows["load_mw"]) == [500]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("エリア需要", "需要", "no column エリア需要"),
        ("MW平均", "万kW", "unit"),
        ("DATE,TIME", "DAY,TIME", "header"),
        (",23:30,", ",24:00,", "stamping"),
        (",23:30,", ",23:15,", "half-hourly"),
        (",510,", ",n/a,", "not laid out as expected"),
        ("2026/4/1,", "1.4.2026,", "not a date"),
    ],
)
def test_a_changed_area_file_is_refused(old, new, cause):
    body = made_up.area_file(pd.date_range("2026-04-01T23:00+09:00", periods=2, freq="30min"), [500, 510])
    with pytest.raises(SourceError, match=cause):
        japan_area.parse_area_file(body.decode("cp932").replace(old, new).encode())


def test_kyushu_changing_to_start_stamps_is_noticed():
    body = made_up.area_file(pd.date_range("2026-04-01T00:00+09:00", periods=2, freq="30min"), [500, 510])
    with pytest.raises(SourceError, match="stamping"):
        japan_area.parse_area_file(body, stamps_end=True)


@pytest.mark.parametrize(
    ("curve", "created", "expected"),
    [
        ("A03", "2026-01-02T00:00:00Z", [5, 5, 7, 7]),
        ("A03", "2026-01-01T01:40:00Z", [5, 5, 7]),
        ("A01", "2026-01-02T00:00:00Z", [5, 7]),
    ],
)
def test_entsoe_fills_repeats_but_not_gaps_or_the_future(curve, created, expected):
    period = made_up.entsoe_period("2026-01-01T00:00Z", "2026-01-01T02:00Z", "PT30M", {1: 5, 3: 7}, curve)
    assert list(entsoe.parse_load(made_up.entsoe_document(period, created=created))["load_mw"]) == expected


def test_entsoe_overlapping_resolutions_leave_the_finest():
    hourly = made_up.entsoe_period("2026-01-01T00:00Z", "2026-01-01T02:00Z", "PT60M", {1: 5, 2: 6})
    finer = made_up.entsoe_period("2026-01-01T01:00Z", "2026-01-01T02:00Z", "PT15M", {1: 7})
    rows = entsoe.parse_load(made_up.entsoe_document(hourly, finer))
    assert rows[["interval_minutes", "load_mw"]].to_numpy().tolist() == [[60, 5], *[[15, 7]] * 4]


@pytest.mark.parametrize(
    ("end", "resolution", "points", "cause"),
    [
        ("9026-01-01T00:00Z", "PT15M", {1: 5}, "more than 40000 intervals"),
        ("2026-01-01T01:00Z", "PT60M", {2: 5}, "outside its period"),
        ("2026-01-02T00:00Z", "P1D", {1: 5}, "P1D"),
    ],
)
def test_entsoe_impossible_periods_are_refused(end, resolution, points, cause):
    with pytest.raises(SourceError, match=cause):
        entsoe.parse_load(made_up.entsoe_document(made_up.entsoe_period("2026-01-01T00:00Z", end, resolution, points)))


def test_entsoe_errors_are_not_taken_for_no_data():
    with pytest.raises(SourceError, match="Mandatory parameter"):
        entsoe.parse_load(made_up.entsoe_acknowledgement("Mandatory parameter is missing"))


@pytest.mark.parametrize(
    ("settings", "hours"), [({"area": "tokyo"}, 1), ({"area": "kansai"}, 24), ({"delay": "2h"}, 2)]
)
def test_delay_is_the_areas_unless_set(read, settings, hours):
    rows = read("japan_area", "2026-04-01", "2026-04-02", **{"area": "kansai", **settings})
    assert set(rows["available_at"] - rows["interval_start"]) == {timedelta(hours=hours, minutes=30)}
