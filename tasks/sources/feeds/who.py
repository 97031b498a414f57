"""A country's weekly COVID-19 cases, from the World Health Organization."""

from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise
from typing import Annotated, ClassVar, Literal

import pandas as pd
from pydantic import StringConstraints

from loadfc.data.input_kinds import InputKind
from loadfc.errors import InputError
from tasks.sources.base import Request
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import BaseUrl, Feed, infection_rows, until_last_case, url_under
from tasks.sources.feeds.formats import MAX_BYTES, column, csv_rows, expected_layout, number
from tasks.sources.http.client import Client


class Who(Feed):
    provides: ClassVar[tuple[InputKind, ...]] = ("infections",)
    windowed: ClassVar[bool] = False
    attribution: ClassVar[str] = "Infections: World Health Organization"
    usual_delay: ClassVar[timedelta | None] = timedelta(days=14)

    source: Literal["who"] = "who"
    country: Annotated[str, StringConstraints(pattern=r"^[A-Za-z]{2}$", to_upper=True)]
    base_url: BaseUrl = "https://srhdpeuwpubsa.blob.core.windows.net/whdh/COVID"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        url = url_under(self.base_url, "WHO-COVID-19-global-data.csv")
        return client.read(partial(parse_cases, country=self.country), url, max_bytes=MAX_BYTES)


@expected_layout()
def parse_cases(body: bytes, country: str) -> pd.DataFrame:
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
