"""Commands for fleets of 15-minute sites, by the clock: python -m tests.benchmarks.fleet [SITES ...] [--dask SITES]

The sites' histories and tunings are copies of four, and no work is shared at run time. A standing Prefect server runs
on the same cores. After three intraday runs, their files are copied to make up a whole day's. Prints Markdown.
"""

import argparse
import subprocess
import tempfile
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import psutil

from deployments.service.prefect_server.connection import configure_prefect, own_server
from storage.files.layout import parquet_files
from storage.store import Store
from tests.benchmarks.copies import copy_runs, copy_site
from tests.benchmarks.markdown import print_header, print_row
from tests.benchmarks.meters import FIRST_RUN, Fleet, series_of
from tests.clusters import dask_cluster
from tests.sites import LOADFC, select

KINDS, RUNS_A_DAY = 4, 96
QUARTER, DAY = timedelta(minutes=15), timedelta(days=1)


def timed(fleet, *words):
    """Seconds, and the largest process in MB."""
    began, peak_bytes = time.perf_counter(), 0
    with (fleet.folder / "printed").open("w+") as printed:
        run = psutil.Popen([LOADFC, *words, "--config", fleet.config], stdout=printed, stderr=subprocess.STDOUT)
        while run.poll() is None:
            with suppress(psutil.Error, subprocess.TimeoutExpired):
                peak_bytes = max(peak_bytes, *(each.memory_info().rss for each in [run, *run.children(recursive=True)]))
                run.wait(0.5)
        printed.seek(0)
        assert run.returncode == 0, printed.read()[-3000:]
    return time.perf_counter() - began, peak_bytes / 1e6


def published(fleet, command, now):
    fleet.advance(now)
    figures = timed(fleet, command, "--as-of", now.isoformat())
    assert (fleet.folder / "printed").read_text().count("(adaptive, ok)") == len(fleet.names)
    return figures


def tuned(folder, series, count, originals):
    fleet, store = Fleet(folder, series, count, KINDS), Store.open(folder / "store")
    fleet.advance(FIRST_RUN)
    for kind, name in enumerate(fleet.names[:KINDS]):
        copy_site(originals.site(name), [store.site(each) for each in fleet.names[kind::KINDS]])
    return fleet


def measure(fleet):
    def show(title, seconds, megabytes):
        print_row(
            f"{len(fleet.names):,}", title, f"{seconds:,.0f}", 1000 * seconds / len(fleet.names), f"{megabytes:.0f}"
        )

    def ask(title):
        began = time.perf_counter()
        rows = select(
            fleet.config, f"FROM latest_forecasts WHERE site = '{fleet.names[7]}' AND target_date = '{now:%F}'"
        )
        assert len(rows) == 96
        print_row(f"{len(fleet.names):,}", title, time.perf_counter() - began, "", "")

    fleet.configure("")
    show("`run`", *published(fleet, "run", morning := FIRST_RUN + DAY))
    for now in (morning + 3 * QUARTER, morning + 4 * QUARTER, morning + 5 * QUARTER):
        show(f"`intraday` at {now:%H:%M}", *published(fleet, "intraday", now))
    copy_runs(Store(fleet.folder / "store"), RUNS_A_DAY // 3 - 1)
    show("`intraday`, with a whole day's files", *published(fleet, "intraday", now + QUARTER))
    show("`status`", *timed(fleet, "status"))
    show("`report`", *timed(fleet, "report"))
    ask("One site's day")
    show("`upkeep`", *timed(fleet, "upkeep"))
    assert not any(map(parquet_files, fleet.folder.glob("store/data/*/+runs")))
    ask("One site's day, after upkeep")


def measure_dask(fleets):
    """The two fleets are equal, so that both runs have the same work."""
    seconds = {}
    for count, fleet in enumerate(fleets, 1):
        # Only the workers know where the files are, so a fetch anywhere else would fail.
        environment = {"METER_FILES": str(fleet.folder), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        with dask_cluster(fleet.folder, count, **environment) as (address, _):
            fleet.configure(f"dask_scheduler = '{address}'", "${METER_FILES}")
            seconds[count] = published(fleet, "run", FIRST_RUN + DAY)[0]
        assert select(fleet.config, "FROM alerts WHERE code = 'fallback' AND subject = 'workers'").empty
        print(f"\n`run` takes {seconds[count]:.0f} s on {count} Dask worker(s).")
    print(f"Two are {seconds[1] / seconds[2]:.2f} times as fast as one.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", type=int, nargs="*", default=[200, 2000], metavar="SITES")
    parser.add_argument("--dask", type=int, default=200, metavar="SITES", help="0 leaves Dask out")
    arguments, series = parser.parse_args(), series_of(15)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        configure_prefect(Store(folder / "server"))
        with own_server(Store(folder / "server")):
            first = Fleet(folder / "originals", series, KINDS, KINDS)
            first.configure("workers = 2")
            published(first, "run", FIRST_RUN)
            originals = Store(first.folder / "store")
            print_header(
                "Fleets on two cores", "Sites", "Command", "Seconds", "For each site, ms", "Largest process, MB"
            )
            for count in filter(None, arguments.sites):
                measure(tuned(folder / str(count), series, count, originals))
            if arguments.dask:
                measure_dask([tuned(folder / f"dask{n}", series, arguments.dask, originals) for n in (1, 2)])


if __name__ == "__main__":
    main()
