"""The interface of a source: its settings, and a `read` method that returns rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import ClassVar

import pandas as pd
from pydantic import BaseModel, ConfigDict

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.io.request import ReadRequest
from tasks.sources.http.client import Client
from tasks.sources.http.fetch_settings import Duration


@dataclass(frozen=True, kw_only=True)
class Request(ReadRequest):
    """The input and the time span that one site wants from a source. `now` is the real time, even in a replay."""

    start: datetime  # The local midnight at which the span starts.
    end: datetime  # The local midnight at which it ends (exclusive), which may be in the future.
    folder: Path  # Relative paths start here.
    refetch: bool = False  # A source that otherwise fetches only its changes must fetch everything.
    replay_at: datetime | None = field(default=None, compare=False)  # None in a live run.
    warnings: list[str] = field(default_factory=list, compare=False)
    warning_codes: set[str] = field(default_factory=set, compare=False)

    def warn(self, message: str, code: str = "warning") -> None:
        """Report a guess or a suspicious value, with its remedy. A run raises it as a `doubtful_input` alert.

        `code` identifies the kind of warning. The operator is notified again when an open alert gains a new code.
        """
        self.warning_codes.add(code)
        if message not in self.warnings:
            self.warnings.append(message)


class Source(BaseModel, ABC):
    """One `[sites.NAME.SERIES]` table of the settings. Its fields are that table's keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    provides: ClassVar[tuple[InputKind, ...]]
    # False if `read` returns everything that the source has, regardless of the request's span.
    windowed: ClassVar[bool] = True
    # This many days before the newest stored row are fetched again, to pick up corrections.
    revision_days: ClassVar[int] = 7
    # A month's figures may be replaced until this many days after it ends. It is fetched once more then.
    final_after_days: ClassVar[int] = 0
    # History is fetched in calendar-aligned blocks of this many months: 1, or a divisor of 12.
    months_per_request: ClassVar[int] = 1
    usual_delay: ClassVar[timedelta | None] = None  # Replaces the input's default delay.
    attribution: ClassVar[str | None] = None  # The text of `credit`.

    source: str
    delay: Duration | None = None
    stale_after: Duration | None = None  # A row that is this much later than `delay` raises an alert.

    def known_after(self, series: InputKind) -> timedelta:
        """Return the time from the end of a row's period until the row is published."""
        return (self.usual_delay or kind_of(series).delay) if self.delay is None else self.delay

    @property
    def credit(self) -> str | None:
        """The attribution that the publisher's licence requires wherever its data is shown."""
        return self.attribution

    @property
    def place(self) -> tuple[float, float] | None:
        """The latitude and longitude that the source describes, which are the default for the site's own."""
        return None

    @property
    def location(self) -> str:
        """Identifies the file or the server, and may hold a key. One worker process fetches all that comes from it."""
        return f"{self.source} {getattr(self, 'base_url', '')}"

    @property
    def is_remote(self) -> bool:
        """Whether reading it waits for the network."""
        return True

    @abstractmethod
    def read(self, request: Request, client: Client) -> pd.DataFrame:
        """Return rows with the columns that `INPUT_KINDS` declares, or no rows if nothing is published for the span.

        Rows outside the span may be included. Raises `SourceError` if the service fails or sends something unusable,
        and `InputError` if the user's file or setting is wrong.
        """
