"""One site's steps as a Prefect task, which can run in any process that sees the store."""

import multiprocessing
import os
import socket
import threading
import traceback
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed, Failed

from loadfc.errors import LoadfcError
from loadfc.forecasting.status import Status
from tasks.alert import alert
from tasks.alerts.findings import gist
from tasks.alerts.run_faults import hindrances, open_messages, run_failed, standing_failure
from tasks.context import SiteResult, SiteRun
from tasks.secrets import redact

SiteSteps = Callable[[SiteRun], SiteResult]

SITE_RUN_PREFIX = "site "
STATE_NAMES: dict[Status, str] = {"ok": "Completed", "degraded": "Degraded", "fallback": "Fallback"}


class FaultsFoundError(LoadfcError):
    """A check ran to its end, and found faults."""


class SitesFailedError(LoadfcError):
    """Some sites failed. `results` has every site's."""

    def __init__(self, message: str, results: list[SiteResult]) -> None:
        super().__init__(message, results)
        self.results = results

    def __str__(self) -> str:
        return str(self.args[0])


class SiteWork:
    """A plain object, which Prefect does not search for task runs. Its `opaque` does not survive pickling."""

    def __init__(self, steps: SiteSteps, run: SiteRun) -> None:
        self.steps, self.run = steps, run


@task(name="site", task_run_name=SITE_RUN_PREFIX + "{name}", cache_policy=NO_CACHE, persist_result=False)
def site_task(name: str, work: SiteWork) -> Any:
    """The site's result; or a failed state that holds it, whatever went wrong."""
    _end_with_parent()
    run = work.run
    run.outbox.clear()
    run.warnings.clear()
    run.unstored.clear()
    try:
        result = work.steps(run)
    except LoadfcError as error:
        result = SiteResult(name, error=error)
    except Exception as error:  # a fault of ours, which must not cost the other sites their forecasts
        get_run_logger().error("%s", redact(traceback.format_exc()))
        unexpected = f"Unexpected {redact(repr(error))}. Its traceback is in the Prefect UI."
        result = SiteResult(name, error=LoadfcError(unexpected))
    result = _with_own_faults(run, result)
    if result.status == "ok" and any(alert.severity == "critical" for alert in result.alerts):
        result = replace(result, status="degraded")
    result = replace(
        result,
        warnings=(*run.warnings, *result.warnings),
        outbox=tuple(run.outbox.values()),
        ran_on=f"{socket.gethostname()}, process {os.getpid()}",
    )
    if result.error:
        get_run_logger().error("%s: %s", name, result.error)
        return Failed(message=str(result.error), data=SitesFailedError(str(result.error), [result]))
    get_run_logger().info("%s: %s (on %s)", name, result.summary, result.ran_on)
    return Completed(name=STATE_NAMES[result.status], message=result.summary, data=result)


@cache
def _end_with_parent() -> None:
    """A pool's worker would otherwise wait for ever once its run has been killed."""
    if parent := multiprocessing.parent_process():

        def wait() -> None:
            parent.join()
            os._exit(1)

        threading.Thread(target=wait, daemon=True).start()


def _with_own_faults(run: SiteRun, result: SiteResult) -> SiteResult:
    """Open or clear the alerts on how the site ran. The faults that the watchdog finds have their own."""
    failure, before = ("run_failed", run.flow), open_messages(run)
    has_failed = result.error is not None and not isinstance(result.error, FaultsFoundError)
    findings = hindrances(run)
    findings |= run_failed(run, str(result.error)) if has_failed else {("run_failed", run.flow): None}
    alerts = [each for each in result.alerts if (each.code, each.subject) not in findings]
    if any(finding or key in before for key, finding in findings.items()):
        opened = alert(run, findings, run.now()).open
        alerts += [each for each in opened if (each.code, each.subject) in findings.keys() - {failure}]
    is_known = has_failed and failure in before and gist(before[failure]) == gist(standing_failure(run) or "")
    return replace(result, alerts=tuple(alerts), is_known_failure=is_known)


def result_of(task_run: Any) -> SiteResult:
    """From a future or a state of `site_task`. Raises `RuntimeError` if its steps never came to an end."""
    result = task_run.result(raise_on_failure=False)
    if isinstance(result, SitesFailedError):
        return result.results[0]
    if not isinstance(result, SiteResult):
        raise RuntimeError(f"its task ended with {result!r}")
    return result
