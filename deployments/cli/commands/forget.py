"""`loadfc forget`."""

import os
from argparse import Namespace
from collections import Counter

from deployments.cli.console import say_waiting, warn
from deployments.service.prefect_server.connection import prefect_home
from deployments.service.prefect_server.history import PrefectHistory
from loadfc.errors import InputError, some_names
from storage.files.atomic import StoreError
from storage.maintenance.forgetting import Erasure
from storage.maintenance.mentions import FORGOTTEN
from storage.maintenance.name_changes import Tally, receipt, sole_change, sweep_until_clean
from storage.store import Store
from storage.tables import TOTAL_FORECASTS
from tasks.report.wording import counted
from tasks.settings.keys import check_name
from tasks.settings.ownership import refuse_others_names, replace_names
from tasks.settings.settings import Settings
from tasks.settings.settings_file import read_settings


def forget(arguments: Namespace) -> int:
    settings, name = read_settings(arguments.config), arguments.name
    check_name(name, "site or a meter")
    store = Store.open(settings.store, to_read=not arguments.yes)
    in_settings = {own: each.site.timezone for part in (settings.sites, settings.totals) for own, each in part.items()}
    with sole_change(store):
        found = Erasure(store, name, in_settings)
        refuse_others_names(settings, found.sites)
        tally = found.tables.survey()
        if not (tally.leaving or found.own_files() or receipt(store, name).exists() or name in in_settings):
            raise InputError(f"The store has no site, total or meter {name!r}. Names are case-sensitive.")
        history = PrefectHistory(store, found.mentions)
        print(
            "Deleting:" if arguments.yes else "With --yes, this would be deleted:",
            *_listing(found, tally, history),
            sep="\n",
        )
        if arguments.yes:
            _erase(settings, found, history)
    print("Out of reach, and for you to remove:", *_out_of_reach(settings, found, history, arguments.yes), sep="\n")
    warn(*(f"error: {error}" for error in found.tables.errors.values()))
    if found.tables.errors:
        raise StoreError(f"Those files could not be searched for {name!r}. Deal with them, then repeat the command.")
    print(f"The store has forgotten {name}." if arguments.yes else "Nothing was changed.")
    return 0


def _erase(settings: Settings, erasure: Erasure, history: PrefectHistory) -> None:
    def sweep(before: float) -> bool:
        replace_names(erasure.store.folder, dict.fromkeys(erasure.sites))
        if erasure.sites.isdisjoint(read_settings(settings.path).sites):  # a site of meters leaves with its contracts
            history.await_schedules()
        return history.sweep() | erasure.sweep(before)

    erasure.begin()
    sweep_until_clean(erasure.store, sweep, say_waiting)
    history.clear_remains()
    erasure.rebuild_database()


def _listing(erasure: Erasure, tally: Tally, history: PrefectHistory) -> list[str]:
    root, name = erasure.store.folder, erasure.name
    lines = [
        *(f"the site {site}, which had no other meter" for site in sorted(erasure.sites - {name})),
        *(f"the meter {meter}, which was in no other site" for meter in sorted(erasure.meters - {name})),
        *(f"{counted(count, 'row')} of {table}" for table, count in tally.leaving.items()),
        *(
            f"the name in {counted(count, 'other row')} of {table}, where it becomes {FORGOTTEN}"
            for table, count in tally.reworded.items()
        ),
        *(f"{path.relative_to(root)}/" for path in erasure.own_files() if path.is_dir()),
    ]
    if tally.reworded[TOTAL_FORECASTS.name]:
        lines.append("the scores in total_accuracy of any intervals that added it up, which need its readings")
    folders = Counter(path.relative_to(root).parts[0] for path in erasure.other_files())
    lines += [f"{counted(count, 'item')} in {folder}/ that may hold its data" for folder, count in folders.items()]
    if run_count := history.run_count():
        lines.append(f"{counted(run_count, 'Prefect run')} that included it, with logs and charts")
    return [f"  {line}" for line in (*lines, f"any tables of your own in {erasure.store.database.name}")]


def _out_of_reach(settings: Settings, erasure: Erasure, history: PrefectHistory, is_done: bool) -> list[str]:
    store, labels = erasure.store, [delivery.label for delivery in settings.deliveries]
    is_set_up = erasure.name in settings.sites or erasure.mentions.are_in(settings.text)
    lines = [
        "the sources of its readings and contracts" + f", and the settings in {settings.path}" * is_set_up + ": "
        "while it is still there, the next run brings it back",
        "delivered files" + f" ({some_names(labels)})" * bool(labels) + ", exports and reports",
        "any name that it had before a `rename`, which stays in past messages until you forget that name too",
        "backups and other copies of the store",
        "notifications that were sent, and what the service printed to the system's journal",
    ]
    if os.environ.get("PREFECT_API_URL") or prefect_home(store) != store.folder / "prefect":
        lines.append("the runs, logs, events and charts on the Prefect server in PREFECT_API_URL or PREFECT_HOME")
    if is_done and (history.has_deployments() or history.run_count()):
        lines.append("Prefect's schedules that still include it: take it out of the settings, then repeat this command")
    if damaged := erasure.unsearched_damaged_files():
        lines.append(f"other sites' damaged files, which cannot be searched: {some_names(map(str, damaged))}")
    return [f"  {line}" for line in lines]
