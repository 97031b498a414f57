"""The service's own failures: each is told once, with its cause, and none that harmed nothing is."""

import socket
from datetime import date
from types import SimpleNamespace

import httpx
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from flows.daily import day_ahead
from flows.intraday import intraday
from flows.watchdog import watchdog
from tasks.alerts.notices import send
from tests.sites import SERIES, select, site_table, write_config, write_files

NAIVE = "model = 'naive'"
OPEN = "SELECT code, subject FROM alerts WHERE resolved_at IS NULL ORDER BY ALL"


@pytest.fixture
def configure(tmp_path, webhook, prefect_server):
    write_files(tmp_path, date(2024, 3, 20), date(2024, 4, 20))
    alerts = f"[alerts]\nnotify = ['json://{webhook.address}']\nheartbeat = 'http://{webhook.address}/'"
    return lambda *parts: write_config(tmp_path, *(parts or [site_table(keys=NAIVE)]), alerts)


def at(flow, config, when, **parameters):
    return flow(str(config), as_of=f"2024-04-{when}", return_state=True, **parameters)


def open_alerts(config):
    return list(map(tuple, select(config, OPEN).to_numpy()))


def test_sites_that_share_a_cause_share_a_line_and_the_watchdog_tries_again(configure, webhook, tmp_path):
    series = write_files(tmp_path, date(2024, 3, 20), date(2024, 4, 20))
    forecasts = series["weather_forecast"]
    forecasts[forecasts["issued_at"] < "2024-04-07"].to_csv(tmp_path / "weather_forecast.csv", index=False)
    config = configure("workers = 1", *(site_table(f"m{number}") for number in range(6)))
    state = at(day_ahead, config, "10T09:00")
    assert (state.name, state.message) == ("Fallback", "6 site(s): 6 fallback.")
    (notice,) = webhook.notices
    *lines, link = notice["message"].splitlines()
    assert all("at m0, m1, m2, m3, m4, m5." in line for line in lines)
    assert {line.split()[1] for line in lines} >= {"fallback", "stale_data"}
    assert link.endswith(f"/runs/flow-run/{state.state_details.flow_run_id}")

    assert at(watchdog, config, "10T09:30", sites=["m0"], rescue=True).name == "Fallback"
    assert (len(select(config, "FROM forecasts")), len(webhook.notices)) == (6 * 24, 1)
    forecasts.to_csv(tmp_path / "weather_forecast.csv", index=False)
    assert at(watchdog, config, "10T09:40", rescue=True).name == "Degraded"  # for the sites' youth alone
    assert select(config, "FROM gate_forecasts")["reason"].str.fullmatch(r"only \d+ days of history").all()
    assert len(webhook.notices) == 2


def test_a_broken_store_is_told_once_from_a_command_and_from_a_flow(configure, cli, webhook, tmp_path):
    config = configure()
    at(day_ahead, config, "10T09:00")
    (tmp_path / "store" / "store.json").write_text("")
    assert [cli("run", "--config", config)[0] for _ in range(2)] == [1, 1]
    assert all(at(intraday, config, f"11T0{hour}:00").is_failed() for hour in (1, 2))
    assert webhook.titles() == [f"loadfc all sites: run_failed ({flow}) opened" for flow in ("day-ahead", "intraday")]
    assert all("store.json is damaged" in notice["message"] for notice in webhook.notices)


def test_a_server_that_refuses_the_run_is_told(configure, cli, webhook, monkeypatch):
    def refuse(**parameters):
        raise httpx.HTTPError("401 Unauthorized")

    monkeypatch.setattr("flows.daily.day_ahead", refuse)
    assert cli("run", "--config", configure())[0] == 1
    assert "PREFECT_SERVER_API_AUTH_STRING" in webhook.notices[0]["message"]


def test_settings_that_cannot_be_read_are_told_to_their_own_addresses(configure, cli, webhook):
    assert cli("run", "--config", configure("[sites.town]\ntimezone = Europe/Berlin"))[0] == 2
    assert "not valid TOML" in webhook.notices[0]["message"]


def test_when_nobody_can_be_notified_that_is_said(tmp_path, cli):
    config = write_config(tmp_path, "[alerts]\nnotify = [json://unquoted]")
    status, printed = cli("run", "--config", config)
    assert (status, "Nobody was notified" in printed) == (2, True)


def test_a_known_failure_is_told_once_and_hides_no_new_one(configure, webhook, tmp_path, monkeypatch):
    paths = {name: f"{name}.csv" for name in SERIES} | {"load": "none.csv"}
    config = configure(site_table("never", keys=NAIVE, paths=paths), site_table(keys=NAIVE))
    monkeypatch.setattr("flows.fan_out.deployment", SimpleNamespace(id="as on a schedule"))
    states = [at(intraday, config, f"10T0{hour}:00") for hour in (1, 2)]
    assert [(state.name, state.is_failed()) for state in states] == [("Failed", True), ("StillFailing", False)]
    assert len(webhook.notices) == 1
    next(tmp_path.glob("store/data/loads/town/*")).write_bytes(b"PAR1")
    state = at(intraday, config, "10T03:00")
    assert (state.name, state.message[:52]) == ("Failed", "2 site(s): 1 failed, 1 still failing. Failed: town. ")
    assert webhook.titles()[1:] == ["loadfc town: run_failed (intraday) opened"]


def test_a_crash_is_told_and_the_next_run_clears_it(configure, webhook, monkeypatch):
    def killed(*arguments):
        raise SystemExit("killed")

    config = configure()
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("flows.fan_out.spread", killed)
        at(day_ahead, config, "10T09:00")
    assert open_alerts(config) == [("run_failed", "day-ahead")]
    at(day_ahead, config, "10T09:10")
    assert webhook.titles() == [f"loadfc town: run_failed (day-ahead) {change}" for change in ("opened", "cleared")]


def test_a_failure_after_the_forecast_is_out_is_recorded_and_sends_nothing(configure, webhook, monkeypatch):
    config = configure()
    with monkeypatch.context() as patch:
        patch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: 1 / 0)
        (result,) = at(day_ahead, config, "10T09:00").result()
    assert "charts could not be drawn" in result.warnings[0]
    with monkeypatch.context() as patch:
        patch.setattr("flows.daily.known_history", lambda *arguments: 1 / 0)
        assert "ZeroDivisionError" in at(day_ahead, config, "10T09:30").message
    assert open_alerts(config) == [("run_failed", "day-ahead")]
    at(day_ahead, config, "11T09:00")
    assert (open_alerts(config), webhook.notices) == ([], [])


def test_downtime_is_told_and_the_heartbeat_means_that_the_gate_was_met(configure, webhook):
    config = configure()
    at(day_ahead, config, "10T09:00")
    at(intraday, config, "10T12:00")
    assert len(webhook.called) == 2
    at(intraday, config, "11T12:00")
    assert len(webhook.called) == 2
    at(day_ahead, config, "13T09:00")
    assert "no day-ahead run for 2024-04-12 to 2024-04-13" in webhook.notices[0]["message"]
    at(day_ahead, config, "15T09:00")  # the alert is still open, but for another day
    assert "no day-ahead run for 2024-04-15." in webhook.notices[1]["message"]
    at(day_ahead, config, "16T09:00")
    assert (open_alerts(config), len(webhook.called)) == ([], 5)


def test_damage_that_no_forecast_needs_is_set_aside_and_named(configure, tmp_path):
    config = configure()
    at(day_ahead, config, "10T09:00")
    for pattern in ("data/fetches/town/*", "data/forecasts/town/*", "state/town/tuning_*"):
        next(tmp_path.glob(f"store/{pattern}")).write_bytes(b"PAR1 spoilt")
    assert at(day_ahead, config, "11T09:00").is_completed()
    assert len(select(config, "FROM gate_forecasts")) == 24
    kept = sorted(tmp_path.glob("store/damaged/town/*/*"))
    assert [path.read_bytes() for path in kept] == [b"PAR1 spoilt"] * 3
    assert str(kept[0]) in select(config, "FROM alerts WHERE subject = 'damaged files'")["message"][0]


def test_a_silent_address_is_asked_once_and_only_after_every_site_has_published(configure, tmp_path, monkeypatch):
    def send_once_all_are_out(*arguments):
        assert len(list(tmp_path.glob("store/data/forecasts/[abc]/*"))) == 3
        return send(*arguments)

    monkeypatch.setattr("tasks.alerts.notices._SEND_SECONDS", 0.5)
    monkeypatch.setattr("tasks.alerts.outbox.send", send_once_all_are_out)
    (tmp_path / "weather_forecast.csv").write_text("issued_at,timestamp,temp\n2024-04-01 05:00,2024-04-02 05:00,9\n")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        sites = [site_table(name, keys=NAIVE) for name in "abc"]
        config = write_config(tmp_path, *sites, f"[alerts]\nnotify = ['json://127.0.0.1:{silent.getsockname()[1]}']")
        results = at(day_ahead, config, "10T09:00").result()
        silent.settimeout(10)
        silent.accept()[0].close()
        silent.setblocking(False)
        with pytest.raises(BlockingIOError):
            silent.accept()
    assert "did not answer" in results[-1].warnings[0]
    assert select(config, "FROM alerts")["notices_due"].tolist() == [True] * 3


def test_one_very_bad_published_day_is_told(configure, tmp_path):
    series = write_files(tmp_path, date(2024, 2, 1), date(2024, 4, 20))
    config, load = configure(), series["load"]
    load.assign(load=500.0 + 10 * load["timestamp"].dt.hour + load.index % 11).to_csv(
        tmp_path / "load.csv", index=False
    )
    at(day_ahead, config, "10T09:00")
    # What was published is far off, while the model's own hindcast of that day stays as good as ever.
    (path,) = tmp_path.glob("store/data/forecasts/town/*")
    table = pq.read_table(path)
    place = table.schema.get_field_index("load_mw")
    pq.write_table(table.set_column(place, "load_mw", pc.add(table["load_mw"], 25.0)), path)
    at(day_ahead, config, "12T09:00")
    message = select(config, "FROM alerts WHERE code = 'accuracy_drift'")["message"][0]
    assert message.startswith("The forecast for 2024-04-11 was off by 2")
