"""Makes the Prefect server's deployments and waiting runs match the settings, also after downtime."""

from datetime import UTC, datetime
from uuid import UUID

from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import DeploymentFilter
from prefect.client.schemas.responses import DeploymentResponse
from prefect.exceptions import ObjectNotFound
from prefect.states import Crashed

from flows.daily import day_ahead
from loadfc.errors import InputError, LoadfcError
from storage.records.forecasts import day_ahead_issues
from storage.store import Store
from tasks.run.context import SiteRun
from tasks.run.prefect_runs import find_runs, store_tag


def own_deployments(client: SyncPrefectClient, store: Store) -> list[DeploymentResponse]:
    tagged = DeploymentFilter.model_validate({"tags": {"all_": [store_tag(store)]}})
    found: list[DeploymentResponse] = []
    while page := client.read_deployments(deployment_filter=tagged, offset=len(found)):
        found += page
    return found


def refuse_taken_names(store: Store, full_names: list[str]) -> None:
    """Registering would silently take over another store's deployment of the same name."""
    with get_client(sync_client=True) as client:
        for name in full_names:
            try:
                tags = client.read_deployment_by_name(name).tags
            except ObjectNotFound:
                continue
            if store_tag(store) not in tags:
                raise InputError(
                    f"The Prefect server has a deployment {name!r} that is not this store's. "
                    "Delete it in the Prefect UI, or rename the site."
                )


def drop_others(store: Store, kept: set[UUID]) -> None:
    """Delete this store's deployments that the settings no longer call for, and their waiting runs."""
    with get_client(sync_client=True) as client:
        for deployment in own_deployments(client, store):
            if deployment.id not in kept:
                client.delete_deployment(deployment.id)


def clear_backlog(store: Store) -> None:
    """Drop the scheduled runs that fell due while nothing was serving, and close those cut off in mid-run."""
    with get_client(sync_client=True) as client:
        overdue = {"state": {"type": {"any_": ["SCHEDULED"]}}, "expected_start_time": {"before_": datetime.now(UTC)}}
        for flow_run in find_runs(client, store_tag(store), **overdue):
            if flow_run.auto_scheduled or "catch-up" in flow_run.tags:
                client.delete_flow_run(flow_run.id)
        for flow_run in find_runs(
            client, store_tag(store), state={"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}
        ):
            if flow_run.deployment_id:
                client.set_flow_run_state(
                    flow_run.id, Crashed(message="The service stopped during this run."), force=True
                )
        # The server keeps its leases in memory, so a killed run's slot would stay taken.
        for deployment in own_deployments(client, store):
            if (limit := deployment.global_concurrency_limit) and limit.active_slots:
                client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))


def catch_up(store: Store, site_runs: list[SiteRun]) -> list[str]:
    """Start one day-ahead run for the sites that have missed today's. Returns their names."""
    missed = {run.name for run in site_runs if _has_missed_today(run)}
    with get_client(sync_client=True) as client:
        for deployment in own_deployments(client, store):
            sites = [name for name in deployment.parameters["sites"] if name in missed]
            if sites and client.read_flow(deployment.flow_id).name == day_ahead.name:
                client.create_flow_run_from_deployment(deployment.id, parameters={"sites": sites}, tags=["catch-up"])
    return sorted(missed)


def _has_missed_today(run: SiteRun) -> bool:
    now = run.now()
    day = run.site.due_day(now)
    try:
        return day > run.site.market_date(now) and day_ahead_issues(run.store, run.site, day, now)["replayed"].all()
    except LoadfcError:
        return True  # the run reports it, and the other sites are not held up
