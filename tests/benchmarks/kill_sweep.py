"""Kills a live day-ahead run at 100 moments, then runs the watchdog: python -m tests.benchmarks.kill_sweep

The run has two sites, a total, a limit, a delivery and a notification address. After each kill, the tables, the
delivered files and the notifications must equal those of an undisturbed run, apart from times, ids, and the alerts that
report the crash itself. A second sweep kills the run just before each file that it writes. Prints Markdown.
"""

import os
import re
import shutil
import signal
import tempfile
import time
from collections import Counter
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

from tests.benchmarks.markdown import print_header, print_row
from tests.forkserver import PROCESSES
from tests.serving import zone_at_noon
from tests.sites import SERIES, Webhook, site_table, write_config, write_files

CRASH_CODES = ("forecast_missing", "run_failed")
TIMES_AND_IDS = ("issued_at", "published_at", "fetched_at", "available_at", "fitted_at", "attempted_at", "opened_at")
TIMES_AND_IDS += ("run_id", "model_id", "alert_id")
# A fit is stored before its forecast, so a kill between the two leaves one that differs only in its time and id.
MAY_REPEAT = ("models", "weather_effects")


def run_in_own_group(config, name, parameters, with_server, write_count, kill_at_write):
    """Run a flow, and kill it with its workers just before it makes a given file visible."""
    from flows import daily, watchdog

    def replace(path, target):
        with write_count.get_lock():
            write_count.value += 1
            if write_count.value == kill_at_write:
                os.killpg(group_id, signal.SIGKILL)
        return real_replace(path, target)

    os.setsid()
    group_id, real_replace, Path.replace = os.getpid(), Path.replace, replace
    flow = daily.day_ahead if name == "day_ahead" else watchdog.watchdog
    state = flow(config, return_state=True, **parameters) if with_server else flow.fn(config, **parameters)
    assert state.is_completed(), state.message
    os._exit(0)


class Sweep:
    def __init__(self, folder, webhook, model, with_server):
        self.original, self.folder, self.webhook = folder / "original", folder / "project", webhook
        self.config, self.with_server = self.folder / "loadfc.toml", with_server
        zone = zone_at_noon()
        now = pd.Timestamp.now(zone)
        tables = []
        for seed, name in enumerate(("east", "west")):
            series = write_files(
                self.folder / name, now.date() - timedelta(days=130), now.date() + timedelta(days=1), zone, seed=seed
            )
            for each in ("load", "weather"):  # so that no new row becomes available during the sweep
                rows = series[each][series[each]["timestamp"] <= now - timedelta(hours=2)]
                rows.to_csv(self.folder / name / f"{each}.csv", index=False)
            keys = f"model = '{model}'\nissue_time = '09:00'\ngate = '23:00'\nlimit_mw = 1"
            tables.append(site_table(name, zone, keys=keys, paths={each: f"{name}/{each}.csv" for each in SERIES}))
        tables += ["[totals.both]\nsites = 'all'\nlimit_mw = 1", "[[delivery]]\nto = 'out/{site}-{date}.csv'"]
        write_config(self.folder, f"alerts.notify = ['json://{webhook.address}']", *tables)
        self.call("day_ahead", as_of=f"{now.date() - timedelta(days=1)}T09:00")
        shutil.copytree(self.folder, self.original, symlinks=True)
        self.seconds, self.writes = self.run_day_ahead()
        self.expected = self.outcome()
        assert all(self.expected[name] for name in ("gate_totals", "daily_totals", "delivered files", "notifications"))

    def call(self, name, kill_after_seconds=None, kill_at_write=None, **parameters):
        """Run a flow in a new process. Return how long it lasted and how many files it wrote."""
        write_count = PROCESSES.Value("i", 0)
        arguments = (str(self.config), name, parameters, self.with_server, write_count, kill_at_write)
        process = PROCESSES.Process(target=run_in_own_group, args=arguments)
        process.start()
        began = time.monotonic()
        process.join(kill_after_seconds)
        if process.is_alive():
            with suppress(ProcessLookupError):  # it has no group yet, or has just ended
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.join()
        self.was_killed = process.exitcode == -signal.SIGKILL
        assert self.was_killed or process.exitcode == 0
        return time.monotonic() - began, write_count.get_obj().value

    def run_day_ahead(self, **moment):
        """Start again from the original project."""
        shutil.rmtree(self.folder)
        shutil.copytree(self.original, self.folder, symlinks=True)
        self.webhook.notices.clear()
        return self.call("day_ahead", **moment)

    def outcome(self):
        found = {}
        with duckdb.connect(self.folder / "store" / "loadfc.duckdb", read_only=True) as client:
            for (table,) in client.sql("SHOW TABLES").fetchall():
                columns = [name for name in client.table(table).columns if name not in TIMES_AND_IDS]
                where = f"WHERE code NOT IN {CRASH_CODES}" if table == "alerts" else ""
                rounded = [f'round("{name}", 6)' if name.endswith(("_mw", "_pct")) else f'"{name}"' for name in columns]
                rows = client.sql(f"SELECT hash({', '.join(rounded)}) FROM {table} {where}").fetchall()
                found[table] = set(rows) if table in MAY_REPEAT else Counter(rows)
        files = sorted((self.folder / "out").glob("*.csv"))
        found["delivered files"] = {path.name: pd.read_csv(path).drop(columns="issued_at").to_csv() for path in files}
        found["notifications"] = set(self.notified_alerts())
        return found

    def notified_alerts(self):
        """Return the severity, code, subject and site of each alert that was notified, as often as it was."""
        text = "\n".join(notice["message"] for notice in self.webhook.notices)
        lines = re.findall(r"(?m)^(\w+): (\w+) \((.*?)\) at (.*?)\. ", text)
        return [(*line[:3], site) for line in lines if line[1] not in CRASH_CODES for site in line[3].split(", ")]

    def kill_and_recover(self, **moment):
        """Return what the kill left for the watchdog to do. Raises unless the outcome is then as expected."""
        self.run_day_ahead(**moment)
        was_killed = self.was_killed
        left = [name for name, found in self.outcome().items() if found != self.expected[name]]
        self.call("watchdog", rescue=True)
        differing = [name for name, found in self.outcome().items() if found != self.expected[name]]
        assert not differing, (moment, differing)
        if len(self.notified_alerts()) > len(self.expected["notifications"]):
            return "a notification that was sent but not yet recorded, and so was sent twice"
        stages = ("forecasts", "daily_forecasts", "total_forecasts", "daily_totals", "deliveries", "alerts")
        return next((name for name in stages if name in left), "nothing" if was_killed else "nothing: it had ended")


def main():
    from deployments.service.prefect_server.connection import configure_prefect, own_server
    from storage.store import Store

    with tempfile.TemporaryDirectory() as name, Webhook() as webhook:
        configure_prefect(home := Store(Path(name, "server")))
        with own_server(home):
            sweep = Sweep(Path(name), webhook, "adaptive", with_server=True)
            moments = np.linspace(0, sweep.seconds, 102)[1:-1]
            by_time = Counter(sweep.kill_and_recover(kill_after_seconds=each) for each in moments)
            by_write = Counter(sweep.kill_and_recover(kill_at_write=each) for each in range(1, sweep.writes + 1))
    print_header("Every kill was recovered from", "The first thing left undone", "Kills by time", "Kills at a write")
    for left in by_time | by_write:
        print_row(left, str(by_time[left]), str(by_write[left]))


if __name__ == "__main__":
    main()
