"""Great Britain's half-hourly national demand, with no key, from Elexon's Insights Solution."""

from datetime import date, datetime, timedelta
from typing import Literal

import pandas as pd

from loadfc.timekeeping.clock import INSTANT
from tasks.sources.base import Request
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import BaseUrl, Feed, day_spans, finished, joined, load_rows, url_under
from tasks.sources.feeds.formats import expected_layout, json_document, number
from tasks.sources.http.client import Client

_SETTLEMENT_ZONE = "Europe/London"
_LONGEST_SPAN_DAYS = 28
_HALF_HOUR = timedelta(minutes=30)


class Elexon(Feed):
    provides = ("load",)
    usual_delay = timedelta(minutes=15)
    months_per_request = 3
    terms = "Load comes from Elexon's BMRS data, whose licence asks for the credit that the report shows."

    source: Literal["elexon"] = "elexon"
    base_url: BaseUrl = "https://data.elexon.co.uk"

    @property
    def credit(self) -> str:
        return f"Contains BMRS data © Elexon Limited copyright and database right {date.today().year}"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        url, parts = url_under(self.base_url, "bmrs/api/v1/demand/outturn"), []
        for first, last in day_spans(request, _SETTLEMENT_ZONE, _LONGEST_SPAN_DAYS):
            params = {"settlementDateFrom": str(first), "settlementDateTo": str(last), "format": "json"}
            parts.append(client.read(parse_outturn, url, params))
        rows = finished(joined(parts, "load"), request.now)
        return rows if self.delay is None else rows.drop(columns="available_at", errors="ignore")


@expected_layout()
def parse_outturn(body: bytes) -> pd.DataFrame:
    """Parse the initial demand outturn and its publication times. It excludes pumping, exports and station load."""
    records = [record for record in json_document(body)["data"] if number(record["initialDemandOutturn"]) > 0]
    starts = [datetime.fromisoformat(record["startTime"]) for record in records]
    if any(start.minute % 30 for start in starts):
        raise SourceError("the reply is no longer half-hourly")
    load = load_rows(starts, 30, (number(record["initialDemandOutturn"]) for record in records))
    published = pd.to_datetime([record["publishTime"] for record in records], format="ISO8601", utc=True)
    ends = load["interval_start"] + _HALF_HOUR
    load["available_at"] = ends.mask(published > ends, published.astype(INSTANT).to_series(index=load.index))
    return load.sort_values(["interval_start", "available_at"], ignore_index=True)
