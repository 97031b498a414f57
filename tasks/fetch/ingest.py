"""Brings one series from one source into the store."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import partial
from math import inf

import numpy as np
import pandas as pd

from loadfc.data import schema
from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.errors import InputError
from loadfc.timekeeping.clock import local_dates
from storage.records.fetches import FetchLog
from storage.records.inputs import BACKUP, NoContinuationError, Origin, add_series, read_series
from storage.records.withdrawals import Spans, spans_of
from tasks.fetch.feed_history import Block, FeedHistory
from tasks.fetch.read_progress import note_progress, progress_of, whole_reading
from tasks.run.context import SiteRun
from tasks.run.deadline import OutOfTimeError, within
from tasks.sources.base import Request, Source
from tasks.sources.errors import SourceError
from tasks.sources.files.bookmark import Bookmark, Files, bookmark_of
from tasks.sources.files.source import FileSource

FEED_HISTORY = timedelta(days=3 * 365)
_FAILED_BLOCKS_BEFORE_GIVING_UP = 2

Progress = Callable[[list[Block]], Iterable[Block]]


@dataclass(frozen=True)
class _Read:
    rows: pd.DataFrame  # conformed
    spans: Spans
    warnings: list[str]
    bookmark: Bookmark | None = None


# The sites of a run often share their weather, which each process then parses only once.
_last_read: dict[tuple[InputKind, bool], tuple[object, _Read]] = {}


@dataclass
class Ingest:
    """One source of one of a site's series. What the source warns of on the way gathers in `warnings`."""

    run: SiteRun
    series: InputKind
    backup_number: int = 0  # counted from 1; 0 is the main source
    warnings: list[str] = field(default_factory=list)
    patience_seconds: float = inf  # for one read

    @property
    def source(self) -> Source:
        run, number = self.run, self.backup_number
        return run.backups[self.series][number - 1] if number else run.sources[self.series]

    @property
    def label(self) -> str:
        """As in the column `source`. It leaves out paths and addresses, which may hold keys."""
        return f"{BACKUP} {self.backup_number}: {self.source.source}" if self.backup_number else self.source.source

    def read(self, first_day: date, last_day: date) -> pd.DataFrame:
        """The source's conformed rows, which may go beyond these days. Nothing is stored."""
        return self._read(first_day, last_day).rows

    def fetch_recent(self, asked_at: pd.Timestamp | None, *, brief: bool) -> None:
        """Fetch a file, or the days of a feed that may have new rows or corrections. A file's end may suffice."""
        run, source, kind, now = self.run, self.source, kind_of(self.series), self.run.now()
        if self._fetch_tail(asked_at, brief):
            return
        first_day = FeedHistory(run, self.series, source).unsettled_from
        if source.windowed:
            stored = read_series(run.store, self.series, run.site.at(first_day), ("source",))
            # The main source goes back to where its own rows end, to replace all of a backup's.
            counted = bool(self.backup_number) | ~stored["source"].str.startswith(BACKUP, na=False)
            times = stored[kind.time_column][counted & (stored["available_at"] <= now)]
            if len(times):
                look_back = timedelta(days=min(source.revision_days, 1) if brief else source.revision_days)
                first_day = max(first_day, min(times.max().date(), now.date()) - look_back)
        read = self._read(first_day, now.date() + timedelta(days=run.site.lead_days if kind.is_issued else 0))
        self._store(
            self._with_early_readings(read.rows), asked_at, None if source.windowed or self.backup_number else read
        )
        if read.bookmark and not self.backup_number:
            progress = whole_reading(run, self.series, read.bookmark, read.rows, self.warnings, now)
            note_progress(run, self.series, progress, read.rows, read.spans, now)

    def _fetch_tail(self, asked_at: pd.Timestamp | None, brief: bool) -> bool:
        """Store what has been added to a file since it was last read. Returns whether that has sufficed."""
        run, source, series = self.run, self.source, self.series
        if self.backup_number or not isinstance(source, FileSource) or not (so_far := progress_of(run, series)):
            return False
        if not (brief or so_far.spares_the_whole(run, series)):
            return False
        request = run.plain_request(series, run.now().date(), run.now().date())
        files = within(self.patience_seconds, lambda: source.files(request, run.client))
        if not so_far.bookmark.is_start_of(files):
            return False
        now = run.now()
        if not (brief and so_far.bookmark.is_all_of(files) and now < so_far.next_due):
            if not (tail := so_far.bookmark.tail(files)):
                return False
            try:
                read = self._shared(
                    (run.run_id, source, request, tail), True, partial(self._read_tail, source, tail, request)
                )
                if not (set(read.warnings) <= set(so_far.warnings) and so_far.is_reached_by(read.rows)):
                    return False
                origin = Origin(self.label, False, True, read.spans, so_far.read_at)
                add_series(run.store, series, read.rows, run.site.timezone, now, asked_at, origin)
            except (InputError, NoContinuationError):  # the whole file tells, with its own line numbers
                return False
            progress = replace(so_far, bookmark=so_far.bookmark.grown_to(files))
            note_progress(run, series, progress, read.rows, read.spans, now)
        self._warn(so_far.warnings)
        return True

    def _read_tail(self, source: FileSource, tail: Files, request: Request) -> _Read:
        given = source.read_files(tail, request)
        rows = schema.conform(given, self.series, self.run.site, source.known_after(self.series))
        if rows.empty or "line" not in given:
            raise NoContinuationError
        # The cut may have gone through an issue, or through the parts of a reading.
        column = kind_of(self.series).freshness_column
        if column in given:
            in_order = given[column].array[np.lexsort((given["line"], (given["file"] != tail[0][0])))]
            is_first = in_order == in_order[0]
            if is_first[is_first.argmin() :].any():  # more of it has come further down
                raise NoContinuationError
            rows = rows[rows[column] != in_order[0]].reset_index(drop=True)
        times = rows[kind_of(self.series).time_column]
        return _Read(rows, ((times.min(), max(end for _, end in spans_of(given, self.series))),), request.warnings)

    def fetch_history(self, log: FetchLog, seconds: float = inf) -> bool:
        """Fetch what a feed's history lacks, newest first, for about this long. Returns whether any is left."""
        if not self.source.windowed or (self.backup_number and self._others_have_rows()):
            return False
        history = FeedHistory(self.run, self.series, self.source)
        blocks = history.lacking(log, self.run.now().date() - FEED_HISTORY, history.unsettled_from - timedelta(days=1))
        deadline = time.monotonic() + seconds
        asked: list[Block] = []

        def while_there_is_time(blocks: list[Block]) -> Iterable[Block]:
            for block in blocks:
                if not asked or time.monotonic() < deadline:
                    asked.append(block)
                    yield block

        try:
            self._fetch_blocks(history, log, while_there_is_time(blocks))
        except OutOfTimeError:
            return True
        return len(asked) < len(blocks)

    def fetch_span(self, first_day: date, last_day: date, progress: Progress = iter) -> int:
        """Fetch these days, passing over the months that an earlier fetch got whole. Returns the rows added."""
        if self.source.windowed:
            history, log = FeedHistory(self.run, self.series, self.source), FetchLog.read(self.run.store)
            return self._fetch_blocks(history, log, progress(history.lacking(log, first_day, last_day, any_gap=True)))
        added, kind = 0, kind_of(self.series)
        for _ in progress([[first_day]]):
            rows = self.read(first_day, last_day)
            times = rows[kind.time_column]
            days = times if kind.by_date else local_dates(times, self.run.site.timezone)
            added += self._store(rows[days.between(pd.Timestamp(first_day), pd.Timestamp(last_day))])
        return added

    def _others_have_rows(self) -> bool:
        return bool((read_series(self.run.store, self.series, more=("source",))["source"] != self.label).any())

    def _fetch_blocks(self, history: FeedHistory, log: FetchLog, blocks: Iterable[Block]) -> int:
        added, errors = 0, []
        for block in blocks:
            try:
                read = self._read(*history.days_of(block))
            except SourceError as error:
                errors.append(error)
                if len(errors) == _FAILED_BLOCKS_BEFORE_GIVING_UP:
                    break
                continue
            added += self._store(read.rows)
            history.note(log, block, read.rows, doubted=bool(read.warnings))
        if errors:
            raise errors[0]
        return added

    def _read(self, first_day: date, last_day: date) -> _Read:
        run, source, series = self.run, self.source, self.series
        request = run.request(series, first_day, last_day)

        def given() -> tuple[Files, pd.DataFrame]:
            if not isinstance(source, FileSource):
                return [], source.read(request, run.client)
            files = source.files(request, run.client)
            return files, source.read_files(files, request)

        def whole() -> _Read:
            files, raw = within(self.patience_seconds, given)
            rows = schema.conform(raw, series, run.site, source.known_after(series))
            bookmark = bookmark_of(files, raw, rows, series, run.now()) if files else None
            return _Read(rows, spans_of(raw, series), request.warnings, bookmark)

        read = self._shared((run.run_id, source, request, request.established, request.inherited), False, whole)
        self._warn(read.warnings)
        return read

    def _shared(self, key: object, is_tail: bool, make: Callable[[], _Read]) -> _Read:
        last_key, read = _last_read.get((self.series, is_tail), (None, None))
        if read is None or last_key != key or not self.run.run_id:
            read = make()
            _last_read[self.series, is_tail] = key, read
        return read

    def _with_early_readings(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A reading that a feed has already published is known now, however cautious the feed's usual delay."""
        run, kind = self.run, kind_of(self.series)
        if (
            run.replay_at
            or not ((kind.required or kind.is_weather) and self.source.windowed)
            or self.source.delay is not None
        ):
            return rows
        now = run.now().tz_convert("UTC")
        early = (kind.complete_at(rows, run.site.timezone) <= now) & (rows["available_at"] > now)
        return rows.assign(available_at=rows["available_at"].mask(early, now))

    def _store(self, rows: pd.DataFrame, asked_at: pd.Timestamp | None = None, whole: _Read | None = None) -> int:
        run = self.run
        origin = Origin(self.label, bool(self.backup_number), whole is not None, whole.spans if whole else ())
        added = add_series(run.store, self.series, rows, run.site.timezone, run.now(), asked_at, origin)
        self._warn(origin.warnings)
        return added

    def _warn(self, warnings: list[str]) -> None:
        self.warnings += [warning for warning in warnings if warning not in self.warnings]
