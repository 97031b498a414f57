"""What all flows share: how a run is named, started and ended, and what happens if it stops unexpectedly."""

import functools
import inspect
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any, ParamSpec

from prefect import Flow, flow
from prefect.client.schemas.objects import FlowRun, State
from prefect.context import FlowRunContext
from prefect.logging.handlers import APILogHandler
from prefect.runtime import flow_run
from prefect.settings import get_current_settings
from prefect.states import Cancelled, Completed, Failed

from flows.stages import finish_alerts
from loadfc.errors import LoadfcError
from storage.files.locks import run_in_progress
from tasks.alert.stopped_runs import report_stopped_run
from tasks.fetch.meters.stage import open_run_with_meters
from tasks.run.context import make_site_runs
from tasks.run.flow_kinds import FLOW_KINDS, FlowKind
from tasks.run.precedence import SkippedError
from tasks.run.processes import LOGGERS
from tasks.run.results import SiteResult, count_outcomes, worst_first
from tasks.run.state import RefusedError, Run
from tasks.settings.settings_file import read_settings

P = ParamSpec("P")

_STATE_NAMES = {"fallback": "Fallback", "degraded": "Degraded", "with a critical alert": "Degraded"}
_SITES_NAMED = 10
_log = logging.getLogger("tasks")


class SitesFailedError(LoadfcError):
    """Some sites or stages failed. `results` has the result of every site."""

    def __init__(self, message: str, results: list[SiteResult]) -> None:
        super().__init__(message, results)
        self.results = results

    def __str__(self) -> str:
        return str(self.args[0])


def loadfc_flow(kind: FlowKind) -> Callable[[Callable[P, State]], Flow[P, State]]:
    """Like Prefect's `flow`, but a run has a readable name, and ends in a named state if it cannot do its work."""

    def decorate(function: Callable[P, State]) -> Flow[P, State]:
        @functools.wraps(function)
        def with_named_states(*args: P.args, **kwargs: P.kwargs) -> State:
            scheduled_at = _scheduled_time()
            if scheduled_at and datetime.now(UTC) - scheduled_at >= kind.expires_after:
                return Cancelled(name="Expired", message=f"Skipped: it was due at {scheduled_at:%Y-%m-%d %H:%M} UTC.")
            try:
                return function(*args, **kwargs)
            except SkippedError as error:
                return Cancelled(name="Skipped", message=str(error))
            except RefusedError as error:
                return Failed(name="Refused", message=str(error), data=error)
            except LoadfcError as error:
                parameters = inspect.signature(function).bind(*args, **kwargs).arguments
                _log_problems(_report(kind, parameters, error, flow_run.id))
                return Failed(message=str(error), data=error)

        return flow(
            name=kind.name,
            flow_run_name=lambda: _run_name(kind),
            timeout_seconds=kind.timeout.total_seconds() if kind.timeout else None,
            on_failure=[_on_stopped],
            on_crashed=[_on_stopped],
        )(with_named_states)

    return decorate


def start_run(
    kind: FlowKind, config: str, sites: list[str] | None, as_of: str | None = None
) -> AbstractContextManager[Run]:
    is_scheduled = _scheduled_time() is not None
    return running(open_run_with_meters(kind, config, sites, as_of, run_id=flow_run.id, is_scheduled=is_scheduled))


@contextmanager
def running(run: Run) -> Iterator[Run]:
    """Send a run's log to the Prefect UI, and stop its worker processes however it ends."""
    context = FlowRunContext.get()
    if prefect_run := context.flow_run if context else None:
        run.is_deployed, run.link = prefect_run.deployment_id is not None, _run_link(prefect_run.id)
        for logger in map(logging.getLogger, LOGGERS):
            if not any(isinstance(handler, APILogHandler) for handler in logger.handlers):
                logger.addHandler(APILogHandler())
            logger.setLevel(logging.INFO)
    with run_in_progress(run.store.folder):
        with closing(run.workers):
            yield run
        finish_alerts(run)


def final_state(run: Run) -> State:
    """The run fails if any site or stage has failed. Otherwise its state is named after the worst result."""
    results, worst = run.results, worst_first(run.results)[0]
    results[-1].warn(*run.warnings)  # so that a command prints them last
    if stage_error := next(filter(None, run.stage_errors.values()), None):
        results[0].error = results[0].error or stage_error
        return Failed(message=str(stage_error), data=SitesFailedError(str(stage_error), results))
    if not worst.error:
        message = worst.summary if len(results) == 1 else count_outcomes(results)
        return Completed(name=_STATE_NAMES.get(worst.outcome, "Completed"), message=message, data=results)
    names = [result.site for result in results if result.outcome == worst.outcome][:_SITES_NAMED]
    message = f"{count_outcomes(results)} {worst.outcome.capitalize()}: {', '.join(names)}. {worst.error}"
    if not worst.is_known_failure:
        return Failed(message=message, data=SitesFailedError(message, results))
    # On a schedule, red is reserved for new failures. A program that called the flow still gets its exception.
    if run.is_deployed and not all(result.error for result in results):
        return Completed(name="StillFailing", message=message, data=results)
    return Failed(name="StillFailing", message=message, data=SitesFailedError(message, results))


def report_stopped(flow_name: str, prefect_run: FlowRun, state: State) -> list[str]:
    """Raise `run_failed` for a run that could not report its own failure. Return any problems in notifying."""
    if flow_name not in FLOW_KINDS:  # whoever started it from a form sees its state
        return []
    error = LoadfcError(f"{state.name}: {state.message}", code=state.name)
    return _report(FLOW_KINDS[flow_name], prefect_run.parameters, error, prefect_run.id)


def _on_stopped(flow: Flow, flow_run: FlowRun, state: State) -> None:
    cause = getattr(state.data, "result", state.data)
    was_interrupted_by_user = isinstance(cause, KeyboardInterrupt) and not flow_run.deployment_id
    if not (isinstance(cause, LoadfcError) or was_interrupted_by_user):  # a `LoadfcError` is already reported
        _log_problems(report_stopped(flow.name, flow_run, state))


def _report(kind: FlowKind, parameters: dict[str, Any], error: LoadfcError, run_id: object) -> list[str]:
    sites, as_of = parameters.get("sites"), parameters.get("as_of")
    return report_stopped_run(kind, parameters["config"], sites, as_of, error, _run_link(run_id), str(run_id or ""))


def _log_problems(problems: list[str]) -> None:
    for problem in problems:
        _log.warning("%s", problem)


def _scheduled_time() -> datetime | None:
    """Return when the current run was due, if a schedule started it."""
    context = FlowRunContext.get()
    run = context.flow_run if context else None
    return run.expected_start_time if run and run.auto_scheduled else None


def _run_link(run_id: object) -> str | None:
    """Return the address of a run in the Prefect UI, without any password."""
    ui_url = get_current_settings().ui_url
    return f"{re.sub('//[^/]*@', '//', ui_url)}/runs/flow-run/{run_id}" if ui_url and run_id else None


def _run_name(kind: FlowKind) -> str:
    """Return a name such as "tokyo day-ahead 2025-01-17"."""
    given = flow_run.parameters
    try:
        site_runs = make_site_runs(read_settings(given["config"]), given.get("sites"), given.get("as_of"))
    except LoadfcError:
        return kind.name  # the run itself reports the error
    first = site_runs[0]
    sites = first.name if len(site_runs) == 1 else f"{first.name} and {len(site_runs) - 1} more"
    when = f"{first.now() + timedelta(days=kind.is_for_tomorrow):%Y-%m-%d}"
    if "start" in given:
        when = f"{given['start']} to {given['end']}"
    elif kind.is_incremental:
        when += f" {first.now():%H:%M}"
    return f"{sites.replace('{', '(').replace('}', ')')} {kind.name} {when}"
