"""Every wait has a limit drawn from the time until the gate, and runs for the gate go first."""

import threading
import time
from dataclasses import replace
from datetime import date, timedelta
from types import SimpleNamespace

import pandas as pd
import pytest
from prefect.logging import disable_run_logger

from flows.daily import day_ahead
from flows.intraday import intraday
from flows.precedence import in_turn
from flows.watchdog import watchdog
from loadfc import InputError
from loadfc.data.inputs import known_history
from storage.files.locks import held
from tasks.publish import publish
from tasks.run.context import make_site_runs
from tasks.run.deadline import Deadline, OutOfTimeError, within
from tasks.settings.settings_file import read_settings
from tests.serving import zone_at_noon
from tests.sites import SERIES, select, site_table, write_config, write_files

NAIVE = "model = 'naive'"


@pytest.fixture
def config(tmp_path):
    write_files(tmp_path, date(2024, 3, 20), date(2024, 4, 20))
    return write_config(tmp_path, site_table(keys=NAIVE))


def at(flow, config, when):
    return flow(str(config), as_of=f"2024-04-{when}", return_state=True)


def live_sites(folder, *names, more=""):
    """On the real clock, between their issue time and their gate."""
    zone = zone_at_noon()
    today = pd.Timestamp.now(zone).date()
    write_files(folder, today - timedelta(days=20), today, zone)
    keys = f"{NAIVE}\nissue_time = '01:00'\ngate = '23:00'"
    return write_config(folder, *(site_table(name, zone, keys=keys) for name in names), more)


def runs_of(config, flow, when=None):
    return make_site_runs(read_settings(config), None, when and f"2024-04-{when}", flow=flow)


@pytest.mark.parametrize(
    ("flow", "clock", "minutes"),
    [
        ("day-ahead", "09:00", 60),
        ("watchdog", "09:40", 20),
        ("day-ahead", "09:59:59", 1),
        ("day-ahead", "10:30", 15),
        ("intraday", "09:58", 15),
        ("retune", "09:58", float("inf")),
    ],
)
def test_the_time_that_a_run_has(config, flow, clock, minutes):
    assert runs_of(config, flow, f"10T{clock}")[0].deadline.allowed_seconds == 60 * minutes


def test_waiting_counts_against_a_limit_and_computing_does_not():
    def compute():
        began = time.process_time()
        while time.process_time() - began < 0.5:
            pass
        return "done"

    with pytest.raises(OutOfTimeError):
        within(0.05, lambda: time.sleep(3))
    with pytest.raises(ZeroDivisionError):
        within(5, lambda: 1 / 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tasks.run.deadline.time.monotonic", time.process_time)  # as on an idle machine
        assert within(0.1, compute) == "done"


def test_a_silent_feed_near_the_gate_costs_no_forecast_and_no_other_source_its_turn(
    config, webhook, prefect_server, monkeypatch
):
    monkeypatch.setattr("tasks.fetch.steps._SOURCES_SHARE", 0.1)  # 2 s for each of three sources
    webhook.body = config.with_name("load.csv").read_bytes()
    paths = {name: f"{name}.csv" for name in SERIES} | {"load": f"http://{webhook.address}/load.csv"}
    write_config(config.parent, site_table(keys=NAIVE, paths=paths))
    at(day_ahead, config, "10T09:00")
    webhook.silent = True
    assert at(day_ahead, config, "11T09:59").name == "Degraded"
    assert len(webhook.called) == 2  # it did not sit out the time-outs and retries
    (message,) = select(config, "FROM alerts WHERE code = 'source_error'")["message"]
    assert "all that the run could wait" in message
    assert select(config, "FROM weather_forecasts")["issued_at"].max().day == 11
    assert len(select(config, "FROM gate_forecasts")) == 48


@pytest.mark.parametrize("purpose", ["inputs", "forecasts", "alerts", "compaction"])
def test_a_stuck_lock_near_the_gate_costs_no_forecast(config, prefect_server, monkeypatch, purpose):
    monkeypatch.setattr("storage.files.locks._SHORTEST_WAIT_SECONDS", 0.0)
    monkeypatch.setattr("storage.files.locks._SHARE_OF_TIME_LEFT", 0.002)
    monkeypatch.setattr("tasks.maintain.FILES_BEFORE_MERGING", 2)
    at(day_ahead, config, "10T09:00")
    with held(lock := config.parent / "store" / "locks" / f"town.{purpose}.lock", 0, "held"):
        (result,) = at(day_ahead, config, "11T09:59").result()
    assert len(select(config, "FROM gate_forecasts")) == 48
    assert purpose == "compaction" or f"held {lock} for 0 s" in " ".join(result.remarks)


def test_an_intraday_run_never_starts_beside_the_last(config, cli):
    with in_turn(runs_of(config, "intraday")):
        state = intraday(str(config), return_state=True)
        assert cli("intraday", "--config", config) == (0, f"{state.message}\n")
    assert (state.name, select(config, "FROM loads").empty) == ("Skipped", True)


def test_an_intraday_run_waits_for_the_day_ahead_run(config, prefect_server, monkeypatch):
    has_begun, has_waited = threading.Event(), threading.Event()

    def day_ahead_run():
        with in_turn(runs_of(config, "day-ahead")):
            has_begun.set()
            has_waited.wait(60)

    def sleep(seconds):
        assert not list(config.parent.glob("store/data/loads/@town/*"))
        has_waited.set()

    monkeypatch.setattr("flows.precedence.time", SimpleNamespace(sleep=sleep, monotonic=time.monotonic))
    threading.Thread(target=day_ahead_run).start()
    has_begun.wait()
    assert (at(intraday, config, "10T09:00").is_completed(), has_waited.is_set()) == (True, True)


def test_a_run_that_hangs_times_out_and_is_told(config, prefect_server, monkeypatch):
    assert intraday.timeout_seconds < 3_600
    monkeypatch.setattr("flows.fan_out.spread", lambda *arguments: time.sleep(60))
    assert at(intraday.with_options(timeout_seconds=2), config, "10T09:00").name == "TimedOut"
    assert "TimedOut" in select(config, "FROM alerts WHERE code = 'run_failed'")["message"][0]


def test_a_site_that_hangs_is_left_behind_and_told_of(tmp_path, webhook, prefect_server, monkeypatch):
    def hang_once(*arguments):
        if not hung:
            hung.append(True)
            released.wait(120)
            raise InputError("It was let go.")
        return known_history(*arguments)

    def deliver(settings, site_runs, results):
        assert webhook.notices  # since it may hang too
        return results

    hung, released = [], threading.Event()
    monkeypatch.setattr("flows.daily.known_history", hang_once)
    monkeypatch.setattr("flows.fan_out.deliver", deliver)
    monkeypatch.setattr("flows.workers._site_seconds", lambda work: 60 if hung else 5)
    config = live_sites(tmp_path, "stuck", "sound", more=f"[alerts]\nnotify = ['json://{webhook.address}']")
    threads = set(threading.enumerate())
    state = day_ahead(str(config), return_state=True)
    published = set(select(config, "FROM gate_forecasts")["site"])
    released.set()
    for thread in set(threading.enumerate()) - threads:
        thread.join(5 * thread.name.endswith("(attempt)"))
    assert (state.message[:47], published) == ("2 site(s): 1 failed, 1 degraded. Failed: stuck.", {"sound"})
    (notice,) = webhook.notices
    assert "Critical: forecast_missing (forecast) at stuck" in notice["message"]


def test_a_batch_that_hangs_stores_nothing_once_its_sites_have_run_again(tmp_path, prefect_server, monkeypatch):
    def hang_in_a_batch(run, *others):
        if run.store.batch:
            hung.append(threading.current_thread())
            released.wait(20)
        return publish(run, *others)

    hung, released, config = [], threading.Event(), live_sites(tmp_path, *"abcdef")
    config.write_text(f"workers = 1\n{config.read_text()}")
    monkeypatch.setattr("flows.intraday.publish", hang_in_a_batch)
    monkeypatch.setattr("flows.workers._site_seconds", lambda work: 1 if len(work.runs) > 1 else 60)
    assert [result.published for result in intraday(str(config))] == [True] * 6
    released.set()
    hung[0].join(60)
    assert (len(hung), list(tmp_path.glob("store/data/*/+runs"))) == (1, [])


def test_the_watchdog_does_not_take_a_replay_for_the_live_forecast(tmp_path, prefect_server):
    config = live_sites(tmp_path, "town", more="[[delivery]]\nto = 'bid.csv'")
    day_ahead(str(config), as_of=f"{runs_of(config, 'watchdog')[0].now():%Y-%m-%d}T01:00")
    (tmp_path / "bid.csv").unlink()
    intraday(str(config))  # or the load would be stale
    assert "Only a replay" in watchdog(str(config))[0].warnings[0]
    watchdog(str(config), rescue=True)
    assert ((tmp_path / "bid.csv").exists(), select(config, "FROM gate_forecasts")["replayed"].any()) == (True, False)


def test_a_replay_does_not_make_a_failed_live_run_harmless(tmp_path, webhook, prefect_server, monkeypatch):
    config = live_sites(tmp_path, "town", more=f"[alerts]\nnotify = ['json://{webhook.address}']")
    day_ahead(str(config), as_of=f"{runs_of(config, 'watchdog')[0].now():%Y-%m-%d}T01:00")
    monkeypatch.setattr("flows.daily.known_history", lambda *arguments: 1 / 0)
    assert day_ahead(str(config), return_state=True).is_failed()
    message = webhook.notices[-1]["message"]
    assert ("Critical: forecast_missing (forecast)" in message, "Critical: run_failed" in message) == (True, True)
    watchdog(str(config), return_state=True)
    assert len(select(config, "FROM alerts WHERE code = 'forecast_missing' AND resolved_at IS NULL")) == 1


def test_an_intraday_run_lets_a_day_ahead_run_start_but_waits_only_so_long(tmp_path, monkeypatch):
    (run,) = runs_of(live_sites(tmp_path, "town"), "intraday")
    run, began = replace(run, deadline=Deadline(time.time(), 3.0)), time.monotonic()
    monkeypatch.setattr("flows.precedence._START_UP", timedelta(days=1))
    with disable_run_logger(), in_turn([run]):
        assert time.monotonic() - began > 0.9
