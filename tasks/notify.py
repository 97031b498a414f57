"""The steps that tell the outside world once every site is done: the run's notice, and the heartbeat."""

import re

from prefect.runtime import flow_run
from prefect.settings import get_current_settings

from storage.forecast_log import has_published
from storage.store import Store
from tasks.alerts.notices import beat
from tasks.alerts.outbox import send_due
from tasks.alerts.run_faults import has_made_the_gate
from tasks.config.settings import Settings
from tasks.context import SiteResult, SiteRun, make_site_runs


def notify(store: Store, settings: Settings, results: list[SiteResult]) -> list[str]:
    """Send each address one digest of what is due. Returns what went wrong."""
    return send_due(store, {result.site: result.outbox for result in results}, settings.alerts.notify, run_link())


def heartbeat(settings: Settings, site_runs: list[SiteRun], results: list[SiteResult]) -> list[str]:
    """After a run that published, beat if every site in service has the forecast that is due, from before its gate."""
    published = (result.published and not run.is_dry_run() for run, result in zip(site_runs, results, strict=False))
    if not (settings.alerts.heartbeat and any(published)):
        return []
    # Other markets' sites share the heartbeat, so this run's alone would keep it going while theirs fail.
    replay_at = site_runs[0].replay_at
    everyone = make_site_runs(settings, None, replay_at.isoformat() if replay_at else None)
    in_service = (run for run in everyone if has_published(run.store))
    if late := next((run.name for run in in_service if not has_made_the_gate(run)), None):
        return [f"The heartbeat was withheld: {late} did not have the forecast that is due before its gate."]
    return list(filter(None, [beat(settings.alerts.heartbeat)]))


def run_link(run_id: object = None) -> str | None:
    """The address of a flow run in the Prefect UI, by default the current one's, without any password in it."""
    ui_url = get_current_settings().ui_url
    return f"{re.sub('//[^/]*@', '//', ui_url)}/runs/flow-run/{run_id or flow_run.id}" if ui_url else None
