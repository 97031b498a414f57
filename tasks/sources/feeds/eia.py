"""Hourly demand of a US balancing authority or region, and its own forecast of that, from the EIA's API."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Annotated, Literal

import pandas as pd
from pydantic import SecretStr, StringConstraints

from loadfc.timekeeping.clock import local_dates
from tasks.sources.base import Request
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import BaseUrl, Feed, finished, joined, load_rows, reference_rows, reveal, url_under
from tasks.sources.feeds.formats import expected_layout, json_document, number
from tasks.sources.http.client import Client
from tasks.sources.http.service import SECOND, Service

_FIRST = datetime(2015, 7, 1, tzinfo=UTC)
_HOUR = timedelta(hours=1)
_PAGE_ROWS = 5_000
_SERVICE = Service("EIA", {SECOND: 4}, key_variable="EIA_API_KEY")  # It asks for under five a second.
_DEMAND, _FORECAST = "D", "DF"
# Form EIA-930 requires a day's forecast only by 07:00 Eastern on that same day.
_FORECAST_DUE, _FORECAST_DUE_ZONE = timedelta(hours=7), "America/New_York"
_PLACEHOLDERS_LAST = timedelta(days=7)  # Operators post each day again on the next morning.


@dataclass(frozen=True)
class Page:
    load: pd.DataFrame
    length: int  # The number of rows in this reply, with or without a value.
    total: int  # The number of rows in all pages.


class Eia(Feed):
    provides = ("load", "reference")
    final_after_days = 30
    months_per_request = 6  # Six months fit on one page.
    attribution = "Source: U.S. Energy Information Administration"
    terms = "Load comes from the US Energy Information Administration, which asks to be credited."

    source: Literal["eia"] = "eia"
    respondent: Annotated[str, StringConstraints(min_length=1, to_upper=True)]
    api_key: SecretStr = SecretStr("${EIA_API_KEY}")
    base_url: BaseUrl = "https://api.eia.gov"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        start, end = max(request.start.astimezone(UTC), _FIRST), request.end.astimezone(UTC)
        client = client.calling(_SERVICE)
        if request.series == "reference":
            forecast = joined(self._pages(_FORECAST, start, end, client) if start < end else (), "load")
            days = local_dates(forecast["interval_start"], request.site.market_zone)
            return reference_rows(forecast, (days + _FORECAST_DUE).dt.tz_localize(_FORECAST_DUE_ZONE), request.now)
        pages = self._pages(_DEMAND, start, end, client) if start < min(end, request.now) else ()
        load = finished(joined(pages, "load"), request.now)
        if load.empty or end < request.now - _PLACEHOLDERS_LAST:
            return load
        return self._without_placeholders(load, max(start, end - _PLACEHOLDERS_LAST), end, request, client)

    def _without_placeholders(
        self, load: pd.DataFrame, start: datetime, end: datetime, request: Request, client: Client
    ) -> pd.DataFrame:
        """Drop the newest hours that equal the operator's forecast, which some post until they have a reading."""
        try:
            forecast = joined(self._pages(_FORECAST, start, end, client), "load")
        except SourceError as error:
            request.warn(
                f"EIA's newest hour is left out, because it may be a placeholder. {error}",
                "placeholder_check_failed",
            )
            return load[:-1]
        forecast_mw = dict(zip(forecast["interval_start"], forecast["load_mw"], strict=True))
        is_reading = load["load_mw"] != load["interval_start"].map(forecast_mw.get)
        return load[is_reading[::-1].cummax()[::-1]]

    def _pages(self, kind: str, start: datetime, end: datetime, client: Client) -> Iterator[pd.DataFrame]:
        url = url_under(self.base_url, "v2/electricity/rto/region-data/data/")
        params = {
            "api_key": reveal(self.api_key),
            "frequency": "hourly",
            "data[]": "value",
            "facets[respondent][]": self.respondent,
            "facets[type][]": kind,
            # A period is named by its end, and `end` is inclusive.
            "start": f"{start + _HOUR:%Y-%m-%dT%H}",
            "end": f"{end:%Y-%m-%dT%H}",
            "sort[0][column]": "period",
            "sort[0][direction]": "asc",
            "length": str(_PAGE_ROWS),
        }
        parse = partial(parse_page, respondent=self.respondent, kind=kind)
        offset = 0
        while True:
            page = client.read(parse, url, {**params, "offset": str(offset)})
            yield page.load
            offset += page.length
            if offset >= page.total:
                return
            if page.length == 0 or offset > (end - start) / _HOUR:
                raise SourceError(f"EIA's pages do not add up to the {page.total} rows it announced. Try again later.")


@expected_layout()
def parse_page(body: bytes, respondent: str, kind: str = _DEMAND) -> Page:
    """Parse one page of a respondent's demand or forecast. MWh in an hour equals mean MW."""
    document = json_document(body)
    if "error" in document:
        raise SourceError(f"the request was refused ({str(document['error'])[:200]})")
    records = document["response"]["data"]
    demand = [record for record in records if (record["respondent"], record["type"]) == (respondent, kind)]
    if any(record["value-units"] != "megawatthours" for record in demand):
        raise SourceError("the reply is not in megawatthours")
    ends = (datetime.strptime(record["period"], "%Y-%m-%dT%H").replace(tzinfo=UTC) for record in demand)
    load = load_rows((end - _HOUR for end in ends), 60, (number(record["value"]) for record in demand))
    return Page(load, len(records), int(document["response"]["total"]))
