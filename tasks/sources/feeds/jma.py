"""The Japan Meteorological Agency's forecast of daily highs and lows. Only the latest issue can be fetched."""

from datetime import date, datetime, time
from functools import partial
from typing import Any, Literal

import pandas as pd
from pydantic import Field

from loadfc.errors import InputError
from loadfc.timekeeping.clock import INSTANT, day_starts
from tasks.sources.base import Request
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import BaseUrl, Feed, url_under
from tasks.sources.feeds.formats import expected_layout, json_document, number
from tasks.sources.http.client import Client

_SHORT_RANGE_STAMPS = {time(0): "temp_min_c", time(9): "temp_max_c"}
_WEEKLY_KEYS = {"tempsMin": "temp_min_c", "tempsMax": "temp_max_c"}


class Jma(Feed):
    provides = ("weather_forecast",)
    windowed = False
    attribution = "Weather forecasts: Japan Meteorological Agency, processed by loadfc"

    source: Literal["jma"] = "jma"
    office: str = Field(pattern=r"^\d{6}$")
    station: str | None = None  # default: the office's first
    base_url: BaseUrl = "https://www.jma.go.jp/bosai/forecast/data/forecast"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        parse = partial(parse_forecast, station=self.station, timezone=request.timezone)
        return client.read(parse, url_under(self.base_url, f"{self.office}.json"))


@expected_layout()
def parse_forecast(body: bytes, station: str | None, timezone: str) -> pd.DataFrame:
    """Return daily rows from the day after the issue. For the issue day, JMA repeats the high in place of the low."""
    short_range, *weekly = json_document(body)
    stations = {area["area"]["code"]: area["area"]["name"] for _, area in _areas(short_range) if "temps" in area}
    if not stations:
        raise SourceError("the reply has no temperatures")
    station = station or next(iter(stations))
    if station not in stations:
        known = ", ".join(f"{code} ({name})" for code, name in stations.items())
        raise InputError(f"This JMA office has no station {station}. Set `station` to one of {known}.")
    days: dict[date, dict[str, object]] = {}
    for report in [*weekly, short_range]:  # The short-range forecast comes last, so it wins.
        issued = datetime.fromisoformat(report["reportDatetime"])
        for stamp, name, value in _temperatures(report, station):
            if stamp.date() > issued.date() and not pd.isna(value):
                days.setdefault(stamp.date(), {}).update({name: value, "issued_at": issued})
    rows = pd.DataFrame(days.values(), index=list(days), columns=["issued_at", "temp_min_c", "temp_max_c"])
    rows = rows.dropna().sort_index().reset_index(names="date")
    if rows.empty:
        raise SourceError(f"the reply has no temperatures for station {station}")
    return rows.drop(columns="date").assign(
        issued_at=pd.to_datetime(rows["issued_at"], utc=True).astype(INSTANT),
        valid_at=day_starts(pd.to_datetime(rows["date"]), timezone),
        daily=True,
    )


def _areas(report: Any) -> list[tuple[list[str], Any]]:
    return [(series["timeDefines"], area) for series in report["timeSeries"] for area in series["areas"]]


def _temperatures(report: Any, station: str) -> list[tuple[datetime, str, float]]:
    found = []
    for stamps, area in _areas(report):
        for key in ("temps", *_WEEKLY_KEYS):
            if area["area"]["code"] == station and key in area:
                for stamp, value in zip(map(datetime.fromisoformat, stamps), area[key], strict=True):
                    found.append((stamp, _WEEKLY_KEYS.get(key) or _SHORT_RANGE_STAMPS[stamp.time()], number(value)))
    return found
