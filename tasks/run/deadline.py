"""The time that a run has, from which each of its waits draws its limit. The constants were chosen by hand."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import copy_context
from dataclasses import dataclass
from datetime import timedelta
from math import inf
from threading import Thread
from typing import TypeVar

import pandas as pd

from loadfc.site import Site

GATE_FLOWS = ("day-ahead", "watchdog")
_SHORTEST_RUN = timedelta(minutes=1)
_RUN_WITH_NO_GATE = timedelta(minutes=15)  # an intraday run, or a day-ahead run that is late already
_LONGEST_UNCOUNTED_SECONDS = 120.0

Result = TypeVar("Result")


class OutOfTimeError(Exception):
    """A wait has reached its limit."""


@dataclass(frozen=True)
class Deadline:
    """On the real clock, so that all of a run's sites, in whichever process, draw on the same time."""

    began_at: float = 0.0  # in seconds since the epoch
    allowed_seconds: float = inf

    @classmethod
    def of_run(cls, flow: str, site: Site, now: pd.Timestamp) -> "Deadline":
        """`now` is the run's own clock, so a replay has as long as the live run had."""
        if flow not in (*GATE_FLOWS, "intraday"):
            return cls()
        until_gate = site.gate_for(site.market_date(now) + timedelta(days=1)) - now
        has_gate = flow in GATE_FLOWS and until_gate > timedelta(0)
        return cls(time.time(), (max(until_gate, _SHORTEST_RUN) if has_gate else _RUN_WITH_NO_GATE).total_seconds())

    @property
    def due_at(self) -> float:
        return self.began_at + self.allowed_seconds

    def seconds_left(self, share: float = 1.0) -> float:
        """Until this share of the run's time has gone; negative after that."""
        return self.began_at + share * self.allowed_seconds - time.time()


def within(seconds: float, work: Callable[[], Result]) -> Result:
    """What `work` returns or raises, unless it keeps us waiting for longer. It is then left to end by itself.

    A thread bounds every kind of wait at once: a name look-up, retries, a queue, a share that hangs. Time spent
    computing does not count, up to two minutes, so that a large file is not taken for a silent one.
    """
    if seconds == inf:
        return work()
    outcome: Future[Result] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:  # raised again below
            outcome.set_exception(error)

    thread = Thread(target=copy_context().run, args=(attempt,), daemon=True)
    due, cpu_seconds = time.monotonic() + seconds, time.process_time()
    thread.start()
    while not outcome.done():
        left = due + min(time.process_time() - cpu_seconds, _LONGEST_UNCOUNTED_SECONDS) - time.monotonic()
        if left <= 0:
            raise OutOfTimeError
        thread.join(left)
    return outcome.result()
