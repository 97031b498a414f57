"""Each setting that a message offers can be pasted, and one of them gives the right values."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from loadfc.errors import InputError
from tests.loadfc.io.offers import offers_in, settings_of
from tests.loadfc.io.portals import cycle, span
from tests.loadfc.io.samples import AUTUMN, SPRING, ZONE, iso, table, times
from tests.loadfc.io.standards import DRAWN_KWH, STARTS, nem12, nem12_channel
from tests.loadfc.io.test_forms import workbook

T = span(ZONE, "2024-01-15", 60)
WALL, ISO = T.tz_localize(None), iso(T)
MW, OTHER, TEMPS = cycle(T, 6, 3), cycle(T, 2, 1, seed=1), cycle(T, 3, 3, 1)
DAYS, HIGHS = times("2024-01-15", 1440, days=6), np.array([7.9, 10.8, 10, 6.2, 2.2, 6.1])
FIXED = pd.date_range(SPRING, periods=72, freq="h", tz="+01:00")
SUMMER = span("Etc/GMT+5", "2024-07-15", 60)
TOKYO = span("Asia/Tokyo", "2024-01-15", 60)
FALL = times(AUTUMN, 60)
SHUFFLED = [26, *np.random.default_rng(0).permutation([i for i in range(73) if i != 26])]


def case(content, offer, stamps=T, values=MW, series="load", zone=ZONE, **settings):
    return content, offer, stamps, values, series, zone, settings


def sheet(values):
    return [("time", "MW"), *zip(ISO, values, strict=True)]


REFUSALS = {
    "no unit": case(table("time,Consumption", ISO, MW), 'unit = "kWh"', values=MW / 1000),
    "no unit, and a meter": case(table("time,Meter,Demand", ISO, ["A"] * 72, MW), 'unit = "kW"', values=MW / 1000),
    "too large": case(table("timestamp,load", ISO, MW * 1e6), 'unit = "W"'),
    "unit in a title": case("Peak: 40 kW\n" + table("time,load", ISO, MW * 1000), 'unit = "kW"'),
    "two units": case(table("time,load (kW or MW)", ISO, MW), 'unit = "MW"'),
    "running total": case(
        table("timestamp,load", ISO, MW.cumsum()), 'unit = "MWh" and running_total = true', T[:-1], MW[1:]
    ),
    "two columns": case(table("time,North MW,South MW", ISO, OTHER, MW), 'columns = { load = "South MW" }'),
    "their sum": case(
        table("time,A1 MW,B1 MW", ISO, OTHER, MW), 'columns = { load = ["A1 MW", "B1 MW"] }', values=MW + OTHER
    ),
    "a name of gas": case(
        table("time,Gas plant load,Site MW", ISO, MW, OTHER), 'columns = { load = "Gas plant load" }'
    ),
    "no name": case(table("time,x,y", ISO, OTHER, MW), 'columns = { load = "y" }', unit="MW"),
    "a part by name": case(table("time,XD,West demand", ISO, MW, MW * 0.9), 'columns = { load = "XD" }', unit="MW"),
    "two stamps": case(
        table("time a,time b,MW", WALL + timedelta(hours=5), WALL, MW), 'columns = { timestamp = "time b" }'
    ),
    "two meters": case(
        table("meter,time,MW", ["A"] * 72 + ["B"] * 72, ISO * 2, [*OTHER, *MW]), 'where = { meter = "B" }'
    ),
    "production": case(
        table("kind,time,MW", ["Use"] * 72 + ["Solar"] * 72, ISO * 2, [*MW, *OTHER]),
        'where = { kind = ["Use", "-Solar"] }',
        values=MW - OTHER,
    ),
    "two NMIs": case(
        nem12(nem12_channel("E1", DRAWN_KWH), nem12_channel("E1", DRAWN_KWH * 2, "NMI2")),
        'where = { meter = ["NMI1", "NMI2"] }',
        STARTS,
        DRAWN_KWH * 6 / 1000,
    ),
    "corrections": case(table("time,MW", ISO + ISO[:2], [1, 1, *MW[2:], *MW[:2]]), 'duplicates = "last"'),
    "two sheets": case(workbook(A=sheet(OTHER), B=sheet(MW)), 'sheet = "B"'),
    "two tables": case(table("time,MW", ISO, OTHER) + table("time,MW", ISO, MW), "table = 2"),
    "spaces": case(table("meter time MW", ["A"] * 72, ISO, MW, separator=" "), 'separator = " "'),
    "encoding": case(table("time,MW,Źródło ť", ISO, MW, ISO).encode("cp1250"), 'encoding = "cp1250"'),
    "thousands": case(table("time;kW", ISO, [f"{x:.3f}" for x in MW], separator=";"), 'decimal = ","'),
    "wrong decimal": case(table("time,MW", ISO, np.round(MW, 2)), 'decimal = "."', values=np.round(MW, 2), decimal=","),
    "day or month": case(
        table("time,MW", [f"01/02/2024 {h}:00" for h in range(24)], MW[:24]),
        'date_order = "dmy"',
        T[:24] + timedelta(days=17),
        MW[:24],
    ),
    "wrong order": case(table("time,MW", WALL.strftime("%d/%m/%Y %H:%M"), MW), 'date_order = "dmy"', date_order="mdy"),
    "ends": case(table("time,MW", WALL + timedelta(hours=1), MW), 'stamps = "end"'),
    "part of a day": case(table("date,hour,MW", T.date[:3], [1, 2, 3], MW[:3]), 'stamps = "end"', T[:3], MW[:3]),
    "slots": case(table("date,slot,MW", T.date[:3], [1, 2, 3], MW[:3]), 'interval = "60min"', T[:3], MW[:3]),
    "one reading": case(table("time,MW", ISO[:1], MW[:1]), 'interval = "60min"', T[:1], MW[:1]),
    "stray stamp": case(table("time,MW", [*ISO, "2024-01-15T00:07+01:00"], [*MW, MW[0]]), 'interval = "60min"'),
    "irregular": case(table("time,MW", iso(T + pd.to_timedelta(np.arange(72) * 7 % 23, "min")), MW), 'interval = "1h"'),
    "skipped hour": case(table("time,MW", FIXED.tz_localize(None), MW), 'timezone = "+01:00"', FIXED),
    "EST in summer": case(
        table("Time (EST),MW", SUMMER.tz_localize(None), MW), 'timezone = "-05:00"', SUMMER, zone="America/New_York"
    ),
    "shuffled": case(
        table("time,MW", FALL.tz_localize(None)[SHUFFLED], np.array(SHUFFLED) + 1.5),
        'duplicates = "first"',
        FALL,
        np.arange(73) + 1.5,
        running_total=False,
    ),
    "°F in winter": case(table("date,TMAX", DAYS.date, HIGHS * 1.8 + 32), 'unit = "°F"', DAYS, HIGHS, "weather"),
    "tenths": case(table("date,TMAX", DAYS.date, HIGHS * 10), 'unit = "°C" and scale = 0.1', DAYS, HIGHS, "weather"),
    "kelvin": case(table("date,TMAX", DAYS.date, HIGHS + 273.15), 'unit = "K"', DAYS, HIGHS, "weather"),
    "warm at dawn": case(
        table("time,temp", TOKYO.tz_convert("UTC").tz_localize(None), TEMPS),
        'timezone = "UTC"',
        TOKYO,
        TEMPS,
        "weather",
        "Asia/Tokyo",
    ),
    "highs by the hour": case(table("time,TMAX", ISO, TEMPS), 'columns = { temp = "TMAX" }', T, TEMPS, "weather"),
    "dated issue": case(
        "issued_at,date,temp_max\n2024-01-14,2024-01-15,3\n", 'delay = "6h"', T[:1], 3, "weather_forecast"
    ),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_following_the_advice_gives_the_right_values(attempt, name):
    content, right_offer, stamps, values, series, zone, settings = REFUSALS[name]
    with pytest.raises(InputError) as caught:
        attempt(content, series, zone, **settings)
    offers = offers_in(str(caught.value))
    assert right_offer in offers, caught.value
    results = {offer: attempt(content, series, zone, **settings | settings_of(offer))[0] for offer in offers}
    time = "interval_start" if series == "load" else "valid_at"
    rows = results[right_offer].sort_values(time)
    assert list(rows[time]) == list(stamps)
    np.testing.assert_allclose(rows.select_dtypes(float).iloc[:, 0], values, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "false_offer"),
    [("tenths", 'unit = "°F"'), ("kelvin", 'unit = "°F"'), ("too large", 'unit = "MW"'), ("two meters", "duplicates")],
)
def test_what_would_make_no_sense_is_not_offered(attempt, name, false_offer):
    content, _, _, _, series, zone, settings = REFUSALS[name]
    with pytest.raises(InputError) as caught:
        attempt(content, series, zone, **settings)
    assert false_offer not in str(caught.value)


@pytest.mark.parametrize(
    "name", ["no unit", "too large", "running total", "°F in winter", "warm at dawn", "EST in summer"]
)
def test_an_established_site_goes_on_with_a_warning_that_the_advice_silences(attempt, name):
    content, offer, _, _, series, zone, _ = REFUSALS[name]
    rows, warnings = attempt(content, series, zone, established=True)
    assert len(rows) == content.count("\n") - 1
    assert offer in offers_in(warnings[0])
    assert attempt(content, series, zone, established=True, **settings_of(offer))[1] == []


def test_the_documented_files_raise_no_warning(attempt):
    for scale in (0.001, 1, 10_000):
        assert attempt(table("timestamp,load", WALL, MW * scale))[1] == []
    assert attempt(table("timestamp,temp", WALL, TEMPS), "weather")[1] == []


WARNINGS = {
    "no unit": (table("time,Demand", ISO, MW), "load", {}, "has no unit"),
    "off the grid": (table("time,MW", WALL + timedelta(minutes=7), MW), "load", {}, "2024-01-15 00:07 is the first"),
    "zones": (table("zone,time,MW", ["A"] * 72 + ["B"] * 72, ISO * 2, [*OTHER, *MW]), "load", {}, 'sum of "A", "B"'),
    "night peak": (
        table("time,MW", TOKYO.tz_convert("UTC").tz_localize(None), cycle(T + timedelta(hours=1), 6, 3)),
        "load",
        {},
        "as if the timestamps were in UTC",
    ),
    "a wrong unit": (table("date,TMAX", DAYS.date, HIGHS * 1.8 + 32), "weather", {"unit": "°C"}, "too hot"),
}


@pytest.mark.parametrize("name", WARNINGS)
def test_a_warning_lasts_until_it_is_answered(attempt, name):
    content, series, settings, words = WARNINGS[name]
    zone = "Asia/Tokyo" if name == "night peak" else ZONE
    (warning,) = attempt(content, series, zone, **settings)[1]
    assert words in warning
    assert offers_in(warning)
    for offer in offers_in(warning):
        assert attempt(content, series, zone, **settings | settings_of(offer))[1] == []


def test_a_stray_stamp_is_never_moved_silently(attempt):
    (warning,) = attempt(REFUSALS["stray stamp"][0], interval="1h")[1]
    assert "the first is 2024-01-15 00:07:00, on line 74" in warning


def test_meters_are_not_averaged_silently(attempt):
    (warning,) = attempt(REFUSALS["two meters"][0], duplicates="mean")[1]
    assert 'merges rows that "meter" distinguishes' in warning
