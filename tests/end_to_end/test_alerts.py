import time
from datetime import date

import pandas as pd
import pytest
import requests

from tests.sites import select, site_table, write_config, write_files

TOKEN = "s3cr3t-t0ken"
WITH_ADAPTIVE = pytest.mark.parametrize("config", [("adaptive", date(2023, 4, 1))], indirect=True)


@pytest.fixture
def config(request, tmp_path, webhook, monkeypatch):
    model, first_day = getattr(request, "param", ("naive", date(2024, 2, 5)))
    write_files(tmp_path, first=first_day)
    monkeypatch.setenv("HOOK_TOKEN", TOKEN)
    address = f"{webhook.address}/${{HOOK_TOKEN}}"
    return write_config(
        tmp_path,
        site_table(keys=f"model = '{model}'"),
        f"[alerts]\nnotify = ['json://{address}']\nheartbeat = 'http://{address}'",
    )


def run(cli, config, day, name="run", clock="09:00"):
    return cli(name, "--config", config, "--as-of", f"2024-06-{day:02}T{clock}")


def edit(path, change):
    change(pd.read_csv(path)).to_csv(path, index=False)


def test_one_notice_when_a_fault_opens_and_one_when_it_clears(config, cli, webhook, prefect_server):
    run(cli, config, 10)
    assert (webhook.notices, webhook.called) == ([], [f"/{TOKEN}"])
    away = (config.parent / "load.csv").rename(config.parent / "away.csv")
    outcomes = [run(cli, config, day) for day in (11, 12)]
    assert [(status, "town: critical: source_error: " in printed) for status, printed in outcomes] == [(0, True)] * 2
    degraded_run_id = select(config, "SELECT arg_max(run_id, issued_at) AS id FROM forecasts")["id"][0]
    away.rename(config.parent / "load.csv")
    run(cli, config, 13)
    assert webhook.titles() == [
        "loadfc town: source_error (load) opened, and 1 more critical",
        "loadfc town: source_error (load) cleared, and 1 more cleared",
    ]
    assert all("load.csv" in notice["message"] and "stale_data" in notice["message"] for notice in webhook.notices)
    statuses = select(config, "SELECT DISTINCT target_date, status FROM forecasts ORDER BY 1")["status"]
    assert statuses.tolist() == ["ok", "degraded", "degraded", "ok"]
    assert select(config, "SELECT DISTINCT day(opened_at), day(resolved_at) FROM alerts").to_numpy().tolist() == [
        [11, 13]
    ]

    wanted = {"filter": {"event": {"name": ["loadfc.alert.resolved"]}, "resource": {"id": ["loadfc.site.town"]}}}
    deadline = time.monotonic() + 60
    while requests.post(f"{prefect_server.api_url}/events/filter", json=wanted, timeout=60).json()["total"] < 2:
        assert time.monotonic() < deadline
        time.sleep(0.3)
    charts = {"artifacts": {"key": {"any_": ["day-ahead-town"]}, "flow_run_id": {"any_": [degraded_run_id]}}}
    (artifact,) = requests.post(f"{prefect_server.api_url}/artifacts/filter", json=charts, timeout=60).json()
    assert "**critical: stale_data**" in artifact["data"]


def test_a_notice_that_could_not_be_sent_is_sent_later_and_the_address_is_never_shown(config, cli, webhook):
    webhook.down = True
    status, printed = run(cli, config, 10, "check", "09:40")
    assert (status, "forecast_missing" in printed, "will be sent later" in printed) == (1, True, True)
    status, more = run(cli, config, 10, clock="09:45")
    assert (status, webhook.notices) == (0, [])
    webhook.down = False
    for _ in range(2):
        assert run(cli, config, 10, "check", "09:50")[0] == 0
    (notice,) = webhook.notices
    assert "Cleared: forecast_missing (forecast) at town. It was: There is no day-ahead" in notice["message"]
    assert not select(config, "FROM alerts")["notices_due"].any()
    assert TOKEN not in printed + more
    assert not any(
        TOKEN.encode() in path.read_bytes() for path in (config.parent / "store").rglob("*") if path.is_file()
    )


def test_the_watchdog_fails_on_stale_data_or_a_missing_forecast(config, cli):
    run(cli, config, 10)
    assert run(cli, config, 10, "check", "09:40")[0] == 0
    status, printed = run(cli, config, 10, "check", "18:00")
    assert (status, "stale_data" in printed, "forecast_missing" in printed) == (1, True, False)
    run(cli, config, 11, "intraday")
    status, printed = run(cli, config, 11, "check", "09:40")
    assert (status, "stale_data" in printed, "no day-ahead forecast for 2024-06-12" in printed) == (1, False, True)


@WITH_ADAPTIVE
def test_bad_values_are_kept_flagged_and_do_not_move_the_forecast(config, cli, tmp_path):
    clean = write_config(
        tmp_path / "clean",
        site_table(paths={name: tmp_path / f"{name}.csv" for name in ("load", "weather", "weather_forecast")}),
    )
    run(cli, clean, 12)
    edit(
        tmp_path / "load.csv",
        lambda rows: rows.assign(load=rows["load"].mask(rows["timestamp"].str.startswith("2024-06-12 07"), 1234.0)),
    )
    edit(
        tmp_path / "weather.csv",
        lambda rows: rows.assign(temp=rows["temp"].mask(rows["timestamp"].str.startswith("2024-06-12 05"), -999)),
    )
    run(cli, config, 12)
    assert select(config, "SELECT load_mw, flag FROM loads WHERE flag NOTNULL").to_numpy().tolist() == [
        [1234.0, "spike"]
    ]
    assert select(config, "SELECT temp_c FROM weather WHERE flag = 'impossible'")["temp_c"].tolist() == [-999]
    assert select(config, "SELECT subject FROM alerts WHERE code = 'outlier' ORDER BY 1")["subject"].tolist() == [
        "load",
        "weather",
    ]
    figures = [select(path, "FROM forecasts ORDER BY target_start")["load_mw"].tolist() for path in (config, clean)]
    assert figures[0] == pytest.approx(figures[1], rel=0.01)


@WITH_ADAPTIVE
def test_drift_and_weather_beyond_experience_raise_their_alerts(config, cli, tmp_path):
    def erratic(rows):
        day = pd.to_numeric(rows["timestamp"].str[8:10])
        return rows.assign(
            load=rows["load"].where(rows["timestamp"] < "2024-06-10", rows["load"] * (1.1 - 0.2 * (day % 2)))
        )

    edit(tmp_path / "load.csv", erratic)
    edit(
        tmp_path / "weather_forecast.csv",
        lambda rows: rows.assign(temp=rows["temp"].where(rows["issued_at"] < "2024-06-20", 45)),
    )
    config.write_text(config.read_text() + "\n[sites.town.accept_until]\nweather_forecast = 2024-06-20")
    run(cli, config, 20)
    assert set(select(config, "FROM alerts")["code"]) == {"accuracy_drift", "weather_out_of_range"}
