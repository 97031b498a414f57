"""The fetch stage. It groups the sites' inputs by where they come from, so that each source is fetched once."""

import time
from collections import defaultdict
from datetime import date
from functools import partial
from itertools import chain
from typing import Any

from loadfc.errors import LoadfcError
from tasks.fetch.chunks import Key, fetch_days, fetch_new_rows
from tasks.run.context import SiteRun
from tasks.run.deadline import Deadline
from tasks.run.processes import ChunkWork
from tasks.run.results import FetchOutcome
from tasks.run.state import Run
from tasks.run.workers import Chunk, Queue, split_evenly
from tasks.sources.meter_load import MeterLoad

WAIT_SECONDS = 5.0  # after this, the next stage starts on the sites that are ready, and the others follow
_MOST_NETWORK_CHUNKS = 64  # up to this many remote locations each have a process of their own


def fetch(run: Run, sites: list[SiteRun] | None = None) -> str:
    """Fetch and store what is new in every source. A failed source does not affect the others."""
    return fetch_with(run, run.sites if sites is None else sites, fetch_new_rows)


def fetch_history(run: Run, first_day: date, last_day: date) -> str:
    """Fetch and store every source's rows for a range of days."""
    return fetch_with(run, run.sites, partial(fetch_days, first_day, last_day))


def fetch_with(run: Run, sites: list[SiteRun], work: ChunkWork) -> str:
    """Start `work` on these sites' sources. It may still be going on when this returns."""
    by_name = {each.name: each for each in sorted(sites, key=lambda each: each.name)}
    groups: dict[str, list[Key]] = defaultdict(list)
    for name, site_run in by_name.items():
        for series, source in site_run.sources.items():
            if not isinstance(source, MeterLoad):  # the meters were read when the run was opened
                groups[source.location].append((name, series))

    def on_result(key: Key, ran_on: str, outcome: FetchOutcome | LoadfcError) -> None:
        name, series = key
        by_name[name].fetched[series] = FetchOutcome(outcome) if isinstance(outcome, LoadfcError) else outcome
        run.fetching.remove(key)

    def on_retry(key: Key, error: LoadfcError) -> None:
        by_name[key[0]].result.warn(f"The {key[1]} was fetched a second time. {error}")

    def submit(queue: Queue, part: Any) -> None:
        items = {key: by_name[key[0]] for key in chain(*part)}
        deadline = min((each.deadline for each in items.values()), key=lambda each: each.due_at)
        if run.sites[0].replay_at:
            deadline = Deadline()  # a replay fetches all of a feed's history first, however long that takes
        run.fetching.update(items)
        run.workers.submit(Chunk(queue, work, items, deadline, on_result, on_retry))

    local: list[list[Key]] = []
    remote: list[list[Key]] = []
    for keys in groups.values():
        keys.sort(key=lambda key: repr(by_name[key[0]].sources[key[1]]) if len(keys) > 1 else "")  # equal ones adjacent
        sources = ((by_name[name].sources[series], *by_name[name].backups[series]) for name, series in keys)
        (remote if any(source.is_remote for source in chain(*sources)) else local).append(keys)
    for part in split_evenly(remote, _MOST_NETWORK_CHUNKS):
        submit("network", part)
    if local:
        files_per_site = max(round(len(local) / len(sites)), 1)
        for part in run.workers.split(local, run.largest_chunk * files_per_site):
            submit("files", part)

    stop_at = time.monotonic() + WAIT_SECONDS
    while run.fetching and time.monotonic() < stop_at:
        run.workers.poll()
    failed = sum(outcome.error is not None for each in sites for outcome in each.fetched.values())
    unfinished = f" {len(run.fetching):,} input(s) are still being fetched." if run.fetching else ""
    return f"{len(groups):,} source(s) for {len(sites):,} site(s); {failed:,} input(s) failed.{unfinished}"
