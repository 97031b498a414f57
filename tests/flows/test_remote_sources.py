"""Runs whose load comes from a real PostgreSQL, SFTP or S3 server on loopback, which may fail."""

from datetime import date
from functools import partial

import pandas as pd
import pytest

from deployments.service.delivery_check import report_input_faults
from flows.backfill import backfill
from flows.daily import day_ahead
from flows.retune import retune
from tasks.settings.settings_file import read_settings
from tests import postgres as pg
from tests.flows.projects import NAIVE, at, notified, open_alerts
from tests.sites import run_flow, select, site_table, write_files
from tests.tasks.deliver.conftest import start  # noqa: F401
from tests.tasks.deliver.servers import PASSWORD, S3, Line, Sftp

pytestmark = pytest.mark.slow
NAME = "O'Brien [2] 5%"
WEATHER = {"weather": "weather.csv", "weather_forecast": "weather_forecast.csv"}
NO_RETRY = "[fetch]\nretries = 0"


class Readings:
    """A server behind a `line`. `fill` puts readings on it, and `table` is a source that reads them."""

    def __init__(self, kind, request, monkeypatch):
        if kind == "postgres":
            self.database = request.getfixturevalue("postgres")
            self.line = Line()
            request.addfinalizer(self.line.close)
            self.line.target = self.database.port
            monkeypatch.setenv("METER_DB", pg.PostgresDatabase(self.line.port, self.database.name).url)
            self.database.execute("CREATE TABLE readings (site text, ts timestamptz, mw numeric, updated_at timestamp)")
            self.fill = self._insert
            self.table = (
                "source = 'sql'\nurl = '${METER_DB}'\n"
                "query = 'SELECT ts, mw AS load, updated_at FROM readings WHERE site = {site} ORDER BY ts'"
            )
        else:
            self.server = request.getfixturevalue("start")({"sftp": Sftp, "s3": S3}[kind])
            self.line = self.server.line
            self.fill = lambda rows: self.server.put(f"in/{NAME}/all.csv", rows.to_csv(index=False).encode())
            self.table = "source = 'file'\n" + self.server.table.replace("to =", "path =").replace(
                "{date}.json", "*.csv"
            )

    def _insert(self, rows):
        self.database.execute("TRUNCATE readings")
        self.database.execute(
            "INSERT INTO readings SELECT %s, *, now() FROM unnest(%s::timestamptz[], %s::numeric[])",
            [NAME, list(map(str, rows["timestamp"])), list(rows["load"])],
        )

    def settings(self, more=""):
        return site_table(NAME, keys=NAIVE, paths=WEATHER) + f'[sites."{NAME}".load]\n{self.table}\n{more}'


@pytest.fixture
def readings(request, monkeypatch):
    return partial(Readings, request=request, monkeypatch=monkeypatch)


@pytest.fixture
def load(configure, tmp_path):
    return write_files(tmp_path, date(2024, 3, 20), date(2024, 4, 20))["load"]


def stored_until(config):
    return select(config, "SELECT max(interval_start) AS last FROM loads")["last"][0]


@pytest.mark.parametrize("kind", ["postgres", "sftp", "s3"])
def test_a_failing_server_costs_no_forecast_is_named_and_leaves_nothing_partial(
    kind, readings, load, configure, webhook, tmp_path, caplog
):
    source = readings(kind)
    config, line = configure(source.settings(), NO_RETRY), source.line
    source.fill(load[load["timestamp"].astype(str) < "2024-04-10 12"])
    assert (at(day_ahead, config, "10T09:00").is_completed(), open_alerts(config)) == (True, [])
    before = select(config, "FROM loads ORDER BY ALL")
    source.fill(load.assign(load=load["load"] + 1))  # every row is revised, so any part of the reply would show
    causes = {"down": "connect", "slow": "timed out", "silent": "timed out", "cut": "cut off|connection.* was lost"}
    line.whole_bytes = 6_000
    for day, (fault, cause) in enumerate(causes.items(), 11):
        line.replies, line.replied_bytes = fault, 0
        configure(source.settings(), NO_RETRY, "timeout = '1.5s'" * (cause == "timed out"))
        if fault == "down":
            line.down()
        assert at(day_ahead, config, f"{day}T09:00").is_completed(), fault
        assert len(select(config, f"FROM gate_forecasts WHERE target_date = '2024-04-{day + 1}'")) == 24
        alerts = select(config, "FROM alerts WHERE code = 'source_error' AND resolved_at IS NULL")
        assert alerts["message"].str.contains(cause).tolist() == [True], (fault, alerts["message"].tolist())
        pd.testing.assert_frame_equal(select(config, "FROM loads ORDER BY ALL"), before)
        if fault == "down":
            line.up()
        else:
            assert line.replied_bytes > 3_000  # the reply had begun
    line.replies = None
    configure(source.settings())
    at(day_ahead, config, "15T09:00")
    assert (stored_until(config).day, open_alerts(config)) == (15, [])
    written = b"".join(path.read_bytes() for path in (tmp_path / "store").rglob("*") if path.is_file())
    shown = notified(webhook) + caplog.text + select(config, "FROM alerts").to_csv() + written.decode("latin-1")
    assert [secret for secret in (PASSWORD, pg.PASSWORD, pg.USER) if secret in shown] == []


@pytest.mark.parametrize("kind", ["postgres", "sftp", "s3"])
def test_near_the_gate_a_silent_server_is_not_waited_for(kind, readings, load, configure, monkeypatch):
    source = readings(kind)
    config = configure(source.settings(), NO_RETRY, "timeout = '1h'")
    source.fill(load)
    at(day_ahead, config, "10T09:00")
    source.line.replies, source.line.whole_bytes = "silent", 0
    monkeypatch.setattr("tasks.fetch.chunks.SOURCES_SHARE", 0)
    monkeypatch.setattr("tasks.fetch.chunks.SHORTEST_TIMEOUT_SECONDS", 0.5)
    assert at(day_ahead, config, "11T09:59").is_completed()
    assert "as long as the run could wait" in select(config, "FROM alerts WHERE code = 'source_error'")["message"][0]
    assert len(select(config, "FROM gate_forecasts")) == 48


def test_an_unknown_host_key_is_reported_before_any_run(readings, configure, webhook, capsys):
    source = readings("sftp")
    settings = read_settings(configure(source.settings()))
    report_input_faults(settings)
    assert (capsys.readouterr().err, webhook.notices) == ("", [])
    source.server.known_hosts.write_text("")
    report_input_faults(settings)
    assert "has no key for this host" in capsys.readouterr().err and "Reading the load of" in notified(webhook)


def test_a_query_serves_inspect_backtests_replays_and_backfills_and_has_a_backup(readings, load, configure, cli):
    source = readings("postgres")
    config = configure(source.settings("backup = [{ source = 'file', path = 'load.csv' }]"), NO_RETRY)
    source.fill(load)
    status, printed = cli("inspect", "--config", config)
    assert (status, "load (sql):" in printed, f"{len(load):,} rows" in printed.partition("backup")[0]) == (
        0,
        True,
        True,
    ), printed
    assert cli("backtest", "--config", config, "--start", "2024-04-15", "--end", "2024-04-16")[0] == 0
    assert not (config.parent / "store").exists()

    at(day_ahead, config, "10T09:00")
    first_bytes, source.line.replied_bytes = source.line.replied_bytes / 3, 0
    at(day_ahead, config, "11T09:00")  # its new rows were fetched for the first replay, but were not yet known then
    assert stored_until(config) == pd.Timestamp("2024-04-11 07:00+02:00")
    assert source.line.replied_bytes < first_bytes / 10

    source.database.execute("UPDATE readings SET mw = mw + 1 WHERE ts = '2024-03-25 12:00Z'")
    correction = "SELECT load_mw FROM loads WHERE interval_start = '2024-03-25 12:00:00+00'"
    before = select(config, correction)["load_mw"][0]
    source.line.down()
    at(day_ahead, config, "12T09:00")
    assert (stored_until(config).day, open_alerts(config)[0][0]) == (12, "fallback")
    source.line.up()
    day = date(2024, 3, 25)
    assert (state := run_flow(backfill, config, start=day, end=day)).is_completed(), state.message
    assert select(config, correction)["load_mw"][0] == pytest.approx(before + 1)

    source.database.execute("UPDATE readings SET mw = mw + 1 WHERE ts = '2024-03-25 12:00Z'")
    assert run_flow(retune, config).is_completed()
    assert select(config, correction)["load_mw"][0] == pytest.approx(before + 2)
