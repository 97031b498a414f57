"""`loadfc serve` and `loadfc deploy`."""

import os
from argparse import Namespace
from contextlib import ExitStack, suppress
from pathlib import Path

from deployments.cli.console import warn
from deployments.service.delivery_check import report_delivery_faults, report_input_faults
from deployments.service.prefect_server import connection
from loadfc.errors import InputError, LoadfcError
from storage.store import Store
from tasks.alert.sending import check_addresses
from tasks.alert.stopped_runs import notify_without_store
from tasks.fetch.meters.stage import with_meters_read
from tasks.run.context import make_site_runs
from tasks.run.results import reportable_error
from tasks.settings.ownership import claim_names
from tasks.settings.settings import Settings
from tasks.settings.settings_file import read_settings
from tasks.sources.meter_load import has_meters


def serve(arguments: Namespace) -> int:
    config = str(Path(arguments.config).expanduser().absolute())  # the service changes its working directory
    store = None
    try:
        settings = read_settings(arguments.config)
        store = Store(settings.store.resolve())
        _serve(_with_sites(settings), arguments)
    except Exception as error:  # notify, because systemd would otherwise restart it unnoticed while gates pass
        if not (store and connection.is_served(store)):
            warn(*notify_without_store(config, "serve", reportable_error(error), "The service is not running. "))
        raise
    print("Stopped.")
    return 0


def _serve(settings: Settings, arguments: Namespace) -> None:
    settings.select(arguments.site)  # refuses an unknown site before the server starts
    check_addresses(settings.alerts)
    report_delivery_faults(settings)
    report_input_faults(settings)
    store = Store.open(settings.store, to_read=True)  # an older release may still be serving it
    connection.configure_prefect(store)
    with suppress(KeyboardInterrupt), connection.sole_service(store), ExitStack() as stack:
        claim_names(settings, arguments.site, is_service=True)
        page = connection.LivePage(settings.path, arguments.site)
        if server := _named_server():
            pages = stack.enter_context(connection.page_server(store, arguments.host, arguments.port, page))
        else:
            print("Starting the Prefect server...", flush=True)
            server = pages = stack.enter_context(
                connection.own_server(store, arguments.host, arguments.port, persistent=True, page=page)
            )
        from deployments.service.serve import run_service

        connection.announce(store, server)
        run_service(settings, store, arguments.site, server, pages)


def deploy(arguments: Namespace) -> int:
    settings = _with_sites(read_settings(arguments.config))
    claim_names(settings, None)
    store = Store.open(settings.store)
    connection.configure_prefect(store)
    if _named_server() is None:
        raise InputError("PREFECT_API_URL is not set. Set it to the Prefect server that has the work pool.")
    from deployments.service.serve import deploy_to_pool

    count = deploy_to_pool(settings, store, make_site_runs(settings, None), arguments.work_pool)
    print(f"Registered {count} deployments for the work pool {arguments.work_pool}.")
    return 0


def _with_sites(settings: Settings) -> Settings:
    """There is nothing to schedule until the meters have been read once. After that, the runs read them."""
    if not settings.meters or any(has_meters(each.sources) for each in settings.sites.values()):
        return settings
    print("Reading the meters...", flush=True)
    return with_meters_read(settings)


def _named_server() -> connection.Server | None:
    url = os.environ.get("PREFECT_API_URL")
    if url and not connection.is_answering(url):
        raise LoadfcError("The Prefect server in PREFECT_API_URL does not answer. Start it, or unset that variable.")
    return connection.Server(url) if url else None
