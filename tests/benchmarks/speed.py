"""CPU time beside a release's: python -m tests.benchmarks.speed [COMMIT] [--minutes 60 15]

Each side has its own process, store and Prefect server. The time of the server and of worker processes is included.
The sites have three years of history and archived weather forecasts, in files that grow between runs. "One more site"
is the difference between a larger and a smaller run, divided by the difference in size. The two sides start each
measurement together on the same core, because the speed of a shared machine's cores drifts. Prints Markdown.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from statistics import mean, median

import numpy as np
import pandas as pd
import psutil

import loadfc
from storage.store import Store
from tests.benchmarks.copies import copy_site
from tests.benchmarks.markdown import print_header, print_row
from tests.benchmarks.meters import FIRST_RUN, SITE, Fleet, series_of
from tests.promises.checkout import ROOT, check_out, imported_from, start_on

FEW, MANY = 6, 16  # both above the number of sites for which a run draws every chart
DAY = timedelta(days=1)


class Side:
    """One tree's measurements."""

    def __init__(self, folder, server):
        self.folder, self.server, self.seconds, self.steps = folder, server, defaultdict(list), 0

    def wait_for_other_side(self):
        self.steps += 1
        self.folder.with_suffix(f".step{self.steps}").touch()
        while len(list(self.folder.parent.glob(f"*.step{self.steps}"))) < 2:
            time.sleep(0.05)

    def cpu_seconds(self, flow, fleet, names, now):
        def so_far():
            return sum(os.times()[:4]) + sum(self.server.cpu_times()[:2])

        self.wait_for_other_side()
        began = so_far()
        results = flow(str(fleet.config), names, *([now.isoformat()] if now else []))
        time.sleep(1.2)  # the server stores events a moment later
        for each in results:
            assert not (each.warnings or "fallback" in each.summary), each
            assert each.published or flow.name not in ("day-ahead", "intraday"), each
        return so_far() - began

    def measure(self, title, flow, fleet, now):
        if now:
            fleet.advance(now)
        groups = fleet.names[:1], fleet.names[1 : 1 + FEW], fleet.names[1 + FEW :]
        one, few, many = (self.cpu_seconds(flow, fleet, names, now) for names in groups)
        self.seconds[f"{title}, one more site"].append((many - few) / (MANY - FEW))
        self.seconds[f"{title}, a whole run of one site"].append(one)
        self.seconds[f"{title}, a whole run of {MANY} sites"].append(many)

    def measure_runs(self, series, minutes):
        from flows.daily import day_ahead
        from flows.intraday import intraday
        from flows.upkeep import upkeep
        from flows.watchdog import watchdog

        warm_up = Fleet(self.folder / f"warm{minutes}", series, 1, model="naive")
        warm_up.advance(FIRST_RUN)
        for flow in (day_ahead, intraday):  # so that no import is timed
            flow(str(warm_up.config), as_of=FIRST_RUN.isoformat())
        fleet, label = Fleet(self.folder / f"fleet{minutes}", series, 1 + FEW + MANY, 1), f"{minutes} min"
        fleet.advance(FIRST_RUN)
        first_run = self.cpu_seconds(day_ahead, fleet, fleet.names[:1], FIRST_RUN)
        self.seconds[f"{label}: first run of one site, with its tuning"].append(first_run)
        original, *copies = map(Store(fleet.folder / "store").site, fleet.names)
        copy_site(original, copies)
        fleet.advance(FIRST_RUN + DAY)
        day_ahead(str(fleet.config), as_of=(FIRST_RUN + DAY).isoformat())  # the copies' files are parsed in full
        for days in (2, 3, 4, 5):
            self.measure(f"{label}: day-ahead", day_ahead, fleet, morning := FIRST_RUN + days * DAY)
        self.measure(f"{label}: watchdog", watchdog, fleet, morning + timedelta(minutes=40))
        for number in range(3):  # in the afternoon, when an update has as many intervals as the day's mean
            self.measure(f"{label}: intraday", intraday, fleet, morning + timedelta(hours=8, minutes=number * minutes))
        self.measure(f"{label}: upkeep", upkeep, fleet, None)

    def measure_backtest(self, series, minutes):
        inputs, marks = loadfc.Inputs.from_frames(SITE, **series), []

        def progress(days):
            for day in days:
                marks.append(time.process_time())
                yield day

        self.wait_for_other_side()
        rows = loadfc.backtest(inputs, "2024-06-08", "2024-06-14", kind="intraday", progress=progress)
        assert set(rows["model"]) == {"adaptive"}
        self.seconds[f"{minutes} min: intraday backtest, one more day"].append(median(np.diff(marks[1:])))


def measure_side(tree, folder, server_id, resolutions):
    side = Side(folder, psutil.Process(server_id))
    for minutes in resolutions:
        series = pd.read_pickle(folder.with_name(f"series{minutes}.pickle"))
        side.measure_runs(series, minutes)
        side.measure_backtest(series, minutes)
    imported_from(tree)
    folder.with_suffix(".json").write_text(json.dumps({name: mean(own) for name, own in side.seconds.items()}))


def start_side(stack, tree, folder, resolutions):
    from deployments.service.prefect_server.connection import configure_prefect, own_server

    os.environ["PREFECT_HOME"] = str(folder / "prefect")
    configure_prefect(Store(folder))
    server = stack.enter_context(own_server(Store(folder)))
    settings = {name: value for name, value in os.environ.items() if name.startswith("PREFECT_")}
    side = ("--side", tree, folder, server.process.pid)
    return start_on(tree, __spec__.name, *side, "--minutes", *resolutions, **settings)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="489a638", metavar="COMMIT", help="default: %(default)s")
    parser.add_argument("--minutes", nargs="+", type=int, choices=(60, 30, 15), default=(60, 15))
    parser.add_argument("--side", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.side:
        tree, folder, server_id = arguments.side
        return measure_side(Path(tree), Path(folder), int(server_id), arguments.minutes)
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as servers:
        work = Path(temporary)
        commit = check_out(arguments.commit, work / "release")
        trees = {work / "released": work / "release", work / "present": ROOT}
        for minutes in arguments.minutes:
            pd.to_pickle(series_of(minutes), work / f"series{minutes}.pickle")
        sides = [start_side(servers, tree, folder, arguments.minutes) for folder, tree in trees.items()]
        while (statuses := {side.poll() for side in sides}) != {0}:
            if statuses - {0, None}:
                for side in sides:
                    side.kill()
                return "A side failed, so nothing was compared."
            time.sleep(0.5)
        released, present = (json.loads(folder.with_suffix(".json").read_text()) for folder in trees)
    print_header("CPU seconds", "Work", commit, "This tree", "Times as fast")
    for name, seconds in present.items():
        print_row(name, f"{released[name]:.3g}", f"{seconds:.3g}", released[name] / seconds)
    return 0


if __name__ == "__main__":
    sys.exit(main())
