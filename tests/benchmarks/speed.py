"""CPU time beside a release's: python -m tests.benchmarks.speed [COMMIT] [--minutes 15] [--work WORK ...]

Each side has a process, a store and a Prefect server of its own, whose time counts too. The sites have three years of
history, in files that grow between runs. "One more" is the difference between a larger and a smaller run, over the
difference in size. Prints Markdown.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from contextlib import ExitStack
from datetime import date, timedelta
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import psutil

import loadfc
from tests.benchmarks.markdown import print_header, print_row
from tests.promises.checkout import ROOT, check_out, imported_from, start_on

ZONE = "Europe/Berlin"
FIRST_RUN = pd.Timestamp("2024-06-14 09:00", tz=ZONE)
SITE = loadfc.Site(timezone=ZONE, country="DE")
FEW, MANY = 6, 12  # from six sites up, a run treats them as a fleet
ROUNDS = 3
AIMS = {
    "first": ("One more site in a first run", 2),
    "day-ahead": ("One more site in a day-ahead run", 1.5),
    "intraday": ("One more site in an intraday run", 4),
    "backtest": ("One more day of an intraday backtest", 10),
}
_SETTINGS = f"""
workers = 1
[defaults]
timezone = "{ZONE}"
country = "DE"
load = {{ source = "file", path = "{{site}}.csv" }}
weather = {{ source = "file", path = "weather.csv" }}
weather_forecast = {{ source = "file", path = "weather_forecast.csv" }}
"""


def series_of(minutes):
    from deployments.demo.synthetic import synthetic_series  # not on the release's side, which has it elsewhere

    return synthetic_series(SITE, date(2021, 6, 14), date(2024, 6, 30), interval_minutes=minutes)


class Fleet:
    """Sites that differ by noise, and share their weather."""

    def __init__(self, folder, series, minutes, count):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.config, self.names = folder, folder / "loadfc.toml", [f"meter-{n}" for n in range(count)]
        self.config.write_text(_SETTINGS + "".join(f"[sites.{name}]\n" for name in self.names))
        for name in ("weather", "weather_forecast"):
            series[name].to_csv(folder / f"{name}.csv", index=False)
        self._ends = pd.to_datetime(series["load"]["timestamp"], utc=True) + timedelta(minutes=minutes)
        self._load, self._written = series["load"].astype({"timestamp": str}), 0

    def advance(self, now):
        """Append the readings that have come by then."""
        count = int((self._ends <= now - timedelta(hours=1)).sum())
        rows = self._load[self._written : count]
        for seed, name in enumerate(self.names):
            own = rows.assign(load=(rows["load"] * np.random.default_rng([seed, count]).normal(1, 0.005, len(rows))))
            mode = "a" if self._written else "w"
            own.round(2).to_csv(self.folder / f"{name}.csv", index=False, mode=mode, header=not self._written)
        self._written = count


def cpu_seconds(work, server=None):
    def so_far():
        return time.process_time() + (sum(server.cpu_times()[:2]) if server else 0)

    began = so_far()
    work()
    time.sleep(2 if server else 0)  # it stores events a moment later
    return so_far() - began


def measure_runs(folder, series, minutes, server):
    from flows.daily import day_ahead
    from flows.intraday import intraday

    fleet = Fleet(folder, series, minutes, FEW + MANY)

    def one_more_site(flow, now):
        def run(names):
            results = flow(str(fleet.config), names, now.isoformat())
            assert [(each.published, "adaptive" in each.summary) for each in results] == [(True, True)] * len(names)

        fleet.advance(now)
        few, many = (cpu_seconds(lambda own=own: run(own), server) for own in (fleet.names[:FEW], fleet.names[FEW:]))
        return (many - few) / (MANY - FEW)

    warm_up = Fleet(folder / "warm", series, minutes, 1)  # so that no import is timed
    warm_up.advance(FIRST_RUN)
    day_ahead(str(warm_up.config), None, FIRST_RUN.isoformat())
    seconds = {"first": one_more_site(day_ahead, FIRST_RUN)}
    mornings = [FIRST_RUN + timedelta(days=days + 1) for days in range(ROUNDS)]
    seconds["day-ahead"] = median(one_more_site(day_ahead, now) for now in mornings)
    updates = [mornings[-1] + timedelta(minutes=minutes * (number + 1)) for number in range(ROUNDS + 2)]
    return seconds | {"intraday": median(one_more_site(intraday, now) for now in updates)}


def measure_backtest(series):
    inputs, marks = loadfc.Inputs.from_frames(SITE, **series), []

    def progress(days):
        for day in days:
            marks.append(time.process_time())
            yield day

    rows = loadfc.backtest(inputs, "2024-06-10", "2024-06-14", kind="intraday", progress=progress)
    assert set(rows["model"]) == {"adaptive"}
    return {"backtest": median(np.diff(marks[1:]))}


def one_side(tree, folder, server_id, arguments):
    series = pd.read_pickle(folder.with_name("series.pickle"))
    seconds = measure_backtest(series) if "backtest" in arguments.work else {}
    if "runs" in arguments.work:
        seconds |= measure_runs(folder / "fleet", series, arguments.minutes, psutil.Process(server_id))
    imported_from(tree)
    folder.with_suffix(".json").write_text(json.dumps(seconds))


def start_side(stack, tree, folder, arguments):
    from deployments.prefect_server.connection import configure_prefect, own_server
    from storage.store import Store

    os.environ["PREFECT_HOME"] = str(folder / "prefect")
    configure_prefect(Store(folder))
    server = stack.enter_context(own_server(Store(folder)))
    settings = {name: value for name, value in os.environ.items() if name.startswith("PREFECT_")}
    options = ("--minutes", arguments.minutes, "--work", *arguments.work)
    return start_on(tree, __spec__.name, "--side", tree, folder, server.process.pid, *options, **settings)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="f043692", metavar="COMMIT", help="default: %(default)s")
    parser.add_argument("--minutes", type=int, choices=(15, 30, 60), default=15)
    parser.add_argument("--work", nargs="+", choices=("runs", "backtest"), default=("runs", "backtest"))
    parser.add_argument("--side", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.side:
        tree, folder, server_id = arguments.side
        return one_side(Path(tree), Path(folder), int(server_id), arguments)
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as servers:
        work = Path(temporary)
        commit = check_out(arguments.commit, work / "release")
        trees = {work / "released": work / "release", work / "present": ROOT}
        pd.to_pickle(series_of(arguments.minutes), work / "series.pickle")
        sides = [start_side(servers, tree, folder, arguments) for folder, tree in trees.items()]
        if {side.wait() for side in sides} != {0}:
            return "A side failed, so nothing was compared."
        released, present = (json.loads(folder.with_suffix(".json").read_text()) for folder in trees)
    print_header(f"CPU seconds, for {arguments.minutes}-minute sites", "Work", commit, "Now", "Times as fast", "Aim")
    for name, (title, aim) in AIMS.items():
        if name in present:
            print_row(title, released[name], present[name], released[name] / present[name], f"{aim:g}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
