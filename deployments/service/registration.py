"""Makes the Prefect server's deployments and scheduled runs match the settings, after downtime or an edit."""

import sys
import time
from collections.abc import Callable
from datetime import UTC, datetime
from math import inf
from pathlib import Path
from uuid import UUID

from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import DeploymentFilter
from prefect.client.schemas.responses import DeploymentResponse
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ObjectNotFound
from prefect.states import Crashed

from deployments.pages.live.forms import write_forms
from deployments.service.delivery_check import report_delivery_faults
from deployments.service.schedules import (
    DEFAULT_INTRADAY_MINUTES,
    deployments_for,
    market_schedule_name,
    resolution_minutes,
)
from flows.prefect_runs import find_runs, store_tag
from loadfc.errors import InputError, LoadfcError, some_names
from storage.files.layout import parquet_names
from storage.records.meters import meters_folder
from storage.store import Store
from storage.tables import CONTRACTS
from tasks.report.wording import counted
from tasks.run.context import SiteRun, make_site_runs
from tasks.run.flow_kinds import FLOW_KINDS
from tasks.run.issues import has_forecast
from tasks.secrets import redact
from tasks.settings.ownership import OwnedError, claim_names
from tasks.settings.settings import Settings
from tasks.settings.settings_file import read_settings
from tasks.sources.meter_load import has_meters

# The wait before reading a source again for its resolution doubles each time, so that a feed that is down is spared.
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 2.0, 300.0
_RELOAD_SECONDS = 60.0
_INTERRUPTED = "The service stopped during this run."


def own_deployments(client: SyncPrefectClient, store: Store) -> list[DeploymentResponse]:
    tagged = DeploymentFilter.model_validate({"tags": {"all_": [store_tag(store)]}})
    found: list[DeploymentResponse] = []
    while page := client.read_deployments(deployment_filter=tagged, offset=len(found)):
        found += page
    return found


def refuse_taken_names(store: Store, full_names: list[str]) -> None:
    """Raise an error if another store has a deployment with one of these names, since registering would replace it."""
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
    """Delete scheduled runs that fell due while the service was down, and mark interrupted runs as crashed."""
    with get_client(sync_client=True) as client:
        overdue = {"state": {"type": {"any_": ["SCHEDULED"]}}, "expected_start_time": {"before_": datetime.now(UTC)}}
        for flow_run in find_runs(client, store_tag(store), **overdue):
            if flow_run.auto_scheduled or "catch-up" in flow_run.tags:
                client.delete_flow_run(flow_run.id)
        unfinished = {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}
        for flow_run in find_runs(client, store_tag(store), state=unfinished):
            if flow_run.deployment_id:
                client.set_flow_run_state(flow_run.id, Crashed(message=_INTERRUPTED), force=True)
        # The server keeps its leases in memory, so a killed run's slot would stay taken.
        for deployment in own_deployments(client, store):
            if (limit := deployment.global_concurrency_limit) and limit.active_slots:
                client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))


class Registration:
    """Keeps the deployments of a running service in line with its settings file and its sites' resolutions.

    `site_names` are the sites given with `--site`. `add` registers one deployment, and returns its id. `on_reload` is
    called with the new settings after each valid edit.
    """

    def __init__(
        self,
        settings: Settings,
        site_names: list[str] | None,
        add: Callable[[RunnerDeployment], UUID],
        on_reload: Callable[[Settings], None],
    ) -> None:
        self._settings, self._site_names, self._add, self._on_reload = settings, site_names, add, on_reload
        self._store = Store(settings.store.resolve())
        self._resolutions: dict[str, int | None] = {}
        self._registered: dict[str, tuple[UUID, RunnerDeployment]] = {}  # by full name
        self._caught_up: dict[str, str] = {}  # the daily schedule that each site had when `catch_up` last checked it
        self._has_obsolete = False  # True while an obsolete deployment is kept until its run ends
        self._last_seen: tuple[bytes, list[str]] | None = None
        self._last_loaded: tuple[bytes, list[str]] | None = None
        self._reload_at = inf  # when to try again an edit that another settings file stood in the way of
        self._retry_seconds, self._retry_at = _FIRST_RETRY_SECONDS, 0.0

    def start(self) -> None:
        """Register all deployments, and delete any others of this store."""
        self._register(self._settings)
        drop_others(self._store, {deployment_id for deployment_id, _ in self._registered.values()})
        forms = ((uuid, own) for uuid, own in self._registered.values() if "sites" not in own.parameters)
        write_forms(
            self._store.folder,
            {str(own.flow_name): {"id": str(uuid), "parameters": own.parameters} for uuid, own in forms},
        )

    def update_schedules(self) -> None:
        """Apply any change of the settings or the contracts, and look again for unknown resolutions. Call it often."""
        content = _content(self._settings.path), parquet_names(meters_folder(self._store.folder, CONTRACTS))
        is_settled, self._last_seen = content == self._last_seen, content  # an editor may be halfway through writing
        if is_settled and (content != self._last_loaded or time.monotonic() >= self._reload_at):
            self._reload()
            self._last_loaded = content
        elif None in self._resolutions.values() and time.monotonic() >= self._retry_at:
            self._retry_seconds = min(2 * self._retry_seconds, _LONGEST_RETRY_SECONDS)
            self._register(self._settings)
        if self._has_obsolete:
            current = {deployment_id for deployment_id, _ in self._registered.values()}
            # Deleting a deployment would also delete or crash a run of it that is about to start.
            busy = _busy_deployments(self._store) - current
            drop_others(self._store, current | busy)
            self._has_obsolete = bool(busy)

    def catch_up(self) -> None:
        """Start today's day-ahead run for the sites that have missed it, if they are new or their times changed."""
        site_runs = make_site_runs(self._settings, self._site_names)
        schedules = {run.name: market_schedule_name(run) for run in site_runs}
        changed = [run for run in site_runs if self._caught_up.get(run.name) != schedules[run.name]]
        missed = {run.name for run in changed if _has_missed_today(run)}
        with get_client(sync_client=True) as client:
            for deployment_id, deployment in self._registered.values():
                sites = [name for name in deployment.parameters.get("sites", ()) if name in missed]
                if sites and FLOW_KINDS[str(deployment.flow_name)].is_for_tomorrow:
                    client.create_flow_run_from_deployment(
                        deployment_id, parameters={"sites": sites}, tags=["catch-up"]
                    )
        self._caught_up = schedules
        if missed:
            print(f"Today's day-ahead run was missed, and starts now for {some_names(sorted(missed))}.", flush=True)

    def _reload(self) -> None:
        self._reload_at = inf
        try:
            settings = read_settings(self._settings.path)
            settings.check_served_store(self._store.folder)
            claim_names(settings, self._site_names)
            is_edited = settings.text != self._settings.text
            has_new_deliveries = is_edited and settings.deliveries != self._settings.deliveries
            has_other_sites = settings.sites.keys() != self._settings.sites.keys()
            if is_edited or settings.sites != self._settings.sites:
                self._retry_seconds = _FIRST_RETRY_SECONDS
                self._register(settings)
        except LoadfcError as error:
            if isinstance(error, OwnedError):
                self._reload_at = time.monotonic() + _RELOAD_SECONDS
            print(f"The schedules were not changed. {redact(str(error))}", file=sys.stderr, flush=True)
            return
        if is_edited or has_other_sites:
            changed = "settings file has" if is_edited else "sites of the meters have"
            print(f"The {changed} changed. Serving {counted(len(self._resolutions), 'site')}.", flush=True)
        self._on_reload(settings)
        self.catch_up()
        if has_new_deliveries:
            try:
                report_delivery_faults(settings)
            except InputError as error:
                print(f"Warning: {redact(str(error))}", file=sys.stderr, flush=True)

    def _register(self, settings: Settings) -> None:
        site_runs = make_site_runs(settings, self._site_names)
        unchanged = {name for name, old in self._settings.sites.items() if settings.sites.get(name) == old}
        known = {name: minutes for name, minutes in self._resolutions.items() if name in unchanged}
        resolutions = {run.name: known.get(run.name) or resolution_minutes(run) for run in site_runs}
        self._retry_at = time.monotonic() + self._retry_seconds
        deployments = deployments_for(site_runs, str(settings.path), store_tag(self._store), resolutions)
        wanted = {deployment.full_name: deployment for deployment in deployments}
        refuse_taken_names(self._store, [name for name in wanted if name not in self._registered])
        for name, new in wanted.items():
            # Registering again replaces a deployment's scheduled runs and undoes a pause, so do it only on a change.
            _, old = self._registered.get(name, (None, None))
            if old is None or (old.parameters, old.schedules) != (new.parameters, new.schedules):
                self._registered[name] = self._add(new), new
        self._has_obsolete |= len(self._registered) > len(wanted)
        self._registered = {name: self._registered[name] for name in wanted}
        # A site of meters has no load before its first run.
        added = [run.name for run in site_runs if run.name not in known and not has_meters(run.sources)]
        if unknown := [name for name in added if resolutions[name] is None]:
            warn_of_unknown_resolution(unknown, "The service keeps checking, and will then correct the schedule.")
        for name, minutes in resolutions.items():
            if minutes and self._resolutions.get(name, minutes) is None:
                print(f"The resolution of {name} is now known: intraday runs are every {minutes} minutes.", flush=True)
        self._settings, self._resolutions = settings, resolutions


def warn_of_unknown_resolution(names: list[str], next_step: str) -> None:
    print(
        f"Warning: the resolution of {some_names(names)} is not known, because no recent load could be read. "
        f"Intraday runs are scheduled every {DEFAULT_INTRADAY_MINUTES} minutes until it is. {next_step}",
        file=sys.stderr,
        flush=True,
    )


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""  # `read_settings` reports the cause


def _busy_deployments(store: Store) -> set[UUID]:
    """Return the ids of the deployments that have a run that is due or in progress."""
    unfinished = {"type": {"any_": ["SCHEDULED", "PENDING", "RUNNING"]}}
    with get_client(sync_client=True) as client:
        runs = find_runs(client, store_tag(store), state=unfinished, expected_start_time={"before_": datetime.now(UTC)})
    return {run.deployment_id for run in runs if run.deployment_id}


def _has_missed_today(run: SiteRun) -> bool:
    now = run.now()
    day = run.site.due_day(now)
    return day > run.site.market_date(now) and not has_forecast(run, day)
