"""Feeds of COVID-19 cases, for the infection term."""

import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from functools import partial
from itertools import pairwise
from typing import Annotated, Literal

import pandas as pd
from pydantic import StringConstraints

from loadfc.data.input_kinds import INPUT_KINDS
from loadfc.errors import InputError
from tasks.sources.base import Request
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import BaseUrl, Feed, days_begun, joined, url_under
from tasks.sources.feeds.formats import column, csv_rows, expected_layout, number
from tasks.sources.feeds.japan import JST, PREFECTURES, Prefecture, parse_date
from tasks.sources.http.client import Client

_SUNDAY = 7
_FIRST_WEEK_END = datetime.fromisocalendar(2023, 19, _SUNDAY)
# From this week on, a smaller set of clinics reports, so rates before and after are not comparable.
_NEW_CLINICS_WEEK_END = datetime.fromisocalendar(2025, 15, _SUNDAY)
_PUBLISHED_AFTER = timedelta(days=9)


class Idwr(Feed):
    """Japan's weekly COVID-19 cases per sentinel clinic, from the Infectious Diseases Weekly Report."""

    provides = ("infections",)
    revision_days = 14
    usual_delay = _PUBLISHED_AFTER
    attribution = "Infections: IDWR, Japan Institute for Health Security (JIHS), processed by loadfc"

    source: Literal["idwr"] = "idwr"
    prefecture: Prefecture | None = None  # default: all of Japan
    base_url: BaseUrl = "https://id-info.jihs.go.jp/surveillance/idwr/provisional"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        newest = (request.now - min(self.known_after("infections"), _PUBLISHED_AFTER)).astimezone(JST).date()
        days = days_begun(request, JST, _FIRST_WEEK_END.date())
        sundays = [day for day in days if day.isoweekday() == _SUNDAY and day <= newest]
        return joined((self._week(sunday, client) for sunday in sundays), "infections")

    def _week(self, sunday: date, client: Client) -> pd.DataFrame | None:
        year, week, _ = sunday.isocalendar()
        url = url_under(self.base_url, f"{year}/{week:02}/{year}-{week:02}-teiten.csv")
        return client.read_if_published(partial(parse_week, prefecture=self.prefecture), url)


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


class Mhlw(Feed):
    """Japan's daily COVID-19 cases from the health ministry. The series ended on 2023-05-08."""

    provides = ("infections",)
    windowed = False
    attribution = "Infections: Ministry of Health, Labour and Welfare of Japan, processed by loadfc"

    source: Literal["mhlw"] = "mhlw"
    prefecture: Prefecture | None = None  # default: all of Japan
    base_url: BaseUrl = "https://covid19.mhlw.go.jp/public/opendata"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        url = url_under(self.base_url, "newly_confirmed_cases_daily.csv")
        return client.read(partial(parse_mhlw, prefecture=self.prefecture), url)


@expected_layout()
def parse_mhlw(body: bytes, prefecture: str | None) -> pd.DataFrame:
    header, *rows = filter(any, csv_rows(body))
    day, cases = column(header, "Date"), column(header, prefecture or "ALL")
    dates = (parse_date(row[day]) for row in rows)
    return until_last_case(infection_rows(dates, 1, "cases", (number(row[cases]) for row in rows)))


class Nhk(Feed):
    """Japan's daily COVID-19 cases from the broadcaster NHK, by date of announcement. The series has ended."""

    provides = ("infections",)
    windowed = False
    attribution = "Infections: NHK"

    source: Literal["nhk"] = "nhk"
    prefecture: Prefecture | None = None  # default: all of Japan
    base_url: BaseUrl = "https://www3.nhk.or.jp/n-data/opendata/coronavirus"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        scope = "prefectures" if self.prefecture else "domestic"
        url = url_under(self.base_url, f"nhk_news_covid19_{scope}_daily_data.csv")
        return client.read(partial(parse_nhk, prefecture=self.prefecture), url)


@expected_layout()
def parse_nhk(body: bytes, prefecture: str | None) -> pd.DataFrame:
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


class Who(Feed):
    """A country's weekly COVID-19 cases, from the World Health Organization."""

    provides = ("infections",)
    windowed = False
    attribution = "Infections: World Health Organization"
    usual_delay = timedelta(days=14)

    source: Literal["who"] = "who"
    country: Annotated[str, StringConstraints(pattern=r"^[A-Za-z]{2}$", to_upper=True)]
    base_url: BaseUrl = "https://srhdpeuwpubsa.blob.core.windows.net/whdh/COVID"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        url = url_under(self.base_url, "WHO-COVID-19-global-data.csv")
        return client.read(partial(parse_who, country=self.country), url)


@expected_layout()
def parse_who(body: bytes, country: str) -> pd.DataFrame:
    """Parse one country's cases. The file has been both daily and weekly, so the period is inferred from the dates."""
    header, *rows = filter(any, csv_rows(body))
    day, code, cases = (column(header, name) for name in ("Date_reported", "Country_code", "New_cases"))
    counts = {datetime.fromisoformat(row[day]): number(row[cases]) for row in rows if row[code] == country}
    if not counts:
        raise InputError(f'WHO\'s file has no country {country}. Set `country` to a two-letter code, such as "JP".')
    period_days = min(((later - earlier).days for earlier, later in pairwise(sorted(counts))), default=7)
    if period_days not in (1, 7):
        raise SourceError("the reply is neither daily nor weekly")
    return until_last_case(infection_rows(counts, period_days, "cases", counts.values()))


def infection_rows(dates: Iterable[datetime], period_days: int, measure: str, cases: Iterable[float]) -> pd.DataFrame:
    """Build infection rows, dropping blanks and negative counts, which are corrections of earlier days."""
    rows = pd.DataFrame({"date": list(dates), "period_days": period_days, "measure": measure, "cases": list(cases)})
    rows = rows.astype(INPUT_KINDS["infections"].columns)
    return rows[rows["cases"] >= 0].reset_index(drop=True)


def until_last_case(infections: pd.DataFrame) -> pd.DataFrame:
    """Drop the trailing zeros with which publishers pad a finished series. A zero is kept once a count follows it."""
    last = infections.loc[infections["cases"] > 0, "date"].max()
    return infections[infections["date"] <= last].reset_index(drop=True)
