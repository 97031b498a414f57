"""Which run goes first: those for the gate before intraday ones, and one intraday run at a time.

Locks in the store hold for runs from cron, `serve` and workers alike, and the system frees those of a killed run.
"""

import hashlib
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path

from prefect import get_run_logger

from loadfc.errors import LoadfcError
from storage.files.atomic import StoreError
from storage.files.locks import LockedError, held, is_held
from tasks.alerts.forecast_faults import has_forecast
from tasks.run.context import SiteRun
from tasks.run.deadline import GATE_FLOWS

# Chosen by hand.
_YIELDING_SHARE = 1 / 3  # of an intraday run's time
_START_UP = timedelta(seconds=30)  # from its issue time until a day-ahead run has its lock
_POLL_SECONDS = 0.5


class SkippedError(LoadfcError):
    """The last run is still doing this one's work."""


@contextmanager
def in_turn(site_runs: list[SiteRun]) -> Iterator[None]:
    """Held while a run publishes. Raises `SkippedError` if it should not start."""
    first = site_runs[0]
    folder = first.store.root / "locks" / "runs"
    sites = hashlib.sha256(repr(sorted(run.name for run in site_runs)).encode()).hexdigest()[:16]
    with ExitStack() as stack:
        try:
            if first.flow in GATE_FLOWS:
                stack.enter_context(held(folder / f"gate-{sites}.lock", 2 * _POLL_SECONDS, "another run has it"))
            elif first.flow == "intraday":
                # The next live run does a skipped one's work, but nothing does a replay's.
                seconds = first.deadline.seconds_left(_YIELDING_SHARE) if first.replay_at else 0
                refusal = "The last intraday run of these sites is still going, so this one is skipped."
                stack.enter_context(held(folder / f"intraday-{sites}.lock", seconds, refusal))
                _yield_to_the_gate(site_runs, folder)
        except LockedError as error:
            if first.flow == "intraday":
                raise SkippedError(str(error)) from None
        except StoreError as error:
            get_run_logger().warning("This run goes on out of turn. %s", error)
        yield


def _yield_to_the_gate(site_runs: list[SiteRun], folder: Path) -> None:
    began = time.monotonic()
    while any(map(is_held, folder.glob("gate-*.lock"))) or any(map(_is_about_to_issue, site_runs)):
        if site_runs[0].deadline.seconds_left(_YIELDING_SHARE) <= 0:
            get_run_logger().warning("A day-ahead run is still going, and this run can wait no longer.")
            return
        time.sleep(_POLL_SECONDS)
    if (seconds := time.monotonic() - began) > _POLL_SECONDS:
        get_run_logger().info("Waited %.0f s for a day-ahead run.", seconds)


def _is_about_to_issue(run: SiteRun) -> bool:
    """Both schedules fire at the issue time, and either run may be the first to start."""
    now = run.now()
    today = run.site.market_date(now)
    is_time = not run.replay_at and timedelta(0) <= now - run.site.issue_at(today) < _START_UP
    return is_time and not has_forecast(run, today + timedelta(days=1), now)
