"""The upkeep flow."""

from prefect.client.schemas.objects import State

from flows import stages
from flows.runs import final_state, loadfc_flow, start_run
from tasks.run.flow_kinds import UPKEEP


@loadfc_flow(UPKEEP)
def upkeep(config: str, sites: list[str] | None = None) -> State:
    """Merge the store's small files, and delete expired raw replies and Prefect runs.

    Args:
        config: The path of the settings file, on the machine that runs the flow.
        sites: The names of the sites to include. Leave it empty for all sites.
    """
    with start_run(UPKEEP, config, sites) as run:
        stages.compact_sites(run)
        stages.raise_alerts(run)
        stages.notify(run)
        stages.report(run)
        stages.maintain_store(run)
    return final_state(run)
