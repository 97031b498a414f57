"""The watchdog flow."""

from prefect.client.schemas.objects import State

from flows import stages
from flows.retune import retune_if_due
from flows.runs import final_state, loadfc_flow, start_run
from tasks.run.flow_kinds import WATCHDOG
from tasks.run.precedence import publishing_lock


@loadfc_flow(WATCHDOG)
def watchdog(config: str, sites: list[str] | None = None, as_of: str | None = None, rescue: bool = False) -> State:
    """Alert if data is stale or the forecast is missing, and complete whatever the day-ahead run left undone.

    Args:
        config: The path of the settings file, on the machine that runs the flow.
        sites: The names of the sites to include. Leave it empty for all sites.
        as_of: A past time to replay, such as 2025-01-16T09:00, in local time unless it has an offset.
            Leave it empty for a live run.
        rescue: Also make a missing forecast and, before the gate, try again for one whose status is not ok.
    """
    with start_run(WATCHDOG, config, sites, as_of) as run:
        with publishing_lock(run):
            stages.inspect_sites(run, rescue)
            if to_rescue := [site for site in run.sites if site.result.needs_forecast]:
                stages.fetch(run, to_rescue)
                stages.forecast(run, to_rescue, only_if_better=True)
            stages.add_totals(run)
            stages.deliver(run)
        stages.raise_alerts(run)
        stages.notify(run)
        stages.report(run)
        stages.retry_deliveries(run)
        retune_if_due(run)
    return final_state(run)
