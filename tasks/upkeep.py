"""The stages that keep the store small and quick to read."""

import logging
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial

from tqdm import tqdm

from loadfc.errors import LoadfcError
from storage.files.atomic import StoreError
from storage.files.metadata import FORMAT_VERSION
from storage.maintenance.compaction import fold_run_files, merge_small_files
from storage.maintenance.meter_compaction import merge_meter_files
from storage.maintenance.migration import migrate
from storage.maintenance.retirement import remove_leftovers, retire
from storage.records.models import prune_fits
from tasks.check import check_inputs
from tasks.run.context import SiteRun, make_total_runs
from tasks.run.results import reportable_error
from tasks.run.state import Run
from tasks.sources.http.raw_replies import prune_raw

FILES_BEFORE_MERGING = 12  # for a store that is run by commands or cron, and so has no nightly upkeep
_PROGRESS_LINES = 10
_log = logging.getLogger(__name__)


def compact_sites(run: Run) -> None:
    """Delete old fits and merge small files, for each site."""
    run.in_workers(run.sites, _compact)
    retire(path for result in run.results for path in result.merged_files)


def check_history(run: Run) -> None:
    """Flag bad readings in the fetched history, and merge its files."""
    run.in_workers(run.sites, _check_and_compact)
    retire(path for result in run.results for path in result.merged_files)


def maintain_store(run: Run, further_jobs: Sequence[Callable[[], object]] = ()) -> None:
    """Migrate old files, merge the files that sites share and those of totals, and delete what has expired."""
    totals = make_total_runs(run.settings, run.sites)
    prune_replies = partial(prune_raw, run.store.raw_folder, run.settings.fetch, datetime.now(UTC))
    if problems := _maintain(run, totals, 1, [prune_replies, *further_jobs]):
        raise LoadfcError(" ".join(map(str, problems)), code=problems[0].code)


def tidy_store(run: Run) -> None:
    """Migrate old files. If no schedule runs upkeep, also merge the files that have accumulated."""
    problems = _migrate(run) if run.is_deployed else _maintain(run, run.sites_and_totals, FILES_BEFORE_MERGING)
    run.warn(*(f"The store's upkeep is incomplete. {problem}" for problem in problems))


def _compact(run: SiteRun) -> None:
    prune_fits(run.store, run.site.model)
    run.result.merged_files = merge_small_files(run.store)
    run.result.summary = f"merged {len(run.result.merged_files)} files"


def _check_and_compact(run: SiteRun) -> None:
    check_inputs(run)
    run.result.merged_files = merge_small_files(run.store)
    counts = [f"{run.fetched[series].rows_added:,} rows of {series}" for series in run.sources]
    run.result.summary = f"added {', '.join(counts)}"
    if errors := [error for series in run.sources if (error := run.fetched[series].error)]:
        run.result.warn(*map(str, errors[1:]))
        raise errors[0]


def _maintain(
    run: Run, site_runs: list[SiteRun], min_files: int, further_jobs: Sequence[Callable[[], object]] = ()
) -> list[LoadfcError]:
    """Each job runs whether or not the others succeed. Return their errors."""
    problems, merged = _migrate(run), []
    jobs: list[Callable[[], object]] = [
        partial(remove_leftovers, run.store),
        *(partial(lambda each: merged.extend(merge_small_files(each.store, min_files)), each) for each in site_runs),
        partial(merge_meter_files, run.store.folder, min_files),
        partial(fold_run_files, run.store, min_files, also_retire=merged),
        *further_jobs,
    ]
    for job in jobs:
        try:
            job()
        except Exception as error:
            problems.append(reportable_error(error))
    return problems


def _migrate(run: Run) -> list[LoadfcError]:
    title = f"Migrating the store to format {FORMAT_VERSION}"

    def progress(names: list[str]) -> Iterator[str]:
        for done, name in enumerate(tqdm(names, desc=title, unit="site"), 1):
            yield name
            if done == len(names) or done % max(len(names) // _PROGRESS_LINES, 1) == 0:
                _log.info("%s: %d of %d site(s) done.", title, done, len(names))

    try:
        problems = migrate(run.store, progress)
    except StoreError as error:
        problems = [str(error)]
    prefix = "Some files stay in the older format, which is slower to query. "
    return [StoreError(prefix + problem, code="not_migrated") for problem in problems]
