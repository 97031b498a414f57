"""Totals and daily figures through the command line. `naive` stands in where the model does not matter."""

from contextlib import closing
from datetime import date

import numpy as np
import pandas as pd
import pytest

from flows.upkeep import upkeep
from flows.watchdog import watchdog
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from storage.store import Store
from storage.tables import TOTAL_FORECASTS
from tasks.totals.stage import add_totals
from tests.sites import run_flow, site_table, write_config, write_files
from tests.storage.direct import no_database, select  # noqa: F401
from tests.tasks.deliver.desk import Desk

MORNING = "2024-06-14T09:00+02:00"
OPEN_ALERTS = "SELECT code, subject, severity, message FROM alerts WHERE site = 'both' AND resolved_at IS NULL"


def two_sites(folder, east="", west="", total="", more=""):
    """`east` is hourly in Berlin, and `west` half-hourly in London on Berlin's market."""
    write_files(folder / "east", date(2024, 2, 1), date(2024, 6, 17), seed=1)
    write_files(folder / "west", date(2024, 2, 1), date(2024, 6, 17), "Europe/London", seed=2, interval_minutes=30)
    west = f"model = 'naive'\nmarket_timezone = 'Europe/Berlin'\n{west}"
    return write_config(
        folder,
        more,
        site_table("east", keys=f"model = 'naive'\n{east}", paths={"load": "east/load.csv"}),
        site_table("west", "Europe/London", keys=west, paths={"load": "west/load.csv"}),
        f"[totals.both]\nsites = 'all'\n{total}",
    )


def summed(config, table, where="true"):
    """The sites' rows, added up by the hour in SQL."""
    sums = ", ".join(f"sum({name} * interval_minutes / 60) AS {name}" for name in ("load_mw", "upper_80_mw", *PARTS))
    hour = "date_trunc('hour', target_start) AS target_start"
    return select(config, f"SELECT {hour}, {sums} FROM {table} WHERE {where} GROUP BY ALL ORDER BY 1")


def test_a_total_is_the_sum_of_its_sites_with_bounds_of_its_own(tmp_path, cli):
    config = two_sites(tmp_path)
    status, printed = cli("run", "--config", config, "--as-of", MORNING)
    assert (status, "both: added up 24 intervals for 2024-06-15" in printed) == (0, True), printed
    total, sites = select(config, "FROM gate_totals ORDER BY target_start"), summed(config, "gate_forecasts")
    assert total["target_start"].tolist() == sites["target_start"].tolist()
    np.testing.assert_allclose(total[["load_mw", *PARTS]], sites[["load_mw", *PARTS]])
    np.testing.assert_allclose(total[[*PARTS, *USER_PARTS]].sum(axis=1), total["load_mw"])
    assert total[["status", "sites_missing"]].drop_duplicates().to_numpy().tolist() == [["ok", 0]]
    assert (
        0.5 < (total["upper_80_mw"] - total["load_mw"]).sum() / (sites["upper_80_mw"] - sites["load_mw"]).sum() < 0.97
    )
    assert total["target_local"].dt.hour.tolist() == list(range(24))
    for table in ("forecasts", "daily_forecasts", "sites"):
        assert set(select(config, f"FROM {table}")["site"]) == {"east", "west"}
    energy = "SELECT sum(energy_mwh) FROM {}"
    assert select(config, energy.format("daily_totals")).iloc[0, 0] == pytest.approx(total["load_mw"].sum())
    assert select(config, energy.format("daily_forecasts")).iloc[0, 0] == pytest.approx(total["load_mw"].sum())

    assert "the total is unchanged" in cli("run", "--config", config, "--as-of", MORNING)[1]
    store = Store.open(tmp_path / "store").site("both")
    assert len(store.files(TOTAL_FORECASTS)) == 1

    # Each site has an update of its own, and the half-hour that is left of this hour has no total.
    assert cli("intraday", "--config", config, "--as-of", "2024-06-15T07:00+02:00", "--site", "east")[0] == 0
    reasons = select(config, "SELECT DISTINCT status, reason FROM total_forecasts WHERE kind = 'intraday'")
    assert reasons.to_numpy().tolist() == [
        ["degraded", "west: its forecast of 2024-06-14 08:00 is used, because there is no newer one"]
    ]
    assert cli("intraday", "--config", config, "--as-of", "2024-06-15T07:30+02:00", "--site", "west")[0] == 0
    update = select(config, "FROM total_forecasts QUALIFY issued_at = max(issued_at) OVER () ORDER BY target_start")
    assert (len(update), set(update["status"]), set(update["kind"])) == (16, {"ok"}, {"intraday"})
    sites = summed(config, "latest_forecasts", "target_start >= '2024-06-15 08:00:00+02'")
    np.testing.assert_allclose(update[["load_mw", "intraday_mw"]], sites[["load_mw", "intraday_mw"]])

    before = select(config, "FROM total_forecasts ORDER BY ALL")
    run_flow(upkeep, config)
    assert len(store.files(TOTAL_FORECASTS)) == 1
    pd.testing.assert_frame_equal(select(config, "FROM total_forecasts ORDER BY ALL"), before)


def test_a_total_that_lacks_a_site_says_so_until_the_site_comes(tmp_path, cli, webhook):
    config = two_sites(tmp_path, total="limit_mw = 1e9", more=f"[alerts]\nnotify = ['json://{webhook.address}']")
    (tmp_path / "east").rename(tmp_path / "away")
    assert cli("run", "--config", config, "--as-of", MORNING)[0] == 2  # a missing input file
    labels = "SELECT DISTINCT status, reason, sites_missing FROM {}"
    incomplete = [["fallback", "east: no forecast, so the total is incomplete", 1]]
    for table in ("gate_totals", "total_forecasts", "daily_totals"):
        assert select(config, labels.format(table)).to_numpy().tolist() == incomplete
    ((code, _, severity, message),) = select(config, OPEN_ALERTS).to_numpy()
    assert (code, severity, "2024-06-15 lacks east" in message) == ("forecast_missing", "critical", True)
    assert "lacks east" in webhook.notices[-1]["message"]

    # For the same time, and in longer intervals: nothing of the first total may remain.
    (tmp_path / "away").rename(tmp_path / "east")
    assert cli("run", "--config", config, "--as-of", MORNING, "--site", "east")[0] == 0
    for table in ("gate_totals", "total_forecasts", "daily_totals"):
        assert select(config, f"SELECT DISTINCT status, sites_missing FROM {table}").to_numpy().tolist() == [["ok", 0]]
    assert len(select(config, "FROM gate_totals")) == 24
    assert select(config, OPEN_ALERTS).empty


def test_a_total_waits_for_a_later_site_and_follows_the_watchdog(tmp_path, cli):
    config = two_sites(tmp_path, east="issue_time = '08:00'")
    status, printed = cli("run", "--config", config, "--as-of", "2024-06-14T08:00+02:00", "--site", "east")
    assert (status, "waits for the run of west" in printed) == (0, True)
    assert select(config, "FROM total_forecasts").empty
    assert select(config, OPEN_ALERTS).empty

    run_flow(watchdog, config, "2024-06-14T09:40+02:00", sites=["west"], rescue=True)
    total = select(config, "FROM gate_totals ORDER BY target_start")
    assert set(total["issued_at"]) == {pd.Timestamp("2024-06-14T09:40+02:00")}
    np.testing.assert_allclose(total["load_mw"], summed(config, "gate_forecasts")["load_mw"])


@pytest.mark.parametrize("fault", ["missing", "outdated", "other members"])
def test_an_intraday_run_completes_the_day_ahead_total(tmp_path, cli, fault):
    config = two_sites(tmp_path)
    settings = config.read_text()
    if fault != "missing":
        config.write_text(settings.replace("'all'", "['east']") if fault == "other members" else settings)
        cli("run", "--config", config, "--as-of", MORNING, "--site", "east")
    config.write_text(settings.partition("[totals.both]")[0])
    cli("run", "--config", config, "--as-of", MORNING, *(["--site", "west"] if fault != "missing" else []))
    config.write_text(settings)
    status, printed = cli("intraday", "--config", config, "--as-of", "2024-06-14T09:15+02:00")
    assert status == 0, printed
    total = select(config, "FROM gate_totals ORDER BY target_start")
    np.testing.assert_allclose(total["load_mw"], summed(config, "gate_forecasts")["load_mw"])
    assert select(config, "FROM daily_totals ORDER BY published_at")["energy_mwh"].iloc[-1] == pytest.approx(
        total["load_mw"].sum()
    )


def test_a_site_that_publishes_after_the_gate_does_not_change_the_gate_total(tmp_path, cli):
    config = two_sites(tmp_path)
    assert cli("run", "--config", config, "--as-of", MORNING, "--site", "east")[0] == 0
    assert cli("run", "--config", config, "--as-of", "2024-06-14T11:00+02:00", "--site", "west")[0] == 0
    assert set(select(config, "FROM gate_totals")["sites_missing"]) == {1}
    versions = select(config, "SELECT DISTINCT before_gate, sites_missing FROM total_forecasts ORDER BY ALL")
    assert versions.to_numpy().tolist() == [[False, 0], [True, 1]]
    assert select(config, OPEN_ALERTS)["subject"].tolist() == ["gate"]


def test_a_total_keeps_its_interval_without_its_hourly_site_and_a_late_total_alerts(tmp_path, cli):
    config = two_sites(tmp_path)
    assert cli("run", "--config", config, "--as-of", MORNING)[0] == 0
    assert cli("run", "--config", config, "--as-of", "2024-06-15T11:00+02:00", "--site", "west")[0] == 0
    late = select(config, "FROM total_forecasts WHERE target_date = '2024-06-16'")
    assert (set(late["interval_minutes"]), set(late["sites_missing"])) == ({60}, {1})
    assert "came after the gate" in select(config, OPEN_ALERTS).set_index("subject").loc["gate", "message"]


def test_a_live_total_is_made_of_live_forecasts_alone(tmp_path):
    desk = Desk(tmp_path, sites=["town", "mill"], more="[totals.both]\nsites = 'all'")
    parts = dict.fromkeys((*PARTS, *USER_PARTS), 0.0) | {"model": "naive"}

    def added(as_of=None):
        run = desk.run(as_of=as_of)
        with closing(run.workers):
            add_totals(run)
        return run.totals[0].result

    for name in ("town", "mill"):
        desk.publish(10, name, replayed=True, **parts)
    assert added(desk.now().isoformat()).published
    assert "none of its sites has a forecast" in str(added().error)
    for name in ("town", "mill"):
        desk.publish(10, name, **parts)
    assert added().published  # though the replay's total has the same figures
    assert set(desk.select("FROM gate_totals")["replayed"]) == {False}


def test_errors_in_totals_and_daily_figures_alert_and_cost_no_forecast(tmp_path, cli, monkeypatch):
    config = two_sites(tmp_path, more="[[delivery]]\nto = 'out/{site}.csv'")
    with monkeypatch.context() as broken:
        for name in ("tasks.totals.stage.add_forecasts", "tasks.forecast.daily_figures.site_days"):
            broken.setattr(name, lambda *_: 1 / 0)
        status, printed = cli("run", "--config", config, "--as-of", MORNING)
    assert (status, "ZeroDivisionError" in printed) == (1, True)
    assert len(select(config, "FROM gate_forecasts")) == 24 + 48
    assert sorted(path.stem for path in (tmp_path / "out").iterdir()) == ["east", "west"]
    failed = "SELECT site, subject FROM alerts WHERE code = 'run_failed' AND resolved_at IS NULL ORDER BY ALL"
    expected = [["both", "day-ahead"], ["east", "daily figures"], ["west", "daily figures"]]
    assert select(config, failed).to_numpy().tolist() == expected

    assert cli("run", "--config", config, "--as-of", "2024-06-14T09:10+02:00")[0] == 0
    assert select(config, failed).empty
    assert (tmp_path / "out" / "both.csv").exists()


def test_limit_risk_stays_open_until_its_day_is_over(tmp_path, cli):
    config = two_sites(tmp_path, east="limit_mw = 1", west="limit_mw = 1e9", total="limit_mw = 1")
    risks = "SELECT site, subject FROM alerts WHERE code = 'limit_risk' AND resolved_at IS NULL ORDER BY ALL"
    status, printed = cli("run", "--config", config, "--as-of", MORNING)
    assert (status, "100% chance of passing the limit of 1 MW" in printed) == (0, True)
    assert select(config, "FROM daily_forecasts ORDER BY site")["over_limit_pct"].tolist() == [100, 0]
    assert select(config, risks).to_numpy().tolist() == [["both", "2024-06-15"], ["east", "2024-06-15"]]

    config = two_sites(tmp_path)
    cli("run", "--config", config, "--as-of", "2024-06-15T09:00+02:00")
    assert len(select(config, risks)) == 2
    cli("run", "--config", config, "--as-of", "2024-06-16T09:00+02:00")
    assert select(config, risks).empty
