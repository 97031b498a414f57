"""The intraday flow."""

from prefect.client.schemas.objects import State

from flows import stages
from flows.runs import final_state, loadfc_flow, start_run
from tasks.run.flow_kinds import INTRADAY
from tasks.run.precedence import publishing_lock


@loadfc_flow(INTRADAY)
def intraday(config: str, sites: list[str] | None = None, as_of: str | None = None) -> State:
    """Update the forecast for the intervals that are still ahead, using the newest readings.

    Args:
        config: The path of the settings file, on the machine that runs the flow.
        sites: The names of the sites to include. Leave it empty for all sites.
        as_of: A past time to replay, such as 2025-01-16T09:00, in local time unless it has an offset.
            Leave it empty for a live run.
    """
    with start_run(INTRADAY, config, sites, as_of) as run:
        with publishing_lock(run):
            stages.fetch(run)
            stages.update(run)
            stages.add_totals(run)
            stages.deliver(run)
        stages.raise_alerts(run)
        stages.notify(run)
        stages.report(run)
        stages.retry_deliveries(run)
    return final_state(run)
