"""Japan's weekly COVID-19 cases per sentinel clinic, from the Infectious Diseases Weekly Report."""

import re
from datetime import date, datetime, timedelta
from functools import partial
from typing import ClassVar, Literal

import pandas as pd

from loadfc.data.input_kinds import InputKind
from tasks.sources.base import Request
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import BaseUrl, Feed, infection_rows, joined, url_under
from tasks.sources.feeds.formats import MAX_BYTES, column, csv_rows, expected_layout, number
from tasks.sources.feeds.japan import JST, PREFECTURES, Prefecture, days_begun
from tasks.sources.http.client import Client

_SUNDAY = 7
_FIRST_WEEK_END = datetime.fromisocalendar(2023, 19, _SUNDAY)
# From this week on, a smaller set of clinics reports, so rates before and after are not comparable.
_NEW_CLINICS_WEEK_END = datetime.fromisocalendar(2025, 15, _SUNDAY)
_PUBLISHED_AFTER = timedelta(days=9)


class Idwr(Feed):
    provides: ClassVar[tuple[InputKind, ...]] = ("infections",)
    revision_days: ClassVar[int] = 14
    usual_delay: ClassVar[timedelta | None] = _PUBLISHED_AFTER
    attribution: ClassVar[str] = "Infections: IDWR, Japan Institute for Health Security (JIHS), processed by loadfc"

    source: Literal["idwr"] = "idwr"
    prefecture: Prefecture | None = None  # default: all of Japan
    base_url: BaseUrl = "https://id-info.jihs.go.jp/surveillance/idwr/provisional"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        newest = (request.now - min(self.known_after("infections"), _PUBLISHED_AFTER)).astimezone(JST).date()
        days = days_begun(request, _FIRST_WEEK_END.date())
        sundays = [day for day in days if day.isoweekday() == _SUNDAY and day <= newest]
        return joined((self._week(sunday, client) for sunday in sundays), "infections")

    def _week(self, sunday: date, client: Client) -> pd.DataFrame | None:
        year, week, _ = sunday.isocalendar()
        url = url_under(self.base_url, f"{year}/{week:02}/{year}-{week:02}-teiten.csv")
        return client.read_if_published(partial(parse_week, prefecture=self.prefecture), url, MAX_BYTES)


@expected_layout()
def parse_week(body: bytes, prefecture: str | None) -> pd.DataFrame:
    """Return one row, dated on the week's Sunday, or no rows for a week before COVID-19 was reported this way."""
    _, week_line, diseases, kinds, *places = csv_rows(body)
    if not (week := re.match(r"(\d{4})年(\d\d?)週", week_line[0])):
        raise SourceError("the reply does not name its week")
    sunday = datetime.fromisocalendar(int(week[1]), int(week[2]), _SUNDAY)
    if sunday < _FIRST_WEEK_END:
        return joined([], "infections")
    rate = column(diseases, "COVID-19") + 1
    if kinds[rate] != "定当":
        raise SourceError("the reply has no column of COVID-19 cases per clinic")
    cell = {row[0]: row for row in places if row}[PREFECTURES[prefecture] if prefecture else "総数"][rate]
    measure = "cases_per_clinic_2023" if sunday < _NEW_CLINICS_WEEK_END else "cases_per_clinic_2025"
    return infection_rows([sunday], 7, measure, [0.0 if cell == "-" else number(cell)])
