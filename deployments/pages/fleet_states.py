"""Reads the states of many sites on all cores."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from operator import attrgetter

import pandas as pd
from tqdm import tqdm

from loadfc.errors import LoadfcError
from tasks.report.site_state import SiteState, Subject, read_state
from tasks.run.processes import end_with_parent, usable_cores

_SITES_PER_PROCESS = 200  # starting a process takes about as long as reading a hundred sites
_CHUNK_SITES = 125  # consecutive sites share the files of intraday runs, so one process reads them


def read_states(
    subjects: list[Subject], now: pd.Timestamp, is_served: bool = False, sites_per_process: int = _SITES_PER_PROCESS
) -> list[SiteState]:
    """Return the subjects' states, the worst first. On a terminal, a slow read shows a progress bar."""
    read = partial(read_state, now=now, is_served=is_served)
    progress = partial(tqdm, total=len(subjects), unit="site", delay=2, leave=False, disable=None)
    worst_first = partial(sorted, key=attrgetter("rank"))
    if (count := min(usable_cores(), len(subjects) // sites_per_process)) < 2:
        return worst_first(progress(map(read, subjects)))
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), end_with_parent) as pool:
        try:
            return worst_first(progress(pool.map(read, subjects, chunksize=_CHUNK_SITES)))
        except BrokenProcessPool:
            raise LoadfcError(
                "A process that read the sites was killed. Check the free memory, and run again."
            ) from None
