"""Reads sources within one worker process. Sites that share a source share its download and its parsed rows."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from loadfc.data import schema
from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.errors import LoadfcError
from storage.records.inputs import NoContinuationError
from storage.records.stations import station_places
from storage.records.withdrawals import Span, Spans, spans_of
from tasks.sources.base import Request, Source
from tasks.sources.errors import UnreachableError
from tasks.sources.files.bookmark import Bookmarks, Files
from tasks.sources.files.tables import TableSource
from tasks.sources.http.client import Client, RunMemory
from tasks.timeouts import TimedOutError, call_with_timeout

Value = TypeVar("Value")


@dataclass(frozen=True)
class SourceRows:
    rows: pd.DataFrame  # conformed to the series' schema
    spans: Spans
    request: Request  # with the source's warnings
    bookmark: Bookmarks | None = None  # only after the full parse of a file


@dataclass
class SourceReader:
    _memory: RunMemory = field(default_factory=RunMemory)
    _files: dict[Hashable, Any] = field(default_factory=dict)
    _rows: dict[Hashable, Any] = field(default_factory=dict)
    _outages: dict[str, LoadfcError] = field(default_factory=dict)  # by location
    _main_source: Source | None = None

    def move_to(self, main_source: Source) -> None:
        """Free the memory that was kept for the previous sites, unless the next site has the same source."""
        if main_source != self._main_source:
            self._rows.clear()
        if self._main_source and _contents_key(main_source) != _contents_key(self._main_source):
            self._files.clear()
        self._main_source = main_source

    def files(self, source: TableSource, request: Request, client: Client, seconds: float) -> Files:
        """Return the bytes of the source's files."""
        client = replace(client, memory=self._memory)
        return _once(
            self._files, source.contents_key, lambda: self._wait(source, seconds, lambda: source.files(request, client))
        )

    def read(
        self, source: Source, series: InputKind, request: Request, client: Client, now: pd.Timestamp, seconds: float
    ) -> SourceRows:
        """Return a feed's rows for the request, or all the rows of a file. Parsing a file has no timeout."""

        def read_source() -> SourceRows:
            if isinstance(source, TableSource):
                files = self.files(source, request, client, seconds)
                raw, groups = source.read_files(files, request), source.groups(files, request)
            else:
                groups, shared_client = {}, replace(client, memory=self._memory)
                raw = self._wait(source, seconds, lambda: source.read(request, shared_client))
            rows = schema.conform(raw, series, request.site, source.known_after(series))
            bookmark = Bookmarks.of(groups, raw, rows, series, now) if groups else None
            return SourceRows(rows, spans_of(raw, series), request, bookmark)

        return _once(self._rows, (source, series, request, request.established, request.inherited), read_source)

    def read_tail(self, source: TableSource, series: InputKind, request: Request, tail: Files) -> SourceRows:
        """Return the rows at the end of a file. Raises `NoContinuationError` if the whole file must be parsed."""

        def parse() -> SourceRows:
            raw = source.read_files(tail, request)
            rows = schema.conform(raw, series, request.site, source.known_after(series))
            if rows.empty or "line" not in raw:
                raise NoContinuationError
            cut_files = [files[0][0] for files in source.groups(tail, request).values()]
            return SourceRows(*_after_the_cut(rows, raw, series, cut_files), request)

        return _once(self._rows, (source, series, request, tuple(tail)), parse)

    def _wait(self, source: Source, seconds: float, call: Callable[[], Value]) -> Value:
        """A location that is down or has timed out is not asked again, so its sites do not each wait for it."""
        location = source.location
        message = (
            f"The {source.source} source did not answer within {seconds:.0f} s, which is as long as the run "
            "could wait. The next run tries again. Check the source or set issue_time earlier."
        )
        if location not in self._outages:
            try:
                return call_with_timeout(seconds, call, message)
            except (TimedOutError, UnreachableError) as error:
                self._outages[location] = error
        raise self._outages[location]


def _after_the_cut(
    rows: pd.DataFrame, raw: pd.DataFrame, series: InputKind, cut_files: list[str]
) -> tuple[pd.DataFrame, Spans]:
    """Drop each station's first issue or reading, which the cut may have split. Return the rest and their spans."""
    kind, in_raw, kept, spans = kind_of(series), station_places(raw), np.ones(len(rows), bool), []
    lines, is_later_file = raw["line"].to_numpy(), ~raw["file"].isin(cut_files).to_numpy()
    times, raw_times = rows[kind.time_column].array, raw[kind.time_column].array
    for station, own in station_places(rows).items():
        given = in_raw[station]
        if (column := kind.freshness_column) in raw:
            in_order = raw[column].array[given[np.lexsort((lines[given], is_later_file[given]))]]
            is_first = in_order == in_order[0]
            if is_first[is_first.argmin() :].any():  # more of it appears further down
                raise NoContinuationError
            kept[own] = rows[column].array[own] != in_order[0]
        if not len(own := own[kept[own]]):
            raise NoContinuationError
        spans.append(Span(times[own].min(), raw_times[given].max(), station))
    return rows[kept].reset_index(drop=True), tuple(spans)


def _contents_key(source: Source) -> Hashable:
    return source.contents_key if isinstance(source, TableSource) else source.location


def _once(cache: dict[Hashable, Any], key: Hashable, compute: Callable[[], Value]) -> Value:
    """Return or raise what `compute` did the first time for this key."""
    if key not in cache:
        try:
            cache[key] = compute()
        except LoadfcError as error:
            cache[key] = error
    if isinstance(cache[key], LoadfcError):
        raise cache[key]
    value: Value = cache[key]
    return value
