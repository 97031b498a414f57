"""The queue in front of a reading process. It limits the processor time that clients can take from forecasts."""

import asyncio
import signal
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from deployments.api.schemas import ApiError, Query
from deployments.reading_process import reading_process

if TYPE_CHECKING:
    from deployments.api.answers import Answers

MOST_WAITING = 200


class Reader:
    def __init__(self, config: Path, sites: list[str] | None, timeout_seconds: int) -> None:
        self._what = (config, tuple(sites or ()), timeout_seconds)
        self._pool: ProcessPoolExecutor | None = None
        self._waiting: dict[Query, asyncio.Task[bytes]] = {}
        self._lock, self._last_seconds = asyncio.Lock(), 0.0

    async def answer(self, query: Query) -> bytes:
        """Return the reply's body, or raise `ApiError`.

        Equal queries share one read, but only if it has not begun. So no reply is older than its request.
        """
        if query not in self._waiting:
            if len(self._waiting) >= MOST_WAITING:
                raise ApiError(503, f"{MOST_WAITING} other requests are waiting. Try again, with fewer at a time.")
            self._waiting[query] = asyncio.create_task(self._read(query))
        return await asyncio.shield(self._waiting[query])

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False)
        self._pool = None

    async def _read(self, query: Query) -> bytes:
        is_busy = self._lock.locked()
        async with self._lock:
            # Under a queue the process works only half of the time, even where `nice` has no effect.
            await asyncio.sleep(self._last_seconds * is_busy)
            del self._waiting[query]
            began, self._pool = time.monotonic(), self._pool or reading_process()
            try:
                return await asyncio.wrap_future(self._pool.submit(_answer, *self._what, query))
            except BrokenExecutor:
                self.close()
                message = "The process that reads the store died or hung. Try again, and check the memory and the disk."
                raise ApiError(503, message) from None
            finally:
                self._last_seconds = time.monotonic() - began


@cache
def _answers(config: Path, sites: tuple[str, ...]) -> "Answers":
    from deployments.api.answers import Answers  # only the reading process may import pandas

    return Answers(config, list(sites) or None)


def _answer(config: Path, sites: tuple[str, ...], timeout_seconds: int, query: Query) -> bytes:
    signal.alarm(timeout_seconds)  # ends this process, and the next request starts another
    try:
        return _answers(config, sites).body(query)
    finally:
        signal.alarm(0)
