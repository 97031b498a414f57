"""Load of most European countries, with no key, from Fraunhofer ISE's Energy-Charts."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from typing import Annotated, Literal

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
        url, read, parts = url_under(self.base_url, "v2/public_power"), client.calling(_SERVICE).read, []
        for first, last in day_spans(request, request.timezone, _LONGEST_SPAN_DAYS):
            params = {"country": self.country, "start": str(first), "end": str(last)}
            if reply := if_published(partial(read, parse_public_power, url, params, max_bytes=_LARGEST_REPLY_BYTES)):
                parts.append(reply.load)
                if reply.is_deprecated:
                    request.warn(
                        "Energy-Charts has deprecated this API, and may close it in six months. Upgrade loadfc.",
                        "api_deprecated",
                    )
        return finished(joined(parts, "load"), request.now)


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
