"""CPU time and bytes beside a release's: python -m tests.benchmarks.speed [COMMIT] [--work WORK ...]

Each side has a process, a store and a Prefect server of its own, whose time counts too. The sites have three years of
15-minute history, in files that grow between runs. "One more" is the difference between a larger and a smaller run,
over the difference in size. The sides begin each measurement together, as a shared machine's speed drifts.
Prints Markdown.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from statistics import mean, median

import duckdb
import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import loadfc
from tests.benchmarks.markdown import print_header, print_row
from tests.benchmarks.meters import FIRST_RUN, SITE, Fleet, series_of
from tests.promises.checkout import ROOT, check_out, imported_from, start_on

FEW, MANY = 6, 18  # from six sites up, a run treats them as a fleet
QUERIED_SITES, WORKERS = 100, 2
QUARTER, DAY = timedelta(minutes=15), timedelta(days=1)
WORK = ("runs", "store", "backtest")
AIMS = {
    "day-ahead": ("One more site in a day-ahead run, s", 1.5),
    "first": ("One more site in a first run, s", 2),
    "intraday": ("One more site in an intraday run, s", 4),
    "backtest": ("One more day of an intraday backtest, s", 10),
    "query": (f"One site's day from `latest_forecasts`, among {QUERIED_SITES} just before upkeep, s", 20),
    "bytes before": ("A site's day just before upkeep, MB", 3),
    "bytes after": ("A site's day after upkeep, MB", 3),
}


def in_step(folder, moment):
    """Wait until the other side has come as far."""
    mark = f"at-{str(moment).replace(':', '')}"
    folder.with_suffix(f".{mark}").touch()
    while len(list(folder.parent.glob(f"*.{mark}"))) < 2:
        assert not list(folder.parent.glob("*.failed")), "The other side has failed."
        time.sleep(0.1)


def cpu_seconds(work, server=None):
    def so_far():
        return time.process_time() + (sum(server.cpu_times()[:2]) if server else 0)

    began = so_far()
    work()
    time.sleep(1.5 if server else 0)  # it stores events a moment later
    return so_far() - began


def run(flow, fleet, now, names=None):
    results = flow(str(fleet.config), names, now.isoformat())
    for each in results:
        assert (each.published, "(adaptive" in each.summary, "fallback" in each.summary) == (True, True, False), each
        assert not each.warnings, each


def measure_runs(folder, series, server):
    from flows.daily import day_ahead
    from flows.intraday import intraday

    def one_more_site(flow, now):
        fleet.advance(now)
        in_step(folder, now)
        few, many = (
            cpu_seconds(lambda own=own: run(flow, fleet, now, own), server)
            for own in (fleet.names[:FEW], fleet.names[FEW:])
        )
        return (many - few) / (MANY - FEW)

    fleet, warm_up = Fleet(folder / "fleet", series, FEW + MANY), Fleet(folder / "warm", series, 1)
    warm_up.advance(FIRST_RUN)
    for flow in (day_ahead, intraday):  # so that no import is timed
        run(flow, warm_up, FIRST_RUN)
    seconds = {"first": one_more_site(day_ahead, FIRST_RUN)}
    seconds["day-ahead"] = mean(one_more_site(day_ahead, FIRST_RUN + days * DAY) for days in (1, 2, 3))
    # Two hours in the afternoon, when an update has as many intervals as the day's mean. One in four brings weather.
    updates = [FIRST_RUN + 3 * DAY + (32 + number) * QUARTER for number in range(9)]
    return seconds | {"intraday": mean([one_more_site(intraday, now) for now in updates][1:])}


def measure_store(folder, series, has_batches):
    """A day of runs. Their files are then copied for more sites, as those sites' runs would have written them."""
    from flows.daily import day_ahead
    from flows.intraday import intraday
    from flows.upkeep import upkeep

    def stored_mb():
        return sum(each.stat().st_size for each in data.glob("*/*/*.parquet") if not each.is_symlink()) / 1e6 / count

    count = FEW if has_batches else 1
    fleet = Fleet(folder / "day", series, count, count)
    data = fleet.folder / "store" / "data"
    fleet.advance(FIRST_RUN)
    run(day_ahead, fleet, FIRST_RUN)
    before_mb, tomorrow = stored_mb(), FIRST_RUN + DAY
    for number in range(1, 97):
        fleet.advance(now := FIRST_RUN + number * QUARTER)
        if now == tomorrow:
            run(day_ahead, fleet, now)
        run(intraday, fleet, now)
        if number == 95:  # a day-ahead run that no schedule started merges files, as upkeep does
            figures = {"query": measure_query(folder / "queried", data, tomorrow.date())}
            unmerged_mb = stored_mb()
    upkeep(str(fleet.config))
    return figures | {"bytes before": (unmerged_mb - before_mb) * 96 / 95, "bytes after": stored_mb() - before_mb}


def measure_query(folder, data, day):
    from storage.store import Store

    store, names = Store.open(folder), [f"meter-{number:05}" for number in range(QUERIED_SITES)]
    for path in [*data.glob("forecasts/*/2*.parquet"), *data.glob("sites/*/2*.parquet")]:
        table, place = path.parts[-3:-1]
        rows = pq.read_table(path, partitioning=None)
        rows = rows.filter(pa.compute.equal(rows["site"], names[0]))
        copies = {name: rows.set_column(0, "site", pa.repeat(name, len(rows))) for name in names}
        if names[0] in place:
            for name, own in copies.items():
                (target := folder / "data" / table / place.replace(names[0], name)).mkdir(exist_ok=True)
                pq.write_table(own, target / path.name, compression="zstd")
        elif len(rows):
            from storage.files.run_files import write_run_file
            from storage.tables import FORECASTS

            for batch in np.array_split(names, WORKERS):
                write_run_file(folder / "data" / table / place, FORECASTS, {name: [copies[name]] for name in batch})

    def ask():
        with duckdb.connect(store.database, read_only=True) as client:
            sql = f"FROM latest_forecasts WHERE site = '{names[QUERIED_SITES // 3]}' AND target_date = '{day}'"
            assert client.sql(sql).to_arrow_table().num_rows == 96

    in_step(folder.parent, "query")
    return median(cpu_seconds(ask) for _ in range(7))


def measure_backtest(series):
    inputs, marks = loadfc.Inputs.from_frames(SITE, **series), []

    def progress(days):
        for day in days:
            marks.append(time.process_time())
            yield day

    rows = loadfc.backtest(inputs, "2024-06-10", "2024-06-14", kind="intraday", progress=progress)
    assert set(rows["model"]) == {"adaptive"}
    return {"backtest": median(np.diff(marks[1:]))}


def one_side(tree, folder, server_id, work):
    series = pd.read_pickle(folder.with_name("series.pickle"))
    figures = measure_backtest(series) if "backtest" in work else {}
    if "runs" in work:
        figures |= measure_runs(folder, series, psutil.Process(server_id))
    if "store" in work:
        figures |= measure_store(folder, series, (tree / "storage" / "batch.py").exists())
    imported_from(tree)
    folder.with_suffix(".json").write_text(json.dumps(figures))


def start_side(stack, tree, folder, work):
    from deployments.service.prefect_server.connection import configure_prefect, own_server
    from storage.store import Store

    os.environ["PREFECT_HOME"] = str(folder / "prefect")
    configure_prefect(Store(folder))
    server = stack.enter_context(own_server(Store(folder)))
    settings = {name: value for name, value in os.environ.items() if name.startswith("PREFECT_")}
    return start_on(tree, __spec__.name, "--side", tree, folder, server.process.pid, "--work", *work, **settings)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="f043692", metavar="COMMIT", help="default: %(default)s")
    parser.add_argument("--work", nargs="+", choices=WORK, default=WORK)
    parser.add_argument("--side", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.side:
        tree, folder, server_id = arguments.side
        try:
            return one_side(Path(tree), Path(folder), int(server_id), arguments.work)
        except BaseException:
            Path(folder).with_suffix(".failed").touch()
            raise
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as servers:
        work = Path(temporary)
        commit = check_out(arguments.commit, work / "release")
        trees = {work / "released": work / "release", work / "present": ROOT}
        pd.to_pickle(series_of(15), work / "series.pickle")
        sides = [start_side(servers, tree, folder, arguments.work) for folder, tree in trees.items()]
        if {side.wait() for side in sides} != {0}:
            return "A side failed, so nothing was compared."
        released, present = (json.loads(folder.with_suffix(".json").read_text()) for folder in trees)
    print_header("CPU time and bytes, for 15-minute sites", "Work", commit, "Now", "Ratio", "Aim")
    for name, (title, aim) in AIMS.items():
        if name in present:
            print_row(
                title, f"{released[name]:.3g}", f"{present[name]:.3g}", released[name] / present[name], f"{aim:g}"
            )
    return 0


if __name__ == "__main__":
    sys.exit(main())
