"""Chunks of sites in worker processes, on this machine and on Dask."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from datetime import date

import pandas as pd
import psutil
import pytest
import requests

import tasks.forecast.day_ahead
import tasks.forecast.intraday
from flows.daily import day_ahead
from flows.intraday import intraday
from tasks.run.dask_cluster import DaskCluster
from tasks.sources.files.source import FileSource
from tests.clusters import dask_cluster
from tests.flows.projects import broken, live_project, notified
from tests.serving import until
from tests.sites import Webhook, environment, results, run_flow, select, write_config, write_files

pytestmark = pytest.mark.usefixtures("worker_processes")

AS_OF = "2024-06-10T09:00"
SITES = [f"meter-{number}" for number in range(6)]
FIGURES = "SELECT site, target_start, model, COLUMNS('_mw$') FROM forecasts ORDER BY site, target_start"
RAN_LOCALLY = "FROM alerts WHERE code = 'fallback' AND subject = 'workers' AND resolved_at IS NULL"
STAGES = [
    "fetch",
    "forecast",
    "add_totals",
    "deliver",
    "raise_alerts",
    "notify",
    "report",
    "retry_deliveries",
    "tidy_store",
]


def fleet(folder, files, top, sites=SITES, weather=None):
    defaults = f"""
        [defaults]
        timezone = "Europe/Berlin"
        country = "DE"
        model = "naive"
        load = {{ source = "file", path = '{files}/{{site}}/load.csv' }}
        weather = {{ source = "file", path = '{weather or f"{files}/meter-0/weather.csv"}' }}
    """
    return write_config(folder, top, defaults, *(f"[sites.{name}]" for name in sites))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meters")
    for seed, name in enumerate(SITES):
        write_files(folder / name, first=date(2024, 5, 12), seed=seed)
    return folder


@pytest.fixture(scope="module")
def expected(files, tmp_path_factory):
    """The forecasts of one worker."""
    run_flow(day_ahead, config := fleet(tmp_path_factory.mktemp("serial"), files, "workers = 1"), AS_OF)
    rows = select(config, FIGURES)
    assert len(rows) == 24 * len(SITES)
    return rows


def process_ids(state):
    return {int(result.ran_on.split()[-1]) for result in results(state)}


def sabotage(monkeypatch, module, name, site, action, marker=None):
    """Call `action` in the worker when it reaches the site: always, or with a `marker` file only the first time."""

    def wrapper(run, *arguments):
        if run.name == site and not (marker and marker.exists()):
            if marker:
                marker.write_text(str(os.getpid()))
            action()
        return real(run, *arguments)

    real = getattr(module, name)
    monkeypatch.setattr(module, name, wrapper)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def freeze():
    os.kill(os.getpid(), signal.SIGSTOP)


@pytest.fixture
def short_timeout(monkeypatch):
    monkeypatch.setattr("tasks.run.processes.TIMEOUT_SHARE", 0)
    monkeypatch.setattr("tasks.run.processes.SHORTEST_TIMEOUT_SECONDS", 3)


@pytest.mark.parametrize("sites", [SITES[:1], ["broken", *SITES]])
def test_the_ui_shows_the_same_stages_for_any_number_of_sites(files, expected, tmp_path, prefect_server, sites):
    def read(what, **filters):
        wanted = (
            {"flow_runs": {"id": {"any_": [run_id]}}}
            if what != "logs"
            else {"logs": {"flow_run_id": {"any_": [run_id]}}}
        )
        return requests.post(f"{prefect_server.api_url}/{what}/filter", json=wanted | filters, timeout=60).json()

    def stage_states():
        return [
            (run["name"].rpartition("-")[0], run["state_type"])
            for run in read("task_runs", sort="EXPECTED_START_TIME_ASC")
        ]

    config, fails = fleet(tmp_path, files, "workers = 2", sites), "broken" in sites
    state = day_ahead(str(config), as_of=AS_OF, return_state=True)
    run_id, rows = str(state.state_details.flow_run_id), select(config, FIGURES)
    assert (state.is_failed(), "Failed: broken" in state.message) == (fails, fails)
    pd.testing.assert_frame_equal(rows, expected[: 24 * (len(sites) - fails)])
    until(
        lambda: (
            stage_states() == [(name, "FAILED" if fails and name == "forecast" else "COMPLETED") for name in STAGES]
        ),
        60,
    )
    if fails:  # this line is logged in a worker process
        until(lambda: any("broken, load:" in log["message"] for log in read("logs")), 60)


def test_sites_run_in_worker_processes_even_if_there_is_only_one(files, tmp_path):
    for sites, count in ((SITES[:1], 1), (SITES, 2)):
        ids = process_ids(run_flow(day_ahead, fleet(tmp_path, files, "workers = 2", sites), AS_OF))
        assert (len(ids) >= count, os.getpid() in ids) == (True, False)
        assert not any(map(psutil.pid_exists, ids))


def test_each_distinct_source_is_fetched_and_parsed_once(files, tmp_path, webhook, monkeypatch):
    def read_files(self, contents, request):
        with (tmp_path / "parsed").open("a") as log:
            print(request.series, file=log)
        return real(self, contents, request)

    real, webhook.body = FileSource.read_files, (files / "meter-0" / "weather.csv").read_bytes()
    monkeypatch.setattr(FileSource, "read_files", read_files)
    config = fleet(tmp_path, files, "workers = 2", weather=f"http://{webhook.address}/weather.csv")
    run_flow(day_ahead, config, AS_OF)
    assert (len(webhook.called), (tmp_path / "parsed").read_text().count("weather")) == (1, 1)
    assert select(config, "FROM weather")["site"].nunique() == len(SITES)


def test_a_slow_source_delays_only_its_own_site(files, tmp_path, monkeypatch):
    def others_have_published():
        return len(list(tmp_path.glob("store/data/forecasts/@meter-[12]/*.parquet"))) == 2

    def files_of(self, request, client):
        if "meter-0" in self.path:
            until(others_have_published, 30)
        return real(self, request, client)

    real = FileSource.files
    monkeypatch.setattr(FileSource, "files", files_of)
    monkeypatch.setattr("tasks.fetch.stage.WAIT_SECONDS", 0.2)
    with Webhook() as feed:
        feed.body = (files / "meter-0" / "load.csv").read_bytes()
        config = fleet(tmp_path, f"http://{feed.address}", "workers = 1", SITES[:3], files / "meter-1" / "weather.csv")
        state = run_flow(day_ahead, config, AS_OF)
        feed.shutdown()
    assert [(result.published, result.alerts) for result in results(state)] == [(True, [])] * 3


@pytest.mark.parametrize("action", [die, freeze])
def test_a_chunk_whose_process_dies_or_hangs_is_retried(files, expected, tmp_path, monkeypatch, short_timeout, action):
    sabotage(monkeypatch, tasks.forecast.day_ahead, "check_inputs", SITES[1], action, marker := tmp_path / "victim")
    state = run_flow(day_ahead, config := fleet(tmp_path, files, "workers = 2"), AS_OF)
    pd.testing.assert_frame_equal(select(config, FIGURES), expected)
    assert [len(result.warnings) for result in state.data] == [0, 1, 0, 0, 0, 0]
    assert ("died" if action is die else "no progress") in state.data[1].warnings[0]
    assert not psutil.pid_exists(int(marker.read_text()))  # so it cannot write beside its retry


def test_a_live_site_whose_worker_dies_after_publishing_is_not_published_twice(tmp_path, monkeypatch):
    def die_a_second_later():
        time.sleep(1.1)
        die()

    sabotage(monkeypatch, tasks.forecast.day_ahead, "store_daily_figures", "a", die_a_second_later, tmp_path / "victim")
    (result,) = run_flow(day_ahead, config := live_project(tmp_path, "a")).data
    assert (result.published, len(select(config, "FROM forecasts")), len(select(config, "FROM daily_forecasts"))) == (
        True,
        24,
        1,
    )


@pytest.mark.parametrize("action", [die, freeze])
def test_a_site_that_always_kills_or_hangs_its_worker_fails_alone_and_is_notified(
    files, expected, tmp_path, monkeypatch, webhook, short_timeout, action
):
    sabotage(monkeypatch, tasks.forecast.day_ahead, "check_inputs", SITES[0], action)
    config = fleet(tmp_path, files, f"workers = 1\nalerts.notify = ['json://{webhook.address}']", SITES[:3])
    assert run_flow(day_ahead, config, AS_OF).message.startswith("3 site(s): 1 failed, 2 degraded. Failed: meter-0.")
    pd.testing.assert_frame_equal(select(config, FIGURES), expected[24:72].reset_index(drop=True))
    assert "Critical: forecast_missing (forecast) at meter-0" in notified(webhook)


def test_a_hung_site_is_not_retried_in_the_time_for_deliveries(files, tmp_path, monkeypatch, short_timeout):
    monkeypatch.setattr("tasks.run.workers.WORKERS_SHARE", 0)
    sabotage(monkeypatch, tasks.forecast.day_ahead, "check_inputs", SITES[0], freeze, tmp_path / "victim")
    hung, healthy = results(run_flow(day_ahead, fleet(tmp_path, files, "workers = 1", SITES[:2]), AS_OF))
    assert (hung.error.code, healthy.published) == ("worker_hung", True)


def test_a_daemon_process_can_run_a_flow(files, tmp_path, monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)  # as in a `multiprocessing.Pool`
    assert run_flow(day_ahead, fleet(tmp_path, files, "", SITES[:1]), AS_OF).data[0].published


INTERRUPTED_FORK = """
import os, signal, sys, time
from tasks.run.deadline import Deadline
from tasks.run.processes import ChunkProcess

def interrupt():
    signal.raise_signal(number)

number = int(sys.argv[1])
signal.signal(number, signal.default_int_handler)
os.register_at_fork(after_in_parent=interrupt, after_in_child=interrupt)
try:
    ChunkProcess(lambda items, start: time.sleep(120), {}, Deadline())
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_signal_during_a_fork_stops_the_run_and_its_worker_without_a_traceback(number):
    arguments = [sys.executable, "-c", INTERRUPTED_FORK, str(number.value)]
    ended = subprocess.run(arguments, capture_output=True, text=True, env=environment(), timeout=60, check=False)
    assert (ended.stdout, ended.stderr) == ("stopped\n", "")


def test_the_updates_of_a_chunk_that_dies_are_each_stored_once(files, tmp_path, monkeypatch):
    config = fleet(tmp_path, files, "workers = 1", SITES[:3])
    sabotage(monkeypatch, tasks.forecast.intraday, "check_inputs", SITES[1], die, tmp_path / "victim")
    assert [result.published for result in run_flow(intraday, config, AS_OF).data] == [True] * 3
    assert select(config, "FROM forecasts").groupby("site").size().tolist() == [39] * 3


def test_a_source_that_kills_its_worker_is_an_error_of_that_source_only(files, tmp_path, monkeypatch):
    def read_files(self, contents, request):
        return die() if request.series == "weather" else real(self, contents, request)

    real = FileSource.read_files
    monkeypatch.setattr(FileSource, "read_files", read_files)
    (result,) = run_flow(day_ahead, fleet(tmp_path, files, "workers = 1", SITES[:1]), AS_OF).data
    assert result.published
    assert [alert.subject for alert in result.alerts if alert.code == "source_error"] == ["weather"]


@pytest.mark.parametrize("kind", [OSError, RuntimeError])
def test_a_run_that_cannot_start_a_worker_still_notifies(files, tmp_path, webhook, kind):
    config = fleet(tmp_path, files, f"alerts.notify = ['json://{webhook.address}']", SITES[:1])
    with broken("os.fork", error=kind(12, "Cannot allocate memory")):
        assert run_flow(day_ahead, config, AS_OF).is_failed()
    assert "Cannot allocate memory" in notified(webhook)


@pytest.mark.slow
def test_every_site_runs_on_dask_even_when_a_worker_is_killed(files, expected, tmp_path):
    def kill_a_worker():
        until(lambda: list(tmp_path.glob("store/data/forecasts/@meter-*/*.parquet")))
        workers[0].kill()

    # Only the Dask workers know where the files are, so a site that ran anywhere else would fail.
    with dask_cluster(tmp_path, 2, METER_FILES=str(files)) as (address, workers):
        config = fleet(tmp_path, "${METER_FILES}", f"dask_scheduler = '{address}'")
        (killer := threading.Thread(target=kill_a_worker)).start()
        assert run_flow(day_ahead, config, AS_OF).is_completed()
        killer.join()
        pd.testing.assert_frame_equal(select(config, FIGURES), expected)
        with broken("os.fork"):  # and the forecasts cannot be made in a local worker process either
            assert [each.published for each in run_flow(intraday, config, "2024-06-10T11:00").data] == [True] * 6
    assert select(config, "FROM alerts").empty


@pytest.mark.slow
def test_a_scheduler_without_workers_or_that_stops_answering_costs_no_forecast(files, expected, tmp_path, monkeypatch):
    def submit_then_freeze(*arguments):
        future = real(*arguments)
        next(child for child in psutil.Process().children() if address.split(":")[-1] in child.cmdline()).suspend()
        return future

    real = DaskCluster.submit
    monkeypatch.setattr("tasks.run.dask_cluster.NO_WORKER_SECONDS", 1.0)
    with dask_cluster(tmp_path, 0) as (address, _):
        for folder, cause in (("empty", "has had no worker"), ("frozen", "no answer within 4 s")):
            config = fleet(tmp_path / folder, files, f"dask_scheduler = '{address}'", SITES[:2])
            assert run_flow(day_ahead, config, AS_OF).is_completed()
            pd.testing.assert_frame_equal(select(config, FIGURES), expected[:48])
            assert select(config, RAN_LOCALLY)["message"].str.contains(cause).tolist() == [True, True]
            monkeypatch.setattr(DaskCluster, "submit", submit_then_freeze)
            for name in ("ANSWER_SECONDS", "NO_WORKER_SECONDS"):
                monkeypatch.setattr(f"tasks.run.dask_cluster.{name}", 4)


def test_any_flow_that_cannot_use_dask_says_so_until_it_can_do_without(files, tmp_path, cli):
    config = fleet(tmp_path, files, "dask_scheduler = '${NONE}'", SITES[:2])
    status, printed = cli("upkeep", "--config", config)
    assert (status, "NONE" in printed, len(select(config, RAN_LOCALLY))) == (0, True, 2)
    cli("upkeep", "--config", fleet(tmp_path, files, "", SITES[:2]))
    assert select(config, RAN_LOCALLY).empty
