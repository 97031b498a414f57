"""Japan's daily COVID-19 cases from the health ministry. The series ended on 2023-05-08."""

from functools import partial
from typing import ClassVar, Literal

import pandas as pd

from loadfc.data.input_kinds import InputKind
from tasks.sources.base import Request
from tasks.sources.feeds.feed import BaseUrl, Feed, infection_rows, until_last_case, url_under
from tasks.sources.feeds.formats import MAX_BYTES, column, csv_rows, expected_layout, number
from tasks.sources.feeds.japan import Prefecture, parse_date
from tasks.sources.http.client import Client


class Mhlw(Feed):
    provides: ClassVar[tuple[InputKind, ...]] = ("infections",)
    windowed: ClassVar[bool] = False
    attribution: ClassVar[str] = "Infections: Ministry of Health, Labour and Welfare of Japan, processed by loadfc"

    source: Literal["mhlw"] = "mhlw"
    prefecture: Prefecture | None = None  # default: all of Japan
    base_url: BaseUrl = "https://covid19.mhlw.go.jp/public/opendata"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        url = url_under(self.base_url, "newly_confirmed_cases_daily.csv")
        return client.read(partial(parse_cases, prefecture=self.prefecture), url, max_bytes=MAX_BYTES)


@expected_layout()
def parse_cases(body: bytes, prefecture: str | None) -> pd.DataFrame:
    header, *rows = filter(any, csv_rows(body))
    day, cases = column(header, "Date"), column(header, prefecture or "ALL")
    dates = (parse_date(row[day]) for row in rows)
    return until_last_case(infection_rows(dates, 1, "cases", (number(row[cases]) for row in rows)))
