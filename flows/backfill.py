"""The backfill flow: fetch history. It is safe to interrupt and repeat."""

from datetime import date
from functools import partial

from prefect.client.schemas.objects import State
from prefect.states import Failed
from tqdm import tqdm

from flows.fan_out import run_sites
from flows.flow_runs import REFUSED, loadfc_flow
from loadfc.errors import InputError, LoadfcError
from loadfc.timekeeping.clock import check_span
from storage.maintenance.compaction import merge_small_files
from tasks.check import check
from tasks.fetch.steps import Fetched, fetch_span
from tasks.run.context import SiteResult, SiteRun


@loadfc_flow("backfill", timeout=None)
def backfill(config: str, start: date, end: date, sites: list[str] | None = None) -> State:
    """Fetch every source's rows for the days `start` to `end`, both included."""
    try:
        check_span(start, end)
    except InputError as error:
        return Failed(name=REFUSED, message=str(error), data=error)
    return run_sites(partial(fetch_history, start=start, end=end), config, sites, None)


def fetch_history(run: SiteRun, start: date, end: date) -> SiteResult:
    """One site's steps."""
    added, errors, doubts = {}, [], []
    for series in run.sources:
        progress = partial(tqdm, desc=f"{run.name} {series}", unit="request")
        try:
            added[series], warnings = fetch_span(run, series, start, end, progress)
            doubts += warnings
        except LoadfcError as error:
            errors.append(error)
    check(run, Fetched())
    return SiteResult(
        run.name,
        "added " + ", ".join(f"{count:,} rows of {series}" for series, count in added.items()),
        (*map(str, errors[1:]), *doubts),
        error=next(iter(errors), None),
        merged_files=tuple(merge_small_files(run.store)),
    )
