import json
import random
import zipfile
from contextlib import suppress
from functools import partial

import pandas as pd
import pytest

from loadfc.errors import LoadfcError
from tasks.sources.errors import SourceError, TransientError
from tasks.sources.feeds import eia, entsoe, infections, japan_area, jma, open_meteo, tepco
from tasks.sources.feeds.formats import MAX_BYTES, MAX_DEPTH, csv_rows, json_document, xml_document, zip_members
from tests.tasks.sources.feeds import made_up

members = partial(zip_members, name_pattern=".*")


@pytest.mark.parametrize(
    ("parse", "opening", "closing"), [(json_document, b"[", b"]"), (xml_document, b"<a>", b"</a>")]
)
def test_depth_is_limited(parse, opening, closing):
    parse(opening * MAX_DEPTH + closing * MAX_DEPTH)
    for depth in (MAX_DEPTH + 1, 1_000_000):
        with pytest.raises(SourceError, match="levels deep"):
            parse(opening * depth + closing * depth)


@pytest.mark.parametrize("parse", [csv_rows, json_document, xml_document, members])
def test_size_is_limited(parse):
    with pytest.raises(SourceError, match="larger than the limit"):
        parse(b"0" * (MAX_BYTES + 1))


def test_xml_entities_are_refused():
    with pytest.raises(SourceError, match="DTD"):
        xml_document(b'<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><a>&c;</a>')


@pytest.mark.parametrize(("count", "size"), [(2, MAX_BYTES // 2 + 1), (1_001, 0)])
def test_a_zip_is_limited_in_files_and_in_unpacked_size(count, size):
    with pytest.raises(SourceError, match="holds more than"):
        members(made_up.zipped({str(name): bytes(size) for name in range(count)}))


def test_a_zip_that_understates_its_size_is_refused():
    body = made_up.zipped({"a": bytes(1_000_000)}).replace((1_000_000).to_bytes(4, "little"), (9).to_bytes(4, "little"))
    with pytest.raises(SourceError, match="not a readable zip"):
        members(body)


def test_a_zip_method_without_a_bound_is_refused():
    with pytest.raises(SourceError, match="unsupported compression method"):
        members(made_up.zipped({"a": b"1"}, zipfile.ZIP_BZIP2))


@pytest.mark.parametrize(
    ("parse", "body"),
    [
        (csv_rows, b""),
        (csv_rows, b"a,b,c\n1,20,3\n1,2"),
        (csv_rows, "需要".encode("cp932")[:-1]),
        (json_document, b'{"hourly": [1, 2Unexpected error while streaming data'),
        (xml_document, b"<a><b>1</b>"),
        (members, made_up.zipped({"a": b"1"})[:-30]),
    ],
    ids=["empty", "half a row", "half a letter", "json", "xml", "zip"],
)
def test_a_cut_off_body_is_worth_another_try(parse, body):
    with pytest.raises(TransientError):
        parse(body)


def _samples():
    hours = pd.date_range("2026-04-01T00:00+09:00", periods=3, freq="h")
    day = made_up.tepco_file(hours, [10, 20, 30], "当日実績(万kW)")
    period = made_up.entsoe_period("2026-01-01T00:00Z", "2026-01-01T02:00Z", "PT30M", {1: 5, 3: 7})
    record = {"period": "2026-01-01T01", "respondent": "X", "type": "D", "value": "5", "value-units": "megawatthours"}
    hourly = {"time": ["2026-01-01T00:00"], "temperature_2m": [1.5]}
    point = {"utc_offset_seconds": 0, "hourly_units": {"temperature_2m": "°C"}, "hourly": hourly}
    area = {"area": {"name": "a", "code": "1"}, "tempsMin": ["1"], "tempsMax": ["2"], "temps": ["1"]}
    series = {"timeDefines": ["2026-01-02T00:00:00+09:00"], "areas": [area]}
    report = {"reportDatetime": "2026-01-01T05:00:00+09:00", "timeSeries": [series]}
    return {
        "japan_area": (japan_area.parse_area_file, made_up.area_file(hours, [10, 20, 30])),
        "tepco": (tepco.parse_hourly_file, day),
        "zip": (tepco.parse_monthly_zip, made_up.zipped({"20260401_power_usage.csv": day})),
        "entsoe": (entsoe.parse_load, made_up.entsoe_document(period)),
        "eia": (partial(eia.parse_page, respondent="X"), json.dumps({"response": {"total": 1, "data": [record]}})),
        "open_meteo": (partial(open_meteo.parse_weather, weights=[1]), json.dumps(point)),
        "jma": (partial(jma.parse_forecast, station=None, timezone="Asia/Tokyo"), json.dumps([report])),
        "idwr": (partial(infections.parse_week, prefecture="Tokyo"), made_up.idwr_file(2026, 3)),
        "mhlw": (partial(infections.parse_mhlw, prefecture=None), "Date,ALL\n2021/1/1,4\n"),
        "nhk": (partial(infections.parse_nhk, prefecture=None), "日付,国内の感染者数_1日ごとの発表数\n2021/1/1,4\n"),
        "who": (partial(infections.parse_who, country="JP"), "Date_reported,Country_code,New_cases\n2021-01-03,JP,4\n"),
    }


@pytest.mark.parametrize("name", _samples())
def test_a_damaged_reply_raises_only_our_errors(name):
    parse, sample = _samples()[name]
    body = sample.encode() if isinstance(sample, str) else sample
    parse(body)
    chance = random.Random(name)
    for _ in range(100):
        at = chance.randrange(len(body))
        patch = chance.choice([b"", b"9" * 30, b"null", b"[]", b"-", b",", b'"', b"\n", chance.randbytes(1)])
        with suppress(LoadfcError):
            parse(body[:at] + patch + body[at + chance.randrange(4) :])
