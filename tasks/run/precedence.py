"""The order of runs on one store: day-ahead runs go before intraday runs, and intraday runs do not overlap.

File locks work across cron, `serve` and Prefect workers alike, and the system releases the locks of a killed run.
"""

import hashlib
import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from pathlib import Path

from loadfc.errors import LoadfcError
from storage.files.atomic import StoreError, write_whole
from storage.files.locks import LockedError, held, is_held
from tasks.run.context import SiteRun
from tasks.run.issues import has_forecast
from tasks.run.state import Run

WAITING_SHARE = 1 / 3  # of an intraday run's time
START_UP = timedelta(seconds=30)  # how long after the issue time a day-ahead run may take to get its lock
_POLL_SECONDS = 0.5
_SKIPPED = "An intraday run for these sites is still in progress, so this one is skipped."
_log = logging.getLogger(__name__)


class SkippedError(LoadfcError):
    """Another run is already doing this run's work."""


@contextmanager
def publishing_lock(run: Run) -> Iterator[None]:
    """Show other runs that this one is publishing. Raises `SkippedError` if an intraday run should not start."""
    names = sorted(each.name for each in run.sites)
    digest = hashlib.sha256(repr(names).encode()).hexdigest()[:16]
    with ExitStack() as stack:
        try:
            if run.flow.has_gate:
                with suppress(LockedError):  # a run for the gate never waits for another
                    stack.enter_context(held(_folder(run) / f"gate-{digest}.lock", 2 * _POLL_SECONDS))
            else:
                _lock_intraday(run, _folder(run) / f"intraday-{digest}.lock", names, stack)
                if not _wait_while(run, lambda: is_gate_run_active(run) or any(map(_is_about_to_issue, run.sites))):
                    _log.warning("A day-ahead run is still in progress, and this run cannot wait any longer.")
        except StoreError as error:
            _log.warning("This run continues without its lock. %s", error)
        yield


def is_gate_run_active(run: Run) -> bool:
    """Return True if a day-ahead or watchdog run is publishing to this store."""
    return any(map(is_held, _folder(run).glob("gate-*.lock")))


def _lock_intraday(run: Run, lock: Path, names: list[str], stack: ExitStack) -> None:
    """A live run is skipped if another covers all of its sites. A replay waits, as no later run does its work."""

    def is_covered() -> bool:
        for other in lock.parent.glob("intraday-*.lock"):
            with suppress(OSError, ValueError):
                if is_held(other) and set(names) <= set(json.loads(other.with_suffix(".sites").read_bytes())):
                    return True
        return False

    if is_covered() and not (run.sites[0].replay_at and _wait_while(run, is_covered)):
        raise SkippedError(_SKIPPED)
    try:
        stack.enter_context(held(lock, _POLL_SECONDS))
    except LockedError:
        raise SkippedError(_SKIPPED) from None
    if not lock.with_suffix(".sites").exists():
        write_whole(lock.with_suffix(".sites"), json.dumps(names).encode())


def _wait_while(run: Run, condition: Callable[[], bool]) -> bool:
    """Return False if the condition still holds when the run has waited as long as it can."""
    while condition():
        if run.sites[0].deadline.seconds_left(WAITING_SHARE) <= 0:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _is_about_to_issue(run: SiteRun) -> bool:
    """Both schedules fire at the issue time, and the intraday run may be the first to start."""
    now = run.now()
    today = run.site.market_date(now)
    is_issue_time = not run.replay_at and timedelta(0) <= now - run.site.issue_at(today) < START_UP
    return is_issue_time and not has_forecast(run, today + timedelta(days=1))


def _folder(run: Run) -> Path:
    return run.store.folder / "locks" / "runs"
