"""Where sites run: on Dask, on a pool of processes, or in the flow's own process. Each stands in for the one before."""

import multiprocessing
import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil, inf
from typing import Any

from prefect import get_run_logger
from prefect.context import FlowRunContext
from prefect.task_runners import ProcessPoolTaskRunner

from flows.site_task import SiteSteps, SiteWork, UnfinishedError, results_of, site_task
from loadfc.errors import InputError
from tasks.alerts.raising import raise_alerts
from tasks.alerts.run_faults import unfinished, unheard
from tasks.run.context import SiteResult, SiteRun
from tasks.run.deadline import GATE_FLOWS, OutOfTimeError, within
from tasks.run.processes import usable_cores
from tasks.secrets import expand, redact
from tasks.settings.settings import Settings

# Chosen by hand. A worker that is being restarted is back within this time, if the gate leaves that much.
_WORKERLESS_SECONDS, _WORKERLESS_SHARE = 45.0, 0.25
# A site hangs if it takes this share of the sites' time that is left. It is more than a site may wait for its sources.
_HANGING_SHARE, _SHORTEST_HANG_SECONDS = 0.7, 60.0
_SITES_SHARE = 0.8  # of the run's time; the rest is for the other sites' deliveries, and for the notice
_TRIES_OF_A_HANGING_SITE = 2
_LARGEST_BATCH = 250
_CONNECT_SECONDS = 10
_POLL_SECONDS = 1.0
_POOLS = 3  # one lost process breaks a whole pool, so the sites that it left get a new one


@dataclass
class _Outcomes:
    """What has become of a run's sites so far."""

    results: dict[str, SiteResult] = field(default_factory=dict)
    hangs: Counter[str] = field(default_factory=Counter)  # of the site, or of its batch

    def add(self, results: Iterable[SiteResult]) -> None:
        self.results.update((result.site, result) for result in results)


def spread(steps: SiteSteps, site_runs: list[SiteRun], settings: Settings) -> list[SiteResult]:
    """Every site's result. One that does not run where the settings say carries the cause, which opens an alert."""
    outcomes = _Outcomes()
    results = outcomes.results
    lost: dict[str, str] = {}
    by_gate = sorted(site_runs, key=lambda run: run.deadline.allowed_seconds)

    def left() -> list[SiteRun]:
        return [run for run in by_gate if run.name not in results]

    def work(cause: str | None, workers: int) -> list[SiteWork]:
        runs = [replace(run, workers_fault=cause) for run in left()]
        return [SiteWork(steps, *batch) for batch in _batches(runs, workers, outcomes.hangs)]

    fault = _on_dask(settings.dask_scheduler, partial(work, None), outcomes) if settings.dask_scheduler else None
    pool_fault = None
    for _ in range(_POOLS):
        if not left() or (size := _pool_size(settings, site_runs)) < 2:
            break
        if cause := _on_pool(min(size, len(left())), work(fault, size), outcomes):
            get_run_logger().warning("A pool of processes left %d site(s) undone: %s", len(left()), cause)
            lost |= {run.name: f"It ran again, since a worker was lost ({cause})." for run in left()}
            remedy = "See that site's task run" if outcomes.hangs else "Check the machine's free memory"
            pool_fault = f"The pool of processes failed {_POOLS} times ({cause}). {remedy}."
    while left():
        for each in work(" ".join(filter(None, [fault, pool_fault])) or None, 1):
            _here(each, outcomes)
    for name, warning in lost.items():
        results[name] = replace(results[name], warnings=(*results[name].warnings, warning))
    return [results[run.name] for run in site_runs]


def _batches(runs: list[SiteRun], workers: int, hangs: Counter[str]) -> list[list[SiteRun]]:
    """A fleet's intraday updates go in equal batches, by name. For the gate, each site is stored once it is done."""
    if not (runs and runs[0].flow == "intraday" and runs[0].in_fleet):
        return [[run] for run in sorted(runs, key=lambda run: hangs[run.name])]  # or those would fill each new pool
    sound = sorted((run for run in runs if not hangs[run.name]), key=lambda run: run.name)
    count = workers * ceil(len(sound) / (workers * _LARGEST_BATCH))
    batches = [sound[len(sound) * place // count : len(sound) * (place + 1) // count] for place in range(count)]
    return [*filter(None, batches), *([run] for run in runs if hangs[run.name])]


def _on_dask(address: str, work_for: Callable[[int], list[SiteWork]], outcomes: _Outcomes) -> str | None:
    try:
        import dask
        from prefect_dask import DaskTaskRunner  # an extra

        runner: Any = DaskTaskRunner(address=expand(address), client_kwargs={"timeout": _CONNECT_SECONDS})
    except ImportError:
        return 'dask_scheduler is set, but prefect-dask is missing. Install the "dask" extra.'
    except InputError as error:
        return f"dask_scheduler cannot be used. {error}"

    work = work_for(1)
    patience_seconds = min(_WORKERLESS_SECONDS, max(_WORKERLESS_SHARE * _seconds_left(work), _POLL_SECONDS))
    empty_since = None

    def threads() -> int:
        # A sound scheduler is silent for seconds while it imports what its first task needs.
        seconds = max(patience_seconds, _CONNECT_SECONDS)
        return sum(_unless_hanging(seconds, runner.client.nthreads, "the scheduler has not answered").values())

    def check_staffed() -> None:
        """Dask itself gives a lost worker's sites to the others, but with none it would wait for ever."""
        nonlocal empty_since
        if threads():
            empty_since = None
        elif time.monotonic() - (empty_since := empty_since or time.monotonic()) > patience_seconds:
            raise TimeoutError(f"it has had no worker for {patience_seconds:.0f} s")

    with dask.annotate(priority=int(work[0].run.flow in GATE_FLOWS)):
        if not (cause := _gather(runner, lambda: work_for(max(threads(), 1)), outcomes, check=check_staffed)):
            return None
    get_run_logger().warning("Dask left %d site(s) undone: %s", work[0].run.site_count - len(outcomes.results), cause)
    return f"Dask did not run this site ({cause}). Check the scheduler and its workers."


def _on_pool(size: int, work: list[SiteWork], outcomes: _Outcomes) -> str | None:
    others = set(multiprocessing.active_children())

    def kill_workers() -> None:
        for process in set(multiprocessing.active_children()) - others:
            process.kill()

    return _gather(ProcessPoolTaskRunner(max_workers=size), lambda: work, outcomes, abandon=kill_workers)


def _gather(
    runner: Any,
    make_work: Callable[[], list[SiteWork]],
    outcomes: _Outcomes,
    check: Callable[[], None] = lambda: None,
    abandon: Callable[[], None] = lambda: None,
) -> str | None:
    """Add the results that come back. Returns why the first of the others did not.

    `check` raises if it is no use waiting. `abandon` ends workers that the runner would wait for.
    """
    causes: list[Exception] = []
    # Workers fail in their own libraries' ways. Whichever it is, it is told, and the site runs elsewhere.
    try:
        with runner, _without_parameters():
            futures = {each: runner.submit(site_task, {"name": each.name, "work": each}) for each in make_work()}
            try:
                for each, future in futures.items():
                    _wait(each, future, check, outcomes)
            except BaseException:  # also the flow's own time-out
                abandon()
                raise
            finally:
                for each, future in futures.items():
                    try:
                        if future.wrapped_future.done():
                            outcomes.add(within(_CONNECT_SECONDS, partial(results_of, future)))
                    except OutOfTimeError:
                        causes.append(TimeoutError(f"the result of {each.name} did not come"))
                        break
                    except Exception as error:
                        causes.append(error)
    except Exception as error:
        causes.insert(0, error)
    return redact(f"{type(causes[0]).__name__}: {causes[0]}".rstrip(". ")) if causes else None


def _without_parameters() -> AbstractContextManager[object]:
    """Prefect copies the flow's parameters into each task that it sends, and they name every site."""
    context = FlowRunContext.get()
    if context is None or context.flow_run is None:
        return nullcontext()
    flow_run = context.flow_run.model_copy(update={"parameters": {}})
    return context.model_copy(update={"parameters": {}, "flow_run": flow_run})


def _wait(work: SiteWork, future: Any, check: Callable[[], None], outcomes: _Outcomes) -> None:
    def poll() -> None:
        while not future.wrapped_future.done():
            check()
            future.wait(_POLL_SECONDS)

    seconds = _site_seconds(work)
    try:
        within(seconds, poll)
    except OutOfTimeError:
        cause = f"a worker has not finished {work.name} in {seconds:.0f} s"
        outcomes.hangs.update(run.name for run in work.runs)
        outcomes.add(_given_up(run, cause) for run in work.runs if outcomes.hangs[run.name] == _TRIES_OF_A_HANGING_SITE)
        raise TimeoutError(cause) from None


def _here(work: SiteWork, outcomes: _Outcomes) -> None:
    """A site that hangs is left behind, so that the others and the notice still make the gate."""
    seconds = inf if work.run.replay_at else _site_seconds(work)  # a replay fetches all history first, however slowly
    try:
        attempt = partial(site_task, work.name, work, return_state=True)
        outcomes.add(results_of(_unless_hanging(seconds, attempt, "it has not ended")))
    except (RuntimeError, TimeoutError) as error:
        work.is_abandoned = True
        if len(work.runs) == 1:
            outcomes.add([_given_up(work.run, str(error))])
        else:
            get_run_logger().warning("The sites %s run again, one by one, since %s.", work.name, error)
            outcomes.hangs.update(run.name for run in work.runs)


def _given_up(run: SiteRun, why: str) -> SiteResult:
    cause = f"The site did not finish: {redact(why)}. See its task run in the Prefect UI."
    run = replace(run, outbox={})  # its own steps may still be going
    try:
        within(_CONNECT_SECONDS, lambda: raise_alerts(run, unfinished(run, cause), run.now()))
        outbox = tuple(run.outbox.values())
    except Exception as error:  # whatever stopped the site may stop its alerts too
        outbox = unheard(run, f"{cause} Nor could its alerts be stored ({type(error).__name__}).")
    return SiteResult(run.name, error=UnfinishedError(cause), outbox=outbox)


def _unless_hanging(seconds: float, work: Callable[[], Any], complaint: str) -> Any:
    try:
        return within(seconds, work)
    except OutOfTimeError:
        raise TimeoutError(f"{complaint} in {seconds:.0f} s") from None


def _site_seconds(work: SiteWork) -> float:
    further = sum(len(run.sources) for run in work.runs[1:])  # in a batch, each source may be waited for a second
    return max(_HANGING_SHARE * work.run.deadline.seconds_left(_SITES_SHARE), _SHORTEST_HANG_SECONDS) + further


def _seconds_left(work: list[SiteWork]) -> float:
    return min(each.run.deadline.seconds_left() for each in work)


def _pool_size(settings: Settings, site_runs: list[SiteRun]) -> int:
    # Starting a worker takes as long as several sites do.
    return min(settings.workers or (usable_cores() if site_runs[0].in_fleet else 1), len(site_runs))
