"""Events, drivers and somebody else's forecast."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from tests.loadfc.io.samples import ZONE, assert_loads, iso, loads, table, times
from tests.loadfc.io.test_forms import workbook


def local(text):
    return pd.Timestamp(text, tz=ZONE)


def test_an_end_is_included_as_a_date_and_not_as_a_time(read):
    rows = read(
        "start,end,name,mw,announced_at\n"
        "2024-03-30,2024-03-31,Easter shutdown,,\n"
        "2024-05-02 06:00,2024-05-02 18:00,Total outage,-1.5,2024-04-20 09:00\n"
        "2024-06-01,,Fair,2,2024-05-01\n"
        "2024-07-01 12:00,2024-07-02 00:00,X,0",
        "events",
    )
    assert list(rows["event_start"]) == [
        *map(local, ["2024-03-30", "2024-05-02 06:00", "2024-06-01", "2024-07-01 12:00"])
    ]
    assert list(rows["duration_h"]) == [47, 12, 24, 12]
    assert list(rows["name"]) == ["Easter shutdown", "Total outage", "Fair", "X"]
    np.testing.assert_array_equal(rows["event_mw"], [np.nan, -1.5, 2, 0])
    assert list(rows["announced_at"][1:3]) == [local("2024-04-20 09:00"), local("2024-05-01")]
    assert rows["announced_at"][0] < local("2024-03-28")


def test_a_workbook_s_dates_are_whole_days(read):
    sheet = [["Start", "End", "Name", "kW"], [datetime(2024, 5, 1), datetime(2024, 5, 2), "Works", -500]]
    assert read(workbook(Events=sheet), "events")[["duration_h", "event_mw"]].to_numpy().tolist() == [[48, -0.5]]


def test_a_header_alone_is_no_events(read, refusal):
    assert read("start,end,name\n", "events").empty
    assert "is empty" in refusal("", "events")


def test_an_event_must_end_after_it_starts(refusal):
    assert "line 2: This event does not end" in refusal("start,end,name\n2024-05-03,2024-05-01,A\n", "events")


@pytest.mark.parametrize("header", ["date,value", "Day,production", "date,Tonnes"])
def test_a_daily_driver(read, header):
    rows = read(f"{header}\n2024-05-01,120\n2024-05-02,130\n2024-05-03,0", "drivers.production")
    assert list(rows["valid_at"]) == list(times("2024-05-01", 1440))
    assert list(rows["value"]) == [120, 130, 0]
    assert rows["daily"].all() and set(rows["name"]) == {"production"}


def test_a_driver_keeps_each_issue(read):
    stamps, issues = iso(times(days=1)) * 2, ["2024-01-10 08:00"] * 48 + ["2024-01-11 08:00"] * 48
    rows = read(table("timestamp,value,issued_at", stamps, range(96), issues), "drivers.plan")
    newest = rows[rows["issued_at"] == local("2024-01-11 08:00")]
    assert list(newest["value"]) == list(range(48, 96))
    assert list(newest["valid_at"]) == list(times(days=1)) and not rows["daily"].any()


def test_a_reference_has_load_s_units_and_may_say_when_it_was_issued(read):
    stamps, values = times(days=1), loads(48)
    plain = read(table("timestamp,Forecast (kWh),Actual (kWh)", iso(stamps), values, values * 2), "reference")
    assert_loads(plain, stamps, values / 500)
    assert set(plain["issued_at"].dt.tz_convert(ZONE).dt.day) == {11}
    issues = ["2024-01-10 08:00"] * 48 + ["2024-01-11 08:00"] * 48
    rows = read(table("timestamp,load,issued_at", iso(stamps) * 2, [*values, *values + 1], issues), "reference")
    assert_loads(rows[rows["issued_at"] == local("2024-01-11 08:00")], stamps, values + 1)


@pytest.mark.parametrize(("header", "cell"), [("cloud", 75), ("Cloud (oktas)", 6), ("cloud fraction", 0.75)])
def test_cloud_is_in_percent(read, header, cell):
    assert list(read(f"date,temp_max,{header}\n2024-05-01,20,{cell}\n", "weather")["cloud_pct"]) == [75]


@pytest.mark.parametrize(("series", "header"), [("load", "load"), ("weather", "temp"), ("infections", "cases")])
def test_a_blanked_value_is_returned_as_missing(attempt, series, header):
    stamps = times(minutes=1440).date if series == "infections" else iso(times()[:3])
    rows, _ = attempt(table(f"timestamp,{header}", stamps, [5, "", 7]), series)
    assert list(rows.isna().any(axis=1)) == [False, True, False]


@pytest.mark.parametrize(
    "text",
    [
        "start,end,name,mw\n20240502 0600,20240502 1800,A,5\n",
        "Start date,Start time,End date,End time,name,mw\n2024-05-02,06:00,,18:00,A,5\n",
        "start,end,name,load,unit\n2024-05-02 06:00,2024-05-02 18:00,A,5000,kW\n",
        "start,end,name,Change (1000 kW)\n2024-05-02 06:00,2024-05-02 18:00,A,5\n",
    ],
    ids=["compact", "times apart", "unit column", "multiple"],
)
def test_an_event_keeps_its_hours_and_its_size(read, text):
    rows = read(text, "events")[["event_start", "duration_h", "event_mw"]]
    assert rows.to_numpy().tolist() == [[local("2024-05-02 06:00"), 12, 5]]


@pytest.mark.parametrize("zone", ["America/New_York", ZONE])
def test_a_driver_at_the_sites_midnights_in_utc_is_daily(attempt, zone):
    days = pd.date_range("2024-05-01", periods=3, tz=zone)
    rows, _ = attempt(table("time,value", iso(days.tz_convert("UTC")), range(3)), "drivers.plan", zone)
    assert rows["daily"].all() and list(rows["valid_at"]) == list(days)


def test_a_driver_that_runs_to_24_00_is_stamped_at_the_ends(read):
    clocks = [f"{hour:02}:00" for hour in range(1, 25)]
    rows = read(table("date,time,value", ["2024-05-01"] * 24, clocks, range(24)), "drivers.plan")
    assert list(rows["valid_at"]) == list(times("2024-05-01", 60, days=1))
