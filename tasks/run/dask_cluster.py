"""Runs chunks on a Dask cluster. Each Dask task starts the same kind of child process as a local run does."""

import time
from contextlib import suppress
from functools import partial
from typing import Any

from loadfc.errors import LoadfcError
from tasks.run.deadline import Deadline
from tasks.run.processes import ChunkProcess, ChunkReport, ChunkWork
from tasks.secrets import expand, redact
from tasks.timeouts import call_with_timeout

ANSWER_SECONDS = 10
# A restarted worker is usually back within this time. Near the gate, the run waits only a share of its time.
NO_WORKER_SECONDS, _NO_WORKER_SHARE = 45.0, 0.25
_CHECK_EVERY_SECONDS = 1.0


class ClusterError(LoadfcError):
    """The Dask cluster cannot be used."""


class DaskCluster:
    def __init__(self, address: str, deadline: Deadline, priority: int) -> None:
        try:
            from distributed import Client  # an optional dependency

            self._client: Any = Client(expand(address), timeout=ANSWER_SECONDS, set_as_default=False)
        except ImportError:
            raise ClusterError('dask_scheduler is set, but Dask is missing. Install the "dask" extra.') from None
        except Exception as error:
            raise _unusable(error) from None
        self._priority = priority
        self._no_worker_seconds = min(NO_WORKER_SECONDS, max(_NO_WORKER_SHARE * deadline.seconds_left(), 1.0))
        self._checked_at, self._staffed_at = 0.0, time.monotonic()
        self.thread_count = 0

    def submit(self, work: ChunkWork, items: dict[Any, Any], deadline: Deadline, waits_for_network: bool) -> Any:
        # The partial keeps Dask from searching the arguments for futures.
        task = partial(run_chunk, work, items, deadline, waits_for_network)
        try:
            return self._client.submit(task, pure=False, priority=self._priority)
        except Exception as error:
            raise _unusable(error) from None

    def report_of(self, future: Any) -> ChunkReport:
        try:
            report: ChunkReport = call_with_timeout(ANSWER_SECONDS, future.result)
        except Exception as error:  # `run_chunk` returns its own errors, so this one is the cluster's
            raise _unusable(error) from None
        return report

    def check(self) -> None:
        """Raise `ClusterError` if the scheduler is silent or has no worker, where Dask would wait indefinitely."""
        if time.monotonic() - self._checked_at < _CHECK_EVERY_SECONDS:
            return
        try:
            # A healthy scheduler is silent for seconds while it imports what its first task needs.
            seconds = max(self._no_worker_seconds, ANSWER_SECONDS)
            self.thread_count = sum(call_with_timeout(seconds, self._client.nthreads).values())
        except Exception as error:
            raise _unusable(error) from None
        self._checked_at = time.monotonic()
        if self.thread_count:
            self._staffed_at = self._checked_at
        elif self._checked_at - self._staffed_at > self._no_worker_seconds:
            message = f"The Dask scheduler has had no worker for {self._no_worker_seconds:.0f} s. Check its workers."
            raise ClusterError(message, code="no_dask_worker")

    def close(self) -> None:
        with suppress(Exception):  # a dead scheduler has already been reported
            call_with_timeout(ANSWER_SECONDS, partial(self._client.close, timeout=2))


def run_chunk(work: ChunkWork, items: dict[Any, Any], deadline: Deadline, waits_for_network: bool) -> ChunkReport:
    """Run one chunk on a Dask worker."""
    from distributed import secede

    if waits_for_network:
        secede()  # frees the worker's thread for other sites' forecasts
    process = ChunkProcess(work, items, deadline)
    while not process.done():
        process.connection.poll(_CHECK_EVERY_SECONDS)
    return process.report


def _unusable(error: Exception) -> ClusterError:
    cause = redact(f"{type(error).__name__}: {error}").rstrip(". ")
    return ClusterError(f"Dask could not be used ({cause}). Check dask_scheduler, the scheduler and its workers.")
