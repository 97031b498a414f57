"""From `loadfc init --preset` to a published forecast, on the real clock, with stand-ins for the services."""

import gzip
import os
import re
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from deployments.presets.grids import PRESETS
from tasks.fetch import ingest
from tests.storage.direct import no_database, select  # noqa: F401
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


def is_load(visit):
    return not visit.path.startswith(("/v1/", "/weatherapi/", "/hourly/", "/stations"))


def files_holding_the_key(*folders):
    """Parquet is compressed, so the tables that hold free text are searched separately."""
    paths = [path for folder in folders for path in folder.rglob("*") if path.is_file()]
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
    config = init(name, 'timeout = "1s"\nretries = 6', history_days, flags)
    services.fail("429", "500", "hang", "cut", when=is_load)
    services.fail("cut-unframed", "429", "500", when=lambda visit: not is_load(visit))

    status, output = cli("run", "--config", config)

    assert status == 0, output
    assert not services.faults
    rows = select(config, "FROM forecasts ORDER BY target_start")
    timezone = PRESETS[name].market_timezone or PRESETS[name].timezone
    tomorrow = rows["issued_at"][0].tz_convert(timezone).normalize() + pd.DateOffset(days=1)
    starts = pd.date_range(tomorrow, tomorrow + pd.DateOffset(days=1), freq=f"{minutes}min", inclusive="left")
    assert list(rows["target_start"]) == list(starts)
    assert set(rows["model"]) == {"adaptive"}
    # Britain's delivery day begins in the site's today, whose past hours MET Norway no longer has for a first run.
    site_tomorrow = rows["target_start"] >= pd.Timestamp(tomorrow.date(), tz=PRESETS[name].timezone)
    assert "weather" not in str(set(rows["reason"][site_tomorrow]))
    assert np.mean(np.abs(rows["load_mw"] / made_up.load_mw(starts) - 1)) < 0.04
    assert select(config, "SELECT count(DISTINCT interval_start::date) AS days FROM loads")["days"][0] >= history_days
    assert select(config, "FROM alerts WHERE code IN ('source_error', 'doubtful_input')").empty
    assert select(config, "FROM reference_forecasts").empty != PRESETS[name].has_reference
    assert sum(calls for _, calls in services.weather_calls) < 600
    assert KEY not in output
    assert files_holding_the_key(config.parent) == []


def test_a_refused_key_is_explained_and_shown_nowhere(cli, init, services, prefect_server):
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    config = init("ercot", "retries = 0")
    services.valid_key = "another"

    status, output = cli("run", "--config", config)

    assert status == 1
    assert "status 403 (Bad key ***). Check the key" in output
    assert KEY not in output + select(config, "FROM alerts").to_csv()
    EventsWorker.drain_all(timeout=20)
    APILogWorker.drain_all(timeout=20)
    home = Path(os.environ["PREFECT_HOME"])
    assert (home / "prefect.db").exists()
    assert files_holding_the_key(config.parent, home) == []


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
    assert len(select(config, "FROM loads")) == 120 * 48
