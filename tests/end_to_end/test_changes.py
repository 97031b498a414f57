"""What happens to a site in service: corrected units, changed settings, damage, late runs and replays."""

import errno
import os
from datetime import date, timedelta

import pandas as pd
import pytest

from flows.daily import day_ahead
from tasks.settings.settings_file import SERVED_COPY_VARIABLE, SERVED_PATH_VARIABLE
from tests.sites import run_flow, site_table, write_config, write_files
from tests.storage.direct import no_database, select  # noqa: F401

NAIVE = "model = 'naive'"
OPEN = "SELECT code, subject FROM alerts WHERE resolved_at IS NULL AND NOT regexp_matches(code, 'range|drift')"


@pytest.fixture
def configure(tmp_path, webhook):
    write_files(tmp_path, date(2024, 2, 1), date(2024, 4, 30), interval_minutes=15)
    alerts = f"[alerts]\nnotify = ['json://{webhook.address}']\nheartbeat = 'http://{webhook.address}/'"
    return lambda text: write_config(tmp_path, text, alerts)


def run(cli, config, when, name="run"):
    return cli(name, "--config", config, "--as-of", f"2024-04-{when}")


def open_alerts(config):
    return sorted(map(tuple, select(config, OPEN).to_numpy()))


def test_a_corrected_unit_brings_a_new_tuning_and_sane_intervals(configure, cli):
    table = site_table(keys="resolution = '1h'")
    run(cli, configure(table), "10T09:00")
    config = configure(table.replace("load.csv'", "load.csv'\nunit = 'kW'"))
    run(cli, config, "11T09:00")
    days = select(
        config,
        "SELECT avg(load_mw) mw, avg((upper_80_mw - lower_80_mw) / load_mw) width "
        "FROM forecasts GROUP BY target_date ORDER BY target_date",
    )
    assert days["mw"][0] / days["mw"][1] == pytest.approx(1000, rel=0.2)
    assert days["width"][1] == pytest.approx(days["width"][0], rel=0.3)


def test_a_setting_changed_after_a_retuning_by_hand_costs_one_more_retuning(configure, cli, monkeypatch):
    run(cli, configure(site_table(keys=NAIVE)), "10T09:00", "tune")
    config = configure(site_table(keys=f"{NAIVE}\ndays_off = ['12-24']"))
    run(cli, config, "11T09:00")
    for module in ("tasks.retune", "loadfc.forecasting.pipeline"):
        monkeypatch.setattr(f"{module}.tune_for_period", None)
    assert run(cli, config, "12T09:00")[0] == 0


def test_a_coarser_resolution_replaces_the_finer_rows_in_every_view(configure, cli, tmp_path):
    run(cli, configure(site_table(keys=NAIVE)), "10T09:00")
    pd.read_csv(tmp_path / "load.csv")[::4].to_csv(tmp_path / "load.csv", index=False)
    config = configure(site_table(keys=NAIVE))
    run(cli, config, "10T09:30")
    for view in ("latest_forecasts", "gate_forecasts"):
        assert select(config, f"FROM {view}")["interval_minutes"].tolist() == [60] * 24
    assert set(select(config, "FROM loads")["interval_minutes"]) == {60}
    assert open_alerts(config) == []
    assert run(cli, config, "10T09:00", "recompute")[0] == 0


def test_the_alerts_of_a_removed_source_clear(configure, cli, tmp_path):
    config = configure(site_table(keys=NAIVE))
    run(cli, config, "10T09:00")
    (tmp_path / "weather.csv").unlink()
    run(cli, config, "11T09:00")
    assert open_alerts(config) == [("source_error", "weather")]
    run(cli, configure(site_table(keys=NAIVE, paths={"load": "load.csv"})), "12T09:00")
    assert open_alerts(config) == []


def test_a_file_delivered_once_a_day_need_not_be_stale(configure, cli, tmp_path):
    load = pd.read_csv(tmp_path / "load.csv")
    load[load["timestamp"] < "2024-04-10"].to_csv(tmp_path / "load.csv", index=False)
    config = configure(site_table(keys=NAIVE, paths={"load": "load.csv"}) + "stale_after = '30h'")
    run(cli, config, "10T09:00")
    assert open_alerts(config) == []
    run(cli, config, "11T09:00")
    assert open_alerts(config) == [("stale_data", "load")]


def test_a_forecast_after_the_gate_is_an_alert_until_one_is_on_time(configure, cli):
    config = configure(site_table(keys=NAIVE))
    for when, expected in (
        ("10T15:00", []),
        ("11T11:00", [("forecast_missing", "gate")]),
        ("12T09:00", []),
        ("12T15:00", []),
    ):
        run(cli, config, when)
        assert open_alerts(config) == expected


def test_a_damaged_file_alerts_and_stops_a_forecast_only_if_it_holds_load(configure, cli, webhook, tmp_path):
    config = configure(site_table(keys=NAIVE))
    run(cli, config, "10T09:00")
    next(tmp_path.glob("store/data/weather/@town/*")).write_bytes(b"PAR1")
    assert run(cli, config, "11T09:00")[0] == 0
    assert ("source_error", "weather") in open_alerts(config)
    next(tmp_path.glob("store/data/loads/@town/*")).write_bytes(b"PAR1")
    status, printed = run(cli, config, "12T09:00")
    assert (status, "is damaged" in printed) == (1, True)
    assert webhook.titles()[-1].startswith("loadfc town: forecast_missing (forecast) opened")


def test_a_full_disk_is_notified_although_no_alert_can_be_stored(configure, cli, webhook, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    config = configure(site_table(keys=NAIVE))
    run(cli, config, "10T09:00")
    monkeypatch.setattr(os, "fsync", full)
    status, printed = run(cli, config, "11T09:00")
    assert (status, "the disk is full" in printed) == (1, True)
    assert any("no day-ahead forecast for 2024-04-12" in notice["message"] for notice in webhook.notices)


@pytest.mark.parametrize("edit", [site_table(keys="modle = 'naive'"), f"store = 'moved'\n{site_table(keys=NAIVE)}"])
def test_under_serve_a_bad_edit_of_the_settings_costs_no_forecast(configure, cli, tmp_path, monkeypatch, edit):
    monkeypatch.setenv(SERVED_COPY_VARIABLE, str(configure(site_table(keys=NAIVE)).rename(tmp_path / "served.toml")))
    config = configure(edit)
    monkeypatch.setenv(SERVED_PATH_VARIABLE, str(config))
    run_flow(day_ahead, config, "2024-04-10T09:00")
    assert (len(select(config, "FROM gate_forecasts")), open_alerts(config)) == (96, [("source_error", "settings")])
    run(cli, configure(site_table(keys=NAIVE)), "11T09:00")
    assert open_alerts(config) == []


def test_a_replay_leaves_a_live_sites_alerts_and_heartbeat_alone(configure, cli, webhook, tmp_path):
    today = date.today()
    write_files(tmp_path, today - timedelta(days=30), today + timedelta(days=9))
    config = configure(site_table(keys=f"{NAIVE}\nissue_time = '00:00'\ngate = '23:59'"))
    cli("run", "--config", config)
    earlier = f"{today - timedelta(days=5)}T09:30"
    assert cli("check", "--config", config, "--as-of", earlier)[0] == 1
    assert cli("run", "--config", config, "--as-of", earlier)[0] == 0
    status, printed = cli("run", "--config", config, "--as-of", f"{today + timedelta(days=5)}T09:00")
    assert (status, "is in the future" in printed) == (2, True)
    assert (open_alerts(config), len(webhook.called)) == ([], 1)
