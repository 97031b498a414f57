"""The commands that run a flow once."""

from argparse import Namespace
from typing import Any

from deployments.cli.console import exit_status, warn
from deployments.service.prefect_server.connection import is_served
from deployments.service.prefect_server.launching import PasswordRefusedError, ServerRefusedError, launcher
from loadfc.errors import LoadfcError
from storage.store import Store
from tasks.alert.stopped_runs import notify_without_store, report_stopped_run
from tasks.run.flow_kinds import BACKFILL, DAY_AHEAD, INTRADAY, RETUNE, UPKEEP, WATCHDOG, FlowKind
from tasks.run.results import SiteResult
from tasks.run.state import RefusedError, checked_site_runs
from tasks.secrets import redact
from tasks.settings.settings_file import read_settings


def run(arguments: Namespace) -> int:
    return _run_once(DAY_AHEAD, "daily.day_ahead", arguments, as_of=arguments.as_of)


def intraday(arguments: Namespace) -> int:
    return _run_once(INTRADAY, "intraday.intraday", arguments, as_of=arguments.as_of)


def check(arguments: Namespace) -> int:
    return _run_once(WATCHDOG, "watchdog.watchdog", arguments, as_of=arguments.as_of)


def tune(arguments: Namespace) -> int:
    return _run_once(RETUNE, "retune.retune", arguments, as_of=arguments.as_of)


def backfill(arguments: Namespace) -> int:
    return _run_once(BACKFILL, "backfill.backfill", arguments, start=arguments.start, end=arguments.end)


def upkeep(arguments: Namespace) -> int:
    return _run_once(UPKEEP, "upkeep.upkeep", arguments)


def print_results(results: list[SiteResult]) -> int:
    for result in results:
        if result.error:
            warn(redact(f"{result.site}: error: {result.error}"))
        else:
            print(f"{result.site}: {result.summary}", flush=True)
        for remark in result.remarks:
            warn(redact(f"{result.site}: {remark}"))
    return exit_status(result.error for result in results if result.error)


def _run_once(flow: FlowKind, entrypoint: str, arguments: Namespace, **parameters: Any) -> int:
    """Under cron nobody reads the terminal, so a failure to start the flow is also notified."""
    config, as_of = arguments.config, parameters.get("as_of")
    try:
        settings = read_settings(config)
        checked_site_runs(settings, arguments.site, as_of, flow)  # refuses bad arguments before a server is started
        launch = launcher(settings)
    except RefusedError:
        raise
    except LoadfcError as error:
        _print_problems(report_stopped_run(flow, config, arguments.site, as_of, error))
        raise
    try:
        return print_results(launch(entrypoint, sites=arguments.site, **parameters))
    except PasswordRefusedError as error:
        # This says nothing about the sites, so they get no alert. A running service makes their forecasts anyway.
        if not is_served(Store(settings.store.resolve())):
            _print_problems(notify_without_store(config, flow.name, error, f"The {flow.name} run could not start. "))
        raise
    except ServerRefusedError as error:
        _print_problems(report_stopped_run(flow, config, arguments.site, as_of, error))
        raise


def _print_problems(problems: list[str]) -> None:
    for problem in problems:
        warn(problem)
