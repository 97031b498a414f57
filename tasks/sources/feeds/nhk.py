"""Japan's daily COVID-19 cases as the broadcaster NHK counted them, by date of announcement. The series has ended."""

from functools import partial
from typing import ClassVar, Literal

import pandas as pd

from loadfc.data.input_kinds import InputKind
from tasks.sources.base import Request
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import BaseUrl, Feed, infection_rows, until_last_case, url_under
from tasks.sources.feeds.formats import MAX_BYTES, column, csv_rows, expected_layout, number
from tasks.sources.feeds.japan import PREFECTURES, Prefecture, parse_date
from tasks.sources.http.client import Client


class Nhk(Feed):
    provides: ClassVar[tuple[InputKind, ...]] = ("infections",)
    windowed: ClassVar[bool] = False
    attribution: ClassVar[str] = "Infections: NHK"

    source: Literal["nhk"] = "nhk"
    prefecture: Prefecture | None = None  # default: all of Japan
    base_url: BaseUrl = "https://www3.nhk.or.jp/n-data/opendata/coronavirus"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        scope = "prefectures" if self.prefecture else "domestic"
        url = url_under(self.base_url, f"nhk_news_covid19_{scope}_daily_data.csv")
        return client.read(partial(parse_cases, prefecture=self.prefecture), url, max_bytes=MAX_BYTES)


@expected_layout()
def parse_cases(body: bytes, prefecture: str | None) -> pd.DataFrame:
    header, *rows = filter(any, csv_rows(body))
    day = column(header, "日付")
    cases = column(header, f"{'各地' if prefecture else '国内'}の感染者数_1日ごとの発表数")
    if prefecture:
        name = column(header, "都道府県名")
        rows = [row for row in rows if row[name] == PREFECTURES[prefecture]]
        if not rows:
            raise SourceError(f"the reply has no rows for {prefecture}")
    dates = (parse_date(row[day]) for row in rows)
    return until_last_case(infection_rows(dates, 1, "cases", (number(row[cases]) for row in rows)))
