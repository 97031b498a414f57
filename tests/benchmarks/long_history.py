"""One site after one year and after ten years of service: python -m tests.benchmarks.long_history

The store gets a day-ahead forecast a day and an intraday one an hour, of made-up figures, merged as upkeep would.
"""

import os
import subprocess
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path
from statistics import median

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import duckdb
import numpy as np
import pandas as pd

from deployments.service.prefect_server.connection import configure_prefect, own_server
from storage.maintenance.compaction import merge_small_files
from storage.maintenance.retirement import retire
from storage.store import Store
from storage.tables import FETCHES, FORECASTS
from tests.sites import LOADFC, SERIES, write_config, write_files

LAST_DAY = date(2024, 6, 10)
RUNS = 5
QUESTIONS = [
    f"FROM {view} WHERE site = 'town' AND target_date = '2024-06-15'" for view in ("latest_forecasts", "gate_forecasts")
]


def published(issues, random):
    ahead = np.where(issues.hour >= 9, 48, 24) - issues.hour
    issued_at = issues.repeat(ahead)
    starts = issued_at + pd.to_timedelta(np.concatenate([np.arange(count) for count in ahead]), unit="h")
    rows = pd.DataFrame(
        {"issued_at": issued_at, "target_start": starts, "target_date": starts.date, "kind": "intraday"}
    )
    rows = pd.concat([rows, rows[(issued_at.hour == 9) & (starts.date > issued_at.date)].assign(kind="day_ahead")])
    figures = {name: random.normal(500, 50, len(rows)) for name in FORECASTS.columns if name.endswith("_mw")}
    labels = {"model": "adaptive", "model_id": "m", "status": "ok", "reason": None, "run_id": "r", "replayed": True}
    return rows.assign(
        **figures,
        **labels,
        interval_minutes=60,
        published_at=rows["issued_at"],
        before_gate=rows["kind"] == "day_ahead",
    )


def prepare(folder, years):
    first_day = LAST_DAY - timedelta(days=365 * years)
    write_files(folder, first_day, LAST_DAY + timedelta(days=RUNS + 1))
    site, random = Store.open(folder / "store").site("town"), np.random.default_rng(0)
    hours = pd.date_range(first_day, LAST_DAY - timedelta(days=2), freq="h", tz="Europe/Berlin")
    for start in range(0, len(hours), 24 * 30):
        issues = hours[start : start + 24 * 30]
        site.append(FORECASTS, published(issues, random))
        for series in SERIES:
            asked = {
                "asked_as_of": issues,
                "series": series,
                "source_id": "",
                "finished_month": None,
                "written_at": issues,
            }
            site.append(FETCHES, pd.DataFrame(asked))
        retire(merge_small_files(site))
    return write_config(folder)


def run_seconds(config, day):
    began = time.perf_counter()
    subprocess.run([LOADFC, "run", "--config", config, "--as-of", f"{day}T09:00"], check=True, capture_output=True)
    return time.perf_counter() - began


def question_seconds(config, sql):
    with duckdb.connect(config.parent / "store" / "loadfc.duckdb", read_only=True) as connection:
        began = time.perf_counter()
        assert connection.sql(sql).to_arrow_table().num_rows == 24
        return time.perf_counter() - began


def compare(what, pairs):
    one, ten = (median(seconds) for seconds in zip(*pairs, strict=True))
    print(f"{what}: {one:.3f} s after one year, {ten:.3f} s after ten; ratio {ten / one:.2f}")


def main():
    with tempfile.TemporaryDirectory() as scratch:
        configs = [prepare(Path(scratch) / f"years-{years}", years) for years in (1, 10)]
        store = Store(Path(scratch) / "server")
        configure_prefect(store)
        with own_server(store):
            runs = [
                [run_seconds(config, LAST_DAY + timedelta(days=day)) for config in configs] for day in range(RUNS + 1)
            ]
        compare("loadfc run", runs[1:])  # the first stores the history and tunes
        for sql in QUESTIONS:
            compare(sql, [[question_seconds(config, sql) for config in configs] for _ in range(21)])


if __name__ == "__main__":
    main()
