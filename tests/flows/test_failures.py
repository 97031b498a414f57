"""The service's own failures. Each is notified once with its cause, and one that did no harm is only recorded."""

import logging
import socket
import threading
from datetime import date

import httpx
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import tasks.alert.notify
import tasks.alert.recording
from flows.backfill import backfill
from flows.daily import day_ahead
from flows.intraday import intraday
from flows.retune import retune
from flows.runs import final_state
from flows.upkeep import upkeep
from flows.watchdog import watchdog
from loadfc import LoadfcError
from loadfc.models.registry import MODELS
from storage.files.atomic import StoreError
from storage.files.layout import parquet_files
from storage.files.locks import LockedError, held
from tasks.alert.stopped_runs import report_stopped_run
from tasks.run.flow_kinds import DAY_AHEAD
from tasks.settings.settings_file import SERVED_COPY_VARIABLE, SERVED_PATH_VARIABLE
from tests.flows.projects import LOAD_ONLY, NAIVE, at, broken, notified, open_alerts, served_at
from tests.sites import command, environment, run_flow, select, site_table, write_config, write_files

STALE_FORECAST = "issued_at,timestamp,temp\n2024-04-01 05:00,2024-04-02 05:00,9\n"


def test_sites_that_share_a_cause_share_a_line_and_the_watchdog_retries(configure, webhook, tmp_path):
    forecasts = write_files(tmp_path, date(2023, 12, 1), date(2024, 4, 20))["weather_forecast"]
    forecasts[forecasts["issued_at"] < "2024-04-07"].to_csv(tmp_path / "weather_forecast.csv", index=False)
    config = configure(site_table("a"), site_table("b"))
    state = at(day_ahead, config, "10T09:00")
    assert (state.name, state.message) == ("Fallback", "2 site(s): 2 fallback.")
    lines = notified(webhook).splitlines()
    assert all("at a, b." in line for line in lines)
    assert {line.split()[1] for line in lines} >= {"fallback", "stale_data"}

    assert at(watchdog, config, "10T09:30", sites=["a"], rescue=True).name == "Fallback"
    assert (len(select(config, "FROM forecasts")), len(webhook.notices)) == (2 * 24, 1)
    forecasts.to_csv(tmp_path / "weather_forecast.csv", index=False)
    assert at(watchdog, config, "10T09:40", rescue=True).name == "Completed"
    assert (select(config, "FROM gate_forecasts")["status"].tolist(), len(webhook.notices)) == (["ok"] * 2 * 24, 2)


def test_a_retry_publishes_for_fewer_causes_and_not_for_another_wording(configure, tmp_path):
    whole = (tmp_path / "load.csv").read_text()
    (tmp_path / "load.csv").write_text(whole[: whole.index("2024-04-09 20")])
    config = configure()
    assert "late" in at(day_ahead, config, "10T08:00").message
    assert not at(watchdog, config, "10T09:40", rescue=True).data[0].published  # only the number of hours differs
    (tmp_path / "load.csv").write_text(whole)
    (result,) = at(watchdog, config, "10T09:45", rescue=True).data
    assert (result.published, result.status) == (True, "degraded")  # its history is still short


def test_an_open_alert_is_notified_again_for_a_new_cause_but_not_for_a_new_wording(configure, webhook, tmp_path):
    config, path = configure(), tmp_path / "weather.csv"
    at(day_ahead, config, "10T09:00")
    path.unlink()
    at(intraday, config, "10T10:00")
    config.write_text(config.read_text().replace("weather.csv", "elsewhere.csv"))
    at(intraday, config, "10T11:00")
    assert len(webhook.notices) == 1
    (tmp_path / "elsewhere.csv").write_text("timestamp,pressure\n2024-04-10 09:00,1013\n")
    at(intraday, config, "10T12:00")
    assert webhook.titles() == ["loadfc town: source_error (weather) opened"] * 2
    assert len(select(config, "FROM alerts")) == 1


def test_the_alerts_of_a_removed_site_close_but_not_those_of_another_settings_file(configure, webhook, tmp_path):
    missing = {"load": "none.csv"}
    config = configure(site_table(keys=NAIVE), site_table("Gone Süd", keys=NAIVE, paths=missing))
    (other := tmp_path / "other.toml").write_text(site_table("theirs", keys=NAIVE, paths=missing))
    for each in (config, other):
        at(day_ahead, each, "10T09:00")
    still_open = "SELECT DISTINCT site FROM alerts WHERE resolved_at IS NULL ORDER BY 1"
    assert select(config, still_open)["site"].tolist() == ["Gone Süd", "theirs"]
    at(intraday, configure(), "10T10:00")
    assert select(config, still_open)["site"].tolist() == ["theirs"]
    assert (webhook.notices[-1]["type"], "at Gone Süd" in webhook.notices[-1]["message"]) == ("success", True)


def test_the_traceback_of_a_bug_in_a_model_reaches_the_runs_log(worker_processes, configure, caplog, monkeypatch):
    def buggy_fit(*arguments, **options):
        return [][0]

    monkeypatch.setattr(MODELS["adaptive"], "fit", buggy_fit)
    with caplog.at_level(logging.ERROR, "tasks"):
        assert at(day_ahead, configure(site_table()), "10T09:00").name == "Fallback"
    assert "in buggy_fit" in caplog.text


def test_a_broken_store_is_notified_once_from_a_command_and_from_a_flow(configure, cli, webhook, tmp_path):
    config = configure()
    at(day_ahead, config, "10T09:00")
    (tmp_path / "store" / "store.json").write_text("")
    assert [cli("run", "--config", config)[0] for _ in range(2)] == [1, 1]
    assert all(at(intraday, config, f"11T0{hour}:00").is_failed() for hour in (1, 2))
    assert webhook.titles() == [f"loadfc all sites: run_failed ({flow}) opened" for flow in ("day-ahead", "intraday")]
    assert all("store.json is damaged" in notice["message"] for notice in webhook.notices)


@pytest.mark.parametrize(
    ("status", "is_served", "alert_count", "notice_count"), [(500, False, 2, 1), (401, False, 0, 1), (401, True, 0, 0)]
)
def test_a_failing_server_raises_alerts_and_a_missing_password_does_not(
    configure, cli, webhook, prefect_server, tmp_path, status, is_served, alert_count, notice_count
):
    request = httpx.Request("POST", prefect_server.api_url)
    refusal = httpx.HTTPStatusError("Refused", request=request, response=httpx.Response(status))
    config = configure()
    with (
        broken("flows.daily.day_ahead", error=refusal),
        held(tmp_path / "store/locks" / ("serve.lock" if is_served else "x"), 0),
    ):
        status, printed = cli("run", "--config", config)
    assert (status, "PREFECT_SERVER_API_AUTH_STRING" in printed) == (1, True)
    assert (len(open_alerts(config)), len(webhook.notices)) == (alert_count, notice_count)


def test_unreadable_settings_are_notified_to_their_own_addresses(configure, cli, webhook):
    assert cli("run", "--config", configure("[sites.town]\ntimezone = Europe/Berlin"))[0] == 2
    assert "not valid TOML" in webhook.notices[0]["message"]


def test_the_command_says_when_nobody_can_be_notified(tmp_path, cli):
    config = write_config(tmp_path, "[alerts]\nnotify = [json://unquoted]")
    status, printed = cli("run", "--config", config)
    assert (status, "Nobody was notified" in printed) == (2, True)


def test_wrong_parameters_are_refused_and_alert_nobody(configure, webhook, tmp_path, monkeypatch):
    config = configure()
    monkeypatch.setenv(SERVED_COPY_VARIABLE, str(config))  # as under `serve`
    monkeypatch.setenv(SERVED_PATH_VARIABLE, str(config))
    states = [
        at(day_ahead, config, "10T09:00", sites=["twon"]),
        at(day_ahead, config, "x"),
        at(day_ahead, tmp_path / "laodfc.toml", "10T09:00"),
        run_flow(backfill, config, start=date(2024, 4, 2), end=date(2024, 4, 1)),
    ]
    assert [state.name for state in states] == ["Refused"] * 4
    assert (open_alerts(config), webhook.notices) == ([], [])


@pytest.mark.parametrize("flow", [day_ahead, intraday, watchdog, retune, upkeep, backfill])
def test_the_form_in_the_prefect_ui_explains_every_parameter(flow):
    assert all(len(field["description"]) > 10 for field in flow.parameters.properties.values())


def test_a_known_failure_is_notified_once_and_hides_no_new_one(configure, webhook, tmp_path, monkeypatch):
    def as_on_a_schedule(run):
        run.is_deployed = True
        return final_state(run)

    config = configure(site_table("never", keys=NAIVE, paths={"load": "none.csv"}), site_table(keys=NAIVE))
    monkeypatch.setattr("flows.intraday.final_state", as_on_a_schedule)
    states = [at(intraday, config, f"10T0{hour}:00") for hour in (1, 2)]
    assert [(state.name, state.is_failed()) for state in states] == [("Failed", True), ("StillFailing", False)]
    assert len(webhook.notices) == 1
    run_flow(upkeep, config)
    parquet_files(tmp_path / "store/data/loads/@town")[0].write_bytes(b"PAR1")
    state = at(intraday, config, "10T03:00")
    assert (state.name, state.message[:52]) == ("Failed", "2 site(s): 1 failed, 1 still failing. Failed: town. ")
    assert webhook.titles()[1:] == ["loadfc town: run_failed (intraday) opened"]


def test_a_crash_is_notified_and_the_next_run_clears_it_but_ctrl_c_is_not(configure, webhook, prefect_server):
    config = configure()
    with broken("flows.stages.fetch", error=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        served_at(day_ahead, config, "10T09:00")
    assert (open_alerts(config), webhook.notices) == ([], [])
    with broken("flows.stages.fetch", error=SystemExit), pytest.raises(SystemExit):
        served_at(day_ahead, config, "10T09:00")
    assert open_alerts(config) == [("forecast_missing", "forecast"), ("run_failed", "day-ahead")]
    assert "/runs/flow-run/" in notified(webhook).splitlines()[-1]
    at(day_ahead, config, "10T09:10")
    assert (open_alerts(config), [notice["type"] for notice in webhook.notices]) == ([], ["failure", "success"])


def test_each_gate_that_is_lost_to_the_same_failure_is_notified(configure, webhook):
    config = configure()
    for day in (11, 12):
        with broken("tasks.forecast.day_ahead.check_inputs"):
            at(day_ahead, config, f"{day}T09:00")
        assert f"no day-ahead forecast for 2024-04-{day + 1}" in webhook.notices[-1]["message"]


@pytest.mark.parametrize("hangs", [False, True])
def test_a_site_whose_alerts_cannot_be_read_is_notified_and_affects_no_other(
    configure, webhook, monkeypatch, worker_processes, hangs
):
    def read_alerts(store):
        if store.name == "town":
            released.wait(60 * hangs)
            raise ZeroDivisionError
        return real(store)

    released, real = threading.Event(), tasks.alert.recording.read_alerts
    monkeypatch.setattr("tasks.alert.recording.read_alerts", read_alerts)
    if hangs:
        monkeypatch.setattr("tasks.timeouts.STORE_TIMEOUT_SECONDS", 1)
        monkeypatch.setattr("tasks.run.processes.TIMEOUT_SHARE", 0)
        monkeypatch.setattr("tasks.run.processes.SHORTEST_TIMEOUT_SECONDS", 3)
    config = configure(site_table(keys=NAIVE), site_table("other", keys=NAIVE))
    assert at(day_ahead, config, "10T09:00").is_failed()
    released.set()
    assert set(select(config, "FROM gate_forecasts")["site"]) == {"other"}
    assert ("no answer" if hangs else "ZeroDivisionError") in webhook.notices[0]["message"]


def test_a_lost_copy_of_the_served_settings_costs_no_forecast(configure, tmp_path, monkeypatch):
    monkeypatch.setenv(SERVED_PATH_VARIABLE, str(config := configure()))
    monkeypatch.setenv(SERVED_COPY_VARIABLE, str(tmp_path / "removed.toml"))
    assert at(day_ahead, config, "10T09:00").is_completed()


def test_serve_notifies_if_an_unexpected_error_stops_it(configure, cli, webhook):
    full = OSError("No usable temporary directory")
    with broken("deployments.service.prefect_server.connection.sole_service", error=full), pytest.raises(OSError):
        cli("serve", "--config", configure())
    assert "The service is not running" in notified(webhook)


def test_status_lists_each_cause_of_a_fleets_alerts(configure, cli, tmp_path):
    (tmp_path / "empty.csv").touch()
    files = {"a": "missing.csv", "b": "absent.csv", "c": "empty.csv", "d": "load.csv"}
    config = configure(*(site_table(name, keys=NAIVE, paths={"load": path}) for name, path in files.items()))
    at(day_ahead, config, "10T09:00")
    printed = cli("status", "--config", config)[1]
    assert ("source_error at a, b:" in printed, "source_error at c:" in printed) == (True, True)


def test_a_crash_that_is_reported_after_a_restart_names_no_day_that_is_not_yet_due(configure, webhook):
    config = configure()
    at(day_ahead, config, "10T09:00")
    for _ in range(2):
        report_stopped_run(DAY_AHEAD, str(config), None, "2024-04-11T07:00", LoadfcError("The service stopped."))
    assert (open_alerts(config), len(webhook.notices)) == ([("run_failed", "day-ahead")], 1)


def test_a_crash_after_publishing_is_notified_because_deliveries_may_be_undone(configure, webhook):
    config = configure()
    at(day_ahead, config, "10T09:00")
    report_stopped_run(DAY_AHEAD, str(config), None, "2024-04-10T09:01", LoadfcError("It was killed."))
    assert [notice["type"] for notice in webhook.notices] == ["warning"]
    at(watchdog, config, "10T09:40")
    assert open_alerts(config) == []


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
    (result,) = at(day_ahead, config, "11T09:00").data
    assert (result.published, any(fit.name in remark for remark in result.remarks)) == (True, True)


def test_a_failed_retuning_or_upkeep_is_notified(configure, webhook, tmp_path):
    config = configure()
    for day in (10, 11):
        at(day_ahead, config, f"{day}T09:00")
    next(tmp_path.glob("store/data/weather/@town/*")).write_bytes(b"PAR1")
    assert run_flow(upkeep, config).is_failed()
    (loads,) = parquet_files(tmp_path / "store/data/loads/@town")  # the files that were merged before that are gone
    loads.write_bytes(b"PAR1")
    assert at(retune, config, "11T12:00").is_failed()
    assert webhook.titles() == [f"loadfc town: run_failed ({flow}) opened" for flow in ("upkeep", "retune")]


def test_a_lasting_fault_in_the_stores_upkeep_is_notified_once_and_stops_no_other_job(configure, webhook, monkeypatch):
    config, pruned = configure(), []
    monkeypatch.setattr("tasks.upkeep.prune_raw", lambda *arguments: pruned.append(True))
    with broken("tasks.upkeep.fold_run_files", error=StoreError("It cannot be done.")):
        assert [run_flow(upkeep, config).is_failed() for _ in range(2)] == pruned == [True, True]
    assert run_flow(upkeep, config).is_completed()
    assert [notice["type"] for notice in webhook.notices] == ["warning", "success"]


@pytest.mark.parametrize("site_fails_too", [False, True])
def test_a_fault_in_the_stores_upkeep_clears_whichever_site_it_was_filed_under(configure, site_fails_too):
    config = configure(site_table("a"), site_table("b"))
    still_open = "FROM alerts WHERE resolved_at IS NULL AND subject = 'upkeep of the store'"
    with broken(*["tasks.upkeep.prune_fits"] * site_fails_too):
        with broken("tasks.upkeep.remove_leftovers"):
            run_flow(upkeep, config, sites=["b"])
        assert list(select(config, still_open)["site"]) == ["b"]
        run_flow(upkeep, config)
    assert select(config, still_open).empty


def test_a_service_that_cannot_start_is_notified(configure, cli, webhook, tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "store" / "store.json").write_text("")
    assert [cli("serve", "--config", configure())[0] for _ in range(2)] == [1, 1]
    assert webhook.titles() == ["loadfc all sites: run_failed (serve) opened"]


def test_a_second_service_alerts_nobody_but_one_that_waits_for_a_hung_server_does(configure, cli, webhook, tmp_path):
    config = configure()
    with held(tmp_path / "store" / "locks" / "serve.lock", 0):
        assert [cli("serve", "--config", config, *words)[0] for words in ([], ["--site", "twon"])] == [1, 2]
    assert webhook.notices == []
    with broken(
        "deployments.service.prefect_server.connection.sole_service", error=LockedError("Another Prefect server hangs.")
    ):
        assert cli("serve", "--config", config)[0] == 1
    assert webhook.titles() == ["loadfc all sites: run_failed (serve) opened"]


def test_a_failed_second_run_is_only_recorded_while_a_sound_forecast_is_published(configure, webhook):
    config = configure()
    at(day_ahead, config, "10T09:00")
    with broken("tasks.retune.known_history"):
        assert "ZeroDivisionError" in at(day_ahead, config, "10T09:30").message
    assert open_alerts(config) == [("run_failed", "day-ahead")]
    at(day_ahead, config, "11T09:00")
    assert (open_alerts(config), webhook.notices) == ([], [])


def test_downtime_is_notified_and_the_heartbeat_means_that_the_gate_was_met(configure, webhook):
    config = configure()
    at(day_ahead, config, "10T09:00")
    at(intraday, config, "10T12:00")
    assert len(webhook.called) == 2
    at(intraday, config, "11T12:00")
    assert (len(webhook.called), "no day-ahead forecast for 2024-04-12" in notified(webhook)) == (2, True)
    at(day_ahead, config, "13T09:00")
    assert "no day-ahead run for 2024-04-12 to 2024-04-13" in webhook.notices[1]["message"]
    at(day_ahead, config, "15T09:00")  # the alert is still open, but for another day
    assert "no day-ahead run for 2024-04-15." in webhook.notices[2]["message"]
    at(day_ahead, config, "16T09:00")
    assert (open_alerts(config), len(webhook.called)) == ([], 5)


@pytest.mark.parametrize("flow", [intraday, watchdog])
def test_the_first_run_after_downtime_reports_the_missed_gates(configure, webhook, flow):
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


def test_a_failed_write_that_no_forecast_needs_only_raises_an_alert(configure, webhook, tmp_path):
    config = configure()
    blocked = [tmp_path / "store" / folder for folder in ("state/town", "data/fetches/+runs", "data/sites/@town")]
    for path in blocked:
        path.parent.mkdir(parents=True)
        path.write_text("in the folder's way")
    assert at(day_ahead, config, "10T09:00").is_completed()
    assert open_alerts(config) == [("source_error", what) for what in ("fetch log", "fit", "site's row")]
    for path in blocked:
        path.unlink()
    at(day_ahead, config, "11T09:00")
    assert (open_alerts(config), len(select(config, "FROM gate_forecasts")), len(webhook.notices)) == ([], 48, 2)


@pytest.mark.slow
def test_a_damaged_prefect_database_costs_no_forecast(configure, webhook, tmp_path):
    (tmp_path / "store" / "prefect").mkdir(parents=True)
    (tmp_path / "store" / "prefect" / "prefect.db").write_text("spoilt" * 999)
    (tmp_path / "store" / "prefect" / "prefect.db.bak").write_text("the operator's own")
    done = command("run", "--config", configure(), "--as-of", "2024-04-10T09:00", env=environment())
    assert (done.returncode, "did not record" in done.stderr) == (0, False)
    (kept,) = tmp_path.glob("store/damaged/*/prefect/prefect.db*")
    assert (kept.read_text()[:6], str(kept) in webhook.notices[0]["message"]) == ("spoilt", True)


def test_a_damaged_file_that_no_forecast_needs_is_set_aside_and_named(configure, tmp_path):
    config = configure()
    at(day_ahead, config, "10T09:00")
    for pattern in ("data/fetches/+runs/*", "data/forecasts/@town/*", "state/town/tuning_*", "data/forecasts/_empty/*"):
        # The newest file: this process has cached the shared files that it read, unlike the process of a new run.
        max(tmp_path.glob(f"store/{pattern}"), key=lambda path: path.stat().st_mtime_ns).write_bytes(b"PAR1 spoilt")
    assert at(day_ahead, config, "11T09:00").is_completed()
    assert len(select(config, "FROM gate_forecasts")) == 24
    kept = list(tmp_path.glob("store/damaged/*/*/*"))
    assert [path.read_bytes() for path in kept] == [b"PAR1 spoilt"] * 4
    message = select(config, "FROM alerts WHERE subject = 'damaged files'")["message"][0]
    assert (message[:9], any(str(path) in message for path in kept)) == ("4 damaged", True)


def test_a_silent_address_is_tried_once_and_only_after_every_site_has_published(configure, tmp_path, monkeypatch):
    def send(*arguments):
        published.append(len(list(tmp_path.glob("store/data/forecasts/@[abc]/*"))))
        return real(*arguments)

    published, real = [], tasks.alert.notify.send
    monkeypatch.setattr("tasks.alert.sending.SEND_SECONDS", 0.5)
    monkeypatch.setattr("tasks.alert.notify.send", send)
    (tmp_path / "weather_forecast.csv").write_text(STALE_FORECAST)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        sites = [site_table(name, keys=NAIVE) for name in "abc"]
        config = write_config(tmp_path, *sites, f"[alerts]\nnotify = ['json://127.0.0.1:{silent.getsockname()[1]}']")
        results = at(day_ahead, config, "10T09:00").data
    assert (published, "no answer" in results[-1].warnings[0]) == ([3], True)
    assert select(config, "FROM alerts")["notices_due"].tolist() == [True] * 3


def test_one_very_bad_published_day_raises_accuracy_drift(configure, tmp_path):
    load = write_files(tmp_path, date(2024, 2, 1), date(2024, 4, 20))["load"]
    config = configure(site_table(keys=NAIVE, paths=LOAD_ONLY))
    load.assign(load=500.0 + 10 * load["timestamp"].dt.hour + load.index % 11).to_csv(
        tmp_path / "load.csv", index=False
    )
    at(day_ahead, config, "10T09:00")
    # The published forecast is far off, while the model's own hindcast of that day stays as good as ever.
    (path,) = tmp_path.glob("store/data/forecasts/@town/*")
    table = pq.read_table(path)
    position = table.schema.get_field_index("load_mw")
    pq.write_table(table.set_column(position, "load_mw", pc.add(table["load_mw"], 25.0)), path)
    at(day_ahead, config, "12T09:00")
    message = select(config, "FROM alerts WHERE code = 'accuracy_drift'")["message"][0]
    assert message.startswith("The forecast for 2024-04-11 was off by 2")
