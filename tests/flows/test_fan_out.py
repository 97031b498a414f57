"""Many sites from one settings file: in this process, on all cores, and on Dask."""

import multiprocessing
import os
import re
import signal
import subprocess
import time
from collections import Counter
from datetime import date

import pandas as pd
import psutil
import pytest
import requests
from prefect.context import serialize_context
from prefect.task_runners import ProcessPoolTaskRunner

import flows.workers
from flows.intraday import intraday
from storage.files.locks import held
from tasks.run.context import make_site_runs
from tasks.settings.settings_file import read_settings
from tests.clusters import dask_cluster
from tests.serving import until
from tests.sites import LOADFC, select, write_config, write_files

AS_OF = "2024-06-10T09:00"
SITES = [f"meter-{number}" for number in range(8)]
FIGURES = "SELECT site, target_start, model, COLUMNS('_mw$') FROM forecasts ORDER BY site, target_start"
DISPLACED = "FROM alerts WHERE code = 'fallback' AND subject = 'workers'"


def fleet(folder, files, top, sites=SITES):
    defaults = f"""
        [defaults]
        timezone = "Europe/Berlin"
        country = "DE"
        load = {{ source = "file", path = '{files}/{{site}}/load.csv' }}
        weather = {{ source = "file", path = '{files}/meter-0/weather.csv' }}
        weather_forecast = {{ source = "file", path = '{files}/meter-0/weather_forecast.csv' }}
    """
    return write_config(folder, top, defaults, *(f"[sites.{name}]" for name in sites))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meters")
    for seed, name in enumerate(SITES):
        write_files(folder / name, first=date(2024, 5, 12), seed=seed)
    return folder


@pytest.fixture(scope="module")
def one_by_one(files, tmp_path_factory, prefect_server):
    from flows.daily import day_ahead

    config = fleet(tmp_path_factory.mktemp("serial"), files, "workers = 1")
    day_ahead(str(config), as_of=AS_OF)
    rows = select(config, FIGURES)
    assert (len(rows), set(rows["model"])) == (24 * len(SITES), {"adaptive"})
    return rows


def test_on_all_cores_one_sites_failure_is_its_own_and_the_ui_shows_which(
    files, one_by_one, tmp_path, cli, prefect_server, monkeypatch
):
    def submit(*arguments):
        sent.append(str(serialize_context()))
        return real(*arguments)

    sent, real = [], ProcessPoolTaskRunner.submit
    monkeypatch.setattr(ProcessPoolTaskRunner, "submit", submit)
    config = fleet(tmp_path, files, "workers = 2", ["broken", *SITES])
    status, printed = cli("run", "--config", config, "--as-of", AS_OF)
    assert (status, "broken: error" in printed) == (2, True)
    assert [str(config) in context for context in sent] == [False] * 9  # no task carries the flow's parameters
    pd.testing.assert_frame_equal(select(config, FIGURES), one_by_one)
    (run_id,) = set(select(config, "FROM forecasts")["run_id"])
    assert (
        "broken" in requests.get(f"{prefect_server.api_url}/flow_runs/{run_id}", timeout=60).json()["state"]["message"]
    )
    wanted = {"flow_runs": {"id": {"any_": [run_id]}}, "task_runs": {"name": {"like_": "site "}}}
    expected = {"site broken": "FAILED"} | {f"site {name}": "COMPLETED" for name in SITES}
    deadline, states = time.monotonic() + 60, {}
    while states != expected:
        assert time.monotonic() < deadline, states
        time.sleep(0.3)
        runs = requests.post(f"{prefect_server.api_url}/task_runs/filter", json=wanted, timeout=60).json()
        states = {run["name"]: run["state_type"] for run in runs}


def run_and_kill_a_worker(config, victim):
    command = [LOADFC, "run", "--config", config, "--as-of", AS_OF]
    run = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    try:
        while len(list(config.parent.glob("store/data/forecasts/@meter-*/*.parquet"))) < 2:
            assert run.poll() is None, run.stdout.read()
            time.sleep(0.02)
        victim(run).kill()
        assert len(list(config.parent.glob("store/data/forecasts/@meter-*/*.parquet"))) < len(SITES)
        printed = run.communicate(timeout=400)[0]
        assert run.returncode == 0, printed
        return run.pid
    finally:
        run.kill()


def processes_of_the_sites(config, server):
    """By the run's overview, as the operator sees it."""
    (run_id,) = set(select(config, "FROM forecasts")["run_id"])
    wanted = {"flow_runs": {"id": {"any_": [run_id]}}, "artifacts": {"key": {"any_": ["sites"]}}}
    (overview,) = requests.post(f"{server.api_url}/artifacts/filter", json=wanted, timeout=60).json()
    found = [int(pid) for pid in re.findall(r"process (\d+)", overview["data"])]
    assert len(found) == len(SITES)
    return set(found)


def processes_of_an_update(config):
    """One for each batch that it has stored."""
    results = intraday(str(config), as_of="2024-06-10T11:00")
    assert len(select(config, "SELECT DISTINCT site FROM forecasts WHERE kind = 'intraday'")) == len(SITES)
    count = len(list(config.parent.glob("store/data/forecasts/+runs/*.parquet")))
    return [int(each.ran_on.split()[-1]) for each in results[:: len(SITES) // count]]


def test_the_sites_of_a_killed_process_go_to_other_workers(files, one_by_one, tmp_path, prefect_server):
    def worker(run):
        return next(child for child in psutil.Process(run.pid).children() if "spawn_main" in " ".join(child.cmdline()))

    config = fleet(tmp_path, files, "workers = 2")
    parent = run_and_kill_a_worker(config, worker)
    pd.testing.assert_frame_equal(select(config, FIGURES), one_by_one)
    assert parent not in processes_of_the_sites(config, prefect_server)
    first, second = processes_of_an_update(config)
    assert os.getpid() not in (first, second)
    assert select(config, DISPLACED).empty


def test_the_sites_of_a_frozen_worker_go_to_others(files, one_by_one, tmp_path, cli, monkeypatch):
    def freeze_then_wait(*arguments):
        if not frozen:
            frozen.extend(until(multiprocessing.active_children, 60))  # the pool starts them from a thread
            for worker in frozen:
                os.kill(worker.pid, signal.SIGSTOP)
            with monkeypatch.context() as patch:
                patch.setattr("flows.workers._SHORTEST_HANG_SECONDS", 1.0)
                patch.setattr("flows.workers._HANGING_SHARE", 0.0)
                return wait(*arguments)
        return wait(*arguments)

    frozen, wait = [], flows.workers._wait
    monkeypatch.setattr("flows.workers._wait", freeze_then_wait)
    config = fleet(tmp_path, files, "workers = 2", SITES[:2])
    status, printed = cli("run", "--config", config, "--as-of", AS_OF)
    assert (status, "a worker has not finished meter-0" in printed) == (0, True), printed
    assert not any(worker.is_alive() for worker in frozen)
    pd.testing.assert_frame_equal(select(config, FIGURES), one_by_one[:48])


def test_a_site_that_has_hung_goes_last(files, tmp_path):
    runs = make_site_runs(read_settings(fleet(tmp_path, files, "", SITES[:3])), None, AS_OF, flow="day-ahead")
    assert [run.name for (run,) in flows.workers._batches(runs, 2, Counter([SITES[0]]))] == [*SITES[1:3], SITES[0]]


def test_a_site_that_always_hangs_gets_one_more_try_and_the_others_publish(
    files, one_by_one, tmp_path, cli, monkeypatch
):
    def wait_in_vain(work, future, *others):
        if work.run.name != "meter-1":
            return wait(work, future, *others)
        waits.append(work.run.name)
        with monkeypatch.context() as patch:
            patch.setattr("flows.workers._site_seconds", lambda work: 0.5)
            return wait(work, future, *others)

    waits, wait = [], flows.workers._wait
    monkeypatch.setattr("flows.workers._wait", wait_in_vain)
    config = fleet(tmp_path, files, "workers = 2", SITES[:2])
    with held(tmp_path / "store" / "locks" / "meter-1.inputs.lock", 0, ""):
        status, printed = cli("run", "--config", config, "--as-of", AS_OF)
    assert (status, len(waits), "a worker has not finished meter-1" in printed) == (1, 2, True), printed
    assert "memory" not in printed
    pd.testing.assert_frame_equal(select(config, FIGURES), one_by_one[:24])


def test_every_site_runs_on_dask_even_when_a_worker_is_killed(files, one_by_one, tmp_path, prefect_server):
    # Only the workers know where the files are, so a site that ran anywhere else would fail.
    with dask_cluster(tmp_path, 2, METER_FILES=str(files)) as (address, workers):
        config = fleet(tmp_path, "${METER_FILES}", f"dask_scheduler = '{address}'")
        run_and_kill_a_worker(config, lambda run: workers[0])
        pd.testing.assert_frame_equal(select(config, FIGURES), one_by_one)
        assert processes_of_the_sites(config, prefect_server) <= {worker.pid for worker in workers}
        assert processes_of_an_update(config) == [workers[1].pid]
    assert select(config, DISPLACED).empty


def test_a_scheduler_with_no_worker_costs_no_forecast_and_is_told(files, one_by_one, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("flows.workers._WORKERLESS_SECONDS", 1.0)
    with dask_cluster(tmp_path, 0) as (address, _):
        config = fleet(tmp_path, files, f"dask_scheduler = '{address}'", SITES[:2])
        status, printed = cli("run", "--config", config, "--as-of", AS_OF)
    assert (status, "it has had no worker" in printed) == (0, True)
    pd.testing.assert_frame_equal(select(config, FIGURES), one_by_one[:48])
    assert len(select(config, DISPLACED)) == 2


def test_a_scheduler_that_stops_answering_costs_no_forecast(files, one_by_one, tmp_path, cli, monkeypatch):
    def freeze_then_wait(*arguments):
        next(child for child in psutil.Process().children() if address.split(":")[-1] in child.cmdline()).suspend()
        return wait(*arguments)

    wait = flows.workers._wait
    monkeypatch.setattr("flows.workers._wait", freeze_then_wait)
    monkeypatch.setattr("flows.workers._WORKERLESS_SECONDS", 1.0)
    monkeypatch.setattr("flows.workers._CONNECT_SECONDS", 3)
    with dask_cluster(tmp_path, 0) as (address, _):
        config = fleet(tmp_path, files, f"dask_scheduler = '{address}'", SITES[:1])
        status, printed = cli("run", "--config", config, "--as-of", AS_OF)
    assert (status, "the scheduler has not answered in 3 s" in printed) == (0, True), printed
    pd.testing.assert_frame_equal(select(config, FIGURES), one_by_one[:24])


@pytest.mark.parametrize(("top", "cause"), [("workers = 2", "failed 3 times"), ("dask_scheduler = '${NONE}'", "NONE")])
def test_any_flow_that_must_run_its_sites_itself_says_so(files, tmp_path, cli, monkeypatch, top, cause):
    monkeypatch.setattr("flows.workers._on_pool", lambda *arguments: "it broke")
    config = fleet(tmp_path, files, top, SITES[:2])
    status, printed = cli("upkeep", "--config", config)
    assert (status, cause in printed, len(select(config, f"{DISPLACED} AND resolved_at IS NULL"))) == (0, True, 2)
    cli("upkeep", "--config", fleet(tmp_path, files, "", SITES[:2]))
    assert select(config, f"{DISPLACED} AND resolved_at IS NULL").empty
