"""This store's runs on the Prefect server, which may be shared with other projects."""

from datetime import datetime

from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import ArtifactFilter, FlowRunFilter
from prefect.client.schemas.objects import FlowRun

from storage.store import Store

_PAGE = 200


def store_tag(store: Store) -> str:
    return f"loadfc-{store.identity}"


def find_runs(client: SyncPrefectClient, tag: str, **conditions: object) -> list[FlowRun]:
    """Return the flow runs with a store's tag that meet the conditions of a `FlowRunFilter`."""
    wanted = FlowRunFilter.model_validate({"tags": {"all_": [tag]}, **conditions})
    runs: list[FlowRun] = []
    while page := client.read_flow_runs(flow_run_filter=wanted, limit=_PAGE, offset=len(runs)):
        runs += page
    return runs


def prune_runs(store: Store, before: datetime) -> None:
    """Delete the runs that were due before this time, with their charts."""
    with get_client(sync_client=True) as client:
        for run in find_runs(client, store_tag(store), expected_start_time={"before_": before}):
            own = ArtifactFilter.model_validate({"flow_run_id": {"any_": [run.id]}})
            while artifacts := client.read_artifacts(artifact_filter=own):
                for artifact in artifacts:
                    client.delete_artifact(artifact.id)
            client.delete_flow_run(run.id)
