"""Schedules a run's chunks on Dask or on this machine, and retries an item once if its process hangs or dies."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import ceil
from multiprocessing.connection import wait
from typing import Any, Literal, TypeVar

from loadfc.errors import LoadfcError
from tasks.run.dask_cluster import ClusterError, DaskCluster
from tasks.run.deadline import Deadline
from tasks.run.processes import WORKERS_SHARE, ChunkProcess, ChunkReport, ChunkWork, usable_cores
from tasks.settings.settings import Settings

# Each queue has its own processes, so a source that is slow to answer never holds up a forecast.
Queue = Literal["files", "network", "sites"]
_NETWORK_PROCESSES = 8
_POLL_SECONDS = 0.1
_log = logging.getLogger(__name__)
Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Chunk:
    queue: Queue
    work: ChunkWork
    items: dict[Any, Any]
    deadline: Deadline
    # Called with a key, where it ran, and its result. After two failed attempts, the result is a `LoadfcError`.
    on_result: Callable[[Any, str, Any], None]
    on_retry: Callable[[Any, LoadfcError], None]  # called after a second attempt has returned a result
    first_error: LoadfcError | None = None  # set if this is the second attempt at one item


class Workers:
    """`deadline` is the earliest of the run's sites' deadlines."""

    def __init__(self, settings: Settings, deadline: Deadline, priority: int) -> None:
        self._settings, self.deadline, self._priority = settings, deadline, priority
        self._local_count = settings.workers or usable_cores()
        self._cluster: DaskCluster | None = None
        self._queued: list[Chunk] = []
        self._local: dict[Chunk, ChunkProcess] = {}
        self._on_dask: dict[Chunk, Any] = {}
        self.is_started = False
        self.cluster_error: ClusterError | None = None  # why the chunks run locally although Dask is configured

    @property
    def is_busy(self) -> bool:
        return bool(self._queued or self._local or self._on_dask)

    def split(self, items: Sequence[Item], largest: int) -> list[Sequence[Item]]:
        """Split items into equal chunks of at most `largest`, the same number of chunks for each worker."""
        self._start()
        workers = max(self._cluster.thread_count, 1) if self._cluster else self._local_count
        return split_evenly(items, workers * ceil(len(items) / (workers * largest)))

    def submit(self, chunk: Chunk) -> None:
        self._start()
        self._queued.append(chunk)

    def poll(self) -> None:
        """Start the queued chunks that have a free worker, wait briefly, and pass on the results of finished ones."""
        for chunk in list(self._queued):  # another wait for a hung item must not take the deliveries' time
            has_hung = chunk.first_error and chunk.first_error.code == "worker_hung"
            if has_hung and chunk.deadline.seconds_left(WORKERS_SHARE) <= 0:
                self._queued.remove(chunk)
                chunk.on_result(next(iter(chunk.items)), "", chunk.first_error)
        if self._cluster:
            self._using_cluster(self._poll_cluster)
        if not self._cluster:
            self._start_local_processes()
        if self.is_busy:
            wait([process.connection for process in self._local.values()], _POLL_SECONDS)
        for chunk in [chunk for chunk, process in self._local.items() if process.done()]:
            self._finish(chunk, self._local.pop(chunk).report)

    def close(self) -> None:
        for process in self._local.values():
            process.cancel()
        if self._cluster:
            self._cluster.close()

    def _start(self) -> None:
        def connect() -> None:
            self._cluster = DaskCluster(str(self._settings.dask_scheduler), self.deadline, self._priority)
            self._cluster.check()

        if self._settings.dask_scheduler and not self.is_started:
            self._using_cluster(connect)
        self.is_started = True

    def _using_cluster(self, call: Callable[[], None]) -> None:
        """If the cluster fails, give it up for the rest of the run and queue its chunks again."""
        try:
            call()
        except ClusterError as error:
            _log.warning("%s The run continues on this machine.", error)
            if self._cluster:
                self._cluster.close()
            self._queued[:0] = self._on_dask
            self._cluster, self._on_dask, self.cluster_error = None, {}, error

    def _poll_cluster(self) -> None:
        assert self._cluster is not None
        while self._queued:
            chunk = self._queued[0]
            future = self._cluster.submit(chunk.work, chunk.items, chunk.deadline, chunk.queue == "network")
            self._on_dask[self._queued.pop(0)] = future
        for chunk in [chunk for chunk, future in self._on_dask.items() if future.done()]:
            report = self._cluster.report_of(self._on_dask[chunk])
            del self._on_dask[chunk]
            self._finish(chunk, report)
        self._cluster.check()

    def _start_local_processes(self) -> None:
        running = Counter(chunk.queue for chunk in self._local)
        for chunk in list(self._queued):
            if running[chunk.queue] < (_NETWORK_PROCESSES if chunk.queue == "network" else self._local_count):
                running[chunk.queue] += 1
                self._queued.remove(chunk)
                try:
                    self._local[chunk] = ChunkProcess(chunk.work, chunk.items, chunk.deadline)
                except Exception as error:
                    message = f"No worker process could be started ({error}). Check the free memory."
                    self._finish(chunk, ChunkReport(error=LoadfcError(message, code="no_worker_process")))

    def _finish(self, chunk: Chunk, report: ChunkReport) -> None:
        """Pass on the results. The item on which a process failed is retried alone, after the rest of its chunk."""
        for level, text in report.log:
            _log.log(level, "%s", text)
        for key, result in report.results.items():
            chunk.on_result(key, report.ran_on, result)
            if chunk.first_error:
                chunk.on_retry(key, chunk.first_error)
        unfinished = {key: item for key, item in chunk.items.items() if key not in report.results}
        if not (unfinished and report.error):
            return
        failed_key = report.current_key if report.current_key in unfinished else next(iter(unfinished))
        failed = {failed_key: unfinished.pop(failed_key)}
        _log.warning("%s: %s", failed_key, report.error)
        if unfinished:
            self._queued.insert(0, replace(chunk, items=unfinished))
        if chunk.first_error:
            chunk.on_result(failed_key, report.ran_on, report.error)
        else:
            self._queued.append(replace(chunk, items=failed, first_error=report.error))


def split_evenly(items: Sequence[Item], count: int) -> list[Sequence[Item]]:
    """Split items into at most `count` consecutive parts of nearly equal size."""
    parts = (items[len(items) * part // count : len(items) * (part + 1) // count] for part in range(count))
    return [part for part in parts if part]
