"""The stages of `tasks` as Prefect tasks, so that the UI shows the same steps for any number of sites.

Outside a flow run, as in `day_ahead.fn(...)`, they are called as plain functions and need no Prefect server.
"""

import functools
import logging
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any, Concatenate, ParamSpec

from prefect import task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.context import FlowRunContext
from prefect.events import emit_event
from prefect.runtime import flow_run
from prefect.states import Completed, Failed
from prefect.utilities.annotations import opaque

from flows.prefect_runs import prune_runs
from storage.files.layout import slug
from tasks import retune as retuning
from tasks import upkeep, watchdog
from tasks.alert import notify as notifying
from tasks.alert import stage as alerting
from tasks.alert.digest import digest
from tasks.deliver import stage as delivering
from tasks.fetch import older_weather
from tasks.fetch import stage as fetching
from tasks.forecast import outlook
from tasks.forecast import stage as forecasting
from tasks.report.stage import run_page
from tasks.run.results import reportable_error
from tasks.run.state import Run
from tasks.totals import stage as totalling

P = ParamSpec("P")
task_run_counts: Counter[str] = Counter()  # by flow run, for a command that must wait until its server has them all
_log = logging.getLogger("tasks")


def stage(work: Callable[Concatenate[Run, P], str | None], subject: str = "") -> Callable[Concatenate[Run, P], None]:
    """Wrap a stage. If it raises, the operator is notified at once and the later stages still run."""
    subject = subject or f"{work.__name__} stage"

    @task(name=work.__name__, description=work.__doc__, cache_policy=NO_CACHE, persist_result=False)
    def as_task(call: Any) -> State:
        state: State = call()
        return state

    def attempt(run: Run, *args: P.args, **kwargs: P.kwargs) -> State:
        failed_before = {result.site for result in run.results if result.error}
        try:
            message, run.stage_errors[subject] = work(run, *args, **kwargs), None
        except Exception as error:
            run.stage_errors[subject] = failure = reportable_error(error)
            finish_alerts(run)
            return Failed(message=str(failure), data=failure)
        show_alert_changes(run)
        failures = {each.site: each.error for each in run.results if each.error and each.site not in failed_before}
        for site, site_error in failures.items():
            _log.error("%s: %s", site, site_error)
        return Failed(message=message, data=next(iter(failures.values()))) if failures else Completed(message=message)

    @functools.wraps(work)
    def call(run: Run, /, *args: P.args, **kwargs: P.kwargs) -> None:
        if FlowRunContext.get():
            task_run_counts[flow_run.id] += 1
            as_task(opaque(functools.partial(attempt, run, *args, **kwargs)), return_state=True)
        else:
            attempt(run, *args, **kwargs)

    return call


def finish_alerts(run: Run) -> None:
    """Record which stages have failed or succeeded so far, and notify of any change."""
    if alerting.record_stage_results(run):
        notifying.send_notifications(run)
        show_alert_changes(run)


def show_alert_changes(run: Run) -> None:
    """Put the alerts that have opened or cleared in the run's log, in Prefect's events and in the service's output."""
    changes = []
    for site_run in [*run.sites_and_totals, *run.removed]:
        changes += [(site_run.name, alert) for alert in site_run.result.alert_changes]
        site_run.result.alert_changes = []
    if not changes:
        return
    _log.log(
        logging.WARNING if any(alert.is_open for _, alert in changes) else logging.INFO, "%s", digest(changes).body
    )
    if run.is_deployed:  # the output of `serve` or of a Prefect worker reaches the system's journal
        print(digest(changes).body, flush=True)
    for site, alert in changes if FlowRunContext.get() else ():
        emit_event(
            f"loadfc.alert.{'opened' if alert.is_open else 'resolved'}",
            resource={"prefect.resource.id": f"loadfc.site.{slug(site)}", "prefect.resource.name": site},
            payload={name: getattr(alert, name) for name in ("code", "subject", "severity", "message")},
        )


@stage
def report(run: Run) -> None:
    """Put the results and the charts on the run's page in the Prefect UI."""
    if FlowRunContext.get() and (page := run_page(run)):
        try:
            create_markdown_artifact(page.markdown, key=page.key, description=page.preview)
        except Exception as error:  # the forecasts are already published, so this does not fail the run
            run.warn(f"The artifact {page.key} could not be created ({type(error).__name__}).")


@functools.partial(stage, subject="upkeep of the store")
def maintain_store(run: Run) -> None:
    """Migrate and merge the files that belong to no single site, and delete expired replies and Prefect runs."""
    expired = datetime.now(UTC) - timedelta(days=run.settings.keep_runs_days)
    upkeep.maintain_store(run, [lambda: prune_runs(run.store, expired)] if FlowRunContext.get() else [])


fetch = stage(fetching.fetch)
fetch_history = stage(fetching.fetch_history)
inspect_sites = stage(watchdog.inspect_sites)
forecast = stage(forecasting.forecast)
revise = stage(forecasting.revise)
update = stage(forecasting.update)
retune = stage(retuning.retune)
fetch_older_weather = stage(older_weather.fetch_older_weather)
make_outlooks = stage(outlook.make_outlooks)
add_totals = stage(totalling.add_totals)
deliver = stage(delivering.deliver)
raise_alerts = stage(alerting.raise_alerts)
notify = stage(notifying.notify)
retry_deliveries = stage(delivering.retry_deliveries)
check_history = stage(upkeep.check_history)
compact_sites = stage(upkeep.compact_sites)
tidy_store = stage(upkeep.tidy_store)
