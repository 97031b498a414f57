"""`loadfc status`."""

import json
from argparse import Namespace

import pandas as pd

from deployments.cli.console import warn
from deployments.pages.fleet_states import read_states
from deployments.pages.status import status_json, status_text
from deployments.service.prefect_server.connection import Server, serving_url
from storage.records.meters import damaged_files
from storage.store import Store
from storage.tables import CONTRACTS
from tasks.report.site_state import subjects_of
from tasks.settings.settings_file import read_settings


def status(arguments: Namespace) -> int:
    """Exit 1 if a part of the store is missing or unreadable, but not because sites need attention."""
    settings = read_settings(arguments.config)
    if damaged := damaged_files(settings.store, CONTRACTS):  # the settings then lack sites
        warn(f"{damaged[0]} is damaged, so sites may be missing. The next run reads the contracts again.")
        return 1
    if not settings.sites:
        warn("There is no site until the meters have been read. Run `loadfc run` first.")
    subjects = [] if not settings.sites else subjects_of(settings, Store(settings.store.resolve()), arguments.site)
    store, now = Store.open(settings.store, to_read=True), pd.Timestamp.now("UTC").floor("s")
    api_url = serving_url(store)
    url = api_url and Server(api_url).ui_url
    states = read_states(subjects, now, is_served=bool(url))
    if arguments.format == "json":
        facts = {"as_of": now.isoformat(), "database": str(store.database), "service_url": url}
        print(json.dumps(facts | status_json(states), indent=2, ensure_ascii=False))
    else:
        print(status_text(states, in_detail=bool(arguments.site)))
        print(f"\nDatabase: {store.database}")
        print(
            f"Service: running, with its UI at {url} and the live page at {url}/live/"
            if url
            else "Service: `loadfc serve` is not running"
        )
    return int(store.is_incomplete or any(state.errors for state in states))
