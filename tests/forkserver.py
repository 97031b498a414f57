"""Starts processes quickly, from a server that has already imported the product."""

import multiprocessing

PROCESSES = multiprocessing.get_context("forkserver")
# There is only one such server, so there is only one list.
PROCESSES.set_forkserver_preload(["apprise", "flows.daily", "flows.watchdog", "tests.sites", "tests.stores"])
