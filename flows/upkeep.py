"""The upkeep flow: merge small files, and drop what is past keeping."""

from dataclasses import replace
from datetime import timedelta

from prefect.client.schemas.objects import State

from flows.fan_out import run_sites
from flows.flow_runs import expired, loadfc_flow
from flows.site_task import UnfinishedError
from loadfc.errors import LoadfcError
from storage.store import Store
from tasks.alert import alert
from tasks.alerts.findings import Code, Finding
from tasks.alerts.run_faults import open_messages
from tasks.maintain import compact, prune
from tasks.notify import notify
from tasks.run.context import SiteResult, SiteRun
from tasks.settings.settings import Settings

_STORE_FAULT: tuple[Code, str] = ("run_failed", "upkeep of the store")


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
    finding = Finding("warning", f"The store's upkeep failed in part. {message}") if message else None
    # Another site may have been the first when it opened.
    hung = {result.site for result in results if isinstance(result.error, UnfinishedError)}
    others = [
        run for run in site_runs[1:] if not finding and run.name not in hung and _STORE_FAULT in open_messages(run)
    ]
    runs = [replace(run, outbox={}) for run in (site_runs[0], *others)]
    for run in runs:
        alert(run, {_STORE_FAULT: finding}, run.now())
    outboxes = [SiteResult(run.name, outbox=tuple(run.outbox.values())) for run in runs]
    first, unsent = results[0], notify(Store(runs[0].store.root), settings, runs, outboxes)
    error = first.error or (LoadfcError(finding.message) if finding else None)
    return [replace(first, error=error, warnings=(*first.warnings, *unsent)), *results[1:]]
