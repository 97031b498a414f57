"""The steps that tell the outside world once every site is done: the run's notice, and the heartbeat."""

import re
from collections.abc import Sequence

from prefect.runtime import deployment, flow_run
from prefect.settings import get_current_settings

from storage.store import Store
from tasks.alerts.digest import digest
from tasks.alerts.notices import beat
from tasks.alerts.outbox import send_due
from tasks.alerts.run_faults import has_missed_the_gate
from tasks.run.context import SiteResult, SiteRun, make_site_runs
from tasks.settings.settings import Settings


def notify(
    store: Store,
    settings: Settings,
    site_runs: list[SiteRun],
    results: list[SiteResult],
    told: Sequence[SiteResult] = (),
) -> list[str]:
    """Send each address one digest of what is due, less what is in the results `told`. Returns what went wrong."""
    old = {alert for result in told for alert in result.outbox}
    outboxes = {result.site: tuple(alert for alert in result.outbox if alert not in old) for result in results}
    # A scheduled run's output is that of `serve` or of the worker, and so reaches the system's journal.
    if deployment.id and (news := [(site, alert) for site, alerts in outboxes.items() for alert in alerts]):
        print(digest(news).body, flush=True)
    due_at = min(run.deadline.due_at for run in site_runs)
    return send_due(store, outboxes, settings.alerts.notify, run_link(), due_at=due_at)


def heartbeat(settings: Settings, site_runs: list[SiteRun], results: list[SiteResult]) -> list[str]:
    """After a run that published, beat if every site in service has the forecast that is due, from before its gate."""
    published = (result.published and not run.is_dry_run() for run, result in zip(site_runs, results, strict=False))
    if not (settings.alerts.heartbeat and any(published)):
        return []
    # Other markets' sites share the heartbeat, so this run's alone would keep it going while theirs fail.
    replay_at = site_runs[0].replay_at
    everyone = make_site_runs(settings, None, replay_at.isoformat() if replay_at else None)
    if late := next((run.name for run in everyone if has_missed_the_gate(run)), None):
        return [f"The heartbeat was withheld: {late} did not have the forecast that is due before its gate."]
    return list(filter(None, [beat(settings.alerts.heartbeat)]))


def run_link(run_id: object = None) -> str | None:
    """The address of a flow run in the Prefect UI, by default the current one's, without any password in it."""
    ui_url = get_current_settings().ui_url
    return f"{re.sub('//[^/]*@', '//', ui_url)}/runs/flow-run/{run_id or flow_run.id}" if ui_url else None
