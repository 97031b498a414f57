"""The outlook flow."""

import os

from prefect.client.schemas.objects import State

from flows import stages
from flows.runs import final_state, loadfc_flow, start_run
from loadfc.errors import InputError
from loadfc.site import check_outlook_months
from tasks.run.flow_kinds import OUTLOOK
from tasks.run.state import RefusedError

_NICENESS = 15  # below a retuning too


@loadfc_flow(OUTLOOK)
def outlook(config: str, sites: list[str] | None = None, as_of: str | None = None, months: int | None = None) -> State:
    """Store the energy and the peak of the months ahead, for each site and for each total of these sites.

    Args:
        config: The path of the settings file, on the machine that runs the flow.
        sites: The names of the sites to include. Leave it empty for all sites.
        as_of: A past time to replay, such as 2025-01-16T09:00, in local time unless it has an offset.
            Leave it empty for a live run.
        months: The number of whole months, up to 24. Leave it empty for each site's `outlook_months`, or else 12.
    """
    try:
        if months is not None:
            check_outlook_months(months)
    except InputError as error:
        raise RefusedError(str(error)) from None
    with start_run(OUTLOOK, config, sites, as_of) as run:
        if run.is_deployed:
            os.nice(_NICENESS)  # the process belongs to this run, and forecasts come first
        stages.fetch(run)
        stages.fetch_older_weather(run)
        stages.make_outlooks(run, months)
        stages.raise_alerts(run)
        stages.notify(run)
        stages.report(run)
    return final_state(run)
