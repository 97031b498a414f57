"""The commands that run a flow once."""

from argparse import Namespace
from dataclasses import replace

from deployments.cli.console import exit_status, warn
from deployments.service.prefect_server.connection import is_served
from deployments.service.prefect_server.launching import PasswordRefusedError, ServerRefusedError, launcher
from loadfc.errors import LoadfcError
from storage.files import manifest
from storage.store import Store
from tasks.alert.stopped_runs import notify_without_store, report_stopped_run
from tasks.report.alert_texts import listed_alerts, states_error
from tasks.run.flow_kinds import BACKFILL, DAY_AHEAD, INTRADAY, RETUNE, UPKEEP, WATCHDOG
from tasks.run.results import SiteResult
from tasks.run.state import RefusedError, checked_site_runs
from tasks.secrets import redact
from tasks.settings.settings_file import read_settings

# Each command's flow, and its entry point in `flows`.
_FLOWS = {
    "run": (DAY_AHEAD, "daily.day_ahead"),
    "intraday": (INTRADAY, "intraday.intraday"),
    "check": (WATCHDOG, "watchdog.watchdog"),
    "tune": (RETUNE, "retune.retune"),
    "backfill": (BACKFILL, "backfill.backfill"),
    "upkeep": (UPKEEP, "upkeep.upkeep"),
}


def print_results(results: list[SiteResult]) -> int:
    for result in results:
        if result.error:
            warn(redact(f"{result.site}: error: {result.error}"))
        else:
            print(f"{result.site}: {result.summary}", flush=True)
        warn(*(redact(f"{result.site}: {remark}") for remark in _without_repeats(result).remarks))
    return exit_status(result.error for result in results if result.error)


def _without_repeats(result: SiteResult) -> SiteResult:
    """Shorten the alerts that would repeat the result's error."""
    alerts = listed_alerts(result.alerts, has_failed=bool(result.error))
    same = [alert for alert in alerts if states_error(alert, result.error)]
    if len(same) == 1:  # of two missing files, the error names only one
        alerts[alerts.index(same[0])] = replace(same[0], message="See the error above.")
    return replace(result, alerts=alerts)


def _accept_missing(store: Store) -> None:
    missing = manifest.missing_files(store.folder)
    manifest.rebuild(store.folder)
    print(f"The store continues without {len(missing):,} missing file(s).", *missing, sep="\n")


def run_flow(arguments: Namespace) -> int:
    """Under cron nobody reads the terminal, so a failure to start the flow is also notified."""
    flow, entrypoint = _FLOWS[arguments.command]
    parameters = {name: value for name, value in vars(arguments).items() if name in ("as_of", "start", "end")}
    config, as_of = arguments.config, parameters.get("as_of")
    try:
        settings = read_settings(config)
        if not settings.meters:  # otherwise the sites are known only once the run has read the meters
            checked_site_runs(settings, arguments.site, as_of, flow)  # refuses bad arguments before a server starts
        if getattr(arguments, "accept_missing", False):
            _accept_missing(Store.open(settings.store))
        launch = launcher(settings)
    except RefusedError:
        raise
    except LoadfcError as error:
        warn(*report_stopped_run(flow, config, arguments.site, as_of, error))
        raise
    try:
        return print_results(launch(entrypoint, sites=arguments.site, **parameters))
    except PasswordRefusedError as error:
        # This says nothing about the sites, so they get no alert. A running service makes their forecasts anyway.
        if not is_served(Store(settings.store.resolve())):
            warn(*notify_without_store(config, flow.name, error, f"The {flow.name} run could not start. "))
        raise
    except ServerRefusedError as error:
        warn(*report_stopped_run(flow, config, arguments.site, as_of, error))
        raise
