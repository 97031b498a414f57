"""MET Norway's Locationforecast: the weather of the next nine days, anywhere. Only the latest issue can be fetched."""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal

import pandas as pd
from pydantic import field_validator

from loadfc.timekeeping.clock import INSTANT
from tasks.secrets import expand
from tasks.sources.base import Request
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import BaseUrl, Point, PointFeed, url_under
from tasks.sources.feeds.formats import expected_layout, json_document, number
from tasks.sources.http.call import Call
from tasks.sources.http.client import MAX_BYTES, Client
from tasks.sources.http.service import SECOND, Service
from tasks.sources.http.transport import DEPRECATED, Download

_PUBLIC_URL = "https://api.met.no"
_SERVICE = Service("MET-Norway", {SECOND: 15})  # The service asks for fewer than 20.
# This maps each of the service's variables to our column and the unit that it must have.
_VARIABLES = {
    "air_temperature": ("temp_c", "celsius"),
    "relative_humidity": ("humidity_pct", "%"),
    "wind_speed": ("wind_m_s", "m/s"),
    "cloud_area_fraction": ("cloud_pct", "%"),
}


@dataclass(frozen=True)
class Forecast:
    issued_at: pd.Timestamp
    weather: pd.DataFrame  # indexed by instant
    is_deprecated: bool


class MetNorway(PointFeed):
    provides = ("weather_forecast",)
    windowed = False
    attribution = "Weather forecasts based on data from MET Norway (CC BY 4.0)"
    credit_url = "https://www.met.no/en"
    terms = (
        "Weather forecasts come from MET Norway (CC BY 4.0): free for commercial use too, with credit, and with no "
        "promise of service. It has no past forecasts, so backtests use observed weather until runs have stored some."
    )

    source: Literal["met_norway"] = "met_norway"
    contact: str | None = None
    base_url: BaseUrl = _PUBLIC_URL

    @field_validator("contact")
    @classmethod
    def _fits_a_header(cls, contact: str | None) -> str | None:
        if contact is not None and not re.fullmatch(r"[ -~]{3,200}", contact):
            raise ValueError("write an email address or a website, in 3 to 200 ASCII characters on one line")
        return contact

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        if not self.contact:
            request.warn(
                "MET Norway asks each client for a contact, and may block one without. "
                "Set `contact` to your email address or website.",
                "contact_missing",
            )
        client = client.calling(replace(_SERVICE, avoids_full_hour=self.base_url.rstrip("/") == _PUBLIC_URL))
        forecasts = self.each_point(lambda point: self._forecast(point, client), request)
        if any(forecast.is_deprecated for forecast in forecasts.values()):
            request.warn(
                "MET Norway has deprecated this version of its API, and will close it. Upgrade loadfc.",
                "api_deprecated",
            )
        rows = self.rows_of({position: forecast.weather for position, forecast in forecasts.items()})
        if rows.empty:
            raise SourceError("MET Norway has no time with a temperature for all of `points`. Check `points`.")
        return rows.assign(issued_at=max(forecast.issued_at for forecast in forecasts.values()))

    def _forecast(self, point: Point, client: Client) -> Forecast:
        url = url_under(self.base_url, "weatherapi/locationforecast/2.0/compact")
        params = {"lat": f"{point.latitude:.4f}", "lon": f"{point.longitude:.4f}"}  # More decimals are blocked.
        headers = {"User-Agent": f"loadfc (electricity load forecasting) {expand(self.contact or '')}".strip()}
        try:
            return client.read_cached(parse_forecast, Call(url, params, headers), MAX_BYTES)
        except SourceError as error:
            if error.status != 403 or self.contact:
                raise
            message = f"{error} MET Norway blocks unknown clients: set `contact`."
            raise SourceError(message, error.status, code=error.code) from None


@expected_layout()
def parse_forecast(reply: Download) -> Forecast:
    """Parse one point's forecast, which is hourly for about two days and then six-hourly."""
    properties = json_document(reply.body)["properties"]
    meta, steps = properties["meta"], properties["timeseries"]
    for theirs, (_, unit) in _VARIABLES.items():
        if meta["units"].get(theirs, unit) != unit:
            raise SourceError(f"the reply's {theirs} is not in {unit}")
    details = [step["data"]["instant"]["details"] for step in steps]
    weather = pd.DataFrame(
        {ours: [number(values.get(theirs)) for values in details] for theirs, (ours, _) in _VARIABLES.items()},
        index=pd.to_datetime([step["time"] for step in steps], format="ISO8601", utc=True).astype(INSTANT),
    )
    if weather["temp_c"].isna().all() or weather.index.hasnans or not weather.index.is_unique:
        raise SourceError("the reply has no series of temperatures")
    issued_at = pd.Timestamp(datetime.fromisoformat(meta["updated_at"])).tz_convert("UTC")
    return Forecast(issued_at, weather, reply.status == DEPRECATED)
