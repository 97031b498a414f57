"""Takes 50 backups during runs and upkeep, then restores one: python -m tests.benchmarks.backups [COUNT]

`loadfc serve` is running, and another process repeats day-ahead runs, intraday runs and upkeep on its Prefect server,
while readings are revised. The check does not use the manifest or the backup's own verification. It compares what a
DuckDB client reads from each backup with what it read from the live store before and after. As a control, `cp -a`
copies the store at the same moments. Prints Markdown.
"""

import argparse
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb
import pandas as pd

from storage.files import manifest
from storage.views import direct_definitions
from tests.benchmarks.markdown import print_header, print_row
from tests.forkserver import PROCESSES
from tests.serving import serving, until

PHASES = ("day-ahead", "intraday", "upkeep")
# No row ever leaves these views.
RECORDS = ("forecasts", "daily_forecasts", "total_forecasts", "load_versions", "models", "deliveries")
ORPHANS = """
    SELECT site FROM forecasts ANTI JOIN models USING (site, model_id)
    UNION ALL SELECT site FROM daily_forecasts ANTI JOIN forecasts USING (site, kind, issued_at)
    UNION ALL SELECT site FROM deliveries ANTI JOIN forecasts USING (site, kind, issued_at) WHERE site <> 'all'
"""
TOTAL_AND_DELIVERY = "[totals.all]\nsites = 'all'\n[[delivery]]\nto = 'out/{site}-{date}.csv'"


def keep_busy(config, api_url, phase, stop, grace_seconds):
    """Repeat the flows until `stop` is set. `phase` counts them, and gives the current one's place in `PHASES`."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    from flows.daily import day_ahead
    from flows.intraday import intraday
    from flows.upkeep import upkeep
    from storage.maintenance import retirement

    retirement.READER_GRACE_SECONDS, path = grace_seconds, config.with_name("load.csv")
    load = pd.read_csv(path)
    with temporary_settings({PREFECT_API_URL: api_url}):
        while not stop.value:
            load.iloc[-30, 1] += 0.01
            load.to_csv(config.with_name("next.csv"), index=False)
            config.with_name("next.csv").replace(path)
            flow = (day_ahead, intraday, upkeep)[(phase.value + 1) % len(PHASES)]
            phase.value += 1
            state = flow(str(config), return_state=True) if api_url else flow.fn(str(config))
            assert not (state.is_failed() or state.is_crashed()), state.message
    os._exit(0)


def run_command(*arguments):
    from deployments.cli import main

    with Path(os.devnull).open("w") as sys.stdout:
        sys.exit(main(list(map(str, arguments))))


@contextmanager
def client_of(store, *, is_plain_copy=False):
    """The views of a plain copy would refuse to show what it lacks, so those are made anew."""
    with duckdb.connect() if is_plain_copy else duckdb.connect(store / "loadfc.duckdb", read_only=True) as client:
        for name in RECORDS if is_plain_copy else ():
            client.execute(f"CREATE VIEW {name} AS {direct_definitions(store)[name]}")
        yield client


def rows_of(store, **options):
    with client_of(store, **options) as client:
        return set(
            client.sql(" UNION ALL ".join(f"SELECT '{n}', hash(each) FROM {n} each" for n in RECORDS)).fetchall()
        )


def check_backup(folder, before, after, *, with_server, every_view):
    assert before <= rows_of(folder) <= after, f"{folder} has other rows than the store"
    with client_of(folder) as client:
        assert client.sql(ORPHANS).fetchall() == [], f"{folder} has a record without what it was made from"
        for (name,) in client.sql("SHOW TABLES").fetchall() if every_view else ():
            client.sql(f"FROM {name}").fetchall()
    assert not any(path.is_symlink() for path in folder.rglob("*"))
    assert list(folder.glob("state/*/fit_*.npz"))
    if with_server:
        with closing(sqlite3.connect(folder / "prefect" / "prefect.db")) as prefect:
            assert prefect.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            assert prefect.execute("SELECT count(*) FROM flow_run WHERE state_type = 'COMPLETED'").fetchone()[0]


def take_backups(config, count, api_url=None, seed=1):
    """Return the backups' folders, and a tally of what happened."""
    store, dice, tally, folders = config.with_name("store"), random.Random(seed), Counter(), []
    phase, stop = PROCESSES.RawValue("i", -1), PROCESSES.RawValue("i", 0)
    runs = PROCESSES.Process(target=keep_busy, args=(config, api_url, phase, stop, 3.0 if api_url else 0.2))
    runs.start()
    try:
        until(lambda: phase.value > 0 or not runs.is_alive())
        for number in range(count):
            before = rows_of(store)
            time.sleep(dice.uniform(0, 0.5))
            folders.append(folder := config.with_name("backups") / str(number))
            files, plain = set(manifest.data_files(store)), config.with_name("plain")
            tally[f"Backups begun during {PHASES[phase.value % len(PHASES)]}"] += 1
            backup = PROCESSES.Process(target=run_command, args=("backup", folder, "--config", config))
            backup.start()
            subprocess.run(["cp", "-a", store, plain], capture_output=True, check=False)
            backup.join()
            assert backup.exitcode == 0
            files_after = set(manifest.data_files(store))
            tally["Backups during which files were added"] += bool(files_after - files)
            tally["Backups during which files were retired"] += bool(files - files_after)
            check_backup(folder, before, rows_of(store), with_server=bool(api_url), every_view=bool(api_url))
            tally["Backups that opened whole"] += 1
            is_short = not before <= rows_of(plain, is_plain_copy=True)
            tally["Copies by `cp -a` that lacked rows"] += is_short
            assert manifest.missing_files(plain) or not is_short, "an incomplete copy was not detected"
            assert not manifest.missing_files(store), "the live store was reported as incomplete"
            shutil.rmtree(plain)
    finally:
        stop.value = 1
        runs.join()
    assert runs.exitcode == 0
    return folders, tally


@contextmanager
def restored(config, backup):
    """Restore as the manual says. The block must publish a new forecast, without losing a row or raising an alert."""
    store = config.with_name("store")
    store.rename(store.with_name("store.old"))
    subprocess.run(["cp", "-a", backup, store], check=True)
    began = pd.Timestamp.now("UTC")
    yield
    assert rows_of(backup) < rows_of(store)
    with client_of(store) as client:
        newest = f"SELECT DISTINCT site FROM gate_forecasts WHERE published_at > '{began}'"
        assert set(client.sql(newest).fetchall()) == set(client.sql("SELECT site FROM sites").fetchall())
        assert client.sql("FROM alerts WHERE code = 'source_error' AND resolved_at IS NULL").fetchall() == []


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=50, metavar="COUNT")
    with tempfile.TemporaryDirectory() as scratch:
        from deployments.service.prefect_server.connection import configure_prefect
        from storage.store import Store

        configure_prefect(Store(Path(scratch)))
        from tests.flows.projects import live_project

        config = live_project(Path(scratch), *(f"site-{number}" for number in range(3)), more=TOTAL_AND_DELIVERY)
        with serving(config.parent) as service:
            until(lambda: service.runs("day-ahead", "COMPLETED"))
            folders, tally = take_backups(config, parser.parse_args().count, f"{service.url}/api")
            service.stop(service.process.terminate)
        with restored(config, folders[len(folders) // 6 * 3]), serving(config.parent) as service:
            name = next(name for flow, name in service.deployments() if flow == "day-ahead")
            run_id = service.start("day-ahead", name)["id"]
            until(lambda: run_id in [run["id"] for run in service.runs("day-ahead", "COMPLETED")])
            service.stop(service.process.terminate)
    print_header("Backups", "What", "Count")
    for title, count in sorted(tally.items()):
        print_row(title, str(count))
    print("\n`loadfc serve` continued from a restored backup, and published for every site.")


if __name__ == "__main__":
    main()
