"""Each way of saving a load file gives the rows of the clean one."""

import io
from datetime import timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.loadfc.io.samples import assert_loads, iso, loads, table, times

TIMES = times()
VALUES = loads(len(TIMES))
STAMPS = iso(TIMES)
CLEAN = table("timestamp,load", STAMPS, VALUES)
LINES = CLEAN.splitlines(keepends=True)
DATES, CLOCKS = TIMES.strftime("%Y-%m-%d"), TIMES.strftime("%H:%M")
END_CLOCKS = [clock.replace("00:00", "24:00") for clock in (TIMES + timedelta(minutes=30)).strftime("%H:%M")]
GROUPED = [f"{value:,}" for value in VALUES]
DAY_COLUMNS = [DATES[::48], *VALUES.reshape(-1, 48).T]


def marks(texts, group, decimal):
    return [text.translate({ord(","): group, ord("."): decimal}) for text in texts]


FORMS = {
    "clean": CLEAN,
    "utf-8 with mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "cp932": table("日付,時刻,需要(万kW)", DATES, CLOCKS, VALUES / 10).encode("cp932"),
    "windows-1252": table("Période,Consommation électrique (MW)", STAMPS, VALUES).encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "bars": CLEAN.replace(",", " | "),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "decimal comma": table("Zeit;Last", STAMPS, marks(GROUPED, "", ","), separator=";"),
    "thousands points": table("Zeit;Last", STAMPS, marks(GROUPED, ".", ","), separator=";"),
    "thousands spaces": table("Zeit;Last", STAMPS, marks(GROUPED, "\u202f", ","), separator=";"),
    "thousands commas": table("time,load", STAMPS, [f'"{text}"' for text in GROUPED]),
    "quoted line ends": table('time,"load\n(MW)",note', STAMPS, VALUES, ['"a ""b""\nc"'] * len(VALUES)),
    "titles": "Meter export\nFrom,2024-01-12\nAccount,40213\n\n" + CLEAN,
    "summary above": "Start date,Total load\n2024-01-12,9\n\n" + CLEAN,
    "blanks and totals": "".join(
        [*LINES[:3], ",\n\n", *LINES[3:49], "Subtotal,9\n", *LINES[49:], "Total,99\n(c) 2024\n"]
    ),
    "repeated header": "".join([*LINES[:3], LINES[0], *LINES[3:]]),
    "capitals": CLEAN.replace("timestamp,load", " TIMESTAMP , LOAD "),
    "no header": "".join(LINES[1:]),
    "meter number as header": table("timestamp,40213", STAMPS, VALUES),
    "other columns": table(",Load forecast,Actual load,Time", range(144), VALUES + 1, VALUES, STAMPS),
    "row numbers": table(",time,value", range(144), STAMPS, VALUES),
    "unsorted": "".join([LINES[0], *np.random.default_rng(0).permutation(LINES[1:])]),
    "repeated rows": CLEAN + "".join(LINES[5:20]),
    "kW in header": table("time,load_kw", STAMPS, VALUES * 1000),
    "kWh in header": table("time,Usage [kWh]", STAMPS, VALUES * 500),
    "unit row": table("time,load\n,GW", STAMPS, VALUES / 1000),
    "unit column": table("time,value,unit", STAMPS, VALUES / 2, ["MWh"] * 144),
    "unit in title": table("Unit: kW\ntime,load", STAMPS, VALUES * 1000),
    "unit in cells": table("time,load", STAMPS, [f"{value * 1000} kW" for value in VALUES]),
    "date and time": table("Date,Time,Load", DATES, CLOCKS, VALUES),
    "date once a day": table("Date,Time,Load", np.where(CLOCKS == "00:00", DATES, ""), CLOCKS, VALUES),
    "time as 1330": table("Date,Time,Load", DATES, TIMES.hour * 100 + TIMES.minute, VALUES),
    "date in parts": table(
        "Year,Month,Day,Hour,Minute,Load", TIMES.year, TIMES.month, TIMES.day, TIMES.hour, TIMES.minute, VALUES
    ),
    "24:00": table("Date,Time,Load", DATES, END_CLOCKS, VALUES),
    "closing 00:00": table("Date,Time,Load", DATES, [clock.replace("24:", "00:") for clock in END_CLOCKS], VALUES),
    "end in header": table("Interval end,Load", iso(TIMES + timedelta(minutes=30)), VALUES),
    "last second": table("Time,Load", iso(TIMES + timedelta(seconds=1799)), VALUES),
    "start and end": table("End,Start,Load", iso(TIMES + timedelta(minutes=30)), STAMPS, VALUES),
    "ranges": table("Date,Time,Load", DATES, CLOCKS + "-" + pd.Index(END_CLOCKS), VALUES),
    "numbered slots": table("Settlement date,Settlement period,Load", DATES, np.arange(144) % 48 + 1, VALUES),
    "UTC in header": table("Time (UTC),Load", TIMES.tz_convert("UTC").tz_localize(None), VALUES),
    "zone in title": table("Time zone: UTC\nTime,Load", TIMES.tz_convert("UTC").tz_localize(None), VALUES),
    "unix time": table("Time,Load", TIMES.as_unit("s").asi8, VALUES),
    "day numbers": table("Time,Load", 45_303 + np.arange(144) / 48, VALUES),
    "day rows": table(",".join(["Date", *CLOCKS[:48]]), *DAY_COLUMNS),
    "day rows to 24:00": table(",".join(["Date", *END_CLOCKS[:48], "Total"]), *DAY_COLUMNS, [1, 2, 3]),
    "day rows by number": table(",".join(["Date", *(f"MW_{n}" for n in range(1, 49))]), *DAY_COLUMNS),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_rows(read, form):
    assert_loads(read(FORMS[form]), TIMES, VALUES)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d %H:%M", "%Y/%m/%d %H:%M:%S.000", "%d.%m.%Y %H:%M", "%d/%m/%Y, %H:%M", "%m/%d/%Y %I:%M:%S %p"),
        *("%d/%m/%y %H:%M", "%d-%b-%y %H:%M", "%a, %d %b %Y %H:%M:%S %z", "%B %d, %Y %I:%M %p", "%Y%m%d%H%M"),
        *("%Y%m%dT%H%M%S%z", "%Y年%m月%d日 %H時%M分", "%Y-%m-%d %H:%M %Z", "%d.%m.%Y %H.%M"),
    ],
)
def test_a_spelling_of_stamps_gives_the_clean_rows(read, spelling):
    assert_loads(read(table("time;load", TIMES.strftime(spelling), VALUES, separator=";")), TIMES, VALUES)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(saved := io.BytesIO())
    return saved.getvalue()


SHEET = [("time", "load"), *zip(TIMES.tz_localize(None), VALUES, strict=True)]


def test_a_workbook_is_read_from_the_sheet_with_the_table(read):
    assert_loads(read(workbook(About=[["Exported", TIMES[0].date()]], Data=SHEET)), TIMES, VALUES)


def test_a_workbook_may_have_times_and_durations_in_a_column(read):
    ends = [timedelta(minutes=30 * (slot % 48 + 1)) for slot in range(144)]
    for clocks in (TIMES.time, ends):
        rows = [("Date", "Time", "Load"), *zip(TIMES.date, clocks, VALUES, strict=True)]
        assert_loads(read(workbook(Data=rows)), TIMES, VALUES)


def test_two_sheets_with_tables_need_a_choice(read, refusal):
    book = workbook(North=SHEET[:20], South=SHEET)
    assert 'sheet = "North"' in refusal(book)
    assert '"North", "South"' in refusal(book, sheet="East")
    assert_loads(read(book, sheet="south"), TIMES, VALUES)


def test_a_workbook_distinguishes_numbers_from_text_that_looks_like_them(read, refusal):
    def book(value):
        return workbook(Data=[("time", "load"), *((stamp, value) for stamp in STAMPS)])

    assert_loads(read(book(1.234)), TIMES, 1.234)
    assert_loads(read(book(1.234), decimal=","), TIMES, 1.234)
    assert "two ways" in refusal(book("1.234"))


@pytest.mark.parametrize("stamps", [TIMES, TIMES.tz_localize(None), pd.Index(STAMPS)], ids=["zoned", "naive", "text"])
def test_parquet_gives_the_clean_rows(read, stamps):
    frame = pd.DataFrame({"load": VALUES, "tags": [[1]] * 144}, index=stamps.rename("timestamp"))
    assert_loads(read(frame.to_parquet()), TIMES, VALUES)


def test_settings_override_what_the_file_says(read):
    text = table("Time (UTC)~Wärme~Load (MW)", TIMES.strftime("%d/%m/%y %H:%M"), VALUES * 500, VALUES, separator="~")
    settings = {"separator": "~", "encoding": "mac-roman", "date_order": "dmy", "timezone": "+01:00", "unit": "kwh"}
    assert_loads(read(text.encode("mac-roman"), columns={"load": "wärme"}, **settings), TIMES, VALUES)
    assert_loads(read(text.encode("mac-roman"), columns={"timestamp": 1, "load": 2}, **settings), TIMES, VALUES)


def test_where_picks_one_meter(read, refusal):
    text = table("meter,time,load", ["A"] * 144 + ["B"] * 144, STAMPS * 2, [*(VALUES + 1), *VALUES])
    assert "where = {" in refusal(text)
    assert '"A", "B"' in refusal(text, where={"meter": "C"})
    assert_loads(read(text, where={"Meter": "b"}), TIMES, VALUES)
