"""The base class of the live feeds, and helpers for their URLs, keys, time spans and rows."""

from collections.abc import Iterable, Iterator
from datetime import date, datetime, timedelta
from typing import Annotated, ClassVar
from zoneinfo import ZoneInfo

import pandas as pd
from pydantic import AfterValidator, SecretStr

from loadfc.data import schema
from loadfc.data.input_kinds import INPUT_KINDS, InputKind
from loadfc.errors import InputError
from tasks.secrets import expand, protect
from tasks.sources.base import Request, Source
from tasks.sources.http.call import is_web_address


def _checked_url(url: str) -> str:
    if "${" not in url and not is_web_address(url):
        raise ValueError("write an address that starts with http:// or https://")
    return url


BaseUrl = Annotated[str, AfterValidator(_checked_url)]


class Feed(Source):
    """A source that is a web service."""

    usual_delay: ClassVar[timedelta | None] = None  # This overrides the input's default delay.
    attribution: ClassVar[str | None] = None  # The text of `credit`.
    terms: ClassVar[str] = ""  # The terms of use, which `loadfc init` prints.

    @property
    def credit(self) -> str | None:
        return self.attribution

    def known_after(self, series: InputKind) -> timedelta:
        if self.delay is None and self.usual_delay is not None:
            return self.usual_delay
        return super().known_after(series)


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


def day_spans(request: Request, timezone: str, longest_days: int) -> Iterator[tuple[date, date]]:
    """Yield the first and last dates (inclusive) of spans that cover the request up to today."""
    zone = ZoneInfo(timezone)
    first = request.start.astimezone(zone).date()
    last = min(request.end - timedelta(seconds=1), request.now).astimezone(zone).date()
    while first <= last:
        yield first, min(first + timedelta(days=longest_days - 1), last)
        first += timedelta(days=longest_days)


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


def infection_rows(dates: Iterable[datetime], period_days: int, measure: str, cases: Iterable[float]) -> pd.DataFrame:
    """Build infection rows, dropping blanks and negative counts, which are corrections of earlier days."""
    rows = pd.DataFrame({"date": list(dates), "period_days": period_days, "measure": measure, "cases": list(cases)})
    rows = rows.astype(INPUT_KINDS["infections"].columns)
    return rows[rows["cases"] >= 0].reset_index(drop=True)


def until_last_case(infections: pd.DataFrame) -> pd.DataFrame:
    """Drop the trailing zeros with which publishers pad a finished series. A zero is kept once a count follows it."""
    last = infections.loc[infections["cases"] > 0, "date"].max()
    return infections[infections["date"] <= last].reset_index(drop=True)
