"""The base classes of the live feeds, and helpers for their URLs, keys, time spans and rows."""

from collections.abc import Callable, Iterable, Iterator
from datetime import date, datetime, timedelta, tzinfo
from typing import Annotated, Any, ClassVar, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, SecretStr, field_validator, model_serializer

from loadfc.data import schema
from loadfc.data.input_kinds import INPUT_KINDS, InputKind
from loadfc.errors import InputError
from tasks.secrets import expand, protect
from tasks.sources.base import Request, Source
from tasks.sources.errors import SourceError
from tasks.sources.http.call import is_web_address

MAX_POINTS = 25
STATION_FAILED = "station_failed"  # the code of a warning that some rows could not be fetched

Reply = TypeVar("Reply")


def _checked_url(url: str) -> str:
    if "${" not in url and not is_web_address(url):
        raise ValueError("write an address that starts with http:// or https://")
    return url


BaseUrl = Annotated[str, AfterValidator(_checked_url)]


class Feed(Source):
    """A source that is a web service."""

    terms: ClassVar[str] = ""  # The terms of use, which `loadfc init` prints.
    credit_url: ClassVar[str | None] = None  # The link that the publisher asks for beside its credit.


def credit_links(sources: Iterable[Source]) -> dict[str, str | None]:
    """Map each distinct credit of these sources to the address that it must link to, or to None."""
    return {source.credit: source.credit_url for source in sources if isinstance(source, Feed) and source.credit}


def url_under(base_url: str, path: str) -> str:
    return f"{expand(base_url).rstrip('/')}/{path}"


def reveal(api_key: SecretStr) -> str:
    """Return the key from the setting or the environment, and mask it in all later messages."""
    key = protect(expand(api_key.get_secret_value()).strip())
    if not (key and key.isascii() and key.isprintable()):
        raise InputError("`api_key` is empty, or holds a line break or an unusual character. Copy the key again.")
    return key


def pieces(start: datetime, end: datetime, longest: timedelta) -> Iterator[tuple[datetime, datetime]]:
    """Split the span from `start` to `end` (exclusive) into spans of at most `longest`."""
    while start < end:
        yield start, min(start + longest, end)
        start += longest


def days_begun(request: Request, zone: tzinfo, first: date = date.min) -> list[date]:
    """Return the dates in `zone` that the request covers, from `first` up to today."""
    last = min(request.end - timedelta(seconds=1), request.now).astimezone(zone).date()
    return list(pd.date_range(max(first, request.start.astimezone(zone).date()), last).date)


def day_spans(request: Request, timezone: str, longest_days: int) -> list[tuple[date, date]]:
    """Return the first and last dates (inclusive) of spans that cover the request up to today."""
    days = days_begun(request, ZoneInfo(timezone))
    return [(span[0], span[-1]) for span in (days[at : at + longest_days] for at in range(0, len(days), longest_days))]


def joined(parts: Iterable[pd.DataFrame | None], series: InputKind) -> pd.DataFrame:
    """Concatenate the rows of all replies. None represents a reply that is not published."""
    filled = [part for part in parts if part is not None and not part.empty]
    return pd.concat(filled, ignore_index=True) if filled else schema.empty(series).drop(columns="available_at")


def load_rows(starts: Iterable[datetime], minutes: int | list[int], load_mw: Iterable[float]) -> pd.DataFrame:
    """Build load rows from timezone-aware interval starts, dropping those with no value."""
    instants = pd.to_datetime(list(starts), utc=True)
    rows = pd.DataFrame({"interval_start": instants, "interval_minutes": minutes, "load_mw": list(load_mw)})
    return rows.astype(INPUT_KINDS["load"].columns).dropna(ignore_index=True)


def finished(load: pd.DataFrame, now: datetime) -> pd.DataFrame:
    """Keep only the intervals that have ended. A value in a later interval is not a reading."""
    ends = load["interval_start"] + pd.to_timedelta(load["interval_minutes"], unit="min")
    return load[ends <= now].reset_index(drop=True)


def reference_rows(load: pd.DataFrame, due_at: pd.Series, now: datetime) -> pd.DataFrame:
    """Add an issue time to an operator's forecast, which has none: the time it is due, or `now` if that is earlier."""
    return load.assign(issued_at=due_at.dt.tz_convert("UTC").clip(upper=pd.Timestamp(now).tz_convert("UTC")))


class Point(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    latitude: float = Field(ge=-90, le=90)
    longitude: float = Field(ge=-180, le=180)
    weight: float = Field(default=1.0, gt=0)
    name: str | None = Field(default=None, pattern=r"^\S[^\p{C}]{0,99}$")  # of the station that this point is

    @model_serializer(mode="wrap")
    def _without_absent_name(self, serialize: Callable[["Point"], dict[str, Any]]) -> dict[str, Any]:
        """A feed's history is fetched again if the digest of its settings changes, which an upgrade must not cause."""
        return {key: value for key, value in serialize(self).items() if key != "name" or value}


class PointFeed(Feed):
    """A weather feed. Its points are stations, unless they have weights: then it gives their weighted mean."""

    points: tuple[Point, ...] = Field(min_length=1, max_length=MAX_POINTS)

    @field_validator("points")
    @classmethod
    def _name_stations(cls, points: tuple[Point, ...]) -> tuple[Point, ...]:
        """Name every point if they are stations, and otherwise none."""
        names = [point.name or f"{round(point.latitude, 4)},{round(point.longitude, 4)}" for point in points]
        are_distinct, are_named = len(set(names)) == len(names), any(point.name for point in points)
        if are_named and not are_distinct:
            raise ValueError("give each point a different name")
        # Listing a point twice is a way to weight it.
        has_weights = any("weight" in point.model_fields_set for point in points) or not are_distinct
        are_stations = not has_weights and (len(points) > 1 or are_named)
        return tuple(
            point.model_copy(update={"name": name if are_stations else None})
            for point, name in zip(points, names, strict=True)
        )

    @property
    def stations(self) -> list[str]:
        """The points' names if they are stations, and otherwise an empty list."""
        return [point.name for point in self.points if point.name]

    @property
    def weights(self) -> list[float]:
        return [point.weight for point in self.points]

    @property
    def place(self) -> tuple[float, float]:
        latitude = np.average([point.latitude for point in self.points], weights=self.weights)
        # Unwrapped, so that points on both sides of the date line do not average to Greenwich.
        longitudes = np.unwrap([point.longitude for point in self.points], period=360)
        longitude = (np.average(longitudes, weights=self.weights) + 180) % 360 - 180
        return round(float(latitude), 4), round(float(longitude), 4)

    def each_point(self, fetch: Callable[[Any], Reply], request: Request) -> dict[int, Reply]:
        """Return each point's reply by its position. A station that fails gives a warning, unless they all fail."""
        replies, errors = {}, {}
        for position, point in enumerate(self.points):
            try:
                replies[position] = fetch(point)
            except SourceError as error:
                if not point.name:
                    raise
                errors[point.name] = error
        if not replies:
            raise next(iter(errors.values()))
        for name, failure in errors.items():
            request.warn(f"Nothing new is taken from the station {name!r}. {failure}", STATION_FAILED)
        return replies

    def rows_of(self, frames: dict[int, pd.DataFrame]) -> pd.DataFrame:
        """Turn a time-indexed frame for each point, by position, into the rows that have a temperature.

        In a mean, a value that one point lacks stays missing, because the others would describe a different area.
        """
        if self.stations:
            rows = pd.concat([frame.assign(station=self.stations[position]) for position, frame in frames.items()])
        else:
            total = sum(frame * weight for frame, weight in zip(frames.values(), self.weights, strict=True))
            rows = pd.DataFrame(total / sum(self.weights))
        rows = rows.round(3).dropna(subset="temp_c").sort_index(kind="stable")
        return rows.reset_index(names="valid_at").assign(daily=False)
