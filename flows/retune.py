"""The retuning flow."""

import os

from prefect.client.schemas.objects import State
from prefect.context import FlowRunContext

from flows import stages
from flows.runs import final_state, loadfc_flow, start_run
from tasks.run.flow_kinds import RETUNE
from tasks.run.state import Run

_NICENESS = 10


@loadfc_flow(RETUNE)
def retune(config: str, sites: list[str] | None = None, as_of: str | None = None, only_if_due: bool = False) -> State:
    """Choose each site's hyperparameters again.

    Args:
        config: The path of the settings file, on the machine that runs the flow.
        sites: The names of the sites to include. Leave it empty for all sites.
        as_of: A past time to replay, such as 2025-01-16T09:00, in local time unless it has an offset.
            Leave it empty for a live run.
        only_if_due: Skip the sites that have already been retuned this month.
    """
    with start_run(RETUNE, config, sites, as_of) as run:
        if run.is_deployed:
            os.nice(_NICENESS)  # the process belongs to this run, and forecasts come first
        stages.fetch(run)
        stages.retune(run, only_if_due)
        stages.raise_alerts(run)
        stages.notify(run)
        stages.report(run)
    return final_state(run)


def retune_if_due(run: Run) -> None:
    """Retune the sites that published with an outdated tuning. This is a subflow, so its failure is its own."""
    if due := [site.name for site in run.sites if site.result.retune_due]:
        if FlowRunContext.get():
            retune(str(run.settings.path), due, only_if_due=True, return_state=True)
        else:
            retune.fn(str(run.settings.path), due, only_if_due=True)
