"""Replayed days with seeded faults of the service and of its data: `python -m tests.benchmarks.drill`.

Each day has a day-ahead run at 09:00 and the watchdog at 09:40. The drill asserts that every gate is met or its miss is
in a notification, that every fault is reported, and that no row that was ever stored is lost.
"""

import argparse
import os
import random
import re
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from datetime import date, timedelta
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import psutil

from storage.files.layout import parquet_files
from tests.benchmarks.markdown import print_header, print_row
from tests.sites import Webhook, results, run_flow, select, write_config, write_files

FIRST_DAY = date(2024, 9, 2)
SERVICE_FAULTS = [
    "killed worker",
    "killed run",
    "full disk",
    "full disk past the gate",
    "damaged spare file",
    "damaged load file",
    "silent feed",
    "silent address",
    "stuck lock",
    "downtime",
]
DATA_FAULTS = {"gap": "missing_data", "spike": "outlier", "stuck meter": "flatline", "late load": "stale_data"}
_IN_A_PROCESS = """
import sys
from flows.daily import day_ahead
from flows.watchdog import watchdog
if __name__ == "__main__":
    config, as_of = sys.argv[1:]
    rescue = {"rescue": True} if as_of.endswith(":40") else {}
    state = (watchdog if rescue else day_ahead).fn(config, as_of=as_of, **rescue)
    print([result.warnings for result in state.data] if state.is_completed() else state.message)
"""
_STORED = """
    SELECT 'forecast' AS kind, site, issued_at::TEXT AS at, bit_xor(hash(target_start, load_mw, status))::TEXT AS rows
    FROM forecasts GROUP BY ALL
    UNION ALL SELECT 'load', site, fetched_at::TEXT, bit_xor(hash(interval_start, load_mw))::TEXT
    FROM load_versions GROUP BY ALL
    UNION ALL SELECT 'alert', site, alert_id, code FROM alerts
"""


class Drill:
    def __init__(self, folder, site_count, days, history_days, webhook, feed, seed, model):
        self.model = model
        self.folder, self.webhook, self.feed, self.dice = folder, webhook, feed, random.Random(seed)
        self.sites = [f"meter-{number}" for number in range(site_count)]
        span = FIRST_DAY - timedelta(days=history_days), FIRST_DAY + timedelta(days=days + 1)
        self.loads = {name: write_files(folder / name, *span, seed=n)["load"] for n, name in enumerate(self.sites)}
        feed.body = (folder / "meter-0" / "weather_forecast.csv").read_bytes()
        self.config = self.configure()
        self.stored, self.faults, self.unreported = set(), Counter(), []

    def configure(self, workers=1):
        settings = f"""
            workers = {workers}
            fetch = {{ timeout = "3s", retries = 0 }}
            alerts.notify = ["json://{self.webhook.address}"]
            [defaults]
            timezone = "Europe/Berlin"
            country = "DE"
            model = "{self.model}"
            load = {{ source = "file", path = "{{site}}/load.csv" }}
            weather = {{ source = "file", path = "meter-0/weather.csv" }}
            weather_forecast = {{ source = "file", path = "http://{self.feed.address}/forecast.csv" }}
        """
        return write_config(self.folder, settings, *(f"[sites.{name}]" for name in self.sites))

    def run(self, day, clock):
        from flows.daily import day_ahead
        from flows.watchdog import watchdog

        flow, more = (watchdog, {"rescue": True}) if clock == "09:40" else (day_ahead, {})
        return str([result.warnings for result in results(run_flow(flow, self.config, f"{day}T{clock}", **more))])

    def start(self, day, clock, **options):
        command = [sys.executable, "-c", _IN_A_PROCESS, self.config, f"{day}T{clock}"]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)

    def run_on_a_full_disk(self, day, clock):
        def no_room():
            resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

        return self.start(day, clock, preexec_fn=no_room).communicate(timeout=600)[0]

    def run_and_kill(self, day, worker):
        """Kill a process once the first site's model has been fitted."""
        self.configure(workers=2)
        fits = self.folder / "store" / "data" / "models"
        before, run = set(fits.glob("*/*.parquet")), self.start(day, "09:00")
        while not set(fits.glob("*/*.parquet")) - before:
            assert run.poll() is None, run.stdout.read()
            time.sleep(0.005)
        pool = psutil.Process(run.pid).children()
        os.kill(self.dice.choice(pool).pid if worker else run.pid, signal.SIGKILL)
        printed = run.communicate(timeout=600)[0]  # which ends only when the workers have ended too
        self.configure()
        return printed

    @contextmanager
    def damaged(self, table):
        """The operator restores the file afterwards, as the alert says."""
        site = self.dice.choice(self.sites)
        path = self.dice.choice(parquet_files(self.folder / "store" / "data" / table / f"@{site}"))
        whole = path.read_bytes()
        path.write_bytes(broken := whole[: self.dice.randrange(4, len(whole) - 4)])
        yield path
        aside = self.folder / "store" / "damaged" / site / table / path.name
        assert (path if path.exists() else aside).read_bytes() == broken
        aside.unlink(missing_ok=True)
        path.write_bytes(whole)

    def spoil_data(self, day, site, fault):
        load = self.loads[site]
        now = pd.Timestamp(f"{day} 09:00", tz="Europe/Berlin")
        start = int((load["timestamp"] <= now - timedelta(hours=self.dice.randint(12, 20))).sum())
        if fault == "gap":
            load.loc[start : start + 3, "load"] = None
        elif fault == "spike":
            load.loc[start, "load"] *= 4
        elif fault == "stuck meter":
            load.loc[start : start + 7, "load"] = load.loc[start, "load"]
        shown = load[:start] if fault == "late load" else load
        shown.to_csv(self.folder / site / "load.csv", index=False)

    def day(self, day, fault):
        """Returns the words by which the fault must be reported, and what was printed."""
        from storage.files.locks import held

        with ExitStack() as whole_day:
            words, printed = "", ""
            if fault in ("killed worker", "killed run"):
                printed = self.run_and_kill(day, worker=fault == "killed worker")
                words = "was run a second time" if fault == "killed worker" else "forecast_missing"
            elif fault and fault.startswith("full disk"):
                words = "the disk is full"
                self.run_on_a_full_disk(day, "09:00")
            else:
                with ExitStack() as first_run:
                    if fault == "damaged spare file":
                        words = whole_day.enter_context(self.damaged(self.dice.choice(["models", "forecasts"]))).name
                    elif fault == "damaged load file":
                        words = whole_day.enter_context(self.damaged("loads")).name
                    elif fault == "silent feed":
                        words = "no answer for"
                        first_run.enter_context(patch.object(self.feed, "silent", True))
                    elif fault == "silent address":
                        words = "no answer within"
                        first_run.enter_context(patch.object(self.webhook, "silent", True))
                        first_run.enter_context(patch("tasks.alert.sending.SEND_SECONDS", 1.0))
                    elif fault == "stuck lock":
                        lock = self.folder / "store" / "locks" / f"{self.dice.choice(self.sites)}.inputs.lock"
                        words = lock.name
                        first_run.enter_context(held(lock, 0))
                        first_run.enter_context(patch("storage.files.locks.LONGEST_WAIT_SECONDS", 0.3))
                    printed = self.run(day, "09:00")
            (self.run_on_a_full_disk if fault == "full disk past the gate" else self.run)(day, "09:40")
        return words, printed if fault in ("killed worker", "silent address") else ""

    def play(self, plan):
        """`plan` has a fault of the service, or None, for each day. The first and the last have none."""
        data_faults, rested = [], list(self.sites)
        for number, fault in enumerate(plan):
            day, notified = FIRST_DAY + timedelta(days=number), len(self.webhook.notices)
            self.faults[fault] += 1
            if fault == "downtime":
                continue
            # A fault of the data shows for two days, so the site rests before its next.
            if spoilt := number and fault in (None, "silent address", "killed worker", "silent feed"):
                site, data_fault = rested.pop(0), self.dice.choice(list(DATA_FAULTS))
                rested.append(site)
                self.spoil_data(day, site, data_fault)
                data_faults.append((day, site, data_fault))
                self.faults[data_fault] += 1
            words, printed = self.day(day, fault)
            if words not in printed + self.text(self.webhook.notices[notified:]):
                self.unreported.append((day, fault))
            if spoilt:
                self.spoil_data(day, site, None)
            self.stored |= self.stored_now()
        alerts = select(self.config, "FROM alerts WHERE NOT notices_due")
        opened = set(zip(alerts["opened_at"].dt.date, alerts["site"], alerts["code"], strict=True))
        lines = self.text(self.webhook.notices).splitlines()
        for day, site, fault in data_faults:
            code = DATA_FAULTS[fault]
            if (day, site, code) not in opened or not any(code in line and site in line for line in lines):
                self.unreported.append((day, fault))

    @staticmethod
    def text(notices):
        return "\n".join(notice["message"] for notice in notices)

    def stored_now(self):
        return set(select(self.config, _STORED).itertuples(index=False))

    def gates(self, days):
        """Counts the site-days: met, by status; missed and reported; missed in silence."""
        sql = "SELECT site, target_date, max(status) AS status FROM gate_forecasts GROUP BY ALL HAVING count(*) >= 23"
        met = {(site, day.date()): status for site, day, status in select(self.config, sql).itertuples(index=False)}
        notified = {}
        pattern = r"(?m)^Critical: forecast_missing \((.*?)\) at (.*?)(?: and (\d+) more)?\. .*? for {0}(?: to {0})?"
        for notice in self.webhook.notices:
            lines = re.findall(pattern.format(r"([\d-]{10})"), notice["message"])
            for subject, names, more, first, last in lines:
                # A line names ten sites and counts the rest. They are known if they are all that no other line names.
                others = {
                    name for line in lines if line[0] == subject and line[1] != names for name in line[1].split(", ")
                }
                named, rest = names.split(", "), set(self.sites) - others
                sites = rest if len(rest) == len(named) + int(more or 0) else named
                for day in pd.date_range(first, last or first):
                    notified |= {(site, day.date()): "missed, and reported" for site in sites}
        due = [(site, FIRST_DAY + timedelta(days=number + 1)) for site in self.sites for number in range(days)]
        self.unreported += [(day, site) for site, day in due if (site, day) not in met and (site, day) not in notified]
        return Counter(f"met, {met[key]}" if key in met else notified.get(key, "missed in silence") for key in due)


def drill(folder, site_count, plan, history_days=200, seed=0, model="adaptive"):
    """Return the counts of gates and of faults."""
    with Webhook() as webhook, Webhook() as feed:
        exercise = Drill(folder, site_count, len(plan), history_days, webhook, feed, seed, model)
        exercise.play(plan)
        webhook.shutdown()
        feed.shutdown()
    gates = exercise.gates(len(plan))
    assert (gates["missed in silence"], exercise.unreported) == (0, []), (gates, exercise.unreported)
    assert exercise.stored <= exercise.stored_now()
    return gates, exercise.faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    spells = [[fault] for fault in SERVICE_FAULTS * 3] + [["downtime"] * 3] + [[None]] * 15
    plan = [None, *(fault for spell in random.Random(seed).sample(spells, len(spells)) for fault in spell), None]
    with tempfile.TemporaryDirectory() as name:
        gates, faults = drill(Path(name), 20, plan, seed=seed)
    for title, unit, counts in (("Gates", "Site-days", gates), ("Faults, each reported", "Days", faults)):
        print_header(title, "", unit)
        for name in sorted(filter(None, counts)):
            print_row(name, str(counts[name]))


if __name__ == "__main__":
    main()
