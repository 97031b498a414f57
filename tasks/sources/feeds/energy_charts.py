"""Load of most European countries, with no key, from Fraunhofer ISE's Energy-Charts."""

from bisect import bisect_left
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import partial
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

import pandas as pd
from pydantic import StringConstraints

from loadfc.site import RESOLUTIONS_MINUTES
from tasks.sources.base import Request
from tasks.sources.errors import SourceError, if_published
from tasks.sources.feeds.feed import BaseUrl, Feed, day_spans, finished, joined, load_rows, url_under
from tasks.sources.feeds.formats import expected_layout, json_document, number
from tasks.sources.http.client import Client
from tasks.sources.http.service import MINUTE, Service

_SERVICE = Service("Energy-Charts", {MINUTE: 2}, slowest_reply=timedelta(seconds=90))
_LONGEST_SPAN_DAYS = 366
_BAD_REQUEST = 400  # This is also the answer for days before a country's data begins.
_LARGEST_REPLY_BYTES = 60_000_000  # A reply also includes about twenty kinds of generation.


@dataclass(frozen=True)
class PublicPower:
    load: pd.DataFrame
    is_deprecated: bool


class EnergyCharts(Feed):
    provides = ("load",)
    usual_delay = timedelta(hours=3)  # It republishes the operators' data.
    final_after_days = 30
    months_per_request = 12
    attribution = "Load: Energy-Charts.info (CC BY 4.0)"
    credit_url = "https://www.energy-charts.info/"
    terms = (
        "Load comes from Energy-Charts.info (CC BY 4.0), which must be credited, and which names a contact for "
        "commercial access. It allows two requests a minute, so history takes a few minutes."
    )

    source: Literal["energy_charts"] = "energy_charts"
    country: Annotated[str, StringConstraints(pattern=r"^[A-Za-z]{2,3}$", to_lower=True)]
    base_url: BaseUrl = "https://api.energy-charts.info"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        client, parts = client.calling(_SERVICE), []
        today = request.now.astimezone(ZoneInfo(request.timezone)).date()
        for first, last in day_spans(request, request.timezone, _LONGEST_SPAN_DAYS):
            if reply := self._published_part(first, last, today, client):
                parts.append(reply.load)
                if reply.is_deprecated:
                    request.warn(
                        "Energy-Charts has deprecated this API, and may close it in six months. Upgrade loadfc.",
                        "api_deprecated",
                    )
        return finished(joined(parts, "load"), request.now)

    def _published_part(self, first: date, last: date, today: date, client: Client) -> PublicPower | None:
        """Return the days from `first` to `last`, or their months since the country's data begins, if there are any."""
        try:
            return self._days(first, last, client)
        except SourceError as error:
            if error.status != _BAD_REQUEST or last >= today:
                raise
        self._days(today, today, client)  # This raises if the request is bad for another reason, such as its country.

        def is_accepted(start: date) -> bool:
            try:
                self._days(start, last, client)
            except SourceError as error:
                if error.status != _BAD_REQUEST:
                    raise
                return False
            return True

        months = list(pd.date_range(first + timedelta(days=1), last, freq="MS").date)
        if not (months and is_accepted(months[-1])):
            return None
        return self._days(months[bisect_left(months, True, key=is_accepted)], last, client)

    def _days(self, first: date, last: date, client: Client) -> PublicPower | None:
        url = url_under(self.base_url, "v2/public_power")
        params = {"country": self.country, "start": str(first), "end": str(last)}
        return if_published(partial(client.read, parse_public_power, url, params, max_bytes=_LARGEST_REPLY_BYTES))


@expected_layout()
def parse_public_power(body: bytes) -> PublicPower:
    document = json_document(body, _LARGEST_REPLY_BYTES)
    if document["unit"] != "MW":
        raise SourceError("the reply is not in MW")
    records = document["data"]
    if records and not any("load" in record["values"] for record in records):
        raise SourceError("the reply has no load")
    starts = [datetime.fromisoformat(record["timestamp"]) for record in records]
    if any(start.tzinfo is None for start in starts):
        raise SourceError("the reply's times have no offset")
    load = load_rows(starts, 0, (number(record["values"].get("load")) for record in records))
    load = load[load["load_mw"] > 0].sort_values("interval_start", ignore_index=True)
    load["interval_minutes"] = _minutes(load["interval_start"], document["interval_minutes"])
    return PublicPower(load, bool(document.get("deprecated")))


def _minutes(starts: pd.Series, stated: int | None) -> pd.Series:
    """Infer each interval's length: three consecutive readings that are one step apart have that step.

    A reply states only one length, but countries have moved from hours to quarter-hours within a year.
    """
    gaps = starts.diff() / timedelta(minutes=1)
    minutes = pd.Series(stated, starts.index, dtype=float)
    for step in sorted(RESOLUTIONS_MINUTES, reverse=True):
        is_middle = (gaps == step) & (gaps.shift(-1) == step) & (starts.dt.minute % step == 0)
        in_run = is_middle | is_middle.shift(1, fill_value=False) | is_middle.shift(-1, fill_value=False)
        minutes = minutes.mask(in_run, step)
    if not minutes.isin(RESOLUTIONS_MINUTES).all():
        raise SourceError("the reply's intervals are not of 15, 30 or 60 minutes")
    return minutes.astype("int64")
