"""The upkeep flow: merge small files, and drop what is past keeping."""

from dataclasses import replace
from datetime import timedelta

from prefect.client.schemas.objects import State

from flows.fan_out import run_sites
from flows.flow_runs import expired, loadfc_flow
from loadfc.errors import LoadfcError
from storage.store import Store
from tasks.alert import alert
from tasks.alerts.findings import Finding
from tasks.config.settings import Settings
from tasks.context import SiteResult, SiteRun
from tasks.maintain import compact, prune
from tasks.notify import notify


@loadfc_flow("upkeep")
def upkeep(config: str, sites: list[str] | None = None) -> State:
    """Compact these sites' tables, and prune old raw replies and old Prefect runs."""
    return expired(timedelta(hours=24)) or run_sites(tidy_site, config, sites, None, _tidy_store)


def tidy_site(run: SiteRun) -> SiteResult:
    """One site's steps."""
    merged = compact(run)
    return SiteResult(run.name, f"merged {len(merged)} files", merged_files=tuple(merged))


def _tidy_store(settings: Settings, site_runs: list[SiteRun], results: list[SiteResult]) -> list[SiteResult]:
    """A failure here goes by the first site's name, under a subject that no site's own steps clear."""
    message = " ".join(prune(settings))
    run = replace(site_runs[0], outbox={})
    finding = Finding("warning", f"The store's upkeep failed in part. {message}") if message else None
    alert(run, {("run_failed", "upkeep of the store"): finding}, run.now())
    first = replace(results[0], outbox=tuple(run.outbox.values()))
    unsent = notify(Store(run.store.root), settings, [run], [first])
    error = first.error or (LoadfcError(finding.message) if finding else None)
    return [replace(first, error=error, warnings=(*first.warnings, *unsent)), *results[1:]]
