"""Copies one input series of one site from one source into the store."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import partial
from math import inf

import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.errors import InputError
from loadfc.timekeeping.clock import local_dates
from storage.files.run_files import Batch
from storage.records.fetches import FetchLog
from storage.records.inputs import BACKUP, NoContinuationError, Origin, add_series, read_series
from storage.records.withdrawals import without_withdrawn
from tasks.fetch.consistency import ConsistentWrite
from tasks.fetch.feed_history import Block, FeedHistory
from tasks.fetch.file_progress import FileProgress, load_progress
from tasks.fetch.source_reader import SourceReader, SourceRows
from tasks.run.context import SiteRun
from tasks.secrets import redact
from tasks.sources.base import Source
from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import STATION_FAILED, PointFeed
from tasks.sources.files.source import FileSource
from tasks.sources.files.tables import TableSource
from tasks.timeouts import TimedOutError

FEED_HISTORY = timedelta(days=3 * 365)
_FAILED_BLOCKS_BEFORE_GIVING_UP = 2

Progress = Callable[[list[Block]], Iterable[Block]]


@dataclass
class Ingest:
    run: SiteRun
    series: InputKind
    backup_number: int = 0  # counted from 1; 0 is the main source
    reader: SourceReader = field(default_factory=SourceReader)
    timeout_seconds: float = inf  # for one read
    warnings: list[str] = field(default_factory=list)
    warning_codes: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)  # for the run's output; unlike warnings, they raise no alert
    progress: FileProgress | None = None  # for the caller to save once the rows are stored

    @property
    def source(self) -> Source:
        run, number = self.run, self.backup_number
        return run.backups[self.series][number - 1] if number else run.sources[self.series]

    @property
    def label(self) -> str:
        """The value of the `source` column. It omits paths and addresses, which may contain keys."""
        return f"{BACKUP} {self.backup_number}: {self.source.source}" if self.backup_number else self.source.source

    @property
    def _name(self) -> str:
        """What a message calls the source. An address is not shown, because it may contain a key."""
        source = self.source
        return source.path if isinstance(source, FileSource) and not source.is_remote else f"The {self.label} source"

    def read(self, first_day: date, last_day: date) -> pd.DataFrame:
        """Return the source's rows without storing them. They may extend beyond these days."""
        return self._read(first_day, last_day).rows

    def fetch_recent(self, log: FetchLog, *, incremental: bool, batch: Batch | None = None) -> None:
        """Store what is new in a file, or in the days of a feed that may have new rows or corrections."""
        run, source, kind, now = self.run, self.source, kind_of(self.series), self.run.now()
        if self._fetch_appended_rows(log, incremental, batch):
            return
        first_day = FeedHistory(run, self.series, source, log).unsettled_from
        if source.windowed:
            stored = read_series(run.store, self.series, run.site.at(first_day), ("source",))
            # The main source goes back to the end of its own rows, so that it replaces all of a backup's rows.
            counted = bool(self.backup_number) | ~stored["source"].str.startswith(BACKUP, na=False)
            times = stored[kind.time_column][counted & (stored["available_at"] <= now)]
            if len(times) and self._has_every_station(stored):
                # One day would not show whether a revision that was refused is still there.
                is_short = incremental and not log.last_failed
                look_back = timedelta(days=min(source.revision_days, 1) if is_short else source.revision_days)
                first_day = max(first_day, min(times.max().date(), now.date()) - look_back)
        read = self._read(first_day, now.date() + timedelta(days=run.site.lead_days if kind.is_issued else 0))
        is_complete = not (source.windowed or self.backup_number)
        origin = Origin(self.label, bool(self.backup_number), is_complete, read.spans if is_complete else ())
        rows = self._with_early_readings(read.rows)
        self._store_if_consistent(read, origin, partial(self._store, rows, asked_at=log.last_asked, batch=batch))
        if read.bookmark and is_complete:
            stored_until = min(now, read.rows["available_at"].max()) if len(read.rows) else now
            warnings = list(map(redact, self.warnings))
            progress = FileProgress(read.bookmark, warnings, sorted(self.warning_codes), now, stored_until)
            self.progress = progress.after_reading(self.series, read.rows, read.spans, now)

    def fetch_history(self, log: FetchLog, seconds: float = inf) -> bool:
        """Fetch a feed's missing history, newest first, for about this long. Return True if some is still missing."""
        if not self.source.windowed or (self.backup_number and self._other_sources_have_rows()):
            return False
        history = FeedHistory(self.run, self.series, self.source, log)
        blocks = history.missing_blocks(
            self.run.now().date() - FEED_HISTORY, history.unsettled_from - timedelta(days=1)
        )
        stop_at = time.monotonic() + seconds

        def while_there_is_time() -> Iterator[Block]:
            while blocks:
                yield blocks.pop(0)
                if time.monotonic() >= stop_at:
                    return

        try:
            self._fetch_blocks(history, while_there_is_time())
        except TimedOutError:
            return True
        return bool(blocks)

    def fetch_span(self, first_day: date, last_day: date, progress: Progress = iter) -> int:
        """Fetch these days, skipping the months that are already complete. Return the number of rows added."""
        if self.source.windowed:
            log = FetchLog.read(self.run.store, self.series)
            history = FeedHistory(self.run, self.series, self.source, log)
            return self._fetch_blocks(history, progress(history.missing_blocks(first_day, last_day, any_gap=True)))
        read, kind = self._read(first_day, last_day), kind_of(self.series)
        rows = read.rows
        days = rows[kind.time_column] if kind.by_date else local_dates(rows[kind.time_column], self.run.site.timezone)
        rows = rows[days.between(pd.Timestamp(first_day), pd.Timestamp(last_day))]
        return self._store_if_consistent(read, Origin(self.label), partial(self._store, rows))

    def _fetch_appended_rows(self, log: FetchLog, incremental: bool, batch: Batch | None) -> bool:
        """Store the rows that were appended to a file since the last run. Return False if a full parse is needed."""
        run, source, series = self.run, self.source, self.series
        if self.backup_number or not isinstance(source, TableSource) or not (last := load_progress(run, series)):
            return False
        now = run.now()
        request = run.repeat_request(series, now.date(), now.date())
        files = source.groups(self.reader.files(source, request, run.client, self.timeout_seconds), request)
        if not (last.bookmark.is_start_of(files) and (incremental or last.can_skip_full_parse(run, series))):
            return False
        if not (last.bookmark.is_all_of(files) and now < last.next_due):
            if not (tail := last.bookmark.tail(files)):
                return False
            try:
                read = self.reader.read_tail(source, series, request, tail)
                reaches_end = read.rows["available_at"].max() >= last.last_due
                if not (reaches_end and read.request.warning_codes <= set(last.warning_codes)):
                    return False
                origin = Origin(self.label, False, True, read.spans, last.stored_until)
                rows = self._with_early_readings(read.rows)
                add_series(run.store, series, rows, run.site.timezone, now, log.last_asked, origin, batch)
            except (InputError, NoContinuationError):  # a full parse reports any error with the right line number
                return False
            grown = replace(last, bookmark=last.bookmark.grown_to(files))
            self.progress = grown.after_reading(series, read.rows, read.spans, now)
        self._warn(last.warnings, last.warning_codes)
        return True

    def _has_every_station(self, stored: pd.DataFrame) -> bool:
        """Return False if a feed's points have changed, so that their rows do not continue the stored ones."""
        if not isinstance(self.source, PointFeed):
            return True
        return set(self.source.stations or [""]) <= set(without_withdrawn(stored, self.series)["station"].unique())

    def _other_sources_have_rows(self) -> bool:
        return bool((read_series(self.run.store, self.series, more=("source",))["source"] != self.label).any())

    def _fetch_blocks(self, history: FeedHistory, blocks: Iterable[Block]) -> int:
        added, errors = 0, []
        for block in blocks:
            try:
                read = self._read(*history.days_of(block))
            except SourceError as error:
                errors.append(error)
                if len(errors) == _FAILED_BLOCKS_BEFORE_GIVING_UP:
                    break
                continue
            added += self._store(read.rows, Origin(self.label, bool(self.backup_number)))
            if STATION_FAILED not in read.request.warning_codes:
                history.record(block, read.rows, warned=bool(read.request.warnings))
        if errors:
            raise errors[0]
        return added

    def _read(self, first_day: date, last_day: date) -> SourceRows:
        run = self.run
        request = run.request(self.series, first_day, last_day)
        read = self.reader.read(self.source, self.series, request, run.client, run.now(), self.timeout_seconds)
        self._warn(read.request.warnings, read.request.warning_codes)
        return read

    def _with_early_readings(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A reading that a live run already has is available now, even if its `delay` is longer."""
        run, kind = self.run, kind_of(self.series)
        if run.replay_at or not (kind.required or kind.is_weather):
            return rows
        now = run.now().tz_convert("UTC")
        early = (kind.complete_at(rows, run.site.timezone) <= now) & (rows["available_at"] > now)
        return rows.assign(available_at=rows["available_at"].mask(early, now))

    def _store_if_consistent(self, read: SourceRows, origin: Origin, store: Callable[[Origin], int]) -> int:
        run, series, source, number = self.run, self.series, self.source, self.backup_number
        added = ConsistentWrite(run, series, source, number, self._name, read, origin, store, self.notes).store()
        self._warn(list(origin.warnings), origin.warnings.values())
        return added

    def _store(
        self, rows: pd.DataFrame, origin: Origin, asked_at: pd.Timestamp | None = None, batch: Batch | None = None
    ) -> int:
        run = self.run
        return add_series(run.store, self.series, rows, run.site.timezone, run.now(), asked_at, origin, batch)

    def _warn(self, warnings: list[str], codes: Iterable[str]) -> None:
        self.warnings += [warning for warning in warnings if warning not in self.warnings]
        self.warning_codes.update(codes)
