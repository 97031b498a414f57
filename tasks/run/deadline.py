"""The time available to a run. Each of its timeouts is a share of that time."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import timedelta
from math import inf
from threading import Thread
from typing import TypeVar

import pandas as pd

from loadfc.errors import LoadfcError
from loadfc.site import Site
from tasks.run.flow_kinds import FlowKind

_SHORTEST_RUN = timedelta(minutes=1)
_RUN_WITHOUT_GATE = timedelta(minutes=15)  # an intraday run, or a day-ahead run that is already late

Result = TypeVar("Result")


class TimedOutError(LoadfcError):
    """A call did not return within its timeout."""


@dataclass(frozen=True)
class Deadline:
    """Measured on the real clock, so that it means the same in every worker process."""

    began_at: float = 0.0  # in seconds since the epoch
    allowed_seconds: float = inf

    @classmethod
    def of_run(cls, flow: FlowKind, site: Site, now: pd.Timestamp) -> "Deadline":
        """`now` is the run's own clock, so a replay has as much time as the live run had."""
        if not flow.publishes:
            return cls()
        until_gate = site.gate_for(site.market_date(now) + timedelta(days=1)) - now
        is_gate_open = flow.has_gate and until_gate > timedelta(0)
        return cls(time.time(), (max(until_gate, _SHORTEST_RUN) if is_gate_open else _RUN_WITHOUT_GATE).total_seconds())

    @property
    def due_at(self) -> float:
        return self.began_at + self.allowed_seconds

    def seconds_left(self, share: float = 1.0) -> float:
        """Return the time until this share of the run's time is used up. It is negative after that."""
        return self.began_at + share * self.allowed_seconds - time.time()


def call_with_timeout(seconds: float, work: Callable[[], Result]) -> Result:
    """Return the result of `work`, or raise `TimedOutError` and leave it running in a background thread.

    Use this around I/O, not computation. One thread covers every kind of wait: DNS, retries, a hung network share.
    """
    if seconds == inf:
        return work()
    outcome: Future[Result] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:  # raised again in the calling thread
            outcome.set_exception(error)

    thread = Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(seconds)
    if not outcome.done():
        raise TimedOutError(f"There was no answer within {seconds:.0f} s.")
    return outcome.result()
