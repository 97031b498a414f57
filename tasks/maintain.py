"""The steps that keep the store small and quick to read."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from prefect import get_run_logger
from tqdm import tqdm

from storage.files.atomic import StoreError
from storage.maintenance.compaction import fold_run_files, merge_small_files
from storage.maintenance.migration import migrate
from storage.maintenance.retirement import remove_leftovers, retire
from storage.records.models import prune_fits
from storage.store import FORMAT_VERSION, Store
from tasks.forecast.steps import cause_of
from tasks.run.context import SiteRun
from tasks.run.prefect_runs import prune_runs
from tasks.run.prefect_task import step
from tasks.settings.settings import Settings
from tasks.sources.http.client import prune_raw

# Upkeep merges files every night. This is for a store whose runs are started by hand or by cron.
FILES_BEFORE_MERGING = 12
_PROGRESS_LINES = 10


@step
def compact(run: SiteRun) -> list[Path]:
    """Drop old fits, and merge small files. Returns the merged files, which go once every site is done."""
    prune_fits(run.store, run.site.model)
    return merge_small_files(run.store)


def prune(settings: Settings) -> list[str]:
    """The upkeep that is no one site's. No part waits on another's success. Returns what went wrong."""
    store, now = Store.open(settings.store), datetime.now(UTC)
    totals = [replace(store.site(name), sets_aside=True) for name in settings.totals]
    problems = upgrade(store)
    parts: list[Callable[[], object]] = [
        lambda: remove_leftovers(store),
        lambda: fold_run_files(store),
        lambda: retire([path for total in totals for path in merge_small_files(total)]),
        lambda: prune_raw(store.raw_folder, settings.fetch, now),
        lambda: prune_runs(store, now - timedelta(days=settings.keep_runs_days)),
    ]
    for part in parts:
        try:
            part()
        except Exception as error:  # also of Prefect's API
            problems.append(cause_of(error))
    return problems


def tidy_up(store: Store, site_runs: list[SiteRun]) -> list[str]:
    """As much upkeep as a store needs that gets none. Returns what went wrong."""
    problems, merged = [], []
    for run in site_runs:
        try:
            merged += merge_small_files(run.store, FILES_BEFORE_MERGING)
        except StoreError as error:
            problems.append(f"{run.name}: its files were not merged. {error}")
    try:
        retire(merged)
        remove_leftovers(store)
        fold_run_files(store, FILES_BEFORE_MERGING)
    except StoreError as error:
        problems.append(f"The runs' files were not merged. {error}")
    return problems


def upgrade(store: Store) -> list[str]:
    """Move what an earlier release stored to today's format. Returns why some files stay as they are."""
    title = f"Moving the store to format {FORMAT_VERSION}"

    def progress(names: list[str]) -> Iterator[str]:
        for done, name in enumerate(tqdm(names, desc=title, unit="site"), 1):
            yield name
            if done == len(names) or done % max(len(names) // _PROGRESS_LINES, 1) == 0:
                get_run_logger().info("%s: %d of %d site(s) done.", title, done, len(names))

    try:
        problems = migrate(store, progress)
    except StoreError as error:
        problems = [str(error)]
    return [f"Some files stay in the older format, which is slower to query. {each}" for each in problems]
