"""What all flows' runs have in common: a name that says site and day, a time when they expire, and a failure hook."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import ParamSpec

from prefect import Flow, flow, get_run_logger
from prefect.client.schemas.objects import FlowRun, State
from prefect.context import FlowRunContext
from prefect.logging import get_logger
from prefect.runtime import flow_run
from prefect.states import Cancelled

from loadfc.errors import LoadfcError
from tasks.alerts.run_faults import tell_of_failed_run
from tasks.notify import run_link
from tasks.run.context import make_site_runs
from tasks.settings.settings_file import read_settings

P = ParamSpec("P")

REFUSED = "Refused"  # the state of a run that somebody started with wrong parameters
_SITES_TALLY = r"[\d,]+ site\(s\): "  # how the message of a run begins whose sites all had their turn


def loadfc_flow(
    name: str, days_ahead: int = 0, clock: str = "", timeout: timedelta | None = timedelta(hours=23)
) -> Callable[[Callable[P, State]], Flow[P, State]]:
    """Prefect's `flow`, with our run names, and with `run_failed` for whatever its sites' own steps cannot tell.

    The default `timeout` ends a run that hangs before the next day's begins.
    """
    return flow(
        name=name,
        flow_run_name=_run_namer(name, days_ahead, clock),
        timeout_seconds=timeout.total_seconds() if timeout else None,
        on_failure=[_on_failure],
        on_crashed=[_on_failure],
    )


def _on_failure(flow: Flow, flow_run: FlowRun, state: State) -> None:
    for problem in tell_of_failure(flow.name, flow_run, state):
        get_logger().warning("%s", problem)


def tell_of_failure(flow_name: str, flow_run: FlowRun, state: State) -> list[str]:
    """Open `run_failed` for a run that failed or crashed; a second call adds nothing. Returns what was not sent."""
    if re.match(_SITES_TALLY, state.message or "") or state.name == REFUSED:
        return []  # each site has told of its own, or whoever started the run sees why
    if "interrupt signal" in (state.message or "") and not flow_run.deployment_id:
        return []  # Ctrl-C, by whoever started it
    given, cause = flow_run.parameters, f"{state.name}: {state.message}"
    return tell_of_failed_run(
        given["config"], given.get("sites"), given.get("as_of"), flow_name, cause, run_link(flow_run.id)
    )


def _run_namer(what: str, days_ahead: int = 0, clock: str = "") -> Callable[[], str]:
    """Names a run such as "tokyo day-ahead 2025-01-17"."""

    def name() -> str:
        given = flow_run.parameters
        try:
            site_runs = make_site_runs(read_settings(given["config"]), given.get("sites"), given.get("as_of"))
        except LoadfcError:
            return what  # the run itself reports the error
        sites = site_runs[0].name if len(site_runs) == 1 else f"{site_runs[0].name} and {len(site_runs) - 1} more"
        span = f"{given['start']} to {given['end']}" if "start" in given else None
        when = span or f"{site_runs[0].now() + timedelta(days=days_ahead):%Y-%m-%d {clock}}".strip()
        return f"{sites.replace('{', '(').replace('}', ')')} {what} {when}"

    return name


def is_on_schedule() -> bool:
    context = FlowRunContext.get()
    return bool(context and context.flow_run and context.flow_run.auto_scheduled)


def expired(after: timedelta) -> State | None:
    """The state for a scheduled run that starts so late that a newer one takes its place."""
    context = FlowRunContext.get()
    run = context.flow_run if context else None
    if not (run and run.auto_scheduled and run.expected_start_time):
        return None
    if datetime.now(UTC) - run.expected_start_time < after:
        return None
    message = f"Skipped: it was due at {run.expected_start_time:%Y-%m-%d %H:%M} UTC."
    get_run_logger().info(message)
    return Cancelled(name="Expired", message=message)
