"""One run of a flow, as it is passed from stage to stage."""

import logging
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

from loadfc.errors import InputError, LoadfcError
from storage.files import manifest
from storage.files.atomic import StoreError
from storage.store import Store
from tasks.run.context import SiteRun, make_site_runs, make_total_runs
from tasks.run.findings import Finding, Findings
from tasks.run.flow_kinds import FlowKind
from tasks.run.meter_sites import as_known_at
from tasks.run.processes import ChunkWork
from tasks.run.results import SiteResult, reportable_error
from tasks.run.workers import Chunk, Workers
from tasks.settings.ownership import OwnedError, claim_names
from tasks.settings.settings import Settings
from tasks.settings.settings_file import SERVED_COPY_VARIABLE, SERVED_PATH_VARIABLE, parse_settings, read_settings
from tasks.timeouts import TimedOutError, call_with_timeout, with_store_timeout

# An intraday chunk writes one file for each table, so it is large. Other chunks are small, to balance the load.
_INCREMENTAL_CHUNK_SITES, _CHUNK_SITES = 250, 25
_MANIFEST_CHECK_SECONDS = 15.0  # well below the store's timeout, within which a site's alerts ask for the result
_log = logging.getLogger(__name__)


class RefusedError(InputError):
    """The run was started with wrong parameters. Whoever started it sees the reason, so nobody is alerted."""


@dataclass
class Run:
    flow: FlowKind
    settings: Settings
    store: Store
    sites: list[SiteRun]
    totals: list[SiteRun]  # those that include one of the sites; empty unless the flow publishes
    workers: Workers
    is_deployed: bool = False  # started from a Prefect deployment, rather than by a command or a program
    link: str | None = None  # the run's page in the Prefect UI
    removed: list[SiteRun] = field(default_factory=list)  # names that have left the settings but still have alerts
    found: set[str] = field(default_factory=set)  # sites that this run found in the contracts, and leaves to another
    fetching: set[tuple[str, str]] = field(default_factory=set)  # the site and series of each unfinished fetch
    stage_errors: dict[str, LoadfcError | None] = field(default_factory=dict)  # for each stage that has run
    warnings: list[str] = field(default_factory=list)  # those that concern no single site

    @property
    def sites_and_totals(self) -> list[SiteRun]:
        return [*self.sites, *self.totals]

    @property
    def results(self) -> list[SiteResult]:
        return [each.result for each in self.sites_and_totals]

    @property
    def largest_chunk(self) -> int:
        """The most sites that one worker process handles."""
        return _INCREMENTAL_CHUNK_SITES if self.flow.is_incremental else _CHUNK_SITES

    @cached_property
    def all_in_settings(self) -> dict[str, SiteRun]:
        """Every site and total by name, including those that are not part of this run."""
        own, replay_at = {each.name: each for each in self.sites_and_totals}, self.sites[0].replay_at
        names = [name for name in self.settings.sites if name not in own]
        others = make_site_runs(self.settings, names, replay_at.isoformat() if replay_at else None) if names else []
        return {each.name: each for each in (*others, *make_total_runs(self.settings, others))} | own

    @cached_property
    def store_findings(self) -> Findings:
        """Whether files of the store are missing. This lists every folder, so ask only after publishing."""
        finding = None
        try:
            call_with_timeout(_MANIFEST_CHECK_SECONDS, partial(manifest.check_complete, self.store.folder))
        except manifest.IncompleteStoreError as error:
            finding = Finding("warning", f"{error} Forecasts continue.", error.table_names)
        except (StoreError, TimedOutError) as error:
            self.warn(f"The store could not be checked for missing files. {error}")
            return {}
        return {("source_error", "missing files"): finding}

    def warn(self, *warnings: str) -> None:
        for warning in warnings:
            _log.warning("%s", warning)
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))

    def in_workers(self, site_runs: list[SiteRun], step: Callable[[SiteRun], None]) -> None:
        """Run `step` for each site in worker processes, and wait for all of them."""
        self.in_chunks(site_runs, partial(run_each, step))

    def in_chunks(self, site_runs: list[SiteRun], work: ChunkWork) -> None:
        """Run `work` on chunks of sites, and wait for all of them. A site starts once its own sources are fetched."""
        by_name = {each.name: each for each in site_runs}

        def on_result(name: str, ran_on: str, result: SiteResult | LoadfcError) -> None:
            site_run = by_name[name]
            site_run.result = replace(site_run.result, error=result) if isinstance(result, LoadfcError) else result
            site_run.result.ran_on = ran_on

        def on_retry(name: str, error: LoadfcError) -> None:
            by_name[name].result.warn(f"The site was run a second time. {error}")

        # The nearest gate goes first. Neighbouring names share files, which are sorted by site.
        waiting = sorted(site_runs, key=lambda each: (each.deadline.allowed_seconds, each.name))
        while waiting or self.workers.is_busy:
            fetching = {name for name, _ in self.fetching if self.workers.is_busy}
            if ready := [each for each in waiting if each.name not in fetching]:
                waiting = [each for each in waiting if each.name in fetching]
                for part in self.workers.split(ready, self.largest_chunk):
                    items = {each.name: each for each in part}
                    self.workers.submit(Chunk("sites", work, items, part[0].deadline, on_result, on_retry))
            self.workers.poll()


def open_run(
    flow: FlowKind,
    config: str,
    sites: list[str] | None = None,
    as_of: str | None = None,
    *,
    run_id: str | None = None,
    is_scheduled: bool = False,
) -> Run:
    """Read the settings, check the parameters and open the store. Raises `RefusedError` for a wrong parameter."""
    settings = settings_for_run(Path(config).expanduser().absolute(), sites, is_scheduled)
    store = Store.open(settings.store)
    settings.select(None)  # having no site at all is not a wrong parameter, so it is notified
    with suppress(InputError):  # a wrong time is refused below
        settings = as_known_at(settings, as_of, flow)
    site_runs = checked_site_runs(settings, sites, as_of, flow, run_id or str(uuid.uuid4()))
    deadline = min((each.deadline for each in site_runs), key=lambda each: each.due_at)
    totals = make_total_runs(settings, site_runs) if flow.publishes else []
    run = Run(flow, settings, store, site_runs, totals, Workers(settings, deadline, priority=int(flow.has_gate)))
    run.warn(*filter(None, [store.views_fault]))
    return run


def checked_site_runs(
    settings: Settings, sites: list[str] | None, as_of: str | None, flow: FlowKind, run_id: str = ""
) -> list[SiteRun]:
    """Like `make_site_runs`, but raise `RefusedError` for an unknown site or a time that cannot be replayed.

    This also claims the sites for the settings file, so call it before any row is written.
    """
    try:
        site_runs = make_site_runs(settings, sites, as_of, run_id, flow)
    except InputError as error:
        raise RefusedError(str(error)) from None
    for each in site_runs:
        if each.replay_at and each.replay_at > each.started_at and each.is_dry_run:
            raise RefusedError(
                f"{each.replay_at:%Y-%m-%d %H:%M} is in the future, and {each.name} is in live service. "
                "Leave out --as-of, or give a past time."
            )
    try:
        claim_names(settings, sites)
    except OwnedError as error:
        if as_of:  # a live run may be unattended, so its refusal is notified
            raise RefusedError(str(error)) from None
        raise
    return site_runs


def in_this_process(site_runs: Iterable[SiteRun], step: Callable[[SiteRun], None]) -> dict[SiteRun, LoadfcError]:
    """Run a short step for each site, for what must also work when no worker can be started. Return its errors."""
    errors = {}
    for site_run in site_runs:
        try:
            with_store_timeout(partial(step, site_run))
        except Exception as error:
            errors[site_run] = reportable_error(error)
        site_run.result.error = site_run.result.error or errors.get(site_run)
        site_run.result.warn(*site_run.store.warnings)
    return errors


def run_each(
    step: Callable[[SiteRun], None], site_runs: dict[str, SiteRun], on_start: Callable[[str], None]
) -> Iterator[tuple[str, SiteResult]]:
    for name, site_run in site_runs.items():
        on_start(name)
        with site_run.isolating_errors():
            step(site_run)
        yield name, site_run.result


def settings_for_run(path: Path, sites: list[str] | None, is_scheduled: bool) -> Settings:
    """Under `serve`, a broken edit must not cost a forecast, so the run falls back on the last valid settings."""
    served_text = None
    if os.environ.get(SERVED_PATH_VARIABLE) == str(path):
        with suppress(OSError):  # `serve` writes the copy again if the system has removed it
            served_text = Path(os.environ[SERVED_COPY_VARIABLE]).read_text(encoding="utf-8")
    try:
        settings = read_settings(path)
        if is_scheduled and sites:
            settings.select(sites)
        if served_text and served_text != settings.text:
            served = parse_settings(served_text, path)
            settings.check_served_store(served.store)
            # An added site that is refused has no runs of its own, so the other sites' runs report it.
            names = [name for name in settings.sites if not sites or name in sites or name not in served.sites]
            claim_names(settings, names)
    except InputError as error:
        if served_text:
            fault = f"{error} Until then, runs use the last valid settings."
            return replace(parse_settings(served_text, path), fault=fault)
        if not (is_scheduled or path.is_file()):
            raise RefusedError(str(error)) from None
        raise
    return settings
