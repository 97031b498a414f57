"""Locks by which runs take turns, also across machines that share the store."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from storage.files.atomic import StoreError, explained_write

# Chosen by hand. A site takes up to eight locks in a run, each of which another run may hold for a second or so.
_SHARE_OF_TIME_LEFT = 0.02
_SHORTEST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 3.0, 300.0


class LockedError(StoreError):
    """Another process holds the lock."""


def patience_seconds(due_at: float) -> float:
    """How long a run that must be done by then, in seconds since the epoch, can wait for one lock."""
    return min(max(_SHARE_OF_TIME_LEFT * (due_at - time.time()), _SHORTEST_WAIT_SECONDS), _LONGEST_WAIT_SECONDS)


@contextmanager
def held(path: Path, wait_seconds: float, refusal: str) -> Iterator[None]:
    """Hold a lock. The system releases that of a process that dies."""
    lock = FileLock(path, timeout=wait_seconds)
    with explained_write(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise LockedError(refusal) from None
    try:
        yield
    finally:
        lock.release()


def is_held(path: Path) -> bool:
    """Whether another process has the lock."""
    try:
        with held(path, 0, "held"):
            return False
    except LockedError:
        return True
