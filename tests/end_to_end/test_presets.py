"""From `loadfc init --preset` to a published forecast, on the real clock, with stand-ins for the services."""

import gzip
import os
import re
from datetime import timedelta
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest

from deployments.presets.grids import PRESETS
from tasks.fetch import ingest
from tests.tasks.sources.feeds import made_up
from tests.tasks.sources.feeds.services import KEY


@pytest.fixture
def init(cli, services, tmp_path, monkeypatch):
    """Writes a preset's settings, and turns every source to the stand-ins."""
    services.frozen_now = None

    def write(name, fetch, history_days=70, flags=()):
        monkeypatch.setattr(ingest, "FEED_HISTORY", timedelta(days=history_days))
        assert cli("init", tmp_path, "--preset", name, *flags)[0] == 0
        config = tmp_path / "loadfc.toml"
        text = re.sub(r"(?m)^source = .*$", rf'\g<0>\nbase_url = "{services.url}"', config.read_text())
        assert text.count(services.url) == 3 + PRESETS[name].has_reference
        config.write_text(f'{text}\n[fetch]\nbackoff = "0s"\n{fetch}\n')
        return config

    return write


def query(config, sql):
    with duckdb.connect(config.parent / "store" / "loadfc.duckdb", read_only=True) as database:
        return database.sql(sql).df()


def is_load(visit):
    return not visit.path.startswith(("/v1/", "/weatherapi/", "/hourly/", "/stations"))


def files_holding_the_key(store):
    """Parquet is compressed, so the tables that hold free text are searched apart."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all(timeout=20)
    APILogWorker.drain_all(timeout=20)
    home = Path(os.environ["PREFECT_HOME"])
    assert (home / "prefect.db").exists()
    paths = [path for folder in (store, home) for path in folder.rglob("*") if path.is_file()]
    unpack = {".gz": gzip.decompress}
    return [path for path in paths if KEY.encode() in unpack.get(path.suffix, bytes)(path.read_bytes())]


@pytest.mark.parametrize(
    ("name", "minutes", "history_days", "flags"),
    [
        ("tokyo", 30, 70, ()),
        ("france", 15, 130, ()),
        ("ercot", 60, 70, ()),
        ("great_britain", 30, 70, ("--weather-feed", "met_norway", "--contact", "desk@example.com")),
    ],
)
def test_a_first_run_publishes_despite_faults_on_the_way(cli, init, services, name, minutes, history_days, flags):
    config = init(name, 'timeout = "2s"\nretries = 6', history_days, flags)
    services.fail("429", "500", "hang", "cut", when=is_load)
    services.fail("cut-unframed", "429", "500", when=lambda visit: not is_load(visit))

    status, output = cli("run", "--config", config)

    assert status == 0, output
    assert not services.faults
    rows = query(config, "from forecasts order by target_start")
    timezone = PRESETS[name].market_timezone or PRESETS[name].timezone
    tomorrow = rows["issued_at"][0].tz_convert(timezone).normalize() + pd.DateOffset(days=1)
    starts = pd.date_range(tomorrow, tomorrow + pd.DateOffset(days=1), freq=f"{minutes}min", inclusive="left")
    assert list(rows["target_start"]) == list(starts)
    assert set(rows["model"]) == {"adaptive"}
    # Britain's delivery day begins in the site's today, whose past hours MET Norway no longer has for a first run.
    site_tomorrow = rows["target_start"] >= pd.Timestamp(tomorrow.date(), tz=PRESETS[name].timezone)
    assert "weather" not in str(set(rows["reason"][site_tomorrow]))
    assert np.mean(np.abs(rows["load_mw"] / made_up.load_mw(starts) - 1)) < 0.04
    assert query(config, "select count(distinct interval_start::date) as days from loads")["days"][0] >= history_days
    assert query(config, "from alerts where code in ('source_error', 'doubtful_input')").empty
    assert query(config, "from reference_forecasts").empty != PRESETS[name].has_reference
    assert sum(calls for _, calls in services.weather_calls) < 600
    assert KEY not in output
    assert files_holding_the_key(config.parent) == []


def test_a_refused_key_is_explained_and_shown_nowhere(cli, init, services):
    config = init("ercot", "retries = 0")
    services.valid_key = "another"

    status, output = cli("run", "--config", config)

    assert status == 1
    assert "status 403 (Bad key ***). Check the key" in output
    assert KEY not in output + query(config, "from alerts").to_csv()
    assert files_holding_the_key(config.parent) == []


def test_backfill_resumes_where_it_failed(cli, init, services):
    config = init("tokyo", "retries = 0")
    command = ("backfill", "--config", config, "--start", "2025-01-01", "--end", "2025-04-30")
    services.fail("500", when=lambda visit: "202502" in visit.path)
    status, output = cli(*command)
    assert status == 1
    assert "eria_jukyu_202502_03.csv: status 500" in output

    services.visits.clear()
    assert cli(*command)[0] == 0
    assert [visit.path for visit in services.visits] == ["/eria_jukyu_202502_03.csv"]
    assert len(query(config, "from loads")) == 120 * 48
