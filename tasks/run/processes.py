"""Runs a chunk of work in a child process, which is killed if it stops making progress.

The child is forked, because importing NumPy, pandas and SciPy again would take longer than most chunks do. It never
calls Prefect or Dask, whose background threads do not exist after a fork. Its log records are sent to the parent.
"""

import gc
import logging
import multiprocessing
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any

from loadfc.errors import LoadfcError
from tasks.run.deadline import Deadline
from tasks.run.results import reportable_error
from tasks.secrets import redact

LOGGERS = ("tasks", "storage", "loadfc")
WORKERS_SHARE = 0.8  # of the run's time; the rest is for the deliveries and the notification
# One item may use this share of the workers' remaining time. That is longer than a source's own timeout.
TIMEOUT_SHARE, SHORTEST_TIMEOUT_SECONDS = 0.7, 60.0

# Called with a chunk's items by key, and with a function to call when it starts on an item. Yields (key, result).
ChunkWork = Callable[[dict[Any, Any], Callable[[Any], None]], Iterable[tuple[Any, Any]]]


@dataclass
class ChunkReport:
    results: dict[Any, Any] = field(default_factory=dict)
    log: list[tuple[int, str]] = field(default_factory=list)  # the level and text of each record
    ran_on: str = ""
    error: LoadfcError | None = None  # why the process ended early
    current_key: Any = None  # the last item that it started


class ChunkProcess:
    def __init__(self, work: ChunkWork, items: dict[Any, Any], deadline: Deadline) -> None:
        multiprocessing.current_process().daemon = False  # a daemon, such as a Dask worker, may not start processes
        self.connection, child_end = multiprocessing.Pipe(duplex=False)
        self._process = multiprocessing.get_context("fork").Process(target=_child_main, args=(work, items, child_end))
        with child_end:
            start_forked(self._process)
        self.report = ChunkReport(ran_on=f"{socket.gethostname()}, process {self._process.pid}")
        self._deadline = deadline
        self._restart_timeout()

    def done(self) -> bool:
        """Collect what the child has sent, and return True once it has finished, died or been killed for hanging."""
        is_alive = self._process.is_alive()
        try:
            while self.connection.poll():
                kind, content = self.connection.recv()
                if kind == "end":
                    return self._end(content)
                self._receive(kind, content)
        except (EOFError, OSError):
            is_alive = False
        if not is_alive:
            self._process.join(1)
            message = f"Its worker process died with exit code {self._process.exitcode}. Check the free memory."
            return self._end(LoadfcError(message, code="worker_died"))
        if time.monotonic() > self._timeout_at:
            message = f"Its worker process made no progress for {self._timeout_seconds:.0f} s, and was killed."
            return self._end(LoadfcError(message, code="worker_hung"))
        return False

    def cancel(self) -> None:
        self._process.kill()
        self._process.join(1)
        self.connection.close()

    def _receive(self, kind: str, content: Any) -> None:
        if kind == "start":
            self.report.current_key = content
            self._restart_timeout()
        elif kind == "result":
            self.report.results.update([content])
        else:
            self.report.log.append(content)

    def _restart_timeout(self) -> None:
        seconds_left = self._deadline.seconds_left(WORKERS_SHARE)
        self._timeout_seconds = max(TIMEOUT_SHARE * seconds_left, SHORTEST_TIMEOUT_SECONDS)
        self._timeout_at = time.monotonic() + self._timeout_seconds

    def _end(self, error: LoadfcError | None) -> bool:
        self.report.error = error
        self.cancel()
        return True


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def end_with_parent() -> None:
    """Exit this process when its parent ends, so that a killed run leaves no worker behind."""
    if parent := multiprocessing.parent_process():

        def wait() -> None:
            parent.join()
            os._exit(1)

        threading.Thread(target=wait, daemon=True).start()


def start_forked(process: multiprocessing.process.BaseProcess) -> None:
    """Fork, and postpone a stop signal until that is done, since Python discards an exception raised in a fork hook."""
    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()  # the only thread that runs signal handlers
    numbers = [each for each in (signal.SIGINT, signal.SIGTERM) if is_main and callable(signal.getsignal(each))]
    handlers = {each: signal.signal(each, lambda number, _: received.append(number)) for each in numbers}
    gc.freeze()  # otherwise the child's garbage collector would copy, and even finalize, the parent's objects
    try:
        process.start()
    finally:
        gc.unfreeze()
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if received:
        process.kill()
        signal.raise_signal(received[0])


def _child_main(work: ChunkWork, items: dict[Any, Any], connection: Connection) -> None:
    lock = threading.Lock()  # a source that has timed out may still be logging from its thread

    def send(kind: str, content: object) -> None:
        with lock:
            connection.send((kind, content))

    class Forwarder(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            send("log", (record.levelno, redact(self.format(record))))

    try:
        end_with_parent()
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent kills its workers
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        for logger in map(logging.getLogger, LOGGERS):
            logger.handlers, logger.propagate = [Forwarder()], False
            logger.setLevel(logging.INFO)
        for result in work(items, lambda key: send("start", key)):
            send("result", result)
        send("end", None)
    except Exception as error:
        send("end", reportable_error(error))
    finally:
        os._exit(0)  # skips the exit handlers, which belong to the parent
