"""What a worker process does with one chunk of the fetch stage. Each item is one input series of one site."""

import logging
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import partial
from math import inf

from tqdm import tqdm

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.errors import LoadfcError
from storage.files.atomic import StoreError
from storage.files.run_files import Batch
from storage.records.fetches import FetchLog
from storage.records.forecasts import has_published
from storage.records.inputs import read_series
from storage.tables import FETCHES
from tasks.alert.input_faults import stale
from tasks.fetch.file_progress import save_progress
from tasks.fetch.ingest import Ingest
from tasks.fetch.source_reader import SourceReader
from tasks.run.context import SiteRun
from tasks.run.findings import Finding
from tasks.run.results import FetchOutcome, reportable_error

Key = tuple[str, InputKind]  # a site's name and one of its series

SOURCES_SHARE = 0.5  # of the run's time; the rest is for forecasting and delivering
# A source that is reached late still gets this long, and one second once this share of the run's time has passed.
SHORTEST_TIMEOUT_SECONDS, _LATE_SOURCES_SHARE = 5.0, 0.6
LONGEST_INTRADAY_TIMEOUT_SECONDS = 120.0  # the run's totals and deliveries wait too
# A live run with a gate spends at most this long on a feed's history before it publishes.
_HISTORY_SHARE, LONGEST_HISTORY_FETCH = 0.25, timedelta(minutes=5)
_RECENT_LOG = timedelta(days=2)
_FRESHNESS_SPAN = timedelta(days=45)
_log = logging.getLogger(__name__)


@dataclass
class _SeriesFetch:
    run: SiteRun
    series: InputKind
    outcome: FetchOutcome = field(default_factory=FetchOutcome)
    log: FetchLog | None = None
    ingest: Ingest | None = None  # the source that is in use
    incremental: bool = False

    def fail(self, error: Exception) -> LoadfcError:
        self.outcome.error = reportable_error(error)
        _log.warning("%s, %s: %s", self.run.name, self.series, self.outcome.error)
        return self.outcome.error


def fetch_new_rows(items: dict[Key, SiteRun], on_start: Callable[[Key], None]) -> Iterator[tuple[Key, FetchOutcome]]:
    """Fetch the recent rows of every series first, and then the missing history of feeds."""
    fetches = {key: _SeriesFetch(run, key[1]) for key, run in items.items()}
    reader, batch = SourceReader(), Batch(next(iter(items.values())).store.root)
    for key, fetch in fetches.items():
        on_start(key)
        try:
            _fetch_recent(fetch, reader, batch)
        except Exception as error:
            fetch.fail(error)
    _commit(list(fetches.values()), batch)
    feeds = [
        key for key, each in fetches.items() if each.ingest and each.ingest.source.windowed and not each.incremental
    ]
    for position, key in enumerate(feeds):
        on_start(key)
        _fetch_history(fetches[key], feeds_left=len(feeds) - position)
    for key, fetch in fetches.items():
        ingest = fetch.ingest
        fetch.outcome.warnings += ingest.notes if ingest else []
        # A feed's warning may be about its history, so an incremental fetch does not clear it.
        if ingest and (ingest.warnings or not (fetch.incremental and ingest.source.windowed)):
            warning = Finding("warning", " ".join(ingest.warnings), frozenset(ingest.warning_codes))
            fetch.outcome.findings["doubtful_input"] = warning if ingest.warnings else None
        yield key, fetch.outcome


def fetch_days(
    first_day: date, last_day: date, items: dict[Key, SiteRun], on_start: Callable[[Key], None]
) -> Iterator[tuple[Key, FetchOutcome]]:
    """Fetch these days of every series from its main source."""
    reader = SourceReader()
    for (name, series), run in items.items():
        on_start((name, series))
        reader.move_to(run.sources[series])
        fetch, ingest = _SeriesFetch(run, series), Ingest(run, series, reader=reader)
        try:
            progress = partial(tqdm, desc=f"{name} {series}", unit="request")
            fetch.outcome.rows_added = ingest.fetch_span(first_day, last_day, progress)
        except Exception as error:
            fetch.fail(error)
        yield (name, series), replace(fetch.outcome, warnings=ingest.notes + ingest.warnings)


def _fetch_recent(fetch: _SeriesFetch, reader: SourceReader, batch: Batch) -> None:
    """Try the main source and then each backup, until one of them leaves the series fresh."""
    run, series = fetch.run, fetch.series
    fetch.incremental = run.flow.is_incremental and has_published(run.store)
    log = FetchLog.read(run.store, series, run.now() - _RECENT_LOG) if fetch.incremental else None
    fetch.log = log = log if log and log.last_asked else FetchLog.read(run.store, series)
    if fetch.incremental and _cannot_have_changed(run, log):
        fetch.outcome.was_skipped = True
        return
    reader.move_to(run.sources[series])
    ingests = [Ingest(run, series, number, reader) for number in range(len(run.backups[series]) + 1)]
    has_backups = len(ingests) > 1
    # Deciding whether a backup is needed reads the new rows back from the store, so they cannot wait in the batch.
    own_batch = batch if fetch.incremental and not has_backups else None
    readable, errors = [], []
    problems: list[str] = []
    causes: frozenset[str] = frozenset()
    for position, ingest in enumerate(ingests):
        ingest.timeout_seconds = _timeout_seconds(run, sources_left=len(ingests) - position)
        try:
            ingest.fetch_recent(log, incremental=fetch.incremental, batch=own_batch)
            readable.append(ingest)
            problem = _staleness(ingest, ingests[position + 1 :]) if has_backups else None
        except Exception as error:
            errors.append(fetch.fail(error))
            problem = Finding.of("warning", errors[-1])
        if problem is None:
            message = f"New {series} is taken from {ingest.label}. {' '.join(problems)}"
            fetch.ingest, fetch.outcome.error = ingest, None
            fetch.outcome.findings["fallback"] = Finding("warning", message, causes) if position else None
            return
        problems.append(f"{f'Backup {position}' if position else 'Main source'}: {problem.message}")
        causes |= problem.causes
    message = f"No source of the {series} is fresh, and a backup's rows may be in use. {' '.join(problems)}"
    uses_backup = any(ingest.backup_number for ingest in readable)
    fetch.ingest = next(iter(readable), None)
    fetch.outcome.findings["fallback"] = Finding("warning", message, frozenset(["all_stale"])) if uses_backup else None
    if errors and has_backups:
        fetch.outcome.error = copy(errors[0])
        fetch.outcome.error.args = (" ".join(problems),)


def _commit(fetches: list[_SeriesFetch], batch: Batch) -> None:
    """Write the batch first, because the file progress and the fetch log both claim that its rows are stored."""
    try:
        batch.write()
    except StoreError as error:
        for fetch in fetches:
            fetch.fail(error)
        return
    log_batch = Batch(batch.root)
    for fetch in fetches:
        run, outcome = fetch.run, fetch.outcome
        try:
            if fetch.ingest and fetch.ingest.progress:
                save_progress(run, fetch.series, fetch.ingest.progress)
        except StoreError as error:
            outcome.warnings.append(
                f"The next run must parse the {fetch.series} file in full, which is slower. {error}"
            )
        if fetch.log and not outcome.was_skipped:
            log_batch.append(run.name, FETCHES, fetch.log.request_rows(run.now(), failed=outcome.error is not None))
    try:
        log_batch.write()
    except StoreError as error:
        for fetch in fetches:
            fetch.outcome.log_error = error


def _fetch_history(fetch: _SeriesFetch, feeds_left: int) -> None:
    run, seconds = fetch.run, inf
    assert fetch.ingest and fetch.log
    if run.flow.has_gate and not run.replay_at:
        until_limit = run.started_at + LONGEST_HISTORY_FETCH - run.now()
        seconds = min(run.deadline.seconds_left(_HISTORY_SHARE), until_limit.total_seconds()) / feeds_left
    fetch.ingest.reader.move_to(run.sources[fetch.series])
    fetch.ingest.timeout_seconds = max(seconds, _timeout_seconds(run, sources_left=1))
    try:
        fetch.outcome.history_is_incomplete = fetch.ingest.fetch_history(fetch.log, seconds)
    except Exception as error:
        fetch.fail(error)


def _staleness(ingest: Ingest, later: list[Ingest]) -> Finding | None:
    """Check freshness without the rows of `later` backups, which would hide that this source has stopped."""
    series = ingest.series
    run = replace(ingest.run, sources={series: ingest.source})  # to use this source's own delay and stale_after
    now = run.now()
    rows = read_series(run.store, series, now - _FRESHNESS_SPAN, ("source",))
    own = (rows["available_at"] <= now) & ~rows["source"].isin([ingest.label for ingest in later])
    return stale(run, series, {series: rows[own]}, now)


def _cannot_have_changed(run: SiteRun, log: FetchLog) -> bool:
    if not run.sources[log.series].windowed or log.last_asked is None or log.last_failed:
        return False
    return timedelta(0) < run.now() - log.last_asked < kind_of(log.series).refetch_after


def _timeout_seconds(run: SiteRun, sources_left: int) -> float:
    shortest = SHORTEST_TIMEOUT_SECONDS if run.deadline.seconds_left(_LATE_SOURCES_SHARE) > 0 else 1.0
    seconds = max(run.deadline.seconds_left(SOURCES_SHARE) / sources_left, shortest)
    return min(seconds, LONGEST_INTRADAY_TIMEOUT_SECONDS) if run.flow.is_incremental else seconds
