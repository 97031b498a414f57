"""What is wrong or ambiguous is refused, with its place and its remedy."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pydantic import ValidationError

from loadfc.io import limits
from loadfc.io.options import ReadOptions
from tests.loadfc.io.samples import assert_loads, iso, loads, table, times

TIMES = times(days=1)
STAMPS, VALUES = iso(TIMES), loads(48)
CLEAN = table("timestamp,load", STAMPS, VALUES)


def with_line_4(line):
    lines = CLEAN.splitlines()
    return "\n".join([*lines[:3], line, *lines[4:]]) + "\n"


REFUSALS = {
    "empty": ("", "is empty"),
    "header only": ("timestamp,load\n", "no rows"),
    "empty column": (table("timestamp,load", STAMPS, [""] * 48), 'no values in "load"'),
    "web page": ("<!DOCTYPE html>\n<pre>\n" + CLEAN, "web page"),
    "json": ('{"error": "2024-01-01,1"}', "JSON"),
    "broken gzip": (gzip.compress(CLEAN.encode())[:-20], "damaged"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(99), ".xlsx"),
    "broken workbook": (b"PK\x03\x04" + bytes(99), "damaged"),
    "broken parquet": (b"PAR1" + bytes(99), "damaged"),
    "unknown encoding": (CLEAN.encode() + b"\x81 \n", "encoding = "),
    "unit hinted at": ("Peak: 40 kW\n" + CLEAN, 'unit = "kW"'),
    "weather as load": (table("timestamp,temp", STAMPS, VALUES), "No column was recognised as `load`"),
    "two loads": (table("time,North MW,South MW", STAMPS, VALUES, VALUES), 'columns = { load = "North MW" }'),
    "word": (with_line_4(f"{STAMPS[2]},about 5"), 'line 4: "about 5" in "load" is not a number'),
    "mixed marks": (with_line_4(f'{STAMPS[2]},"12,5"'), 'line 4: "12,5"'),
    "split number": (with_line_4(f"{STAMPS[2]},12,5"), "more cells than the header"),
    "open quote": (with_line_4(f'{STAMPS[2]},5,"oops'), "line 4: A quotation mark"),
    "no such date": (with_line_4("2024-02-30T00:00:00+01:00,5"), 'line 4: "2024-02-30" is not a date'),
    "no such time": (with_line_4("2024-01-12T25:00:00+01:00,5"), "not a time of day"),
    "no date": (with_line_4(",5"), "line 4: This row has a value but no date"),
    "day or month": ("time,load\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n", 'date_order = "mdy" for 02 January'),
    "day and month": ("time,load\n13/01/2024 00:00,1\n01/14/2024 01:00,2\n", 'line 3: "01/14/2024"'),
    "point or thousands": (table("time;load", STAMPS, ["1.234"] * 48, separator=";"), 'decimal = "," for 1234'),
    "daily load": ("date,load\n2024-01-01,1\n2024-01-02,2\n", "1,440 minutes apart"),
    "one reading": ("time,load\n2024-01-01 00:00,1\n", "interval = "),
    "part of a day": ("date,hour,load\n2024-01-01,1,5\n2024-01-01,2,6\n", 'stamps = "end"'),
    "running total": (table("time,Reading", iso(times()), range(144)), "running total"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_the_message_names_the_cause(refusal, case):
    content, words = REFUSALS[case]
    assert words in refusal(content)


@pytest.mark.parametrize(("rule", "value"), [("first", 10), ("last", 30), ("mean", 20), ("sum", 40)])
def test_two_values_for_one_time_need_a_rule(read, refusal, rule, value):
    text = table("time,load", [*STAMPS, STAMPS[1]], [10] * 48 + [30])
    assert "line 50: There are two values of load_mw for 2024-01-12 00:30: 30 here, and 10 on line 3" in refusal(text)
    assert_loads(read(text, duplicates=rule), TIMES, [10, value] + [10] * 46)


@pytest.mark.parametrize("last_line", ["2024-01-13T00:00:00+01:00,4321.75", '"2024-01-13T00:00:00+01:00","4321.75"'])
def test_a_half_written_line_is_never_wrong_data(read, last_line):
    whole = table("time,load", STAMPS, [f"{value:.2f}" for value in VALUES / 10 + 4000])
    for length in range(len(last_line)):
        assert len(read(whole + last_line[:length])) == 48, last_line[:length]
    assert read(whole + last_line)["load_mw"].iloc[-1] == 4321.75


def test_a_whole_number_that_lost_digits_is_left_out(read):
    whole = table("time,load", STAMPS[:-1], range(1001, 1048)) + STAMPS[-1]
    assert [len(read(f"{whole},{cell}")) for cell in ("104", "999", "104\n")] == [47, 48, 48]


def zip_bomb():
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.filelist[0].file_size = limits.MAX_UNPACKED_BYTES + 1
    return saved.getvalue()


def parquet_bomb():
    notes = pa.DictionaryArray.from_arrays(np.zeros(3000, np.int32), ["x" * 100_000])
    pq.write_table(pa.table({"note": notes}), saved := io.BytesIO(), store_schema=False)
    return saved.getvalue()


@pytest.mark.parametrize(
    ("make", "what"),
    [
        (lambda: CLEAN + "\n" * limits.MAX_ROWS, "rows"),
        (lambda: CLEAN + "," * limits.MAX_COLUMNS + "\n", "columns"),
        (lambda: pd.DataFrame({"load": np.zeros(limits.MAX_ROWS + 1, bool)}).to_parquet(), "rows"),
        (zip_bomb, "bytes once unpacked"),
        (parquet_bomb, "bytes once unpacked"),
    ],
)
def test_a_file_past_a_limit_is_refused(refusal, make, what):
    assert f"{what}, which is the limit" in refusal(make())


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"unit": "hp"}, "kWh"),
        ({"columns": {"lod": "x"}}, "Did you mean 'load'"),
        ({"encoding": "zip"}, "not a text encoding"),
        ({"timezone": "Mars/Base"}, "not a time zone"),
        ({"interval": "7min"}, "divide an hour"),
    ],
)
def test_a_bad_setting_is_refused(setting, words):
    with pytest.raises(ValidationError, match=words):
        ReadOptions(**setting)


def test_a_unit_must_suit_the_series(refusal):
    assert "does not suit" in refusal(CLEAN, unit="°F")
