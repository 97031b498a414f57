"""Hourly demand of the Tokyo area since 2016, from TEPCO's yearly files, monthly zips and today's file."""

from datetime import date
from itertools import takewhile
from typing import Literal

import pandas as pd

from tasks.sources.base import Request
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import BaseUrl, Feed, days_begun, finished, joined, load_rows, url_under
from tasks.sources.feeds.formats import csv_rows, expected_layout, number, zip_members
from tasks.sources.feeds.japan import JST, months_of, parse_stamp
from tasks.sources.http.client import Client

_FIRST_DAY = date(2016, 4, 1)
_FIRST_ZIP = date(2022, 4, 1)
_HOURLY_HEADERS = (["DATE", "TIME", "実績(万kW)"], ["DATE", "TIME", "当日実績(万kW)"])
_MW_PER_UNIT = 10  # 万kW


class Tepco(Feed):
    provides = ("load",)
    final_after_days = 75  # TEPCO keeps revising its zips for months.
    attribution = "Load: TEPCO Power Grid"

    source: Literal["tepco"] = "tepco"
    base_url: BaseUrl = "https://www.tepco.co.jp/forecast/html/images"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        days = days_begun(request, JST, _FIRST_DAY)
        zipped = {month: self._zip(month, client) for month in months_of(days)}
        years = sorted({month.year for month, rows in zipped.items() if rows is None})
        # Where files overlap the last one wins, because the zips receive corrections and the yearly files no longer do.
        parts = [self._file(f"juyo-{year}.csv", client) for year in years]
        if request.now.astimezone(JST).date() in days:
            parts.append(self._file("juyo-d1-j.csv", client))
        rows = joined([*parts, *zipped.values()], "load").drop_duplicates("interval_start", keep="last")
        rows = rows[rows["interval_start"].between(request.start, request.end, inclusive="left")]
        return finished(rows.sort_values("interval_start"), request.now)

    def _file(self, name: str, client: Client) -> pd.DataFrame | None:
        return client.read_if_published(parse_hourly_file, url_under(self.base_url, name))

    def _zip(self, month: date, client: Client) -> pd.DataFrame | None:
        if month < _FIRST_ZIP:
            return None
        url = url_under(self.base_url, f"{month:%Y%m}_power_usage.zip")
        return client.read_if_published(parse_monthly_zip, url)


@expected_layout()
def parse_hourly_file(body: bytes) -> pd.DataFrame:
    """Parse the hourly block of a yearly or daily file. A zero marks an hour that is still in the future."""
    rows = csv_rows(body)
    header_at = next((index for index, row in enumerate(rows) if row[:3] in _HOURLY_HEADERS), None)
    if header_at is None:
        raise SourceError("the reply has no block of hourly demand in 万kW")
    readings = [row for row in takewhile(any, rows[header_at + 1 :]) if number(row[2]) > 0]
    starts = [parse_stamp(row[0], row[1]) for row in readings]
    if any(start.minute for start in starts):
        raise SourceError("the reply is no longer hourly")
    return load_rows(starts, 60, (number(row[2]) * _MW_PER_UNIT for row in readings))


@expected_layout()
def parse_monthly_zip(body: bytes) -> pd.DataFrame:
    days = zip_members(body, r"\d{8}_power_usage\.csv")
    if not days:
        raise SourceError("the zip holds no daily files")
    return joined(map(parse_hourly_file, days), "load")
