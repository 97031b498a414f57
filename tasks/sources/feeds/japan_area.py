"""Half-hourly demand of Japan's ten grid areas, from each operator's `eria_jukyu` files."""

import re
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from typing import Literal

import pandas as pd

from loadfc.data.input_kinds import InputKind
from tasks.sources.base import Request
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import BaseUrl, Feed, days_begun, finished, joined, load_rows, url_under
from tasks.sources.feeds.formats import column, csv_rows, expected_layout, number, zip_members
from tasks.sources.feeds.japan import JST, months_of, parse_stamp
from tasks.sources.http.client import Client

_HALF_HOUR = timedelta(minutes=30)
_TOHOKU_DAILY_FILES_LAST = timedelta(days=100)  # Its monthly file can be two months late.
_HOKKAIDO_DAILY_URL = "https://denkiyoho.hepco.co.jp/area/data"
_HOKKAIDO_DAILY_FILES_LAST = timedelta(days=7)  # Its monthly file is one to three days behind.
_LARGEST_LEVEL_RATIO = 1.5  # This is below the factor of 2 between MW and MWh per half-hour.


@dataclass(frozen=True)
class Area:
    code: str
    operator: str
    first_month: date
    base_url: str
    delay: timedelta = timedelta(days=1)
    stamps_end: bool = False


AREAS = {
    "hokkaido": Area(
        "01",
        "Hokkaido Electric Power Network",
        date(2024, 4, 1),
        "https://www.hepco.co.jp/network/con_service/public_document/supply_demand_results/csv",
    ),
    "tohoku": Area(
        "02",
        "Tohoku Electric Power Network",
        date(2024, 2, 1),
        "https://setsuden.nw.tohoku-epco.co.jp/common/demand",
        timedelta(hours=1),
    ),
    "tokyo": Area(
        "03", "TEPCO Power Grid", date(2024, 2, 1), "https://www.tepco.co.jp/forecast/html/images", timedelta(hours=1)
    ),
    "chubu": Area(
        "04", "Chubu Electric Power Grid", date(2024, 3, 1), "https://powergrid.chuden.co.jp/denki_yoho_content_data"
    ),
    "hokuriku": Area(
        "05",
        "Hokuriku Electric Power Transmission & Distribution",
        date(2024, 4, 1),
        "https://www.rikuden.co.jp/nw/denki-yoho/csv",
    ),
    "kansai": Area(
        "06",
        "Kansai Transmission and Distribution",
        date(2024, 1, 1),
        "https://www.kansai-td.co.jp/interchange/denkiyoho/area-performance",
    ),
    "chugoku": Area(
        "07",
        "Chugoku Electric Power Transmission & Distribution",
        date(2024, 2, 1),
        "https://www.energia.co.jp/nw/jukyuu/sys",
    ),
    "shikoku": Area(
        "08",
        "Shikoku Electric Power Transmission & Distribution",
        date(2024, 3, 1),
        "https://www.yonden.co.jp/nw/supply_demand/csv",
    ),
    "kyushu": Area(
        "09",
        "Kyushu Electric Power Transmission and Distribution",
        date(2023, 10, 1),
        "https://www.kyuden.co.jp/td_area_jukyu/csv",
        stamps_end=True,
    ),
    "okinawa": Area(
        "10",
        "Okinawa Electric Power",
        date(2024, 2, 1),
        "https://www.okiden.co.jp/business-support/service/supply-and-demand/csv",
    ),
}


class JapanArea(Feed):
    provides = ("load",)
    revision_days = 14
    # Kyushu replaces preliminary files a month or more later, and Tokyo corrects its own for weeks.
    final_after_days = 75
    terms = (
        "Load comes from the area's grid operator, under the terms of its website. TEPCO and five other operators "
        "reportedly restrict reuse without permission: ask yours before you use it in business or republish it."
    )

    source: Literal["japan_area"] = "japan_area"
    area: Literal[
        "hokkaido", "tohoku", "tokyo", "chubu", "hokuriku", "kansai", "chugoku", "shikoku", "kyushu", "okinawa"
    ]
    base_url: BaseUrl | None = None  # default: the area's own

    @property
    def credit(self) -> str:
        return f"Load: {AREAS[self.area].operator}"

    def known_after(self, series: InputKind) -> timedelta:
        return AREAS[self.area].delay if self.delay is None else self.delay

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        days = days_begun(request, JST, AREAS[self.area].first_month)
        months = (self._month(month, days, request, client) for month in months_of(days))
        rows = joined(months, "load")
        if self.area == "hokkaido":
            rows = joined([rows, *self._hokkaido_days(rows, days, request, client)], "load")
            rows = rows.drop_duplicates("interval_start")  # The monthly file takes precedence.
        return finished(rows, request.now)

    def _hokkaido_days(
        self, monthly: pd.DataFrame, days: list[date], request: Request, client: Client
    ) -> list[pd.DataFrame | None]:
        """Fetch the daily files for the days that the monthly file does not cover yet."""
        first = request.now - _HOKKAIDO_DAILY_FILES_LAST
        if len(monthly):
            first = max(first, monthly["interval_start"].max() + _HALF_HOUR)
        lacking = [day for day in days if day >= first.astimezone(JST).date()]
        is_public = (self.base_url or "").rstrip("/") in ("", AREAS["hokkaido"].base_url)
        base_url = _HOKKAIDO_DAILY_URL if is_public else str(self.base_url)
        parts: list[pd.DataFrame | None] = []
        try:
            if lacking and monthly.empty:
                month_before = (lacking[0].replace(day=1) - timedelta(days=1)).replace(day=1)
                monthly = joined([self._month(month_before, days, request, client)], "load")
            parse = partial(parse_hokkaido_day, last_week_mw=monthly["load_mw"][-7 * 48 :].median())
            for day in lacking:
                url = url_under(base_url, f"{day:%Y%m%d}_hokkaido_jukyu.csv")
                parts.append(client.read_if_published(parse, url))
        except SourceError as error:
            request.warn(
                f"Hokkaido's newest load is missing until its monthly file has it, up to three days. {error}",
                "daily_file_failed",
            )
        return parts

    def _month(self, month: date, days: list[date], request: Request, client: Client) -> pd.DataFrame | None:
        area = AREAS[self.area]
        base_url = self.base_url or area.base_url
        parse = partial(parse_area_file, stamps_end=area.stamps_end)
        name = f"eria_jukyu_{month:%Y%m}_{area.code}.csv"
        rows = client.read_if_published(parse, url_under(base_url, name))
        if rows is None and self.area == "chubu":
            fiscal_year = month.year - (month.month < 4)
            url = url_under(base_url, f"eria_jukyu_{fiscal_year}.zip")
            return client.read_if_published(partial(parse_area_zip, name=name), url)
        if rows is None and self.area == "tohoku":
            oldest = (request.now - _TOHOKU_DAILY_FILES_LAST).astimezone(JST).date()
            recent = [day for day in days if day >= oldest and day.replace(day=1) == month]
            urls = [url_under(base_url, f"realtime_jukyu/realtime_jukyu_{day:%Y%m%d}_02.csv") for day in recent]
            return joined((client.read_if_published(parse, url) for url in urls), "load")
        return rows


@expected_layout()
def parse_area_file(body: bytes, stamps_end: bool = False) -> pd.DataFrame:
    """Parse a monthly or daily file. Blank or zero demand marks a half-hour that is still in the future."""
    rows = csv_rows(body)
    header_at = next((index for index, row in enumerate(rows[:10]) if row[:2] == ["DATE", "TIME"]), None)
    if header_at is None:
        raise SourceError("the reply has no DATE,TIME header")
    if not any("MW平均" in cell for row in rows[:header_at] for cell in row):
        raise SourceError("the reply does not give its unit as mean MW")
    demand = column(rows[header_at], "エリア需要")
    readings = [row for row in rows[header_at + 1 :] if any(row[demand:]) and number(row[demand]) > 0]
    stamps = [parse_stamp(row[0], row[1]) for row in readings]
    impossible_times = ("0:00", "00:00") if stamps_end else ("24:00",)
    if any(row[1].startswith(impossible_times) for row in (readings[:1] if stamps_end else readings)):
        raise SourceError("the reply has changed between stamping the start and the end of each half-hour")
    if any(stamp.minute % 30 for stamp in stamps):
        raise SourceError("the reply is no longer half-hourly")
    starts = [stamp - _HALF_HOUR for stamp in stamps] if stamps_end else stamps
    return load_rows(starts, 30, (number(row[demand]) for row in readings))


@expected_layout()
def parse_hokkaido_day(body: bytes, last_week_mw: float) -> pd.DataFrame:
    """Parse Hokkaido's daily file, whose times may be ranges such as `0:00~0:30`.

    The file is not known to state its unit, so its level must be close to `last_week_mw` from the monthly file.
    """
    rows = csv_rows(body)
    header_at = next((index for index, row in enumerate(rows[:10]) if row[:2] == ["年月日", "時刻"]), None)
    if header_at is None:
        raise SourceError("the reply has no 年月日,時刻 header")
    demand = column([re.split(r"[(\[]", name)[0].strip() for name in rows[header_at]], "エリア需要")
    timed = [row for row in rows[header_at + 1 :] if any(row[demand:]) and row[1][:1].isdigit()]
    readings = [row for row in timed if number(row[demand]) > 0]
    starts = [parse_stamp(row[0], re.split("[~〜-]", row[1])[0].strip()) for row in readings]
    if any(start.minute % 30 for start in starts) or (timed and not timed[0][1].startswith(("0:00", "00:00"))):
        raise SourceError("the reply does not stamp the start of each half-hour")
    load = load_rows(starts, 30, (number(row[demand]) for row in readings))
    if len(load) and not 1 / _LARGEST_LEVEL_RATIO < load["load_mw"].median() / last_week_mw < _LARGEST_LEVEL_RATIO:
        raise SourceError("the monthly file does not confirm that the reply is in MW")
    return load


@expected_layout()
def parse_area_zip(body: bytes, name: str) -> pd.DataFrame:
    """Parse one monthly file in a fiscal year's zip. Returns no rows if the file is not there yet."""
    return joined(map(parse_area_file, zip_members(body, name)), "load")
