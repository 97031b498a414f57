"""When a file's end may not stand for the whole, also in a fleet's day-ahead run."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from storage.files.batch import Batch
from storage.files.layout import parquet_files
from storage.maintenance.compaction import fold_run_files
from storage.records.inputs import read_series
from storage.store import Store
from tasks.fetch.ingest import Ingest
from tasks.fetch.read_progress import progress_of
from tasks.run.context import make_site_runs
from tasks.settings.settings_file import read_settings
from tests.sites import write_config

NOW = pd.Timestamp("2024-06-10 09:00", tz="UTC")
HOUR, DAY = timedelta(hours=1), timedelta(days=1)
SETTINGS = """
    [sites.plant]
    timezone = "UTC"
    country = "DE"
    model = "naive"
    load = { source = "file", path = "load.csv" }
    drivers = { plan = { source = "file", path = "plan.csv" } }
"""


@pytest.fixture
def fetch(tmp_path):
    def in_a_fleet(series, now, *, brief=False):
        (run,) = make_site_runs(settings, None, now.isoformat(), flow="intraday")
        batch = Batch(run.store.root)
        Ingest(replace(run, in_fleet=True, store=replace(run.store, batch=batch)), series).fetch_recent(
            None, brief=brief
        )
        batch.write()
        return replace(run, in_fleet=True)

    settings = read_settings(write_config(tmp_path, SETTINGS))
    Store.open(settings.store)
    return in_a_fleet


def lines(first, count, more=""):
    times = pd.date_range(first, periods=count, freq="h")
    values = 100 - 20 * np.cos(times.hour / 24 * 2 * np.pi) + times.day / 7
    return "".join(f"{time.isoformat()},{value:.2f}{more}\n" for time, value in zip(times, values, strict=True))


def test_rows_that_are_appended_to_the_issue_at_the_cut_are_stored(fetch, tmp_path):
    monthly, amended = (f",{(NOW - days * DAY).isoformat()}" for days in (30, 1))
    text = "timestamp,value,issued_at\n" + lines(NOW - 29 * DAY, 744, monthly) + lines(NOW + DAY, 4, amended)
    (tmp_path / "plan.csv").write_text(text)
    fetch("drivers.plan", NOW)
    (tmp_path / "plan.csv").write_text(text + lines(NOW + 2 * DAY, 168, monthly))
    assert len(read_series(fetch("drivers.plan", NOW + HOUR).store, "drivers.plan")) == 744 + 4 + 168


def test_what_a_damaged_file_held_comes_back_though_a_files_end_met_the_damage(fetch, tmp_path):
    text = "timestamp,load\n" + lines(NOW - 41 * DAY, 960)
    (tmp_path / "load.csv").write_text(text)
    fetch("load", NOW)
    (shared,) = tmp_path.glob("store/data/loads/+runs/*.parquet")
    fold_run_files(Store(tmp_path / "store"), grace_seconds=0)
    old = text.splitlines()[100]
    (tmp_path / "load.csv").write_text(text := text.replace(old, f"{old.split(',')[0]},111.111"))
    fetch("load", NOW + HOUR, brief=True)
    (shared,) = parquet_files(shared.parent)
    shared.write_bytes(b"junk")
    (tmp_path / "load.csv").write_text(text + lines(NOW - DAY, 1))
    assert len(fetch("load", NOW + 2 * HOUR, brief=True).store.set_aside()) == 1
    assert 111.111 in set(read_series(fetch("load", NOW + 3 * HOUR, brief=True).store, "load")["load_mw"])


def test_a_file_with_a_warning_or_whose_stored_rows_have_gone_is_read_whole(fetch, tmp_path):
    (tmp_path / "load.csv").write_text("timestamp,load\n" + lines(NOW - 41 * DAY, 960))
    run = fetch("load", NOW)
    progress = progress_of(run, "load")
    assert progress.spares_the_whole(run, "load")
    assert not replace(progress, warnings=["A doubt."]).spares_the_whole(run, "load")
    next(tmp_path.glob("store/data/loads/+runs/*.parquet")).unlink()
    assert not progress.spares_the_whole(run, "load")
