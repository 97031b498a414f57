"""NEM12, Green Button and MSCONS, and archives of anything."""

import zipfile

import numpy as np
import pytest

from loadfc.io import limits
from loadfc.io.formats import archive
from loadfc.io.formats import mscons as mscons_format
from loadfc.io.formats import nem12 as nem12_format
from tests.loadfc.io.samples import assert_loads, iso, table
from tests.loadfc.io.standards import (
    DRAWN_KWH,
    GIVEN_KWH,
    NET_MW,
    STARTS,
    green_button,
    gzipped,
    mscons,
    nem12,
    nem12_channel,
    zipped,
)
from tests.loadfc.io.test_forms import workbook

PLAIN = table("timestamp,load", iso(STARTS), NET_MW)
HALVES = [table("timestamp,load", iso(STARTS[half]), NET_MW[half]) for half in (slice(48), slice(48, None))]
GAS = table("timestamp,usage,units", iso(STARTS), DRAWN_KWH, ["therms"] * 96)
FILES = {
    "NEM12": nem12,
    "NEM12 with a controlled load": lambda: nem12(
        nem12_channel("E1", DRAWN_KWH * 250, unit="Wh"),
        nem12_channel("E2", DRAWN_KWH * 0.75),
        nem12_channel("B1", GIVEN_KWH),
    ),
    "NEM12 with a revision": lambda: nem12(
        nem12_channel("E1", NET_MW * 500, updated="20240120000000"), nem12_channel("E1", DRAWN_KWH)
    ),
    "Green Button": green_button,
    "Green Button with a mark": lambda: green_button().encode("utf-8-sig"),
    "Green Button in UTF-16": lambda: green_button().encode("utf-16"),
    "MSCONS": mscons,
    "gzip": lambda: gzipped(PLAIN),
    "zip of NEM12": lambda: zipped({"a.csv": nem12()}),
    "zip of halves": lambda: zipped(
        {"b.csv": HALVES[1], "a.csv": HALVES[0], "__MACOSX/._a.csv": "\0", "README.txt": "Hi"}
    ),
    "zip with gas": lambda: zipped({"electric.csv": PLAIN, "gas.csv": GAS}),
    "zip of gzip": lambda: zipped({"a.xml.gz": gzipped(green_button())}),
    "zip of a workbook": lambda: zipped(
        {"a.xlsx": workbook(A=[("timestamp", "load"), *zip(iso(STARTS), NET_MW, strict=True)])}
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_the_load_is_import_less_export(read, name):
    assert_loads(read(FILES[name]()), STARTS, NET_MW)


def test_where_takes_one_channel(read):
    assert_loads(read(nem12(), where={"channel": "E1 import"}), STARTS, DRAWN_KWH / 500)


def test_readings_marked_as_null_are_gaps(read):
    text = nem12(nem12_channel("E1", DRAWN_KWH) + "400,1,46,A,,\n400,47,48,N,,\n")
    assert_loads(read(text), STARTS[:-2], DRAWN_KWH[:-2] / 500)
    assert_loads(read(mscons().replace("QTY+220", "QTY+20", 1)), STARTS[1:], NET_MW[1:])


DOCTYPE = '<!DOCTYPE feed [<!ENTITY a "aaaa">]><feed xmlns="http://naesb.org/espi">&a;</feed>'
REFUSED = {
    "a short day": (lambda: nem12().replace(f",{DRAWN_KWH[5]},", ",", 1), "line 3: This day does not have 48 values"),
    "export alone": (lambda: nem12(nem12_channel("B1", GIVEN_KWH)), "only exported energy"),
    "cut XML": (lambda: green_button()[:-900], "cut short"),
    "cut MSCONS": (lambda: mscons()[:-900], "cut short"),
    "other EDIFACT": (lambda: mscons().replace("MSCONS", "INVOIC"), "not an MSCONS"),
    "daily readings": (lambda: green_button().replace(">1800<", ">86400<"), "1,440 minutes"),
    "entities": (lambda: DOCTYPE, "document type"),
    "deep XML": (lambda: '<feed xmlns="http://naesb.org/espi">' + "<a>" * 10_000, "levels of XML, which is the limit"),
    "deep archives": (lambda: gzipped(gzipped(gzipped(PLAIN))), "within one another, which is the limit"),
    "many members": (lambda: zipped(dict.fromkeys(map(str, range(limits.MAX_FILES + 1)), ""), 0), "files in archives"),
    "unbounded method": (lambda: zipped({"a.csv": PLAIN}, zipfile.ZIP_BZIP2), "Deflate"),
    "a bad member": (lambda: zipped({"a.csv": PLAIN, "b.csv": PLAIN + "2024-02-30,1\n"}), "data.csv/b.csv, line 98"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_fault_is_named(refusal, name):
    make, words = REFUSED[name]
    assert words in refusal(make())


@pytest.mark.parametrize(
    ("module", "limit", "make"),
    [
        (archive, "MAX_UNPACKED_BYTES", lambda: gzipped(PLAIN)),
        (archive, "MAX_UNPACKED_BYTES", lambda: zipped({"a.csv": PLAIN})),
        (nem12_format, "MAX_ROWS", nem12),
        (mscons_format, "MAX_ROWS", mscons),
    ],
)
def test_a_limit_of_size_holds(refusal, monkeypatch, module, limit, make):
    monkeypatch.setattr(module, limit, 100)
    assert "more than 100 " in refusal(make())


def test_mscons_follows_its_offsets(read):
    text = mscons(STARTS[:4], [("1.29.0", np.ones(4))]).replace("?+00", "?+02")
    assert_loads(read(text), STARTS[:4] - np.timedelta64(2, "h"), 0.002)


@pytest.mark.parametrize(("suffix", "other", "sign"), [("E1", "E2", 1), ("B1", "E1", -1)])
def test_a_null_in_one_channel_is_a_gap_in_the_sum(read, suffix, other, sign):
    text = nem12(nem12_channel(suffix, GIVEN_KWH) + "400,1,46,A,,\n400,47,48,N,,\n", nem12_channel(other, DRAWN_KWH))
    assert_loads(read(text), STARTS[:-2], (DRAWN_KWH + sign * GIVEN_KWH)[:-2] / 500)


def test_a_controlled_load_does_not_stand_for_a_day_that_the_main_circuit_lacks(read):
    text = nem12(nem12_channel("E1", DRAWN_KWH[:48], starts=STARTS[:48]), nem12_channel("E2", GIVEN_KWH))
    assert_loads(read(text), STARTS[:48], (DRAWN_KWH + GIVEN_KWH)[:48] / 500)
