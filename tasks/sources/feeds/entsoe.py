"""Total load of a European bidding zone or country, actual and as its operator forecast it, from ENTSO-E."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Literal
from xml.etree.ElementTree import Element

import pandas as pd
from pydantic import SecretStr, field_validator

from loadfc.timekeeping.clock import local_dates
from tasks.sources.base import Request
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import (
    BaseUrl,
    Feed,
    finished,
    joined,
    load_rows,
    pieces,
    reference_rows,
    reveal,
    url_under,
)
from tasks.sources.feeds.formats import expected_layout, number, xml_document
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
ACTUAL, DAY_AHEAD = "A16", "A01"  # process types
_EVERY_POINT, _WITHOUT_REPEATS = "A01", "A03"  # curve types
TRUNCATED_AT_POINTS = 1_000  # Replies have been silently truncated at this size, and filling forward would hide that.
_MAX_INTERVALS = 40_000
_MINUTES = {"PT15M": 15, "PT30M": 30, "PT60M": 60, "PT1H": 60}


class Entsoe(Feed):
    provides = ("load", "reference")
    final_after_days = 30
    months_per_request = 3
    attribution = "Source: ENTSO-E Transparency Platform"
    terms = "Load comes from ENTSO-E's Transparency Platform. Read its terms before you republish it."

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
        url = url_under(self.base_url, "api")
        try:
            return client.read(parse, url, params | {"curveType": _EVERY_POINT}, headers)
        except SourceError as error:
            if error.status != 400:
                raise
        return client.read(parse, url, params, headers)  # The service refuses `curveType` for some kinds of data.


@expected_layout()
def parse_load(body: bytes, process: str = ACTUAL, may_be_truncated: bool = False) -> pd.DataFrame | None:
    """Parse a load document or a "no data" reply. Returns None if `may_be_truncated` and the reply looks truncated."""
    root = xml_document(body)
    if root.tag == "Acknowledgement_MarketDocument":
        reason = _text(root, "Reason/text")
        # The reason's code is 999 both for "no data" and for errors, so only the text distinguishes them.
        if reason.startswith("No matching data found"):
            return joined([], "load")
        raise SourceError(f"the request was refused ({reason[:200]})")
    if (root.findtext("type"), root.findtext("process.processType")) != ("A65", process):
        raise SourceError(f"the reply is not a document of {'actual' if process == ACTUAL else 'forecast'} load")
    if any(unit.text != "MAW" for unit in root.iter("quantity_Measure_Unit.name")):
        raise SourceError("the reply is not in MW")
    counts = [len(period.findall("Point")) for period in root.iter("Period")]
    if may_be_truncated and TRUNCATED_AT_POINTS in (*counts, sum(counts)):
        return None
    return parse_periods(root, "quantity")


def parse_periods(root: Element, value_tag: str) -> pd.DataFrame:
    """Return the values of all periods. Where resolutions overlap, the finest is used."""
    is_forecast = root.findtext("process.processType") == DAY_AHEAD
    created = None if is_forecast else datetime.fromisoformat(_text(root, "createdDateTime"))
    points: list[tuple[datetime, int, float]] = []
    for series in root.iterfind("TimeSeries"):
        omits_repeats = series.findtext("curveType") == _WITHOUT_REPEATS
        for period in series.iterfind("Period"):
            points += _points(period, value_tag, omits_repeats, created, room=_MAX_INTERVALS - len(points))
    covered: set[datetime] = set()
    kept = []
    for start, minutes, value in sorted(points, key=lambda point: point[1]):
        quarters = {start + timedelta(minutes=offset) for offset in range(0, minutes, 15)}
        if covered.isdisjoint(quarters):
            covered |= quarters
            kept.append((start, minutes, value))
    kept.sort()
    return load_rows((point[0] for point in kept), [point[1] for point in kept], (point[2] for point in kept))


def _points(
    period: Element, value_tag: str, omits_repeats: bool, created: datetime | None, room: int
) -> list[tuple[datetime, int, float]]:
    start, end = (datetime.fromisoformat(_text(period, f"timeInterval/{edge}")) for edge in ("start", "end"))
    minutes = _MINUTES[_text(period, "resolution")]
    step = timedelta(minutes=minutes)
    count = (end - start) // step
    if count > room:
        raise SourceError(f"the reply spans more than {_MAX_INTERVALS} intervals")
    given = {int(_text(point, "position")): number(_text(point, value_tag)) for point in period.iterfind("Point")}
    if not all(1 <= position <= count for position in given):
        raise SourceError("the reply has a point outside its period")
    if omits_repeats and given:
        # In a period that is still running, missing points after the last reading are in the future, not repeats.
        is_running = created is not None and created < end
        for position in range(min(given) + 1, (max(given) if is_running else count) + 1):
            given.setdefault(position, given[position - 1])
    return [(start + (position - 1) * step, minutes, value) for position, value in given.items()]


def _text(parent: Element, path: str) -> str:
    if (text := parent.findtext(path)) is None:
        raise KeyError(path)
    return text.strip()
