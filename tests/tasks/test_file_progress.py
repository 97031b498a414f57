"""When a run parses only the rows appended to a file, and when it must parse the whole file."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from storage.records.inputs import read_series
from storage.tables import FORECASTS, LOADS
from tasks.fetch.chunks import fetch_new_rows
from tasks.fetch.file_progress import load_progress
from tasks.run.flow_kinds import DAY_AHEAD, INTRADAY
from tasks.run.state import open_run
from tests.sites import write_config
from tests.storage.direct import no_database  # noqa: F401
from tests.storage.writer import forecast_rows

NOW = pd.Timestamp("2024-06-10 09:00", tz="UTC")
HOUR, DAY = timedelta(hours=1), timedelta(days=1)
SETTINGS = """
    [sites.plant]
    timezone = "UTC"
    country = "DE"
    model = "naive"
    load = { source = "file", path = "load.csv" }
    weather = { source = "file", path = "wx/{station}.csv" }
    weather_forecast = { source = "file", path = "issues.csv" }
    drivers = { plan = { source = "file", path = "plan.csv" } }
"""


@pytest.fixture
def fetch(tmp_path):
    def fetch_series(series, now, flow=DAY_AHEAD):
        (run,) = open_run(flow, config, None, now.isoformat()).sites
        run.store.append(FORECASTS, forecast_rows(0))  # only a site that has published is fetched incrementally
        ((_, outcome),) = fetch_new_rows({(run.name, series): run}, lambda key: None)
        assert outcome.error is None
        return run

    config = write_config(tmp_path, SETTINGS)
    return fetch_series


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


def test_the_rows_of_a_damaged_file_are_restored_even_if_an_incremental_read_found_the_damage(fetch, tmp_path):
    text = "timestamp,load\n" + lines(NOW - 41 * DAY, 960)
    (tmp_path / "load.csv").write_text(text)
    fetch("load", NOW)
    old = text.splitlines()[100]
    (tmp_path / "load.csv").write_text(text := text.replace(old, f"{old.split(',')[0]},111.111"))
    fetch("load", NOW + HOUR, INTRADAY)
    (shared,) = tmp_path.glob("store/data/loads/+runs/*.parquet")
    shared.rename(shared.with_stem("damaged")).write_bytes(b"junk")  # this process has cached the old name
    (tmp_path / "load.csv").write_text(text + lines(NOW - DAY, 1))
    assert len(fetch("load", NOW + 2 * HOUR, INTRADAY).store.set_aside()) == 1
    assert 111.111 in set(read_series(fetch("load", NOW + 3 * HOUR, INTRADAY).store, "load")["load_mw"])


def test_a_file_with_a_warning_or_with_lost_stored_rows_is_parsed_in_full(fetch, tmp_path):
    (tmp_path / "load.csv").write_text("timestamp,load\n" + lines(NOW - 41 * DAY, 960))
    run = fetch("load", NOW)
    progress = load_progress(run, "load")
    assert progress.can_skip_full_parse(run, "load")
    assert not replace(progress, warnings=["A warning."]).can_skip_full_parse(run, "load")
    run.store.files(LOADS)[0].unlink()
    assert not progress.can_skip_full_parse(run, "load")


def test_a_day_ahead_run_parses_only_appended_rows_and_the_whole_file_after_seven_days(fetch, tmp_path):
    parsed_at = []
    for days in (0, 1, 6, 7, 8):
        (tmp_path / "load.csv").write_text("timestamp,load\n" + lines(NOW - 41 * DAY, 960 + 24 * days))
        run = fetch("load", NOW + days * DAY)
        assert len(read_series(run.store, "load")) == 960 + 24 * days
        parsed_at.append((load_progress(run, "load").parsed_at - NOW).days)
    assert parsed_at == [0, 0, 0, 7, 7]


def test_each_stations_file_is_read_from_its_own_end(fetch, tmp_path):
    (tmp_path / "wx").mkdir()
    for days in (0, 1):
        counts = {"hill": 960 + 24 * days, "port": 700 + 5 * days, "short": 30}
        for name, count in counts.items():
            (tmp_path / f"wx/{name}.csv").write_text("timestamp,temp (°F)\n" + lines(NOW - 41 * DAY, count))
        run = fetch("weather", NOW + days * DAY)
        assert read_series(run.store, "weather")["station"].value_counts().to_dict() == counts
        assert load_progress(run, "weather").parsed_at == NOW


def test_a_file_with_a_station_column_is_read_from_its_end(fetch, tmp_path):
    for days in (0, 1):
        issues = pd.date_range(NOW - 20 * DAY, NOW + days * DAY)
        text = "".join(lines(at + DAY, 24, f",{at.isoformat()},{name}") for at in issues for name in ("hill", "port"))
        (tmp_path / "issues.csv").write_text("timestamp,temp (°F),issued_at,station\n" + text)
        run = fetch("weather_forecast", NOW + days * DAY)
        counts = read_series(run.store, "weather_forecast")["station"].value_counts()
        assert counts.to_dict() == dict.fromkeys(["hill", "port"], 24 * len(issues))
        assert load_progress(run, "weather_forecast").parsed_at == NOW
