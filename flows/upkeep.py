"""The upkeep flow: merge small files, and drop what is past keeping."""

from datetime import timedelta

from prefect.client.schemas.objects import State

from flows.fan_out import run_sites
from flows.flow_runs import expired, loadfc_flow
from tasks.context import SiteResult, SiteRun
from tasks.maintain import compact, prune


@loadfc_flow("upkeep")
def upkeep(config: str, sites: list[str] | None = None) -> State:
    """Compact these sites' tables, and prune old raw replies and old Prefect runs."""
    return expired(timedelta(hours=24)) or run_sites(
        tidy_site, config, sites, None, lambda settings, *_: prune(settings)
    )


def tidy_site(run: SiteRun) -> SiteResult:
    """One site's steps."""
    merged = compact(run)
    return SiteResult(run.name, f"merged {len(merged)} files", merged_files=tuple(merged))
