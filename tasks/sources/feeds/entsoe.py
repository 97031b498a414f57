"""Total load of a European bidding zone or country, actual and as its operator forecast it, from ENTSO-E."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import ClassVar, Literal

import pandas as pd
from pydantic import SecretStr, field_validator

from loadfc.data.input_kinds import InputKind
from loadfc.timekeeping.clock import local_dates
from tasks.sources.base import Request
from tasks.sources.feeds.entsoe_replies import ACTUAL, DAY_AHEAD, parse_load
from tasks.sources.feeds.feed import BaseUrl, Feed, finished, joined, pieces, reference_rows, reveal, url_under
from tasks.sources.feeds.formats import MAX_BYTES
from tasks.sources.http.client import Client
from tasks.sources.http.service import MINUTE, Service

# Successful replies have taken 90 s. Exceeding the rate limit causes a ten-minute ban.
_SERVICE = Service("ENTSO-E", {MINUTE: 400}, slowest_reply=timedelta(seconds=100), key_variable="ENTSOE_API_KEY")
_FIRST = datetime(2015, 1, 1, tzinfo=UTC)
_LONGEST_SPAN = timedelta(days=28)  # The service refuses some whole months.
_SAFE_SPAN = timedelta(days=10)  # This is 960 quarter-hours, too few to be truncated.
_DAY = timedelta(days=1)
# Regulation (EU) 543/2013, article 6: due two hours before the gate, which is 12:00 on the day before.
_FORECAST_DUE, _MARKET_ZONE = timedelta(hours=10) - _DAY, "Europe/Brussels"


class Entsoe(Feed):
    provides: ClassVar[tuple[InputKind, ...]] = ("load", "reference")
    final_after_days: ClassVar[int] = 30
    months_per_request: ClassVar[int] = 3
    attribution: ClassVar[str] = "Source: ENTSO-E Transparency Platform"
    terms: ClassVar[str] = "Load comes from ENTSO-E's Transparency Platform. Read its terms before you republish it."

    source: Literal["entsoe"] = "entsoe"
    zone: str
    api_key: SecretStr = SecretStr("${ENTSOE_API_KEY}")
    base_url: BaseUrl = "https://web-api.tp.entsoe.eu"

    @field_validator("zone")
    @classmethod
    def _is_an_eic_code(cls, zone: str) -> str:
        if not re.fullmatch(r"\d\d[A-Z0-9-]{14}", zone):
            raise ValueError('write the zone\'s EIC code of 16 characters, such as "10YFR-RTE------C" for France')
        return zone

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        start, end = max(request.start.astimezone(UTC), _FIRST), request.end.astimezone(UTC)
        client = client.calling(_SERVICE)
        if request.series == "load":
            return finished(joined(self._spans(ACTUAL, start, end, request.now, client), "load"), request.now)
        forecast = joined(self._spans(DAY_AHEAD, start, end, end, client), "load")
        days = local_dates(forecast["interval_start"], _MARKET_ZONE)
        return reference_rows(forecast, (days + _FORECAST_DUE).dt.tz_localize(_MARKET_ZONE), request.now)

    def _spans(
        self, process: str, start: datetime, end: datetime, published_until: datetime, client: Client
    ) -> Iterator[pd.DataFrame | None]:
        """Request long spans until a reply is truncated, and short spans from then on."""
        for first, last in pieces(start, end, _LONGEST_SPAN):
            if first >= published_until:
                return
            if (rows := self._span(process, first, last, client)) is None:
                short = pieces(first, end, _SAFE_SPAN)
                yield from (self._span(process, *span, client) for span in short if span[0] < published_until)
                return
            yield rows

    def _span(self, process: str, start: datetime, end: datetime, client: Client) -> pd.DataFrame | None:
        if process == DAY_AHEAD:
            start = min(start, end - _DAY)  # The service refuses less than a day.
        params = {
            "documentType": "A65",
            "processType": process,
            "outBiddingZone_Domain": self.zone,
            "periodStart": f"{start:%Y%m%d%H%M}",
            "periodEnd": f"{end:%Y%m%d%H%M}",
        }
        headers = {"SECURITY_TOKEN": reveal(self.api_key)}
        parse = partial(parse_load, process=process, may_be_truncated=end - start > _SAFE_SPAN)
        return client.read(parse, url_under(self.base_url, "api"), params, headers, MAX_BYTES)
