"""The service: it registers the schedules, and starts each run that falls due in a process of its own."""

import asyncio
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import httpx
from prefect import get_client
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner

from deployments.service.journal import Journal, print_open_alerts
from deployments.service.prefect_server.access import API_PATH, LIVE_PATH, warn_of_lone_token
from deployments.service.prefect_server.connection import Server
from deployments.service.prefect_server.launching import explained_refusal
from deployments.service.registration import (
    Registration,
    clear_backlog,
    drop_others,
    refuse_taken_names,
    warn_of_unknown_resolution,
)
from deployments.service.schedules import deployments_for, resolution_minutes
from flows.prefect_runs import store_tag
from loadfc.errors import InputError, LoadfcError
from storage.files.atomic import write_whole
from storage.store import Store
from tasks.report.wording import counted
from tasks.run.context import SiteRun
from tasks.secrets import redact
from tasks.settings.settings import Settings
from tasks.settings.settings_file import SERVED_COPY_VARIABLE, SERVED_PATH_VARIABLE

_POLL_SECONDS = 3
_JOURNAL_SECONDS = 5
_SETTINGS_SECONDS = 1
_TICK_SECONDS = 0.2
_WORKER_ENVIRONMENT = (
    "PYTHONSAFEPATH",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "DO_NOT_TRACK",
    "PREFECT_LOGGING_EXTRA_LOGGERS",
    "PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW",
)


def run_service(settings: Settings, store: Store, site_names: list[str] | None, server: Server, pages: Server) -> None:
    """Serve the named sites, or all of them, until Ctrl-C or SIGTERM. `pages` is the server of the live page."""
    journal, names = Journal(store_tag(store)), [chosen.name for chosen in settings.select(site_names)]
    print_open_alerts(store, [*names, *settings.totals])
    # The number of runs has no limit, so that a forecast never waits for a retuning or a backfill.
    runner = Runner("loadfc", query_seconds=_POLL_SECONDS, prefetch_seconds=0, limit=None, pause_on_shutdown=False)
    with closing(WorkingDirectory(settings)) as directory:
        registration = Registration(settings, site_names, runner.add_deployment, directory.save)  # type: ignore[arg-type]
        with explained_refusal():
            registration.start()
            clear_backlog(store)
            journal.print_ended_runs()
            registration.catch_up()
        print(f"Serving {counted(len(names), 'site')}. The Prefect UI is at {server.ui_url}. Ctrl-C stops.", flush=True)
        print(f"The live page is at {pages.ui_url}{LIVE_PATH}/", flush=True)
        print(f"The HTTP API is described at {pages.ui_url}{API_PATH}/openapi.json", flush=True)
        warn_of_lone_token()
        jobs = {
            directory.restore_folder: _TICK_SECONDS,
            registration.update_schedules: _SETTINGS_SECONDS,
            journal.print_ended_runs: _JOURNAL_SECONDS,
        }
        if asyncio.run(_poll(runner, [server, pages], jobs)):
            return
    raise LoadfcError("The web server has stopped answering. Start `loadfc serve` again; it catches up.")


def deploy_to_pool(settings: Settings, store: Store, site_runs: list[SiteRun], work_pool: str) -> int:
    """Register the deployments for Prefect workers to run, and return their number."""
    resolutions = {run.name: resolution_minutes(run) for run in site_runs}
    if unknown := [name for name, minutes in resolutions.items() if minutes is None]:
        warn_of_unknown_resolution(unknown, "Set `resolution` or fix the source, then run `loadfc deploy` again.")
    deployments = list(deployments_for(site_runs, str(settings.path), store_tag(store), resolutions))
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


async def _poll(runner: Runner, servers: list[Server], jobs: dict[Callable[[], None], float]) -> bool:
    """Start due runs, and repeat each job at its period in seconds. Return True if a signal ended this."""
    polling = asyncio.create_task(runner.start())
    stop, jobs_stopped = asyncio.Event(), threading.Event()
    for job, seconds in jobs.items():  # daemon threads, so that a source that hangs cannot delay the shutdown
        threading.Thread(target=_repeat, args=(job, seconds, jobs_stopped), daemon=True).start()
    while not (runner.started or polling.done()):
        await asyncio.sleep(0.05)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN or number == signal.SIGINT:  # nohup ignores SIGHUP on purpose
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    while not (stop.is_set() or polling.done() or any(map(_has_died, servers))):
        await asyncio.sleep(_TICK_SECONDS)
    jobs_stopped.set()
    try:
        if runner.started and not polling.done():
            await runner.astop()
        await polling
    except (httpx.HTTPError, RuntimeError, ExceptionGroup) as error:
        if not stop.is_set():
            print(f"Prefect's runner has failed: {redact(repr(error))}", flush=True)
    return stop.is_set()


def _repeat(job: Callable[[], None], seconds: float, stopped: threading.Event) -> None:
    last_fault = None
    while not stopped.wait(seconds):
        fault = None
        try:
            job()
        except Exception as error:  # no failure of a job may stop the schedules
            fault = f"The service could not {job.__name__.replace('_', ' ')}: {redact(repr(error))}"
        if fault and fault != last_fault and not stopped.is_set():
            print(fault, file=sys.stderr, flush=True)
        last_fault = fault


def _has_died(server: Server) -> bool:
    return server.process is not None and server.process.poll() is not None


class WorkingDirectory:
    """The private folder in which runs start, with a copy of the last valid settings for use after a bad edit.

    Prefect puts a run's working directory on its import path, where a user's `tasks.py` would hide loadfc's package.
    The copy may contain API keys, so it is not kept in the store.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self._lock = settings, threading.Lock()
        self._create()

    def close(self) -> None:
        shutil.rmtree(self._copy.parent, ignore_errors=True)

    def save(self, settings: Settings) -> None:
        """Replace the copy of the settings."""
        self.restore_folder()
        with self._lock:
            self._settings = settings
            write_whole(self._copy, settings.text.encode())

    def restore_folder(self) -> None:
        """Create the folder again if it is gone, as when the system clears old temporary files."""
        with self._lock:
            if not self._copy.exists():
                self.close()
                self._create()
                print("The service's temporary folder had been removed, and was created again.", flush=True)

    def _create(self) -> None:
        Path(tempfile.gettempdir()).mkdir(parents=True, exist_ok=True)
        self._copy = Path(tempfile.mkdtemp(prefix="loadfc-"), "settings.toml")
        os.chdir(self._copy.parent)
        write_whole(self._copy, self._settings.text.encode())
        os.environ[SERVED_COPY_VARIABLE] = str(self._copy)
        os.environ[SERVED_PATH_VARIABLE] = str(self._settings.path)
