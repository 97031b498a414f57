"""Every wait has a timeout that depends on the time until the gate, and runs for the gate go first."""

import threading
import time
from contextlib import contextmanager
from datetime import timedelta

import pytest

from flows.daily import day_ahead
from flows.intraday import intraday
from storage.files.locks import held
from tasks.alert.recording import ALERTS_LOCK_SECONDS
from tasks.fetch.chunks import SOURCES_SHARE
from tasks.forecast.stage import update
from tasks.run.deadline import Deadline
from tasks.run.findings import Finding
from tasks.run.flow_kinds import DAY_AHEAD, INTRADAY, RETUNE, WATCHDOG
from tasks.run.precedence import publishing_lock
from tasks.run.processes import TIMEOUT_SHARE, WORKERS_SHARE
from tasks.run.state import open_run
from tasks.timeouts import STORE_TIMEOUT_SECONDS, TimedOutError, call_with_timeout
from tests.flows.projects import LOAD_ONLY, NAIVE, at, broken, live_project, notified, open_alerts, served_at
from tests.serving import until
from tests.sites import SERIES, run_flow, select, site_table


@pytest.mark.parametrize(
    ("flow", "clock", "minutes"),
    [
        (DAY_AHEAD, "09:00", 60),
        (WATCHDOG, "09:40", 20),
        (DAY_AHEAD, "09:59:59", 1),
        (DAY_AHEAD, "10:30", 15),
        (INTRADAY, "09:58", 15),
        (RETUNE, "09:58", float("inf")),
    ],
)
def test_the_time_that_a_run_has(configure, flow, clock, minutes):
    (site,) = open_run(flow, str(configure()), None, f"2024-04-10T{clock}").sites
    assert site.deadline.allowed_seconds == 60 * minutes


@contextmanager
def busy_thread():
    def spin():
        while not stop.is_set():
            pass

    stop = threading.Event()
    (thread := threading.Thread(target=spin)).start()
    yield
    stop.set()
    thread.join()


def test_a_busy_thread_does_not_stretch_a_timeout():
    with busy_thread(), pytest.raises(TimedOutError):
        call_with_timeout(0.05, lambda: time.sleep(1))
    with pytest.raises(ZeroDivisionError):
        call_with_timeout(5, lambda: 1 / 0)


def test_a_silent_feed_near_the_gate_costs_no_forecast_and_no_other_source(configure, webhook, tmp_path, monkeypatch):
    webhook.body = (tmp_path / "load.csv").read_bytes()
    paths = {name: f"{name}.csv" for name in SERIES} | {"load": f"http://{webhook.address}/load.csv"}
    config = tmp_path / "loadfc.toml"
    config.write_text(site_table(keys=NAIVE, paths=paths))
    at(day_ahead, config, "10T09:00")
    webhook.silent = True
    monkeypatch.setattr("tasks.fetch.chunks.SOURCES_SHARE", 0)
    monkeypatch.setattr("tasks.fetch.chunks.SHORTEST_TIMEOUT_SECONDS", 1)
    assert at(day_ahead, config, "11T09:59").name == "Degraded"
    assert len(webhook.called) == 2  # it did not sit out the HTTP timeouts and retries
    (message,) = select(config, "FROM alerts WHERE code = 'source_error'")["message"]
    assert "as long as the run could wait" in message
    assert select(config, "FROM weather_forecasts")["issued_at"].max().day == 11
    assert len(select(config, "FROM gate_forecasts")) == 48


@pytest.mark.parametrize("purpose", ["inputs", "forecasts", "alerts", "compaction"])
def test_a_stuck_lock_near_the_gate_costs_no_forecast(configure, webhook, tmp_path, monkeypatch, purpose):
    monkeypatch.setattr("tasks.upkeep.FILES_BEFORE_MERGING", 2)
    config = configure()
    at(day_ahead, config, "10T09:00")
    (tmp_path / "weather.csv").unlink()  # so that there is an alert to store
    monkeypatch.setattr("storage.files.locks.LONGEST_WAIT_SECONDS", 0.1)
    with held(lock := tmp_path / "store" / "locks" / f"town.{purpose}.lock", 0):
        (result,) = at(day_ahead, config, "11T09:59").data
    assert len(select(config, "FROM gate_forecasts")) == 48
    assert f"held {lock} for 0 s" in " ".join(result.remarks)
    assert "source_error (weather)" in webhook.notices[0]["message"]


def test_a_failure_is_notified_although_the_alerts_lock_is_stuck(configure, webhook, tmp_path, monkeypatch):
    assert ALERTS_LOCK_SECONDS < STORE_TIMEOUT_SECONDS / 2
    monkeypatch.setattr("tasks.alert.recording.ALERTS_LOCK_SECONDS", 0.1)
    monkeypatch.setattr("tasks.timeouts.STORE_TIMEOUT_SECONDS", 3)
    config = configure()
    with held(tmp_path / "store/locks/town.alerts.lock", 0), broken("tasks.forecast.day_ahead.check_inputs"):
        assert at(day_ahead, config, "10T09:00").is_failed()
    assert "forecast_missing" in notified(webhook)


def test_a_site_whose_check_for_alerts_hangs_is_notified(configure, webhook, monkeypatch):
    def wait(run):
        released.wait()
        return {("fallback", "forecast"): Finding("warning", "Found too late.")}

    released, config = threading.Event(), configure()
    with monkeypatch.context() as patch:
        patch.setattr("tasks.timeouts.STORE_TIMEOUT_SECONDS", 1)
        patch.setattr("tasks.alert.stage.forecast_faults", wait)
        assert at(day_ahead, config, "10T09:00").is_failed()
    assert "Critical: run_failed (alerts) at town" in notified(webhook)
    released.set()  # the abandoned check now stores the alert
    until(lambda: ("fallback", "forecast") in open_alerts(config), 30)
    at(day_ahead, config, "11T09:00")
    assert open_alerts(config) == []


def test_a_source_times_out_before_its_worker_counts_as_hung():
    assert SOURCES_SHARE + 0.05 < TIMEOUT_SHARE * WORKERS_SHARE


@pytest.mark.parametrize("sites", [None, ["a"]])
def test_an_intraday_run_is_skipped_while_another_covers_its_sites(tmp_path, cli, sites):
    config = live_project(tmp_path, "a", "b")
    with publishing_lock(open_run(INTRADAY, str(config))):
        state = run_flow(intraday, config, sites=sites)
        assert cli("intraday", "--config", config) == (0, f"{state.message}\n")
    assert (state.name, select(config, "FROM loads").empty) == ("Skipped", True)
    with publishing_lock(open_run(INTRADAY, str(config), ["b"])):
        assert run_flow(intraday, config, sites=sites).is_completed()


def test_two_runs_that_make_the_same_update_store_it_once(configure):
    config = configure(*(site_table(name, keys=NAIVE, paths=LOAD_ONLY) for name in "ab"))
    at(day_ahead, config, "10T09:00")
    runs = [open_run(INTRADAY, str(config), sites, "2024-04-10T09:30") for sites in (None, ["a"])]
    for run in runs:  # both are past the lock that would skip one of them
        update(run)
    assert [result.published for run in runs for result in run.results] == [True, True, False]
    assert not select(config, "FROM forecasts").duplicated(["site", "kind", "issued_at", "target_start"]).any()


def test_an_intraday_run_waits_for_the_day_ahead_run(configure):
    config = configure()
    with publishing_lock(open_run(DAY_AHEAD, str(config))):
        (waiting := threading.Thread(target=at, args=(intraday, config, "10T09:00"))).start()
        waiting.join(1.5)
        assert select(config, "FROM loads").empty
    waiting.join(60)
    assert len(select(config, "FROM forecasts"))


def test_an_intraday_run_lets_a_day_ahead_run_start_but_waits_only_so_long(tmp_path, monkeypatch, caplog):
    run = open_run(INTRADAY, str(live_project(tmp_path, "town")))
    run.sites[0].deadline = Deadline(time.time(), 1.0)
    monkeypatch.setattr("tasks.run.precedence.START_UP", timedelta(days=1))
    with publishing_lock(run):
        assert "cannot wait any longer" in caplog.text


def test_a_run_that_hangs_times_out_and_raises_an_alert(configure, prefect_server, monkeypatch):
    assert intraday.timeout_seconds < 3_600
    config = configure()
    monkeypatch.setattr("tasks.forecast.intraday.check_inputs", lambda *arguments: time.sleep(60))
    assert served_at(intraday.with_options(timeout_seconds=2), config, "10T09:00").name == "TimedOut"
    assert "TimedOut" in select(config, "FROM alerts WHERE code = 'run_failed'")["message"][0]
