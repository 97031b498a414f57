"""The service stores the second opinion's forecasts, shares its model among sites, and meets the gate without it."""

import json
import os
import signal
import time
from contextlib import suppress

import numpy as np
import pandas as pd
import psutil
import pytest

import loadfc
from flows.daily import day_ahead
from flows.intraday import intraday
from flows.retune import retune
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from tests.flows import test_portfolios as portfolios
from tests.flows.projects import LOAD_ONLY, NAIVE, at, live_project, open_alerts
from tests.loadfc.forecasting.plant import frame, plant
from tests.opinions import StandIn
from tests.sites import results, run_flow, select, site_table, write_config

WORKS = plant("2023-11-01", "2024-04-30")
KEYS = f"{NAIVE}\nsecond_opinion = 'chronos-2'"
ALERT = ("fallback", "second opinion")


@pytest.fixture(autouse=True)
def short_trial(monkeypatch):
    monkeypatch.setattr("loadfc.forecasting.second_opinion.TRIAL_DAYS", 12)


@pytest.fixture
def project(tmp_path):
    frame(WORKS.load).to_csv(tmp_path / "load.csv", index=False)

    def write(*names, keys=KEYS, more=""):
        return write_config(tmp_path, *(site_table(name, keys=keys, paths=LOAD_ONLY) for name in names), more)

    return write


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """Installs a good stand-in. Returns a function that gives its calls since the last time: process, day and model."""
    log = tmp_path / "calls"
    StandIn(WORKS.load, 0.1, log).installed(monkeypatch)

    def since_last_time():
        lines = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return [line.split() for line in lines]

    return since_last_time


def test_its_forecasts_are_stored_and_extended_and_then_nothing_else_needs_the_model(project, calls, cli):
    config = project("a", "b", more="[totals.all]\nsites = ['a', 'b']")
    config.write_text(f"workers = 1\n{config.read_text()}")
    at(day_ahead, config, "10T09:00")
    assert len(processes := {process for process, *_ in calls()}) == 1 and str(os.getpid()) not in processes
    at(day_ahead, config, "11T09:00")
    assert [day for _, day, _ in calls()] == ["2024-04-11"] * 2

    at(intraday, config, "11T13:00")
    assert cli("recompute", "--config", config, "--as-of", "2024-04-10T09:00")[0] == 0
    explained = cli("explain", "--config", config, "--site", "a", "--date", "2024-04-12")[1]
    assert "The pull towards the second opinion" in explained
    assert not calls() and not open_alerts(config)

    rows = select(config, "FROM forecasts WHERE site = 'a' ORDER BY issued_at, target_start")
    assert rows["second_opinion_mw"].all() and set(rows["status"]) == {"ok"} and rows["kind"].nunique() == 2
    np.testing.assert_allclose(rows[[*PARTS, *USER_PARTS]].sum(axis=1), rows["load_mw"])
    gate = rows[rows["kind"] == "day_ahead"]
    total = select(config, "FROM gate_totals ORDER BY target_start")
    np.testing.assert_allclose(total["second_opinion_mw"], 2 * gate["second_opinion_mw"])
    backtest = loadfc.backtest(
        WORKS.inputs({"model": "naive", "second_opinion": "chronos-2"}), "2024-04-11", "2024-04-12"
    )
    np.testing.assert_allclose(gate[["load_mw", "upper_80_mw"]], backtest[["load_mw", "upper_80_mw"]])
    own = select(
        config, "FROM second_opinions WHERE site = 'a' AND target_local::DATE = '2024-04-12' ORDER BY target_local"
    )
    assert np.abs(own["load_mw"].to_numpy() - WORKS.load["2024-04-12"]).mean() < 0.12


def test_a_first_forecast_is_compared_with_an_earlier_one_that_is_also_blended(project, calls, cli):
    config = project("a")
    at(day_ahead, config, "10T09:00")
    (explained,) = json.loads(cli("explain", "--config", config, "--date", "2024-04-11", "--format", "json")[1])
    rows = WORKS.backtest("2024-04-10", "2024-04-11", {"model": "naive", "second_opinion": "chronos-2"}, "daily")
    earlier_mw, pull_mw = rows.groupby("target_date")["second_opinion_mw"].mean()
    assert abs(earlier_mw) > 0.05
    assert explained["change_second_opinion_mw"] == pytest.approx(pull_mw - earlier_mw, abs=0.01)


def test_a_run_says_that_it_earns_no_weight_and_the_next_run_starts_no_process(project, monkeypatch):
    StandIn(WORKS.load, 8.0).installed(monkeypatch)
    config = project("a")
    at(day_ahead, config, "10T09:00")
    monkeypatch.setattr("tasks.run.opinion_process._start", lambda: pytest.fail("started"))
    (result,) = results(at(day_ahead, config, "11T09:00"))
    assert result.status == "ok" and result.summary.endswith("; the second opinion earns no weight")


@pytest.mark.parametrize(("error_mw", "days"), [(0.1, 1), (8.0, 0)])
def test_a_backtest_says_on_how_many_days_it_is_used(project, monkeypatch, cli, error_mw, days):
    StandIn(WORKS.load, error_mw).installed(monkeypatch)
    printed = cli("backtest", "--config", project("a"), "--start", "2024-04-11", "--end", "2024-04-11")[1]
    assert f"The second opinion has a weight on {days} of 1 day." in printed


def hangs(source, given):
    time.sleep(600)


def takes_a_while(source, given):
    time.sleep(0.02)
    return repeats_last_week(source, given)


def dies(source, given):
    os._exit(1)


def has_a_bug(source, given):
    raise TypeError("an unknown argument")


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (None, "is not a folder with a model"),
        (hangs, "did not finish in the time"),
        (dies, "died"),
        (has_a_bug, "TypeError: an unknown argument"),
    ],
)
def test_the_gate_is_met_without_it_and_the_alert_clears(project, monkeypatch, worker_processes, model, cause):
    config = project("a", "b", keys=f"{NAIVE}\nsecond_opinion = 'models/mine'")
    with monkeypatch.context() as patch:
        patch.setattr("tasks.run.opinion_process.ANSWER_TIMEOUT_SECONDS", 0.2 if model is hangs else 60)
        if model:
            patch.setattr("loadfc.models.chronos.chronos_forecast", model)
        state = at(day_ahead, config, "10T09:00")
    assert [(each.status, each.error) for each in results(state)] == [("degraded", None)] * 2
    rows = select(config, "FROM gate_forecasts")
    assert len(rows) == 48 and set(rows["reason"]) == {"the second opinion is missing: it is left out"}
    assert open_alerts(config) == [ALERT] * 2
    for message in select(config, "SELECT message FROM alerts")["message"]:
        assert cause in message and str(config.parent / "models" / "mine") in message

    StandIn(WORKS.load, 0.1).installed(monkeypatch)
    at(day_ahead, config, "10T09:30", sites=["a"])
    assert select(config, "FROM gate_forecasts WHERE site = 'a'")["second_opinion_mw"].all()
    assert open_alerts(config) == [ALERT]


def test_it_gets_only_the_time_that_the_nearest_gate_of_the_run_allows(project, monkeypatch):
    config = project("a", more=site_table("early", keys=f"{NAIVE}\ngate = '09:01'", paths=LOAD_ONLY))
    monkeypatch.setattr("tasks.run.opinion_process.OPINION_SHARE", 0.001)  # 0.06 s of a minute, or 3.6 s of an hour
    monkeypatch.setattr("loadfc.models.chronos.chronos_forecast", takes_a_while)
    assert [each.status for each in results(at(day_ahead, config, "10T09:00"))] == ["degraded", "ok"]


def test_a_trial_for_which_the_run_has_no_time_is_completed_after_publishing(tmp_path, monkeypatch):
    config = live_project(tmp_path, "town", keys="second_opinion = 'chronos-2'", days=40)
    monkeypatch.setattr("tasks.run.opinion_process.OPINION_SHARE", 1e-9)
    monkeypatch.setattr("loadfc.models.chronos.chronos_forecast", lambda source, given: np.zeros(given.steps))
    run_flow(day_ahead, config)
    rows, stored = (select(config, f"FROM {name}") for name in ("gate_forecasts", "second_opinions"))
    assert rows["reason"].str.contains("the second opinion is missing").all() and ALERT in open_alerts(config)
    assert stored["issued_at"].nunique() == 12 and stored["available_at"].min() >= rows["issued_at"].max()
    (result,) = results(run_flow(retune, config, only_if_due=True))
    assert result.summary == "no retuning is due; the second opinion earns no weight"


def test_a_site_can_opt_out_of_the_default_and_then_starts_no_process(project, monkeypatch):
    monkeypatch.setattr("tasks.run.opinion_process._start", lambda: pytest.fail("started"))
    config = project("a", keys=f"{NAIVE}\nsecond_opinion = false", more="[defaults]\nsecond_opinion = 'chronos-2'")
    (result,) = results(at(day_ahead, config, "10T09:00"))
    assert result.status == "ok" and not select(config, "FROM forecasts")["second_opinion_mw"].any()


def repeats_last_week(source, given):
    return np.resize(given.load_mw[-168:], given.steps)


def test_a_site_of_meters_gets_opinions_for_each_days_own_meters(tmp_path, monkeypatch, cli):
    config = portfolios.project(tmp_path, "plant,2024-04-16,,book,")
    config.write_text(config.read_text().replace(NAIVE, KEYS))
    monkeypatch.setattr("loadfc.models.chronos.chronos_forecast", repeats_last_week)
    for day in (14, 15):
        (result,) = results(at(day_ahead, config, f"{day}T09:00"))
        assert result.status == "ok"
    rows = select(config, "FROM second_opinions WHERE issued_at < '2024-04-01' ORDER BY target_local")
    week_before = pd.DatetimeIndex(rows["target_local"]) - pd.Timedelta(days=7)
    all_four_mw = portfolios.meters().sum(axis=1).tz_localize(None).groupby(level=0).mean().reindex(week_before)
    assert len(rows) and np.nanmedian(np.abs(rows["load_mw"] / all_four_mw.to_numpy() - 1)) < 1e-6
    assert cli("recompute", "--config", config, "--as-of", "2024-04-14T09:00")[0] == 0


def test_a_worker_that_is_killed_leaves_no_model_process(project, monkeypatch, worker_processes, tmp_path):
    def kills_its_worker_once(source, given):
        if not (noted := tmp_path / "pid").exists():
            noted.write_text(str(os.getpid()))
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(600)
        return repeats_last_week(source, given)

    monkeypatch.setattr("loadfc.models.chronos.chronos_forecast", kills_its_worker_once)
    (result,) = results(at(day_ahead, project("a"), "10T09:00"))
    assert result.status == "ok" and "run a second time" in result.warnings[0]
    with suppress(psutil.NoSuchProcess):
        assert psutil.Process(int((tmp_path / "pid").read_text())).status() == psutil.STATUS_ZOMBIE
