"""Replays beside live runs, and which forecast the tables, the desk and the run's report then show."""

from datetime import date, timedelta

import pandas as pd
import pytest

from flows.daily import day_ahead
from flows.intraday import intraday
from flows.watchdog import watchdog
from tasks.report.stage import run_page
from tests.flows.projects import (
    LOAD_ONLY,
    NAIVE,
    alerts_table,
    at,
    broken,
    live_project,
    notified,
    open_alerts,
    this_morning,
)
from tests.serving import zone_at_noon
from tests.sites import run_flow, select, site_table, write_config, write_files

DELIVERY = "[[delivery]]\nto = 'bid.csv'"


@pytest.fixture
def pages(monkeypatch):
    """The Markdown that each run would put on its page in the Prefect UI."""
    found = []
    monkeypatch.setattr("flows.stages.report", lambda run: found.append(run_page(run)))
    return found


def a_second_from_now():
    """A replay at this time is newer than any live forecast so far, and is not in the future once it starts."""
    moment = pd.Timestamp.now("UTC").ceil("s")
    while pd.Timestamp.now("UTC") <= moment:
        pass
    return moment.isoformat()


def test_a_replay_never_displaces_the_live_gate_forecast(tmp_path, cli):
    config = live_project(tmp_path, "town", more=f"{DELIVERY}\n[totals.all]\nsites = 'all'")
    run_flow(day_ahead, config)
    run_flow(day_ahead, config, a_second_from_now())
    assert select(config, "SELECT DISTINCT replayed FROM forecasts WHERE before_gate")["replayed"].nunique() == 2
    gate = select(config, "FROM gate_forecasts UNION ALL BY NAME FROM gate_totals")
    assert (len(gate), gate["replayed"].any()) == (48, False)
    cli("export", "--config", config, "--date", f"{gate['target_date'][0]:%F}", "--out", tmp_path / "export.csv")
    assert (tmp_path / "export.csv").read_text() == (tmp_path / "bid.csv").read_text()


def test_the_watchdog_retries_a_live_fallback_although_a_better_replay_exists(tmp_path):
    config = live_project(tmp_path, "town", days=130)
    config.write_text(
        config.read_text().replace("naive", "adaptive")
        + "[sites.town.weather]\nsource = 'file'\npath = 'weather.csv'\n"
    )
    assert run_flow(day_ahead, config).name == "Fallback"
    config.write_text(config.read_text().replace("adaptive", "naive"))
    assert run_flow(day_ahead, config, a_second_from_now()).name == "Completed"
    a_second_from_now()
    (result,) = run_flow(watchdog, config, rescue=True).data
    assert result.published
    assert select(config, "SELECT DISTINCT status, replayed FROM gate_forecasts").to_numpy().tolist() == [["ok", False]]


def test_check_fails_when_only_a_replay_has_made_tomorrows_forecast(tmp_path, cli):
    config = live_project(tmp_path, "town", more=DELIVERY)
    run_flow(day_ahead, config, this_morning())
    (tmp_path / "bid.csv").unlink()
    run_flow(intraday, config)  # or the load would be stale
    status, printed = cli("check", "--config", config)
    assert (status, "forecast_missing" in printed, (tmp_path / "bid.csv").exists()) == (1, True, False)
    run_flow(watchdog, config, rescue=True)
    assert ((tmp_path / "bid.csv").exists(), select(config, "FROM gate_forecasts")["replayed"].any()) == (True, False)


def test_a_replay_does_not_make_a_failed_live_run_harmless(tmp_path, webhook):
    config = live_project(tmp_path, "town", more=alerts_table(webhook))
    run_flow(day_ahead, config, this_morning())
    with broken("tasks.retune.known_history"):
        assert run_flow(day_ahead, config).is_failed()
    assert all(f"Critical: {code}" in notified(webhook) for code in ("forecast_missing (forecast)", "run_failed"))
    run_flow(watchdog, config)
    assert ("forecast_missing", "forecast") in open_alerts(config)


def test_a_replay_of_the_future_is_refused_for_a_live_site(tmp_path, webhook):
    config = live_project(tmp_path, "town", more=alerts_table(webhook))
    run_flow(day_ahead, config)
    state = run_flow(day_ahead, config, (pd.Timestamp.now(zone_at_noon()) + timedelta(hours=2)).isoformat())
    assert (state.name, "in the future" in state.message) == ("Refused", True)
    assert (open_alerts(config), webhook.notices) == ([], [])


def test_after_the_market_zone_is_corrected_the_gate_has_one_whole_issue(tmp_path):
    write_files(tmp_path, date(2024, 3, 20), date(2024, 4, 20), "Europe/Lisbon")
    for keys, clock in (("market_timezone = 'Europe/Madrid'", "07:00"), ("", "07:30")):
        site = site_table("a", "Europe/Lisbon", keys=f"{NAIVE}\n{keys}", paths=LOAD_ONLY)
        at(day_ahead, config := write_config(tmp_path, site, "[totals.all]\nsites = 'all'"), f"10T{clock}Z")
    for table in ("gate_forecasts", "gate_totals"):
        rows = select(config, f"FROM {table}")
        assert (len(rows), rows["issued_at"].nunique()) == (24, 1)


def test_a_total_that_was_not_made_does_not_count_as_done(configure, pages):
    sites = (site_table(name, keys=NAIVE, paths=LOAD_ONLY) for name in "ab")
    config = configure(*sites, "[totals.both]\nsites = 'all'")
    state = at(day_ahead, config, "10T08:00", sites=["a"])
    assert state.message == "1 site(s): 1 degraded. 1 total(s): 1 waiting."
    assert state.message in pages[0].markdown


def test_a_critical_alert_does_not_make_the_page_call_an_ok_forecast_degraded(tmp_path, pages):
    write_files(tmp_path, date(2023, 11, 20), date(2024, 4, 20))
    sites = (site_table(name, keys=NAIVE, paths=LOAD_ONLY) for name in "ab")
    (tmp_path / "out").write_text("in the folder's way")
    config = write_config(tmp_path, *sites, "[[delivery]]\nto = 'out/{site}.csv'\nsites = ['a']")
    state = at(day_ahead, config, "10T09:00")
    assert (state.name, state.message) == ("Degraded", "2 site(s): 1 with a critical alert, 1 done.")
    assert "degraded" not in pages[0].markdown.replace("data:image", "")


def test_a_repeated_replay_publishes_nothing_and_still_has_its_chart(configure, pages):
    config = configure()
    assert [at(day_ahead, config, "10T09:00").data[0].published for _ in range(2)] == [True, False]
    assert pages[1].markdown.count("data:image/png") == pages[0].markdown.count("data:image/png") > 0


def test_a_failure_to_draw_the_charts_does_not_fail_the_site(configure, pages):
    with broken("matplotlib.figure.Figure.savefig"):
        (result,) = at(day_ahead, configure(), "10T09:00").data
    assert (result.error, "charts could not be drawn" in result.warnings[0]) == (None, True)
    assert "charts could not be drawn" in pages[0].markdown


@pytest.mark.parametrize("offset", ["+02:00", "+01:00"])
def test_an_update_in_the_repeated_autumn_hour_is_reported_as_delivered(tmp_path, offset):
    write_files(tmp_path, date(2024, 10, 15), date(2024, 10, 28))
    config = write_config(tmp_path, site_table(keys=NAIVE, paths=LOAD_ONLY), f"{DELIVERY}\nkind = 'intraday'")
    (result,) = run_flow(intraday, config, f"2024-10-27T02:30{offset}").data
    assert ("delivered to bid.csv" in result.summary, result.warnings) == (True, [])
