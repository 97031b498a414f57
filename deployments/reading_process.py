"""A process that reads the store for the web server.

The live page and the HTTP API share their web server with Prefect's API, which every run needs. So that server must not
read the store, or import pandas.
"""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

_NICENESS = 10


def reading_process() -> ProcessPoolExecutor:
    """Return an executor with one low-priority process, which starts with its first job and ends with this one."""
    # Prefect's database migration adds ".", where a user's `tasks.py` would hide ours from the new process.
    sys.path[:] = [entry for entry in sys.path if entry != "."]
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare)


def _prepare() -> None:
    os.nice(_NICENESS)
    from tasks.run.processes import end_with_parent

    end_with_parent()
