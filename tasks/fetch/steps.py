"""The step that brings a site's stored inputs up to date from its sources, or from their backups."""

from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from math import inf

from prefect import get_run_logger

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.errors import InputError, LoadfcError
from storage.records.fetches import FetchLog
from storage.records.inputs import Failures, read_series
from tasks.alerts.findings import Finding, Findings
from tasks.alerts.input_faults import stale
from tasks.fetch.ingest import Ingest, Progress
from tasks.run.context import SiteRun
from tasks.run.deadline import OutOfTimeError
from tasks.run.prefect_task import step
from tasks.secrets import redact
from tasks.sources.errors import SourceError

# Chosen by hand, as shares of the time that the run has. Sources are waited for in its first half. After that each
# still gets a moment, so that a silent one does not cost the others their turn.
_SOURCES_SHARE = 0.5
_MOMENTS_SHARE = 0.1
_SHORTEST_MOMENT_SECONDS, _LONGEST_MOMENT_SECONDS = 1.0, 10.0
_LONGEST_BATCH_WAIT_SECONDS = 20.0  # the other sites of a batch wait too
# Before it publishes, a live day-ahead run spends at most this much on history.
_HISTORY_SHARE = 0.25
_LONGEST_HISTORY_FETCH = timedelta(minutes=5)
_LATELY = timedelta(days=2)
_FRESHNESS_SPAN = timedelta(days=45)
_TOO_SLOW = (
    "The {ingest.series} from {ingest.label} did not come within {ingest.patience_seconds:.0f} s, which is all that "
    "the run could wait. The next run tries again; if this lasts, check the source, or set an earlier issue_time."
)


@dataclass
class Fetched:
    """How each series' fetch went."""

    failures: Failures = field(default_factory=dict)  # where no source, main or backup, could be read
    findings: Findings = field(default_factory=dict)  # doubts, and backups in use
    history_left: bool = False  # there was no time for all of it


@step
def fetch(run: SiteRun, *, brief: bool = False, hurried: bool = False) -> Fetched:
    """Fetch and store what is new. One failed source does not stop the others.

    A `brief` fetch leaves history alone, and passes over feeds that cannot have changed. A `hurried` one leaves the
    oldest history for later if it comes slowly.
    """
    _refuse_future(run)
    log, fetched = FetchLog.read(run.store, run.now() - _LATELY if brief else None), Fetched()
    if brief and not run.sources.keys() <= log.last_asked.keys():
        log = FetchLog.read(run.store)
    due = [series for series in run.sources if not (brief and _is_resting(run, series, log))]
    working = [ingest for done in range(len(due)) if (ingest := _fetch_recent(run, due[done:], log, fetched, brief))]
    feeds = [] if brief else [ingest for ingest in working if ingest.source.windowed]
    for done, ingest in enumerate(feeds):
        seconds = _history_seconds(run) / (len(feeds) - done) if hurried else inf
        ingest.patience_seconds = max(seconds, _patience_seconds(run, len(feeds) - done))
        try:
            fetched.history_left |= ingest.fetch_history(log, seconds)
        except LoadfcError as error:
            fetched.failures[ingest.series] = _logged(ingest, error)
    for ingest in working:
        # A feed's doubt may be about its history, so only a full fetch clears it.
        if ingest.warnings or not (brief and ingest.source.windowed):
            doubt = Finding("warning", " ".join(ingest.warnings)) if ingest.warnings else None
            fetched.findings["doubtful_input", ingest.series] = doubt
    with run.storing("fetch log"):
        log.note_asked(due, run.now())
    return fetched


@step
def fetch_span(
    run: SiteRun, series: InputKind, first_day: date, last_day: date, progress: Progress
) -> tuple[int, list[str]]:
    """Fetch and store one series' history. Returns how many rows were added, and what the source warned of."""
    ingest = Ingest(run, series)
    return ingest.fetch_span(first_day, last_day, progress), ingest.warnings


def _fetch_recent(run: SiteRun, queue: list[InputKind], log: FetchLog, fetched: Fetched, brief: bool) -> Ingest | None:
    """Go down the sources of the queue's first series until one leaves it fresh.

    Returns that one, or else the first that could be read.
    """
    series, sources_left = queue[0], sum(len(run.backups[each]) + 1 for each in queue)
    sources = [Ingest(run, series, number) for number in range(len(run.backups[series]) + 1)]
    readable, errors = [], []
    troubles: list[str] = []
    fetched.failures[series] = fetched.findings["fallback", series] = None
    for place, ingest in enumerate(sources):
        ingest.patience_seconds = _patience_seconds(run, sources_left - place)
        try:
            ingest.fetch_recent(log.last_asked.get(series), brief=brief)
            readable.append(ingest)
            trouble = _staleness(ingest, sources[place + 1 :]) if len(sources) > 1 else None
        except LoadfcError as error:
            errors.append(_logged(ingest, error))
            trouble = str(errors[-1])
        except OutOfTimeError:
            trouble = _TOO_SLOW.format(ingest=ingest)
            errors.append(_logged(ingest, SourceError(trouble)))
        if trouble is None:
            if place:
                message = f"New {series} is taken from {ingest.label}. {' '.join(troubles)}"
                fetched.findings["fallback", series] = Finding("warning", message)
            return ingest
        troubles.append(f"Backup {place}: {trouble}" if place else f"Main source: {trouble}")
    if any(ingest.backup_number for ingest in readable):
        message = f"No source of the {series} is fresh, and a backup's rows may be in use. {' '.join(troubles)}"
        fetched.findings["fallback", series] = Finding("warning", message)
    if errors:
        fetched.failures[series] = type(errors[0])(" ".join(troubles)) if len(sources) > 1 else errors[0]
    return next(iter(readable), None)


def _staleness(ingest: Ingest, later: list[Ingest]) -> str | None:
    """What is overdue without the `later` backups, whose fresh rows would hide that a source has stopped."""
    series = ingest.series
    run = replace(ingest.run, sources={series: ingest.source})  # by this source's own delay and stale_after
    now = run.now()
    rows = read_series(run.store, series, now - _FRESHNESS_SPAN, ("source",))
    own = (rows["available_at"] <= now) & ~rows["source"].isin([ingest.label for ingest in later])
    finding = stale(run, series, {series: rows[own]}, now)
    return finding.message if finding else None


def _is_resting(run: SiteRun, series: InputKind, log: FetchLog) -> bool:
    """Whether a feed was asked so lately that it cannot have changed."""
    asked_at = log.last_asked.get(series)
    recently = asked_at is not None and timedelta(0) < run.now() - asked_at < kind_of(series).refetch_after
    return run.sources[series].windowed and recently


def _patience_seconds(run: SiteRun, sources_left: int) -> float:
    """How long to wait for the next of the site's sources."""
    moment = _MOMENTS_SHARE * run.deadline.allowed_seconds / (run.site_count * len(run.sources))
    moment = min(max(moment, _SHORTEST_MOMENT_SECONDS), _LONGEST_MOMENT_SECONDS)
    seconds = max(run.deadline.seconds_left(_SOURCES_SHARE) / sources_left, moment)
    return min(seconds, _LONGEST_BATCH_WAIT_SECONDS) if run.store.batch else seconds


def _history_seconds(run: SiteRun) -> float:
    """What is left of the time for history. All sites of a run draw on the same."""
    if run.replay_at:
        return inf
    longest = run.started_at + _LONGEST_HISTORY_FETCH - run.now()
    return min(run.deadline.seconds_left(_HISTORY_SHARE), longest.total_seconds())


def _logged(ingest: Ingest, error: LoadfcError) -> LoadfcError:
    safe = type(error)(redact(str(error)))
    get_run_logger().warning("%s, %s from %s: %s", ingest.run.name, ingest.series, ingest.label, safe)
    return safe


def _refuse_future(run: SiteRun) -> None:
    if run.replay_at and run.replay_at > run.started_at and run.is_dry_run():
        raise InputError(
            f"{run.replay_at:%Y-%m-%d %H:%M} is still to come, and a forecast issued then would hide the live ones. "
            "Leave out --as-of, or give a past time."
        )
