"""Timeouts for calls that wait for I/O. A thread covers every kind of wait: DNS, retries, a hung network share."""

from collections.abc import Callable
from concurrent.futures import Future
from math import inf
from threading import Thread
from typing import TypeVar

from loadfc.errors import LoadfcError

STORE_TIMEOUT_SECONDS = 30.0  # for reading and writing a few small files of one site in the flow's own process
Result = TypeVar("Result")


class TimedOutError(LoadfcError):
    """A call did not return within its timeout."""


def call_with_timeout(seconds: float, work: Callable[[], Result], message: str = "") -> Result:
    """Return the result of `work`, or raise `TimedOutError` and leave it running in a background thread."""
    outcome: Future[Result] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:  # raised again in the calling thread
            outcome.set_exception(error)

    if seconds == inf:
        return work()
    thread = Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(seconds)
    if not outcome.done():
        raise TimedOutError(message or f"There was no answer within {seconds:.0f} s.")
    return outcome.result()


def with_store_timeout(work: Callable[[], Result]) -> Result:
    message = f"There was no answer from the store within {STORE_TIMEOUT_SECONDS:.0f} s. Check its disk or mount."
    return call_with_timeout(STORE_TIMEOUT_SECONDS, work, message)
