"""One site's steps, or a batch of sites', as a Prefect task. It can run in any process that sees the store."""

import os
import socket
import time
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed, Failed

from loadfc.errors import LoadfcError
from loadfc.forecasting.status import Status
from storage.files.atomic import StoreError
from storage.files.batch import Batch
from tasks.alert import alert
from tasks.alerts.findings import gist
from tasks.alerts.run_faults import hindrances, open_messages, run_failed, standing_failure
from tasks.run.context import SiteResult, SiteRun, worst_first
from tasks.run.prefect_task import Boxed
from tasks.run.processes import end_with_parent
from tasks.secrets import redact

SiteSteps = Callable[[SiteRun], SiteResult]

SITE_RUN_PREFIX = "site "
STATE_NAMES: dict[Status, str] = {"ok": "Completed", "degraded": "Degraded", "fallback": "Fallback"}
_LONGEST_HOLD_SECONDS = 60.0  # for which a batch keeps a site's rows unstored; chosen by hand


class FaultsFoundError(LoadfcError):
    """A check ran to its end, and found faults."""


class UnfinishedError(LoadfcError):
    """A site's steps never came to an end."""


class SitesFailedError(LoadfcError):
    """Some sites failed. `results` has every site's."""

    def __init__(self, message: str, results: list[SiteResult]) -> None:
        super().__init__(message, results)
        self.results = results

    def __str__(self) -> str:
        return str(self.args[0])


class SiteWork:
    """One site, or a batch. A plain object, which Prefect does not search for task runs: `opaque` cannot be pickled."""

    def __init__(self, steps: SiteSteps, *runs: SiteRun) -> None:
        self.steps, self.runs, self.run = steps, runs, runs[0]
        self.name = runs[0].name if len(runs) == 1 else f"{runs[0].name} to {runs[-1].name} ({len(runs)})"
        self.is_abandoned = False  # by the flow in whose process it hangs


@task(name="site", task_run_name=SITE_RUN_PREFIX + "{name}", cache_policy=NO_CACHE, persist_result=False)
def site_task(name: str, work: SiteWork) -> Any:
    """The sites' results; or a failed state that holds them, whatever went wrong."""
    end_with_parent()
    results = _in_batches(work) if len(work.runs) > 1 else [_concluded(work.run, _attempt(work.steps, work.run))]
    results = [replace(result, ran_in=name) for result in results]
    for result in results:
        if result.error:
            get_run_logger().error("%s: %s", result.site, result.error)
    worst = worst_first(results)[0]
    message = str(worst.error or worst.summary) if len(results) == 1 else tally(results)
    if worst.error:
        return Failed(message=message, data=SitesFailedError(message, results))
    get_run_logger().info("%s: %s (on %s)", name, message, worst.ran_on)
    return Completed(name=STATE_NAMES[worst.status], message=message, data=Boxed(results))


def tally(results: list[SiteResult], noun: str = "site") -> str:
    """Such as "8 site(s): 1 fallback, 7 done."."""
    counts = Counter(each.standing for each in worst_first(results))
    return f"{len(results):,} {noun}(s): {', '.join(f'{count:,} {standing}' for standing, count in counts.items())}."


def _in_batches(work: SiteWork) -> list[SiteResult]:
    """No site counts as published before its rows are stored, and slow sources keep none waiting for long."""
    results: list[SiteResult] = []
    while len(results) < len(work.runs):
        batch, due, done = Batch(work.run.store.root), time.monotonic() + _LONGEST_HOLD_SECONDS, []
        for run in work.runs[len(results) :]:
            done.append((run, _attempt(work.steps, replace(run, store=replace(run.store, batch=batch)))))
            if work.is_abandoned:
                raise LoadfcError("The batch has hung, and its sites have run again without it.")
            if time.monotonic() > due:
                break
        try:
            spared = batch.write()
            for run, _ in done:
                run.unstored["batch's other rows"] = str(spared) if spared else None
        except StoreError as error:
            done = [(run, SiteResult(run.name, error=result.error or error)) for run, result in done]
        results += [_concluded(run, result) for run, result in done]
    return results


def _attempt(steps: SiteSteps, run: SiteRun) -> SiteResult:
    run.outbox.clear()
    run.warnings.clear()
    run.unstored.clear()
    run.store.notes.clear()
    try:
        return steps(run)
    except LoadfcError as error:
        return SiteResult(run.name, error=error)
    except Exception as error:  # a fault of ours, which must not cost the other sites their forecasts
        get_run_logger().error("%s: %s", run.name, redact(traceback.format_exc()))
        unexpected = f"Unexpected {redact(repr(error))}. Its traceback is in the Prefect UI."
        return SiteResult(run.name, error=LoadfcError(unexpected))


def _concluded(run: SiteRun, result: SiteResult) -> SiteResult:
    result = _with_own_faults(run, result)
    if result.status == "ok" and any(alert.severity == "critical" for alert in result.alerts):
        result = replace(result, status="degraded")
    return replace(
        result,
        warnings=(*run.warnings, *dict.fromkeys(run.store.notes), *result.warnings),
        outbox=tuple(run.outbox.values()),
        ran_on=f"{socket.gethostname()}, process {os.getpid()}",
    )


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


def results_of(task_run: Any) -> list[SiteResult]:
    """From a future or a state of `site_task`. Raises `RuntimeError` if its steps never came to an end."""
    outcome = task_run.result(raise_on_failure=False)
    if not isinstance(outcome, SitesFailedError | Boxed):
        raise RuntimeError(f"its task ended with {outcome!r}")
    return outcome.value if isinstance(outcome, Boxed) else outcome.results
