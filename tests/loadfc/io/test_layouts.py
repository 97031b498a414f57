"""Portals' and meters' layouts give their right values."""

import json
import math
import re

import numpy as np
import pytest

from loadfc.errors import InputError
from loadfc.io.layouts.known import LAYOUTS, layout_of
from tests.loadfc.io.portals import PORTALS
from tests.loadfc.io.samples import read_path


@pytest.mark.parametrize("portal", PORTALS, ids=lambda portal: portal.__name__)
def test_a_published_layout(read, portal):
    sample = portal()
    rows = read(sample.text, sample.series, zone=sample.zone, **sample.settings)
    rows = rows.dropna(subset=next(iter(sample.values)))
    assert list(rows.iloc[:, 0]) == list(sample.starts)
    for name, values in sample.values.items():
        np.testing.assert_allclose(rows[name], values, atol=1e-12)
    if sample.series == "load":
        assert set(rows["interval_minutes"]) == {(sample.starts[1] - sample.starts[0]).seconds // 60}


def test_the_shared_exports(shared):
    for name, case in json.loads((shared / "exports/expected.json").read_text(encoding="utf-8")).items():
        try:
            rows = read_path(shared / "exports", case["file"], case["kind"], case["timezone"], **case["settings"])
        except InputError as error:
            assert (case["or_refusal_naming"] or "\0") in str(error), name
            continue
        rows = rows.dropna(subset=case["column"])
        span = [f"{stamp:%Y-%m-%dT%H:%M:%SZ}" for stamp in rows.iloc[[0, -1], 0]]
        assert [len(rows), *span] == [case["rows"], case["first_utc"], case["last_utc"]], name
        for column, mean in ({case["column"]: case["mean"]} | case["other_means"]).items():
            assert math.isclose(rows[column].mean(), mean, rel_tol=1e-6), name


# For each known layout: its header, a row for 15 July 2024, and the first start (UTC) and the value that it means.
ROWS = {
    "Enedis load curve": ("Unite;Pas\nW;\nHorodate;Valeur", "2024-07-15T{:02}:00:00+02:00;800", "14 22", 0.0008),
    "NYISO actual load": ("Time Stamp,Time Zone,Name,PTID,Load", "07/15/2024 {:02}:00:00,EDT,WEST,1,900", "15 05", 900),
    "NESO demand": ("SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND,TSD", "2024-07-15,{},20000,22000", "14 23", 20000),
    "ERCOT native load": ("Hour Ending,COAST,EAST,NORTH,WEST,ERCOT", "07/15/2024 {:02}:00,1,1,1,1,900", "14 22", 900),
    "Smart Meter Texas": ("ESIID,USAGE_DATE,USAGE_START_TIME,USAGE_KWH", "1,07/15/2024,{:02}:00,2", "14 23", 0.002),
    "NOAA GHCN-Daily": (
        "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,NAME,TMAX,TMAX_ATTRIBUTES",
        "A,2024-07-15,1,1,1,X,215,W",
        "14 22",
        21.5,
    ),
    "NOAA Global Summary of the Day": (
        "STATION,DATE,TEMP,TEMP_ATTRIBUTES,MAX",
        "A,2024-07-15,41.0,24,50.0",
        "14 22",
        10,
    ),
    "NOAA Integrated Surface Data": (
        "STATION,DATE,REPORT_TYPE,TMP",
        'A,2024-07-15T{:02}:00:00,F,"+0215,5"',
        "15 01",
        21.5,
    ),
    "NOAA Local Climatological Data": (
        "STATION,DATE,HourlyDryBulbTemperature",
        "A,2024-07-15T{:02}:00:00,50",
        "15 00",
        10,
    ),
    "NOAA Climate Data Online": ("STATION,NAME,DATE,TMAX", "A,X,2024-07-15,41", "14 22", 5),
    "Met Office MIDAS": ("ob_time,met_domain_name,air_temperature", "2024-07-15 {:02}:00:00,SYNOP,21.5", "15 01", 21.5),
    "Météo-France hourly": ("NUM_POSTE;AAAAMMJJHH;T;TX", "75114001;20240715{:02};21.5;23", "15 01", 21.5),
    "Iowa Environmental Mesonet ASOS": ("station,valid,tmpf", "X,2024-07-15 {:02}:00,50.00", "15 01", 10),
    "Meteostat daily": ("date,tavg,tmin,tmax,prcp,wspd", "2024-07-15,,,,0,36\n2024-07-16,1,1,1,0,36", "14 22", 10),
    "Meteostat hourly": ("time,temp,dwpt,rhum,wspd", "2024-07-15 {:02}:00,10,5,50,36", "14 23", 10),
    "KNMI daily": ("# STN,YYYYMMDD,   TX,   SP,   RH", "  260,20240715,  215,   40,    3", "14 22", 21.5),
    "DWD daily": ("STATIONS_ID;MESS_DATUM;TMK;TXK;eor", "1;20240715;15.0;21.5;eor", "14 22", 21.5),
    "DWD hourly or finer": ("STATIONS_ID;MESS_DATUM;TT_TU;eor", "1;20240715{:02};21.5;eor", "15 01", 21.5),
}


@pytest.mark.parametrize("name", ROWS)
def test_a_known_layout_adds_what_the_file_leaves_unsaid(read, name):
    header, row, start, value = ROWS[name]
    series = "weather" if 1 < value < 100 else "load"
    count = 48 if name == "NESO demand" else 3
    settings = {"interval": "30min"} if name == "NESO demand" else {}
    rows = read("\n".join([header, *(row.format(hour + 1) for hour in range(count)), ""]), series, **settings)
    assert f"{rows.iloc[0, 0]:%d %H}" == start
    assert rows.select_dtypes(float).iloc[0].dropna().iloc[0] == pytest.approx(value)
    assert name.startswith("Meteostat") == ("wind_m_s" in rows and rows["wind_m_s"].iloc[0] == pytest.approx(10))


def test_each_known_layout_has_a_sample():
    headers = (re.split("[,;]", line) for portal in PORTALS for line in portal().text.splitlines()[:8])
    in_portals = {layout.name for header in headers if (layout := layout_of([name.strip() for name in header]))}
    assert {layout.name for layout in LAYOUTS} == in_portals | set(ROWS)
