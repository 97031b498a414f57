"""The backfill flow."""

from datetime import date

from prefect.client.schemas.objects import State

from flows import stages
from flows.runs import final_state, loadfc_flow, start_run
from loadfc.errors import InputError
from loadfc.timekeeping.clock import check_span
from tasks.run.flow_kinds import BACKFILL
from tasks.run.state import RefusedError


@loadfc_flow(BACKFILL)
def backfill(config: str, start: date, end: date, sites: list[str] | None = None) -> State:
    """Fetch every source's history for a range of days. It is safe to interrupt and repeat.

    Args:
        config: The path of the settings file, on the machine that runs the flow.
        sites: The names of the sites to include. Leave it empty for all sites.
        start: The first day.
        end: The last day, which is included.
    """
    try:
        check_span(start, end)
    except InputError as error:
        raise RefusedError(str(error)) from None
    with start_run(BACKFILL, config, sites) as run:
        stages.fetch_history(run, start, end)
        stages.check_history(run)
        stages.raise_alerts(run)
        stages.notify(run)
        stages.report(run)
    return final_state(run)
