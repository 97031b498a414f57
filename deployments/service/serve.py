"""The standing service: registers the schedules, and starts each run that falls due in a process of its own."""

import asyncio
import os
import signal
import sys
from collections.abc import Callable
from contextlib import closing

import httpx
from prefect import get_client
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner

from deployments.service.journal import Journal, print_open_alerts
from deployments.service.prefect_server.access import LIVE_PATH
from deployments.service.prefect_server.connection import Server
from deployments.service.prefect_server.launching import explained_refusal
from deployments.service.registration import catch_up, clear_backlog, drop_others, refuse_taken_names
from deployments.service.schedules import deployments_for
from deployments.service.working_directory import Workplace
from loadfc.errors import InputError, LoadfcError
from storage.store import Store
from tasks.run.context import SiteRun
from tasks.run.prefect_runs import store_tag
from tasks.secrets import redact
from tasks.settings.settings import Settings

_POLL_SECONDS = 3
_JOURNAL_SECONDS = 5
_TICK_SECONDS = 0.2
_WORKER_ENVIRONMENT = (
    "PYTHONSAFEPATH",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "DO_NOT_TRACK",
    "PREFECT_LOGGING_EXTRA_LOGGERS",
    "PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW",
)


def run_service(settings: Settings, store: Store, site_runs: list[SiteRun], server: Server, pages: Server) -> None:
    """Returns after Ctrl-C or SIGTERM. `pages` has the live page."""
    journal = Journal(store_tag(store))
    print_open_alerts(store, [*(run.name for run in site_runs), *settings.totals])
    deployments = list(deployments_for(site_runs, str(settings.path), store_tag(store)))
    # No limit on runs, so that a forecast never waits for a retuning or a backfill.
    runner = Runner("loadfc", query_seconds=_POLL_SECONDS, prefetch_seconds=0, limit=None, pause_on_shutdown=False)
    with explained_refusal():
        if server.process is None:
            refuse_taken_names(store, [deployment.full_name for deployment in deployments])
        drop_others(store, {runner.add_deployment(deployment) for deployment in deployments})  # type: ignore[misc]
        clear_backlog(store)
        journal.print_ended_runs()
        missed = catch_up(store, site_runs)
    print(f"Serving {len(site_runs)} site(s). The Prefect UI is at {server.ui_url}. Ctrl-C stops.", flush=True)
    print(f"The live page is at {pages.ui_url}{LIVE_PATH}/", flush=True)
    if missed:
        print(f"Today's day-ahead run was missed, and starts now for {len(missed)} site(s).", flush=True)
    with closing(Workplace(settings.text)) as workplace:
        chores = {workplace.keep_its_folder: _TICK_SECONDS, journal.print_ended_runs: _JOURNAL_SECONDS}
        if asyncio.run(_poll(runner, [server, pages], chores)):
            return
    raise LoadfcError("The web server has stopped answering. Start `loadfc serve` again; it catches up.")


def deploy_to_pool(settings: Settings, store: Store, site_runs: list[SiteRun], work_pool: str) -> int:
    deployments = list(deployments_for(site_runs, str(settings.path), store_tag(store)))
    with explained_refusal(), get_client(sync_client=True) as client:
        try:
            client.read_work_pool(work_pool)
        except ObjectNotFound:
            raise InputError(
                f"The Prefect server has no work pool {work_pool!r}. Create it, of type process."
            ) from None
        refuse_taken_names(store, [deployment.full_name for deployment in deployments])
        for deployment in deployments:
            deployment.job_variables = {"env": {name: os.environ[name] for name in _WORKER_ENVIRONMENT}}
        drop_others(store, {deployment.apply(work_pool_name=work_pool) for deployment in deployments})  # type: ignore[misc]
    return len(deployments)


async def _poll(runner: Runner, servers: list[Server], chores: dict[Callable[[], None], float]) -> bool:
    """Start runs, and do each chore every so many seconds. Returns whether it was told to stop."""
    polling = asyncio.create_task(runner.start())
    repeating = [asyncio.create_task(_repeat(chore, seconds)) for chore, seconds in chores.items()]
    stop = asyncio.Event()
    while not (runner.started or polling.done()):
        await asyncio.sleep(0.05)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN or number == signal.SIGINT:  # nohup ignores SIGHUP on purpose
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    while not (stop.is_set() or polling.done() or any(map(_has_died, servers))):
        await asyncio.sleep(_TICK_SECONDS)
    for task in repeating:
        task.cancel()
    try:
        if runner.started and not polling.done():
            await runner.astop()
        await polling
    except (httpx.HTTPError, RuntimeError, ExceptionGroup) as error:
        if not stop.is_set():
            print(f"Prefect's runner has failed: {redact(repr(error))}", flush=True)
    return stop.is_set()


async def _repeat(chore: Callable[[], None], seconds: float) -> None:
    last_fault = None
    while True:
        fault = None
        try:
            await asyncio.to_thread(chore)
        except Exception as error:  # whatever it is, the schedules must go on
            fault = f"The service could not {chore.__name__.replace('_', ' ')}: {redact(repr(error))}"
        if fault and fault != last_fault:
            print(fault, file=sys.stderr, flush=True)
        last_fault = fault
        await asyncio.sleep(seconds)


def _has_died(server: Server) -> bool:
    return server.process is not None and server.process.poll() is not None
