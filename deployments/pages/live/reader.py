"""Reads the store for the live page, in a separate process that runs only while the page is in use."""

import logging
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING

from deployments.reading_process import reading_process

if TYPE_CHECKING:
    from deployments.pages.live.board import Board

SWEEP_SECONDS = 4.0  # the time between checks for changes
WATCHED_SECONDS = 20.0  # how long a request keeps the reading going
KEPT_SECONDS = 600.0  # how long the idle process then keeps what it has read

_log = logging.getLogger(__name__)


class NoChartError(Exception):
    """A chart is not available. The message says why."""


@dataclass(frozen=True)
class Snapshot:
    """The result of the last read of the store."""

    board: str = "null"  # JSON
    version: str = ""
    read_at: float | None = None  # on the monotonic clock
    fault: str | None = None  # why the last reading failed


class Reader:
    def __init__(self, config: Path, sites: list[str] | None) -> None:
        self._what = (config, tuple(sites or ()))
        self._snapshot, self._asked_at = Snapshot(), 0.0
        self._asked, self._lock = threading.Event(), threading.Lock()
        self._pool: ProcessPoolExecutor | None = None

    def newest(self) -> Snapshot:
        """Return the last snapshot without waiting, and start the reading process if it is not running."""
        with self._lock:
            self._asked_at = time.monotonic()
            self._asked.set()
            if self._pool is None:
                self._pool = reading_process()
                threading.Thread(target=self._read_while_watched, args=[self._pool], daemon=True).start()
            return self._snapshot

    def chart(self, name: str) -> Future[bytes]:
        """Return a future for a site's chart as a PNG. This call or the future may raise `NoChartError`."""
        with self._lock:
            try:
                if self._pool:
                    return self._pool.submit(_chart, *self._what, name)
            except BrokenExecutor:
                pass  # `_read_while_watched` reports it
        raise NoChartError("The store has not been read yet.")

    def _read_while_watched(self, pool: ProcessPoolExecutor) -> None:
        try:
            while self._is_watched():
                began = time.monotonic()
                board, is_complete = pool.submit(_read_some, *self._what).result()
                self._snapshot = Snapshot(board, sha256(board.encode()).hexdigest()[:16], time.monotonic())
                # Pausing for as long as the read took leaves CPU time for forecasts, even where `nice` has no effect.
                time.sleep(SWEEP_SECONDS if is_complete else min(time.monotonic() - began, SWEEP_SECONDS))
            self._snapshot = Snapshot()
        except Exception as error:  # the page shows the error, and its next request starts a new process
            _log.exception("The live page could not read the store.")
            fault = f"The store could not be read. {type(error).__name__}: {error}"
            self._snapshot = replace(self._snapshot, fault=fault)
            time.sleep(SWEEP_SECONDS)
        with self._lock:
            self._pool = None
        pool.shutdown()

    def _is_watched(self) -> bool:
        """Return whether the page was requested recently. If it was not, first wait a while for a request."""
        self._asked.clear()
        return time.monotonic() - self._asked_at < WATCHED_SECONDS or self._asked.wait(KEPT_SECONDS)


@cache
def _board(config: Path, sites: tuple[str, ...]) -> "Board":
    from deployments.pages.live.board import Board  # only the reading process may import pandas and matplotlib

    return Board(config, list(sites) or None)


def _read_some(config: Path, sites: tuple[str, ...]) -> tuple[str, bool]:
    return _board(config, sites).read_some()


def _chart(config: Path, sites: tuple[str, ...], name: str) -> bytes:
    try:
        return _board(config, sites).chart(name)
    except Exception as error:  # the card shows the error, and the rest of the page still works
        raise NoChartError(f"The chart could not be drawn. {type(error).__name__}: {error}") from None
