"""The day-ahead flow."""

from prefect.client.schemas.objects import State

from flows import stages
from flows.retune import retune_if_due
from flows.runs import final_state, loadfc_flow, start_run
from tasks.run.flow_kinds import DAY_AHEAD
from tasks.run.precedence import publishing_lock


@loadfc_flow(DAY_AHEAD)
def day_ahead(config: str, sites: list[str] | None = None, as_of: str | None = None) -> State:
    """Publish and deliver tomorrow's forecast.

    Args:
        config: The path of the settings file, on the machine that runs the flow.
        sites: The names of the sites to include. Leave it empty for all sites.
        as_of: A past time to replay, such as 2025-01-16T09:00, in local time unless it has an offset.
            Leave it empty for a live run.
    """
    with start_run(DAY_AHEAD, config, sites, as_of) as run:
        with publishing_lock(run):
            stages.fetch(run)
            stages.forecast(run)
            stages.add_totals(run)
            stages.deliver(run)
        stages.raise_alerts(run)
        stages.notify(run)
        stages.report(run)
        stages.retry_deliveries(run)
        retune_if_due(run)
        stages.tidy_store(run)
    return final_state(run)
