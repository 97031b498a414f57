"""The base classes of the live feeds, and helpers for their URLs, keys, time spans and rows."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, timedelta, tzinfo
from typing import Annotated, ClassVar
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, SecretStr

from loadfc.data import schema
from loadfc.data.input_kinds import INPUT_KINDS, InputKind
from loadfc.errors import InputError
from tasks.secrets import expand, protect
from tasks.sources.base import Request, Source
from tasks.sources.http.call import is_web_address

MAX_POINTS = 25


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


class PointFeed(Feed):
    """A weather feed whose values are the weighted mean over its points."""

    points: tuple[Point, ...] = Field(min_length=1, max_length=MAX_POINTS)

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

    def mean_of(self, points: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Average one time-indexed frame per point, keeping the times at which all of them have a temperature.

        A value that one point lacks stays missing, because the mean of the others would describe a different area.
        """
        total = sum(frame * weight for frame, weight in zip(points, self.weights, strict=True))
        mean = pd.DataFrame(total / sum(self.weights)).round(3).dropna(subset="temp_c")
        return mean.sort_index().reset_index(names="valid_at").assign(daily=False)
