"""The daily run for a fleet of tuned sites with three years of hourly history: python -m tests.benchmarks.fleet

Each figure is for the whole `loadfc run` command, on a standing Prefect server that shares the same cores.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
from contextlib import suppress
from datetime import date
from pathlib import Path
from statistics import median

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import psutil

from deployments.prefect_server.connection import configure_prefect, own_server
from loadfc.data.inputs import assemble, known_history
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.training.tuning import tune_for_period
from storage.compaction import merge_small_files
from storage.inputs import read_known
from storage.model_state import save_tuning
from storage.retirement import retire
from storage.store import Store
from tasks.config.settings_file import read_settings
from tasks.context import make_site_runs
from tasks.ingest import Ingest
from tasks.retune import standing_tuning
from tests.sites import LOADFC, select, write_config, write_files

YESTERDAY, TODAY = "2024-06-14T09:00", "2024-06-15T09:00"
DEFAULTS = """
[defaults]
timezone = "Europe/Berlin"
country = "DE"
load = {{ source = "file", path = '{files}/meters/{{site}}.csv' }}
weather = {{ source = "file", path = '{files}/weather.csv' }}
weather_forecast = {{ source = "file", path = '{files}/weather_forecast.csv' }}
"""


def configure(folder, files, count):
    return write_config(folder, DEFAULTS.format(files=files), *(f"[sites.meter-{n}]" for n in range(count)))


def stored_inputs(run):
    return assemble(run.site, read_known(run.store, run.sources, run.now()))


def prepare(folder, count):
    """A store that is up to date as of yesterday. The meters differ by noise, and share one tuning to save time."""
    series = write_files(folder, date(2021, 6, 15), date(2024, 6, 15))
    (folder / "meters").mkdir()
    load = series["load"].assign(timestamp=series["load"]["timestamp"].astype(str))
    for number in range(count):
        noise = np.random.default_rng(number).normal(1, 0.005, len(load))
        load.assign(load=(load["load"] * noise).round(2)).to_csv(folder / f"meters/meter-{number}.csv", index=False)
    settings = read_settings(configure(folder, folder, count))
    Store.open(settings.store)
    tuning = None
    for run in make_site_runs(settings, None, YESTERDAY):
        for name in run.sources:
            Ingest(run, name).fetch_recent(None, brief=False)
        if tuning is None:
            inputs = stored_inputs(run)
            tuning = tune_for_period(inputs, known_history(inputs, run.now()))
        save_tuning(run.store, tuning)
        retire(merge_small_files(run.store), 0)


def timed_run(prepared, count, cores, server):
    folder = prepared / f"run-{count}-{len(cores)}"
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(prepared / "store", folder / "store", copy_function=os.link)
    config = configure(folder, prepared, count)
    for thread in psutil.Process(server.process.pid).threads():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(thread.id, cores)
    os.sched_setaffinity(0, cores)
    began, peak_bytes = time.perf_counter(), 0
    run = psutil.Popen([LOADFC, "run", "--config", config, "--as-of", TODAY], stdout=subprocess.DEVNULL)
    while run.poll() is None:
        with suppress(psutil.Error, subprocess.TimeoutExpired):
            peak_bytes = max(peak_bytes, *(process.memory_info().rss for process in [run, *run.children()]))
            run.wait(0.5)
    seconds = time.perf_counter() - began
    assert len(select(config, "FROM forecasts WHERE status = 'ok'")) == 24 * count
    return seconds, peak_bytes


def fit_seconds(prepared, count):
    """The refit and forecast alone, with the inputs and the tuning already in memory."""
    seconds = []
    for run in make_site_runs(read_settings(prepared / f"run-{count}-2" / "loadfc.toml"), None, TODAY):
        inputs = stored_inputs(run)
        tuning = standing_tuning(run, known_history(inputs, run.now()))
        began = time.perf_counter()
        issue_forecast(inputs, run.now(), "day_ahead", tunings=[tuning])
        seconds.append(time.perf_counter() - began)
    return median(seconds)


def one_round(folder, few, many, cores, server):
    runs = [timed_run(folder, count, used, server) for count, used in ((few, cores), (many, cores), (many, cores[:1]))]
    (few_s, many_s, one_core_s), peaks = zip(*runs, strict=True)
    fit_s = fit_seconds(folder, few)
    return {
        f"{few} sites on two cores, s": few_s,
        f"{many} sites on two cores, s": many_s,
        f"{many} sites on one core, s": one_core_s,
        "sites an hour on two cores": 3600 * many / many_s,
        f"time for {many} sites over time for {few}": many_s / few_s,
        "speed of two cores over one": one_core_s / many_s,
        "largest process, MB": max(peaks) / 1e6,
        "fit and forecast of a site, s": fit_s,
        "all else over fit and forecast, on one core": one_core_s / many / fit_s - 1,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs=2, default=[20, 200], metavar=("FEW", "MANY"))
    parser.add_argument("--rounds", type=int, default=3, help="the ratios are medians over this many rounds")
    arguments = parser.parse_args()
    few, many = arguments.sites
    cores = sorted(os.sched_getaffinity(0))[:2]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        prepare(folder, many)
        store = Store(folder / "server")
        configure_prefect(store)
        with own_server(store) as server:
            rounds = [one_round(folder, few, many, cores, server) for _ in range(arguments.rounds)]
    for name in rounds[0]:
        values = [figures[name] for figures in rounds]
        print(f"{name}: {median(values):,.2f} (from {min(values):,.2f} to {max(values):,.2f})")


if __name__ == "__main__":
    main()
