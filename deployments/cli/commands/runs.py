"""The commands that run a flow once."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from deployments.cli.console import exit_status, warn
from deployments.service.prefect_server.launching import ServerRefusedError, launcher
from loadfc.errors import LoadfcError
from tasks.alerts.run_faults import tell_of_failed_run
from tasks.run.context import SiteResult, make_site_runs
from tasks.secrets import redact
from tasks.settings.settings_file import read_settings


def run(arguments: Namespace) -> int:
    return _run_once("daily.day_ahead", arguments, as_of=arguments.as_of)


def intraday(arguments: Namespace) -> int:
    return _run_once("intraday.intraday", arguments, as_of=arguments.as_of)


def check(arguments: Namespace) -> int:
    return _run_once("watchdog.watchdog", arguments, as_of=arguments.as_of)


def tune(arguments: Namespace) -> int:
    return _run_once("retune.retune", arguments, as_of=arguments.as_of)


def backfill(arguments: Namespace) -> int:
    return _run_once("backfill.backfill", arguments, start=arguments.start, end=arguments.end)


def upkeep(arguments: Namespace) -> int:
    return _run_once("upkeep.upkeep", arguments)


def print_results(results: list[SiteResult]) -> int:
    for result in results:
        if result.error:
            warn(redact(f"{result.site}: error: {result.error}"))
        else:
            print(f"{result.site}: {result.summary}", flush=True)
        for remark in result.remarks:
            warn(redact(f"{result.site}: {remark}"))
    return exit_status(result.error for result in results if result.error)


def _run_once(entrypoint: str, arguments: Namespace, **parameters: Any) -> int:
    as_of = parameters.get("as_of")
    with _telling_of_failure(entrypoint, arguments, as_of):
        settings = read_settings(arguments.config)
    make_site_runs(settings, arguments.site, as_of)  # refuses bad arguments before a server is started
    with _telling_of_failure(entrypoint, arguments, as_of):
        launch = launcher(settings)
    with _telling_of_failure(entrypoint, arguments, as_of, ServerRefusedError):
        return print_results(launch(entrypoint, sites=arguments.site, **parameters))


@contextmanager
def _telling_of_failure(
    entrypoint: str, arguments: Namespace, as_of: str | None, of: type[LoadfcError] = LoadfcError
) -> Iterator[None]:
    """Under cron nobody reads the terminal, and before the flow has begun its hooks cannot tell."""
    try:
        yield
    except of as error:
        flow = entrypoint.partition(".")[2].replace("_", "-")
        for problem in tell_of_failed_run(arguments.config, arguments.site, as_of, flow, str(error)):
            warn(problem)
        raise
