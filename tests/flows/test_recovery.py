"""The next run completes whatever a killed run left undone, and alerts if that is after the gate."""

import numpy as np
import pytest

from flows.daily import day_ahead
from flows.intraday import intraday
from flows.watchdog import watchdog
from storage.files.locks import held
from tests.benchmarks.kill_sweep import Sweep
from tests.flows.projects import LOAD_ONLY, NAIVE, at, broken, notified, open_alerts
from tests.sites import results, select, site_table

PORTFOLIO = (
    *(site_table(name, keys=f"{NAIVE}\nlimit_mw = 1", paths=LOAD_ONLY) for name in "ab"),
    "[totals.both]\nsites = 'all'",
    "[[delivery]]\nto = 'out/{site}.csv'",
)


def stop_after_publishing(config):
    """Both forecasts are stored. Their daily figures and every later stage are not reached."""
    with (
        broken("tasks.forecast.day_ahead.store_daily_figures"),
        broken("flows.stages.add_totals", error=SystemExit),
        pytest.raises(SystemExit),
    ):
        at(day_ahead, config, "10T09:00")
    assert (len(select(config, "FROM gate_forecasts")), len(select(config, "FROM daily_forecasts"))) == (48, 0)


@pytest.mark.slow
def test_a_short_kill_sweep(tmp_path, webhook):
    sweep = Sweep(tmp_path, webhook, "naive", with_server=False)
    writes = np.linspace(sweep.writes // 3, sweep.writes, 6).astype(int).tolist()
    left = {sweep.kill_and_recover(kill_at_write=number) for number in writes}
    assert len(left) >= 4, left
    sweep.kill_and_recover(kill_after_seconds=sweep.seconds / 2)


@pytest.mark.parametrize("flow", [intraday, watchdog, day_ahead])
def test_any_next_run_completes_the_figures_the_total_the_files_and_the_alerts(configure, webhook, tmp_path, flow):
    config = configure(*PORTFOLIO)
    stop_after_publishing(config)
    at(flow, config, "10T09:00" if flow is day_ahead else "10T09:40")
    assert [len(select(config, f"FROM {table}")) for table in ("daily_forecasts", "gate_totals", "daily_totals")] == [
        2,
        24,
        1,
    ]
    assert sorted(path.stem for path in (tmp_path / "out").iterdir()) == ["a", "b", "both"]
    assert open_alerts(config) == [("limit_risk", "2024-04-11")] * 2
    assert "limit_risk (2024-04-11) at a, b" in notified(webhook)


def test_work_that_is_completed_after_the_gate_raises_alerts_until_the_next_day(configure, webhook, tmp_path):
    config = configure(*PORTFOLIO)
    stop_after_publishing(config)
    at(intraday, config, "10T10:15")
    at(intraday, config, "10T10:30")
    assert (tmp_path / "out" / "a.csv").exists()
    late = {("delivery_failed", "out/{site}.csv"), ("forecast_missing", "gate"), ("run_failed", "daily figures")}
    assert set(open_alerts(config)) == late | {("limit_risk", "2024-04-11")}
    assert (len(webhook.notices), "only after the gate" in notified(webhook)) == (1, True)
    at(day_ahead, config, "11T09:00")
    assert {code for code, _ in open_alerts(config)} == {"limit_risk"}


def test_an_intraday_run_alerts_once_a_site_in_service_has_missed_the_gate(configure):
    config = configure()
    at(day_ahead, config, "10T09:00")
    at(intraday, config, "11T09:45")
    assert open_alerts(config) == []
    at(intraday, config, "11T10:15")
    assert open_alerts(config) == [("forecast_missing", "forecast")]


def test_an_intraday_run_leaves_the_total_to_a_day_ahead_run_in_progress(configure, tmp_path, monkeypatch):
    config = configure(*PORTFOLIO)
    stop_after_publishing(config)
    monkeypatch.setattr("tasks.run.precedence.WAITING_SHARE", 0)
    with held(tmp_path / "store" / "locks" / "runs" / "gate-other.lock", 0):
        at(intraday, config, "10T09:15")
    assert set(select(config, "FROM total_forecasts")["kind"]) == {"intraday"}


def test_the_next_run_sends_the_notifications_that_a_killed_run_left(configure, webhook):
    config = configure(*PORTFOLIO)
    with broken("flows.stages.notify", error=SystemExit), pytest.raises(SystemExit):
        at(day_ahead, config, "10T09:00")
    assert webhook.notices == []
    for clock in ("09:15", "09:30"):
        at(intraday, config, f"10T{clock}")
    assert webhook.titles() == ["loadfc 2 sites: limit_risk (2024-04-11) opened"]


def test_the_watchdog_makes_a_missing_forecast_although_the_daily_figures_fail(configure):
    with broken("tasks.forecast.revise.complete_daily_figures"):
        assert at(watchdog, config := configure(), "10T09:40", rescue=True).is_failed()
    assert len(select(config, "FROM gate_forecasts")) == 24


def test_an_exception_after_publishing_loses_no_alert_and_is_notified(configure, webhook, tmp_path):
    config = configure(site_table(keys=NAIVE), "[[delivery]]\nto = 'bid.csv'")
    (tmp_path / "weather_forecast.csv").write_text("issued_at,timestamp,temp\n2024-04-01 05:00,2024-04-02 05:00,9\n")
    with broken("tasks.forecast.day_ahead.store_daily_figures"):
        assert at(day_ahead, config, "10T09:00").is_failed()
    assert open_alerts(config) == [("run_failed", "day-ahead"), ("stale_data", "weather_forecast")]
    assert all(words in notified(webhook) for words in ("ZeroDivisionError", "stale_data"))
    assert (tmp_path / "bid.csv").exists()


def test_a_stage_that_fails_as_a_whole_is_notified_once_and_stops_no_other(configure, webhook, tmp_path):
    config = configure(*PORTFOLIO)
    with broken("tasks.totals.stage.count_outcomes"):
        states = [at(day_ahead, config, f"10T09:{minute}") for minute in ("00", "10")]
    assert all(state.is_failed() and "ZeroDivisionError" in str(results(state)[0].error) for state in states)
    assert (tmp_path / "out" / "a.csv").exists()
    assert notified(webhook).count("run_failed (add_totals stage)") == 1
    at(day_ahead, config, "10T09:20")
    assert ("run_failed", "add_totals stage") not in open_alerts(config)
    assert webhook.notices[-1]["type"] == "success"


def test_a_failure_in_the_model_checks_costs_no_forecast(configure):
    config = configure()
    with broken("tasks.alert.drift.known_mean"):
        (result,) = at(day_ahead, config, "10T09:00").data
    assert (result.published, open_alerts(config)) == (True, [("run_failed", "model checks")])
