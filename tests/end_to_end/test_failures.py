"""The service's own failures: each is told once, with its cause, and none that harmed nothing is."""

import socket
import threading
from datetime import date
from types import SimpleNamespace

import httpx
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from flows.backfill import backfill
from flows.daily import day_ahead
from flows.intraday import intraday
from flows.retune import retune
from flows.upkeep import upkeep
from flows.watchdog import watchdog
from storage.files.atomic import StoreError
from storage.files.layout import parquet_files
from storage.files.locks import LockedError, held
from tasks.alert.sending import send
from tasks.alert.stage import tell_of_failed_run
from tests.sites import SERIES, command, environment, select, site_table, write_config, write_files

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
    forecasts = write_files(tmp_path, date(2023, 12, 1), date(2024, 4, 20))["weather_forecast"]
    forecasts[forecasts["issued_at"] < "2024-04-07"].to_csv(tmp_path / "weather_forecast.csv", index=False)
    names = [f"m{number}" for number in range(8)]
    config = configure("workers = 1", *map(site_table, names))
    state = at(day_ahead, config, "10T09:00")
    assert (state.name, state.message) == ("Fallback", "8 site(s): 8 fallback.")
    (notice,) = webhook.notices
    *lines, link = notice["message"].splitlines()
    assert all(f"at {', '.join(names)}." in line for line in lines)
    assert {line.split()[1] for line in lines} >= {"fallback", "stale_data"}
    assert link.endswith(f"/runs/flow-run/{state.state_details.flow_run_id}")

    assert at(watchdog, config, "10T09:30", sites=["m0"], rescue=True).name == "Fallback"
    assert (len(select(config, "FROM forecasts")), len(webhook.notices)) == (8 * 24, 1)
    forecasts.to_csv(tmp_path / "weather_forecast.csv", index=False)
    assert at(watchdog, config, "10T09:40", rescue=True).name == "Completed"
    assert (select(config, "FROM gate_forecasts")["status"].tolist(), len(webhook.notices)) == (["ok"] * 8 * 24, 2)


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
    next(tmp_path.glob("store/data/loads/@town/*")).write_bytes(b"PAR1")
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
    assert open_alerts(config) == [("forecast_missing", "forecast"), ("run_failed", "day-ahead")]
    at(day_ahead, config, "10T09:10")
    assert (open_alerts(config), [notice["type"] for notice in webhook.notices]) == ([], ["failure", "success"])


def test_each_gate_that_is_lost_to_the_same_failure_is_told(configure, webhook, monkeypatch):
    config = configure()
    monkeypatch.setattr("flows.fan_out.spread", lambda *arguments: 1 / 0)
    for day in (11, 12):
        at(day_ahead, config, f"{day}T09:00")
        assert f"no day-ahead forecast for 2024-04-{day + 1}" in webhook.notices[-1]["message"]


def test_a_site_that_cannot_even_raise_its_alerts_is_told_of(configure, webhook, monkeypatch):
    monkeypatch.setattr("tasks.alert.damaged_files", lambda run: 1 / 0)
    assert at(intraday, configure(), "10T09:00").is_failed()
    assert webhook.titles() == ["loadfc town: run_failed (intraday) opened"]


@pytest.mark.parametrize("hangs", [False, True])
def test_a_site_whose_alerts_cannot_be_read_costs_no_other_its_forecast(configure, webhook, monkeypatch, hangs):
    def spoilt(store):
        if store.name == "town":
            if hangs and len(tries) > 0:
                released.wait(300)
            tries.append(store.name)
            raise ZeroDivisionError
        return []

    tries, released = [], threading.Event()
    monkeypatch.setattr("tasks.alert.stage.read_alerts", spoilt)
    monkeypatch.setattr("tasks.alert.notify.read_alerts", spoilt)
    monkeypatch.setattr("tasks.alert.notify._READ_SECONDS", 1)
    monkeypatch.setattr("flows.workers.unfinished", lambda run, cause: spoilt(run.store))
    monkeypatch.setattr("flows.workers._CONNECT_SECONDS", 1)
    config = configure(site_table(keys=NAIVE), site_table("other", keys=NAIVE))
    assert at(day_ahead, config, "10T09:00").is_failed()
    released.set()
    assert "other" in set(select(config, "FROM gate_forecasts")["site"])
    assert f"be stored ({'OutOfTimeError' if hangs else 'ZeroDivisionError'})" in webhook.notices[0]["message"]


def test_a_crash_that_is_told_after_a_restart_names_no_day_that_is_not_yet_due(configure, webhook):
    config = configure()
    at(day_ahead, config, "10T09:00")
    tell_of_failed_run(str(config), None, "2024-04-11T07:00", "day-ahead", "The service stopped.")
    # It is told all the same, since cron may start the day's only run this early.
    assert (open_alerts(config), len(webhook.notices)) == ([("run_failed", "day-ahead")], 1)


def test_a_fit_that_cannot_be_opened_is_named(configure, tmp_path):
    config = configure()
    at(day_ahead, config, "10T09:00")
    (fit,) = tmp_path.glob("store/state/town/fit_*")
    fit.unlink()
    fit.mkdir()
    at(intraday, config, "10T10:00")
    assert fit.name in select(config, "FROM alerts WHERE code = 'source_error'")["message"].item()
    (fit,) = tmp_path.glob("store/state/town/fit_*")  # made again
    fit.write_text("spoilt")
    (tmp_path / "store" / "damaged").rename(tmp_path / "kept")
    (tmp_path / "store" / "damaged").write_text("in the folder's way")
    (result,) = at(day_ahead, config, "11T09:00").result()
    assert (result.published, any(fit.name in remark for remark in result.remarks)) == (True, True)


def test_a_failed_retuning_or_upkeep_is_told(configure, webhook, tmp_path):
    config = configure()
    for day in (10, 11):
        at(day_ahead, config, f"{day}T09:00")
    next(tmp_path.glob("store/data/weather/@town/*")).write_bytes(b"PAR1")
    assert upkeep(str(config), return_state=True).is_failed()
    (loads,) = parquet_files(tmp_path / "store/data/loads/@town")  # what was merged before that has gone
    loads.write_bytes(b"PAR1")
    assert at(retune, config, "11T12:00").is_failed()
    assert webhook.titles() == [f"loadfc town: run_failed ({flow}) opened" for flow in ("upkeep", "retune")]


def test_a_lasting_fault_in_the_stores_own_upkeep_is_told_once_and_stops_no_other_part(configure, webhook, monkeypatch):
    def refuse(*arguments):
        raise StoreError("It cannot be done.")

    config, pruned = configure(), []
    with monkeypatch.context() as patch:
        patch.setattr("tasks.maintain.fold_run_files", refuse)
        patch.setattr("tasks.maintain.prune_runs", lambda *arguments: pruned.append(True))
        assert [upkeep(str(config), return_state=True).is_failed() for _ in range(2)] == pruned == [True, True]
    assert upkeep(str(config), return_state=True).is_completed()
    assert [notice["type"] for notice in webhook.notices] == ["warning", "success"]


def test_a_slip_of_the_hand_alarms_nobody(configure, webhook, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    config = configure()
    assert [at(day_ahead, config, "10T09:00", sites=["twon"]).name, at(day_ahead, config, "x").name] == ["Refused"] * 2
    monkeypatch.setattr("flows.fan_out.spread", interrupt)
    with pytest.raises(KeyboardInterrupt):
        backfill(str(config), date(2024, 4, 1), date(2024, 4, 2))
    assert (open_alerts(config), webhook.notices) == ([], [])


def test_a_service_that_cannot_start_is_told_of(configure, cli, webhook, tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "store" / "store.json").write_text("")
    assert [cli("serve", "--config", configure())[0] for _ in range(2)] == [1, 1]
    assert webhook.titles() == ["loadfc all sites: run_failed (serve) opened"]


def test_a_second_service_alarms_nobody_but_one_that_waits_for_a_hung_server_does(
    configure, cli, webhook, tmp_path, monkeypatch
):
    config = configure()
    with held(tmp_path / "store" / "locks" / "serve.lock", 0, ""):
        assert [cli("serve", "--config", config, *words)[0] for words in ([], ["--site", "twon"])] == [1, 2]
    assert webhook.notices == []

    def hung(*arguments):
        raise LockedError("Another Prefect server hangs.")

    monkeypatch.setattr("deployments.cli.commands.serve._serve", hung)
    assert cli("serve", "--config", config)[0] == 1
    assert webhook.titles() == ["loadfc all sites: run_failed (serve) opened"]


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


@pytest.mark.parametrize("flow", [intraday, watchdog])
def test_whichever_run_comes_first_after_downtime_tells_of_the_gates(configure, webhook, flow):
    config = configure()
    at(day_ahead, config, "10T09:00")
    at(flow, config, "13T01:00")
    assert "no day-ahead run for 2024-04-12 to 2024-04-13" in webhook.notices[0]["message"]


def test_a_new_site_stops_the_heartbeat_only_from_its_first_gate_on(configure, webhook):
    config = configure(site_table(keys=NAIVE), site_table("new", keys=NAIVE))
    at(day_ahead, config, "10T09:00", sites=["town"])
    at(day_ahead, config, "10T14:00", sites=["new"])
    at(day_ahead, config, "11T09:00", sites=["town"])
    assert len(webhook.called) == 2


def test_what_no_forecast_needs_may_fail_to_be_stored(configure, webhook, tmp_path):
    config = configure()
    blocked = [tmp_path / "store" / folder for folder in ("state/town", "data/fetches/@town", "data/sites/@town")]
    for path in blocked:
        path.parent.mkdir(parents=True)
        path.write_text("in the folder's way")
    assert at(day_ahead, config, "10T09:00").is_completed()
    assert open_alerts(config) == [("source_error", what) for what in ("fetch log", "fit", "site's row")]
    for path in blocked:
        path.unlink()
    at(day_ahead, config, "11T09:00")
    assert (open_alerts(config), len(select(config, "FROM gate_forecasts")), len(webhook.notices)) == ([], 48, 2)


def test_a_damaged_database_of_prefects_costs_no_forecast(configure, webhook, tmp_path):
    (tmp_path / "store" / "prefect").mkdir(parents=True)
    (tmp_path / "store" / "prefect" / "prefect.db").write_text("spoilt" * 999)
    (tmp_path / "store" / "prefect" / "prefect.db.bak").write_text("the operator's own")
    assert command("run", "--config", configure(), "--as-of", "2024-04-10T09:00", env=environment()).returncode == 0
    (kept,) = tmp_path.glob("store/damaged/*/prefect/prefect.db*")
    assert (kept.read_text()[:6], str(kept) in webhook.notices[0]["message"]) == ("spoilt", True)


def test_damage_that_no_forecast_needs_is_set_aside_and_named(configure, tmp_path):
    config = configure()
    at(day_ahead, config, "10T09:00")
    for pattern in ("data/fetches/@town/*", "data/forecasts/@town/*", "state/town/tuning_*", "data/forecasts/_empty/*"):
        next(tmp_path.glob(f"store/{pattern}")).write_bytes(b"PAR1 spoilt")
    assert at(day_ahead, config, "11T09:00").is_completed()
    assert len(select(config, "FROM gate_forecasts")) == 24
    kept = sorted(tmp_path.glob("store/damaged/*/*/*"), reverse=True)
    assert [path.read_bytes() for path in kept] == [b"PAR1 spoilt"] * 4
    assert str(kept[2]) in select(config, "FROM alerts WHERE subject = 'damaged files'")["message"][0]


def test_a_silent_address_is_asked_once_and_only_after_every_site_has_published(configure, tmp_path, monkeypatch):
    def send_once_all_are_out(*arguments):
        assert len(list(tmp_path.glob("store/data/forecasts/@[abc]/*"))) == 3
        return send(*arguments)

    monkeypatch.setattr("tasks.alert.sending._SEND_SECONDS", 0.5)
    monkeypatch.setattr("tasks.alert.notify.send", send_once_all_are_out)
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
    (path,) = tmp_path.glob("store/data/forecasts/@town/*")
    table = pq.read_table(path)
    place = table.schema.get_field_index("load_mw")
    pq.write_table(table.set_column(place, "load_mw", pc.add(table["load_mw"], 25.0)), path)
    at(day_ahead, config, "12T09:00")
    message = select(config, "FROM alerts WHERE code = 'accuracy_drift'")["message"][0]
    assert message.startswith("The forecast for 2024-04-11 was off by 2")
