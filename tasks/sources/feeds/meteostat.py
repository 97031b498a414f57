"""Hourly observations of weather stations anywhere, from Meteostat's bulk files."""

from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Annotated, ClassVar, Literal

import pandas as pd
from pydantic import Field, StringConstraints

from loadfc.data.input_kinds import InputKind
from tasks.sources.base import Request
from tasks.sources.errors import if_published
from tasks.sources.feeds.feed import BaseUrl, joined, url_under
from tasks.sources.feeds.formats import MAX_BYTES
from tasks.sources.feeds.meteostat_replies import STATION_ID, StationYear, no_weather, parse_stations, parse_year
from tasks.sources.feeds.meteostat_stations import Choice, nearest_observing, stored_choice
from tasks.sources.feeds.points import MAX_POINTS, Point, PointFeed
from tasks.sources.http.call import Call
from tasks.sources.http.client import Client
from tasks.sources.http.service import SECOND, Service

# Meteostat states no rate limit.
_SERVICE = Service("Meteostat", {SECOND: 10})
_LARGEST_LIST_BYTES = 250_000_000
_LIST_FRESH_FOR = timedelta(days=30)
_TRIAL_DAYS = 28  # A station is judged on this many days, ending `_PUBLISHED_WITHIN` ago.
_PUBLISHED_WITHIN = timedelta(days=3)
_NEAR_KM = 30.0


class StationPoint(Point):
    # The default is the nearest active one.
    station: Annotated[str, StringConstraints(pattern=STATION_ID)] | None = None


class Meteostat(PointFeed):
    provides: ClassVar[tuple[InputKind, ...]] = ("weather",)
    usual_delay: ClassVar[timedelta | None] = timedelta(days=1)
    final_after_days: ClassVar[int] = 30  # Late observations replace model values.
    months_per_request: ClassVar[int] = 12
    attribution: ClassVar[str] = (
        "Weather observations: Meteostat and its data providers (CC BY 4.0), averaged by loadfc"
    )
    terms: ClassVar[str] = (
        "Observed weather comes from Meteostat, generally under CC BY 4.0, which allows commercial use with credit. "
        "Read https://dev.meteostat.net/license, as older releases may have had other terms."
    )

    source: Literal["meteostat"] = "meteostat"
    points: tuple[StationPoint, ...] = Field(min_length=1, max_length=MAX_POINTS)
    base_url: BaseUrl = "https://data.meteostat.net"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        start, end = request.start, min(request.end, request.now)
        if start >= end:
            return joined([], "weather")
        client, points = client.calling(_SERVICE), []
        for point in self.points:
            station = point.station or self._nearest(point, request, client)
            observed = self._observed(station, start, end, client)
            if observed.unknown_sources:
                request.warn(
                    f"Meteostat's values from {', '.join(sorted(observed.unknown_sources))[:100]} are left out, as "
                    "loadfc does not know whether they were observed. If that leaves gaps, set another `station`.",
                    "unknown_provider",
                )
            recent = request.now - _PUBLISHED_WITHIN
            if start < recent and end == request.now and not (observed.weather.index >= recent).any():
                request.warn(
                    f"Meteostat's station {station} has no observation in the last {_PUBLISHED_WITHIN.days} days. "
                    f"If this lasts, give the point {point.latitude}, {point.longitude} another `station`.",
                    "station_silent",
                )
            points.append(observed.weather)
        return self.mean_of(points)

    def _nearest(self, point: Point, request: Request, client: Client) -> str:
        choice = stored_choice(
            client.raw_folder, point, partial(self._choose, point, request.now, client), request.warn
        )
        if choice.distance_km > _NEAR_KM:
            request.warn(
                f"Meteostat's nearest active station is {choice.distance_km:.0f} km from {point.latitude}, "
                f'{point.longitude}. If its weather suits, give that point `station = "{choice.station}"`.',
                "station_distant",
            )
        return choice.station

    def _choose(self, point: Point, now: datetime, client: Client) -> Choice:
        call = Call(url_under(self.base_url, "stations.db"), {}, {})
        stations = client.read_cached(parse_stations, call, _LARGEST_LIST_BYTES, _LIST_FRESH_FOR)
        end = now - _PUBLISHED_WITHIN

        def observed_share(station: str) -> float:
            observed = self._observed(station, end - timedelta(days=_TRIAL_DAYS), end, client)
            return len(observed.weather) / (_TRIAL_DAYS * 24)

        return nearest_observing(point, stations, observed_share)

    def _observed(self, station: str, start: datetime, end: datetime, client: Client) -> StationYear:
        years = []
        for year in range(start.astimezone(UTC).year, (end.astimezone(UTC) - timedelta(seconds=1)).year + 1):
            call = Call(url_under(self.base_url, f"hourly/{year}/{station}.csv.gz"), {}, {})
            years.append(if_published(partial(client.read_cached, parse_year, call, MAX_BYTES)))
        published = [year for year in years if year] or [StationYear(no_weather())]
        weather = pd.concat([year.weather for year in published])
        wanted = (weather.index >= start) & (weather.index < end) & ~weather.index.duplicated()
        return StationYear(weather[wanted], frozenset().union(*(year.unknown_sources for year in published)))
