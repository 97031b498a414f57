"""Runs the second opinion's model in a process of its own, which all the sites of a chunk share.

So the model is loaded once for the chunk, and if it hangs or runs out of memory, the chunk still publishes.
"""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from multiprocessing.connection import Connection

from loadfc.errors import SecondOpinionError, summarize
from loadfc.models import chronos
from loadfc.numerics.arrays import Floats
from tasks.run.context import SiteRun
from tasks.run.deadline import Deadline
from tasks.run.processes import end_with_parent, start_forked
from tasks.run.results import SiteResult
from tasks.run.state import run_each

TOO_SLOW = "model_too_slow"
OPINION_SHARE = 1 / 3  # of the run's time; the rest is kept for the forecasts themselves and their deliveries
ANSWER_TIMEOUT_SECONDS = 300.0  # for one forecast, which may first have to download and load the model


class OpinionProcess:
    """The process starts when it is first asked for a forecast, so a chunk that needs none costs nothing.

    `deadline` is the run's and not a site's, because the site with the nearest gate also waits for the others.
    """

    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline
        self._child: tuple[multiprocessing.process.BaseProcess, Connection] | None = None
        self._breaker = chronos.CircuitBreaker()

    def forecast(self, source: str, given: chronos.ModelInput) -> Floats:
        """This is a `Forecaster`."""
        return self._breaker.forecast(self._ask, source, given)

    def close(self) -> None:
        if self._child:
            (process, connection), self._child = self._child, None
            process.kill()
            process.join(1)
            connection.close()

    def _ask(self, source: str, given: chronos.ModelInput) -> Floats:
        if (seconds := min(self._deadline.seconds_left(OPINION_SHARE), ANSWER_TIMEOUT_SECONDS)) <= 0:
            raise _too_slow(source)
        try:
            _, connection = self._child = self._child or _start()
            connection.send((source, given))
            if connection.poll(seconds):
                answer: Floats | SecondOpinionError = connection.recv()
                if isinstance(answer, SecondOpinionError):
                    raise answer
                return answer
            failure = _too_slow(source)
        except (EOFError, OSError):
            message = f"The process of the model {source} died, or could not start. Check the free memory."
            failure = SecondOpinionError(message, code="model_died")
        self.close()
        raise failure


def sharing_a_model(
    step: Callable[..., None], deadline: Deadline, runs: dict[str, SiteRun], on_start: Callable[[str], None]
) -> Iterator[tuple[str, SiteResult]]:
    """Run `step(run, model=...)` for each site of a chunk."""
    with closing(OpinionProcess(deadline)) as model:
        yield from run_each(partial(step, model=model), runs, on_start)


def _too_slow(source: str) -> SecondOpinionError:
    message = (
        f"The model {source} did not finish in the time that the run could spare. If that recurs, set an earlier "
        "issue_time, add workers, or use a second opinion for fewer sites."
    )
    return SecondOpinionError(message, code=TOO_SLOW)


def _start() -> tuple[multiprocessing.process.BaseProcess, Connection]:
    connection, child_end = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_child_main, args=(child_end,))
    with child_end:
        start_forked(process)
    return process, connection


def _child_main(connection: Connection) -> None:
    try:
        end_with_parent()
        os.environ.setdefault("OMP_NUM_THREADS", "1")  # there is a worker for each core
        while True:
            source, given = connection.recv()
            try:
                connection.send(chronos.chronos_forecast(source, given))
            except SecondOpinionError as error:
                connection.send(error)
            except Exception as error:  # or the process would end silently, as if it had run out of memory
                message = f"The model {source} failed unexpectedly ({summarize(error)}). Report this as a bug."
                connection.send(SecondOpinionError(message, code="model_died"))
    finally:
        os._exit(0)  # skips the exit handlers, which belong to the parent
