"""Observed weather, live forecasts and archived forecasts from Open-Meteo."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pydantic import Field, SecretStr

from loadfc.errors import some_names
from loadfc.timekeeping.clock import INSTANT
from tasks.sources.base import Request
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import BaseUrl, PointFeed, joined, pieces, reveal, url_under
from tasks.sources.feeds.formats import expected_layout, json_document
from tasks.sources.http.client import Client
from tasks.sources.http.service import DAY, HOUR, MINUTE, Cost, Service

PUBLIC_URL = "https://api.open-meteo.com"
_PUBLIC_DOMAIN = ".open-meteo.com"
_FREE_LIMITS = {MINUTE: 600, HOUR: 5_000, DAY: 10_000}
_FIRST_OBSERVED = datetime(1940, 1, 1, tzinfo=UTC)
_FIRST_ARCHIVED_FORECAST = datetime(2018, 1, 1, tzinfo=UTC)
_ERA5_LAG = timedelta(days=6)  # ERA5 is five days late. The archive's default model has ECMWF IFS for newer hours.
_FORECAST_REACH = timedelta(days=14)
_FORECAST_PAST = timedelta(days=91)  # The forecast API keeps 92 days, counted from its own midnight.
_LONGEST_SPAN = timedelta(days=93)  # This covers any three months.
_HOUR = timedelta(hours=1)
Api = Literal["forecast", "archive", "previous-runs"]
# This maps each of the service's variables to our column and the factors from its possible units to ours.
VARIABLES = {
    "temperature_2m": ("temp_c", {"°C": 1.0}),
    "relative_humidity_2m": ("humidity_pct", {"%": 1.0}),
    "shortwave_radiation": ("radiation_w_m2", {"W/m²": 1.0}),
    "wind_speed_10m": ("wind_m_s", {"m/s": 1.0, "km/h": 1 / 3.6, "kn": 1852 / 3600, "mp/h": 0.44704}),
    "cloud_cover": ("cloud_pct", {"%": 1.0}),
}
# A global model run is published up to 6 h after it starts, and each row includes the next hour's radiation.
_RUN_KNOWN_AFTER = timedelta(hours=6) + _HOUR


class OpenMeteo(PointFeed):
    provides = ("weather", "weather_forecast")
    # This exceeds ERA5's lag in any time zone, so its values replace the provisional ones.
    revision_days = 9
    months_per_request = 3
    attribution = "Weather data by Open-Meteo.com (CC BY 4.0), averaged by loadfc"
    credit_url = "https://open-meteo.com/"
    terms = (
        "Weather comes from Open-Meteo (CC BY 4.0), which is free for non-commercial use only. For commercial use, "
        "set `api_key` of a paid plan, or choose `loadfc init --weather-feed met_norway`."
    )

    source: Literal["open_meteo"] = "open_meteo"
    model: str | None = None
    # Two days is the shortest lead at which all of tomorrow is known on the morning before.
    lead_days: tuple[Annotated[int, Field(ge=1, le=7)], ...] = (2, 4, 7)
    api_key: SecretStr | None = None
    base_url: BaseUrl = PUBLIC_URL
    archive_url: BaseUrl | None = None
    previous_runs_url: BaseUrl | None = None

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        if request.series == "weather":
            return self._observed(request, client)
        live = self._live_forecast(request, client)
        try:
            archived = self._archived_forecasts(request, client)
        except SourceError as error:
            if self._is_beyond_plan(error):
                request.warn(
                    "Open-Meteo refuses this key its previous runs, which need the Professional plan, so there are no "
                    "archived weather forecasts. Change the plan, or set `lead_days = []` to do without.",
                    "plan_lacks_past_forecasts",
                )
            elif live.empty:
                raise
            else:
                request.warn(f"Only the live weather forecast was fetched. {error}", "past_forecasts_failed")
            return live
        return joined([archived, live], "weather_forecast")

    def url(self, api: Api) -> str:
        """Return an API's URL. A custom `base_url` serves all three APIs, except one that has its own setting."""
        own_url = {"archive": self.archive_url, "previous-runs": self.previous_runs_url}.get(api)
        base_url = own_url or self.base_url
        if base_url.rstrip("/") == PUBLIC_URL:
            host = "api" if api == "forecast" else f"{api}-api"
            base_url = f"https://{'customer-' if self.api_key else ''}{host}{_PUBLIC_DOMAIN}"
        return url_under(base_url, "v1/archive" if api == "archive" else "v1/forecast")

    def _service(self, api: Api) -> Service:
        """Return the usage rules. The call quotas apply only to the public hosts, not to a user's own server."""
        if self.api_key:
            return Service("Open-Meteo", key_variable="OPEN_METEO_API_KEY")
        return Service("Open-Meteo", _FREE_LIMITS if f"{_PUBLIC_DOMAIN}/" in self.url(api) else {}, one_at_a_time=True)

    def _is_beyond_plan(self, error: SourceError) -> bool:
        return self.api_key is not None and error.status == 403

    def _observed(self, request: Request, client: Client) -> pd.DataFrame:
        """The forecast API's model may have another bias, so it supplies only new hours that the archive lacks."""
        start = max(request.start, _FIRST_OBSERVED)
        end = min(request.end, _hour_start(request.now))
        try:
            archived = self._archive(start, end, request, client)
        except SourceError as error:
            if not self._is_beyond_plan(error):
                raise
            archived = None
        if archived is None:
            return self._without_archive(start, end, request, client)
        if len(archived) and archived["valid_at"].max() + _HOUR >= end:
            return archived
        # The archive's last hour is replaced, because its radiation is stamped on the hour after it.
        rest_start = max(start, _era5_end(request), *archived["valid_at"].tail(1))
        rest = self._temperatures("forecast", rest_start, end, request, client)
        return joined([archived[~archived["valid_at"].isin(rest["valid_at"])], rest], "weather")

    def _archive(self, start: datetime, end: datetime, request: Request, client: Client) -> pd.DataFrame:
        """Return the archive's hours. Only those that ERA5 has reached are required."""
        required_end = min(end, _era5_end(request))
        try:
            if end > required_end and len(rows := self._weather("archive", start, end, request, client)):
                return rows
        except SourceError as error:
            if self._is_beyond_plan(error):
                raise
            if error.status != 400:  # which means that the archive does not reach these days
                request.warn(
                    f"The newest observed weather is from Open-Meteo's forecast service, not its archive. {error}",
                    "recent_archive_failed",
                )
        return self._temperatures("archive", start, required_end, request, client)

    def _without_archive(self, start: datetime, end: datetime, request: Request, client: Client) -> pd.DataFrame:
        rows = self._weather("forecast", max(start, _hour_start(request.now - _FORECAST_PAST)), end, request, client)
        request.warn(
            "Open-Meteo refuses this key its archive, which needs the Professional plan. The forecast service "
            "is used instead, and has only the last three months. For more history, change the plan, or take "
            'observed weather from `source = "meteostat"`.',
            "plan_lacks_archive",
        )
        return rows

    def _live_forecast(self, request: Request, client: Client) -> pd.DataFrame:
        today = request.now.astimezone(ZoneInfo(request.timezone)).replace(hour=0, minute=0, second=0, microsecond=0)
        # Fetch one more hour, so that the last interval lies between two temperatures.
        end = min(request.end + _HOUR, request.now + _FORECAST_REACH) if request.end > today else today
        rows = self._temperatures("forecast", max(request.start, today), end, request, client)
        return rows.assign(issued_at=pd.Timestamp(request.now).tz_convert(UTC))

    def _archived_forecasts(self, request: Request, client: Client) -> pd.DataFrame:
        if not self.lead_days:
            return joined([], "weather_forecast")
        start = max(request.start, _FIRST_ARCHIVED_FORECAST)
        end = min(request.end, request.now + timedelta(days=max(self.lead_days)))
        rows = joined(self._hours("previous-runs", start, end, request, client), "weather_forecast")
        return rows[rows["issued_at"] < request.now]

    def _weather(self, api: Api, start: datetime, end: datetime, request: Request, client: Client) -> pd.DataFrame:
        return joined(self._hours(api, start, end, request, client), "weather").dropna(subset="temp_c")

    def _temperatures(self, api: Api, start: datetime, end: datetime, request: Request, client: Client) -> pd.DataFrame:
        rows = self._weather(api, start, end, request, client)
        if rows.empty and end - start > _HOUR:
            raise SourceError(
                f"Open-Meteo's {api} has no temperature from {start:%Y-%m-%d} for at least one of `points`. "
                "Check `points`, and that `model` covers them."
            )
        if len(rows) and (lacking := [name for name in self.stations if name not in rows["station"].unique()]):
            request.warn(
                f"Open-Meteo's {api} has no temperature for {some_names(lacking)}. Check that `model` covers it.",
                "station_silent",
            )
        return rows

    def _hours(self, api: Api, start: datetime, end: datetime, request: Request, client: Client) -> list[pd.DataFrame]:
        parts, names = [], list(VARIABLES)
        parse: Callable[..., pd.DataFrame] = parse_weather
        if api == "previous-runs":
            names = [name + archived_suffix(days) for days in self.lead_days for name in VARIABLES]
            parse = partial(parse_archived_forecasts, lead_days=self.lead_days)
        for first, last in pieces(start.astimezone(UTC), end.astimezone(UTC), _LONGEST_SPAN):
            # The day of `last` is included, as it holds the radiation of the hour before it.
            params = {**self._params(names), "start_date": f"{first:%Y-%m-%d}", "end_date": f"{last:%Y-%m-%d}"}
            calls = weighted_calls(len(self.points), len(names), days=(last.date() - first.date()).days + 1)
            paced = client.calling(self._service(api), Cost(calls, is_history=request.end <= request.now))
            rows = paced.read(partial(parse, weights=self.weights, stations=self.stations), self.url(api), params)
            parts.append(rows[rows["valid_at"].between(first, last, inclusive="left")])
        return parts

    def _params(self, names: list[str]) -> dict[str, str]:
        return {
            "latitude": ",".join(f"{point.latitude:.4f}" for point in self.points),
            "longitude": ",".join(f"{point.longitude:.4f}" for point in self.points),
            "hourly": ",".join(names),
            "timezone": "GMT",  # A named zone would be an hour off after a clock change.
            **({"models": self.model} if self.model else {}),
            **({"apikey": reveal(self.api_key)} if self.api_key else {}),
        }


def weighted_calls(points: int, variables: int, days: int) -> float:
    """Return the number of calls that one request counts as in Open-Meteo's rate limits."""
    return points * max(1.0, variables / 10 * max(1.0, days / 14))


def _era5_end(request: Request) -> datetime:
    return _hour_start(request.now - _ERA5_LAG).replace(hour=0)


def _hour_start(instant: datetime) -> datetime:
    return instant.astimezone(UTC).replace(minute=0, second=0, microsecond=0)


def archived_suffix(lead_days: int) -> str:
    return f"_previous_day{lead_days}"


@expected_layout()
def parse_weather(body: bytes, weights: Sequence[float], stations: Sequence[str] = ()) -> pd.DataFrame:
    """Return hourly rows in order of time, dropping those with no value."""
    points = _points(body, weights)
    rows = _rows(points, weights, stations, _instants(points), suffix="")
    return rows.dropna(how="all", subset=[ours for ours, _ in VARIABLES.values()], ignore_index=True)


@expected_layout()
def parse_archived_forecasts(
    body: bytes, weights: Sequence[float], lead_days: Sequence[int], stations: Sequence[str] = ()
) -> pd.DataFrame:
    """Return hourly rows for each lead. A reply names no model run, so `issued_at` is the latest possible time."""
    points = _points(body, weights)
    instants = _instants(points)
    leads = [
        _rows(points, weights, stations, instants, archived_suffix(days)).assign(
            issued_at=lambda rows, days=days: rows["valid_at"] - timedelta(days=days) + _RUN_KNOWN_AFTER
        )
        for days in lead_days
    ]
    return pd.concat(leads).dropna(subset="temp_c", ignore_index=True)


def _points(body: bytes, weights: Sequence[float]) -> list[Any]:
    document = json_document(body)
    if isinstance(document, dict) and document.get("error"):
        raise SourceError(f"the request was refused ({document['reason'][:200]})")
    points = document if isinstance(document, list) else [document]
    if len(points) != len(weights):
        raise SourceError(f"the reply has {len(points)} points, not {len(weights)}")
    return points


def _instants(points: list[Any]) -> pd.DatetimeIndex:
    stamps, offset_seconds = points[0]["hourly"]["time"], points[0]["utc_offset_seconds"]
    if any((point["hourly"]["time"], point["utc_offset_seconds"]) != (stamps, offset_seconds) for point in points):
        raise SourceError("the reply's points have different times")
    instants = pd.to_datetime(stamps, format="%Y-%m-%dT%H:%M", utc=True) - timedelta(seconds=offset_seconds)
    if instants.hasnans or (instants[1:] - instants[:-1] != _HOUR).any():
        raise SourceError("the reply is not hourly")
    return instants.astype(INSTANT)


def _rows(
    points: list[Any], weights: Sequence[float], stations: Sequence[str], instants: pd.DatetimeIndex, suffix: str
) -> pd.DataFrame:
    """Return a row for each station and hour, or without `stations` the points' weighted mean for each hour."""
    if not any(theirs + suffix in points[0]["hourly"] for theirs in VARIABLES):
        raise SourceError("the reply has none of the weather variables")
    if not stations:
        return _weighted_mean(points, weights, instants, suffix)
    parts = (
        _weighted_mean([point], [1], instants, suffix).assign(station=name)
        for point, name in zip(points, stations, strict=True)
    )
    return pd.concat(parts).sort_index(kind="stable", ignore_index=True)


def _weighted_mean(
    points: list[Any], weights: Sequence[float], instants: pd.DatetimeIndex, suffix: str
) -> pd.DataFrame:
    means = {}
    for theirs, (ours, factors) in VARIABLES.items():
        # A value that one point lacks stays missing, because the mean of the others would describe a different area.
        values = [_values(point, theirs + suffix, factors, len(instants)) for point in points]
        means[ours] = np.average(values, axis=0, weights=weights).round(3)
    # The service stamps mean radiation with the end of the hour, and loadfc with the start.
    means["radiation_w_m2"] = np.append(means["radiation_w_m2"], np.nan)[1:]
    return pd.DataFrame({"valid_at": instants, "daily": False, **means})


def _values(point: Any, name: str, factors: dict[str, float], count: int) -> np.ndarray:
    values = np.array(point["hourly"].get(name, []), dtype=float)
    return values * factors[point["hourly_units"][name]] if np.isfinite(values).any() else np.full(count, np.nan)
