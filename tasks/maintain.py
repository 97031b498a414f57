"""The steps that keep the store small and quick to read."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from storage.compaction import merge_small_files, remove_abandoned, remove_merged
from storage.model_state import prune_fits
from storage.store import Store
from tasks.config.settings import Settings
from tasks.context import SiteRun
from tasks.prefect_runs import prune_runs
from tasks.prefect_task import step
from tasks.sources.http.client import prune_raw


@step
def compact(run: SiteRun) -> list[Path]:
    """Drop old fits, and merge small files. Returns the merged files, which go once every site is done."""
    prune_fits(run.store, run.site.model)
    return merge_small_files(run.store)


def prune(settings: Settings) -> None:
    """Merge the totals' files. Drop what killed runs left, and raw replies and Prefect runs that are past keeping."""
    store, now = Store.open(settings.store), datetime.now(UTC)
    remove_abandoned(store)
    remove_merged([path for name in settings.totals for path in merge_small_files(store.site(name))])
    prune_raw(store.raw_folder, settings.fetch, now)
    prune_runs(store, now - timedelta(days=settings.keep_runs_days))
