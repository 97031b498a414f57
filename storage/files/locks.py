"""File locks between runs. They also work across machines that share the store."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from storage.files.atomic import StoreError, explained_write

# A site takes up to eight locks in a run, and another run may hold each of them for about a second.
_SHARE_OF_TIME_LEFT = 0.02
SHORTEST_WAIT_SECONDS, LONGEST_WAIT_SECONDS = 3.0, 300.0


class LockedError(StoreError):
    """Another process holds the lock."""


def lock_timeout_seconds(due_at: float) -> float:
    """Return how long a run can wait for one lock. `due_at` is its deadline, in seconds since the epoch."""
    return min(max(_SHARE_OF_TIME_LEFT * (due_at - time.time()), SHORTEST_WAIT_SECONDS), LONGEST_WAIT_SECONDS)


@contextmanager
def held(path: Path, wait_seconds: float, message: str = "") -> Iterator[None]:
    """Hold a lock, or raise `LockedError` with `message`. The system releases the lock of a process that dies."""
    lock = FileLock(path, timeout=wait_seconds)
    with explained_write(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            default = f"Another run has held {path} for {wait_seconds:.0f} s. Stop it, then run again."
            raise LockedError(message or default) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def lock_if_possible(lock: AbstractContextManager[None], warn: Callable[[str], None], risk: str) -> Iterator[None]:
    """Continue without a lock that cannot be taken, and warn of the `risk`."""
    with ExitStack() as stack:
        try:
            stack.enter_context(lock)
        except StoreError as error:
            warn(f"{risk} {error}")
        yield


def is_held(path: Path) -> bool:
    """Return True if another process holds the lock."""
    try:
        with held(path, 0):
            return False
    except LockedError:
        return True


@contextmanager
def run_in_progress(root: Path) -> Iterator[None]:
    """Hold the first free one of the store's numbered locks, which shows a run to `wait_for_runs`. This never waits."""
    with ExitStack() as stack:
        with suppress(StoreError):  # the run itself reports a store that cannot be written
            for number in count():
                with suppress(LockedError):
                    stack.enter_context(held(root / "locks" / "runs" / f"running-{number}.lock", 0))
                    break
        yield


def wait_for_runs(root: Path, on_wait: Callable[[], None]) -> None:
    """Wait until the runs that are now in progress have ended. `on_wait` is called if there are any."""
    message = "A run is still in progress. Repeat the command once it has ended; the Prefect UI shows it."
    if taken := list(filter(is_held, root.glob("locks/runs/running-*.lock"))):
        on_wait()
    for path in taken:
        with held(path, LONGEST_WAIT_SECONDS, message):
            pass
