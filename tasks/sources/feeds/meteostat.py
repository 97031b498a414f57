"""Hourly observations of weather stations anywhere, from Meteostat's bulk files.

The station that is chosen for a point is stored, so that a site's history comes from one place.
"""

import io
import json
import sqlite3
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field, StringConstraints

from loadfc.timekeeping.clock import INSTANT
from tasks.sources.base import Request
from tasks.sources.errors import SourceError, TransientError, if_published
from tasks.sources.feeds.feed import MAX_POINTS, BaseUrl, Point, PointFeed, joined, url_under
from tasks.sources.feeds.formats import expected_layout, gunzipped
from tasks.sources.http.call import Call
from tasks.sources.http.client import MAX_BYTES, Client
from tasks.sources.http.raw_replies import best_effort_lock, try_to_write
from tasks.sources.http.service import SECOND, Service
from tasks.sources.http.transport import Download

# Meteostat states no rate limit.
_SERVICE = Service("Meteostat", {SECOND: 10})
_LARGEST_LIST_BYTES = 250_000_000
_LIST_FRESH_FOR = timedelta(days=30)
_TRIAL_DAYS = 28  # A station is judged on this many days, ending `_PUBLISHED_WITHIN` ago.
_PUBLISHED_WITHIN = timedelta(days=3)
_NEAR_KM = 30.0
_EARTH_RADIUS_KM = 6_371.0
_FURTHEST_KM = 100.0
_MAX_TRIED = 12
_HOURLY_SHARE = 0.8  # A station that reports hourly has observed at least this share of recent hours.
_USABLE_SHARE = 0.25  # This is the same for a station that reports every three hours.
_LOCK_TIMEOUT_SECONDS = 900.0
STATION_ID = r"^[A-Za-z0-9]{1,12}$"
# These are the sources that Meteostat's own library knows. Any other may be a model, so its values are dropped.
_OBSERVED = {"dwd_hourly", "dwd_poi", "eccc_hourly", "ghcnh", "gsa_hourly", "gsa_synop", "isd_lite", "metar", "synop"}
_MODELLED = {"dwd_mosmix", "era5_hourly", "metno_forecast", "model"}
# This maps each Meteostat variable to our column and the factor from its unit (°C, %, km/h, oktas) to ours.
_VARIABLES = {
    "temp": ("temp_c", 1.0),
    "rhum": ("humidity_pct", 1.0),
    "wspd": ("wind_m_s", 1 / 3.6),
    "cldc": ("cloud_pct", 100 / 8),
}
_MODEL_CLOUD = "model_cloud_pct"  # The model's value, on days when the station observed little or no cloud.
_TIME_PARTS = ["year", "month", "day", "hour"]
_MAX_STATIONS = 200_000


@dataclass(frozen=True)
class Choice:
    station: str
    distance_km: float


@dataclass(frozen=True)
class StationYear:
    weather: pd.DataFrame  # Observed values, indexed by time, and `_MODEL_CLOUD`.
    unknown_sources: frozenset[str] = frozenset()
    variables: frozenset[str] = frozenset()  # Our columns for which the file has any usable value.


class StationPoint(Point):
    # The default is the nearest active one.
    station: Annotated[str, StringConstraints(pattern=STATION_ID)] | None = None


class Meteostat(PointFeed):
    provides = ("weather",)
    usual_delay = timedelta(days=1)
    final_after_days = 30  # Late observations replace model values.
    months_per_request = 12
    attribution = "Weather observations: Meteostat and its data providers (CC BY 4.0), averaged by loadfc"
    credit_url = "https://meteostat.net/"
    terms = (
        "Observed weather comes from Meteostat. https://dev.meteostat.net/license gives CC BY 4.0, which allows "
        "commercial use with credit, but its FAQ said CC BY-NC in April 2026. Check both before commercial use."
    )

    source: Literal["meteostat"] = "meteostat"
    points: tuple[StationPoint, ...] = Field(min_length=1, max_length=MAX_POINTS)
    # Many stations have stopped reporting cloud. By default the model's value is used there, with a warning.
    model_cloud: bool | None = None
    base_url: BaseUrl = "https://data.meteostat.net"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        start, end = request.start, min(request.end, request.now)
        if start >= end:
            return joined([], "weather")
        client = client.calling(_SERVICE)
        return self.rows_of(self.each_point(lambda point: self._at(point, start, end, request, client), request))

    def _at(
        self, point: StationPoint, start: datetime, end: datetime, request: Request, client: Client
    ) -> pd.DataFrame:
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
        weather = observed.weather.drop(columns=_MODEL_CLOUD)
        if self.model_cloud is not False:
            weather["cloud_pct"] = weather["cloud_pct"].fillna(observed.weather[_MODEL_CLOUD])
        if end == request.now:
            self._warn_of_unobserved(station, observed, request)
        return weather

    def _warn_of_unobserved(self, station: str, observed: StationYear, request: Request) -> None:
        """Warn of each variable that the station's file has, but that the station has not observed lately."""
        recent = observed.weather[observed.weather.index >= request.now - _PUBLISHED_WITHIN]
        if recent.empty:
            return
        lacking = {name for name in observed.variables if _is_mostly_missing(recent[name])}
        start = f"Meteostat's station {station} has reported little or no"
        if "cloud_pct" in lacking and not _is_mostly_missing(recent["cloud_pct"].fillna(recent[_MODEL_CLOUD])):
            lacking.remove("cloud_pct")
            if self.model_cloud is None:
                request.warn(
                    f"{start} cloud lately, so Meteostat's model values are used for it. Set `model_cloud = true` to "
                    "accept that, or give the point another `station`.",
                    "model_cloud",
                )
        if self.model_cloud is False:
            lacking.discard("cloud_pct")
        for name in sorted(lacking):
            request.warn(
                f"{start} {name.partition('_')[0]} lately, so forecasts that depend on it are less accurate. If this "
                "lasts, give the point another `station`, or take weather from another source.",
                f"no_{name}",
            )

    def _nearest(self, point: Point, request: Request, client: Client) -> str:
        choice = self._stored_choice(point, request, client)
        if choice.distance_km > _NEAR_KM:
            request.warn(
                f"Meteostat's nearest active station is {choice.distance_km:.0f} km from {point.latitude}, "
                f'{point.longitude}. If its weather suits, give that point `station = "{choice.station}"`.',
                "station_distant",
            )
        return choice.station

    def _stored_choice(self, point: Point, request: Request, client: Client) -> Choice:
        """Return the station that is stored for this point. If there is none, choose one and store it."""
        if client.raw_folder is None:
            return self._choose(point, request.now, client)
        path = client.raw_folder / "meteostat-stations" / f"{point.latitude:.4f}_{point.longitude:.4f}.json"
        with best_effort_lock(path, _LOCK_TIMEOUT_SECONDS):
            try:
                return Choice(**json.loads(path.read_bytes()))
            except (OSError, ValueError, TypeError) as error:
                choice = self._choose(point, request.now, client)
                if not isinstance(error, FileNotFoundError):
                    request.warn(
                        f"{path} cannot be read, so Meteostat's station was chosen again: {choice.station}. "
                        "If the stored weather is from another, give the point that one as its `station`.",
                        "station_chosen_again",
                    )
            try_to_write(path, json.dumps(asdict(choice)).encode())
            return choice

    def _choose(self, point: Point, now: datetime, client: Client) -> Choice:
        call = Call(url_under(self.base_url, "stations.db"))
        stations = client.read_cached(parse_stations, call, _LARGEST_LIST_BYTES, _LIST_FRESH_FOR)
        end = now - _PUBLISHED_WITHIN

        def observed_share(station: str) -> float:
            observed = self._observed(station, end - timedelta(days=_TRIAL_DAYS), end, client)
            return len(observed.weather) / (_TRIAL_DAYS * 24)

        return nearest_observing(point, stations, observed_share)

    def _observed(self, station: str, start: datetime, end: datetime, client: Client) -> StationYear:
        years = []
        for year in range(start.astimezone(UTC).year, (end.astimezone(UTC) - timedelta(seconds=1)).year + 1):
            call = Call(url_under(self.base_url, f"hourly/{year}/{station}.csv.gz"))
            years.append(if_published(partial(client.read_cached, parse_year, call, MAX_BYTES)))
        published = [year for year in years if year] or [StationYear(no_weather())]
        weather = pd.concat([year.weather for year in published])
        wanted = (weather.index >= start) & (weather.index < end) & ~weather.index.duplicated()
        return StationYear(
            weather[wanted],
            frozenset().union(*(year.unknown_sources for year in published)),
            frozenset().union(*(year.variables for year in published)),
        )


def nearest_observing(point: Point, stations: pd.DataFrame, observed_share: Callable[[str], float]) -> Choice:
    """Return the nearest station that reports hourly, or else the nearest that reports every few hours.

    Many listed stations have closed, and their files hold only model values.
    """
    near = stations.assign(km=_distances_km(point, stations)).nsmallest(_MAX_TRIED, "km")
    usable = []
    for station, km in near.loc[near["km"] <= _FURTHEST_KM, ["id", "km"]].to_numpy():
        share = observed_share(station)
        if share >= _HOURLY_SHARE:
            return Choice(station, round(km, 1))
        if share >= _USABLE_SHARE:
            usable.append(Choice(station, round(km, 1)))
    if not usable:
        raise SourceError(
            f"None of Meteostat's nearest stations within {_FURTHEST_KM:g} km of {point.latitude}, {point.longitude} "
            "has recent observations. Check the point, give it a `station`, or take weather from another source."
        )
    return usable[0]


def _distances_km(point: Point, stations: pd.DataFrame) -> pd.Series:
    """Great-circle distances, by the haversine formula."""
    here, there = np.radians(point.latitude), np.radians(stations["latitude"])
    across = np.radians(stations["longitude"] - point.longitude)
    haversine = np.sin((there - here) / 2) ** 2 + np.cos(here) * np.cos(there) * np.sin(across / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(upper=1)))


def _is_mostly_missing(values: pd.Series) -> bool:
    return bool(values.notna().mean() < _USABLE_SHARE)


def no_weather() -> pd.DataFrame:
    columns = [*(ours for ours, _ in _VARIABLES.values()), _MODEL_CLOUD]
    return pd.DataFrame(columns=columns, index=pd.Index([], INSTANT), dtype=float)


@expected_layout()
def parse_year(reply: Download) -> StationYear:
    """Parse a station's hourly file, setting apart the model values with which Meteostat fills gaps."""
    table = pd.read_csv(io.BytesIO(gunzipped(reply.body)), low_memory=False)
    instants = pd.to_datetime(table.iloc[:, :4].set_axis(_TIME_PARTS, axis=1), utc=True).astype(INSTANT)
    values, sources = {}, set()
    for theirs, (ours, factor) in _VARIABLES.items():
        if theirs in table:
            source = table[f"{theirs}_source"]
            values[ours] = table[theirs].astype(float).where(source.isin(_OBSERVED)) * factor
            sources |= set(source.dropna().astype(str).unique())
            if ours == "cloud_pct":
                values[_MODEL_CLOUD] = table[theirs].astype(float).where(source.isin(_MODELLED)) * factor
    weather = pd.DataFrame(values, table.index).reindex(columns=no_weather().columns).set_axis(pd.Index(instants))
    for name in ("cloud_pct", _MODEL_CLOUD):
        weather[name] = weather[name].clip(upper=100)  # 9 oktas means an obscured sky, as in fog.
    weather = weather[~weather.index.duplicated(keep="last")].dropna(subset="temp_c")
    observed_share = weather["cloud_pct"].notna().groupby(weather.index.floor("D")).transform("mean")
    weather[_MODEL_CLOUD] = weather[_MODEL_CLOUD].where(observed_share < _USABLE_SHARE)
    variables = frozenset(ours for ours, _ in _VARIABLES.values() if weather[ours].notna().any())
    variables |= {"cloud_pct"} if weather[_MODEL_CLOUD].notna().any() else set()
    return StationYear(weather, frozenset(sources - _OBSERVED - _MODELLED), variables)


@expected_layout()
def parse_stations(reply: Download) -> pd.DataFrame:
    """Return the `id`, `latitude` and `longitude` of each station in the SQLite file."""
    if not reply.body.startswith(b"SQLite format 3"):
        raise SourceError("the reply is not an SQLite file")
    # A file in WAL mode cannot be opened in memory, so reset the two header bytes that hold the mode.
    content = bytearray(reply.body)
    content[18:20] = b"\x01\x01"
    try:
        with closing(sqlite3.connect(":memory:")) as database:
            database.deserialize(content)
            # Require a real table, because a view could run forever.
            if not database.execute(
                "SELECT 1 FROM sqlite_master WHERE name = 'stations' AND type = 'table'"
            ).fetchone():
                raise SourceError("the reply has no table of stations")
            rows = database.execute("SELECT id, latitude, longitude FROM stations").fetchmany(_MAX_STATIONS)
    except sqlite3.Error:
        raise TransientError("the reply is cut off or is not a list of stations") from None
    stations = pd.DataFrame(rows, columns=["id", "latitude", "longitude"]).dropna()
    stations = stations.astype({"id": str, "latitude": float, "longitude": float})
    return stations[stations["id"].str.fullmatch(STATION_ID)]
