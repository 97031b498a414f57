"""Runs for a site of meters: what they publish, store in `loads`, alert on and explain."""

import json
from datetime import timedelta
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

from deployments.cli import main
from flows.daily import day_ahead
from flows.intraday import intraday
from flows.watchdog import watchdog
from storage.records.meters import read_meter_loads
from tests.flows.projects import LOAD_ONLY, NAIVE, at, live_project, open_alerts
from tests.loadfc.forecasting.test_members import TOWNS, ZONE, meters
from tests.sites import run_flow, select, write_config

SETTINGS = f"""
[defaults]
timezone = '{ZONE}'
country = 'DE'
{NAIVE}
[meters]
source = 'file'
path = 'meters.csv'
unit = 'MW'
estimated = ['E']
stale_after = '3d'
[contracts]
source = 'file'
path = 'contracts.csv'
"""
ALL = [*TOWNS, "plant"]


def write_meters(folder, loads, estimated=()):
    rows = (
        loads.loc["2023-12-01":].rename_axis("timestamp").melt(var_name="meter", value_name="load", ignore_index=False)
    )
    rows = rows.dropna().reset_index()
    is_estimate = (rows["meter"] + " " + rows["timestamp"].dt.strftime("%d.%m")).isin(estimated)
    rows.assign(quality=np.where(is_estimate, "E", "A")).to_csv(folder / "meters.csv", index=False)


def write_contracts(folder, *more):
    lines = ["meter,start,end,site,annual_mwh", *(f"{name},2024-01-01,,book," for name in TOWNS), *more]
    (folder / "contracts.csv").write_text("\n".join(lines))


def project(folder, *contracts, loads=None, estimated=()):
    config = write_config(folder, SETTINGS)
    write_meters(folder, meters() if loads is None else loads, estimated)
    write_contracts(folder, *contracts)
    return config


def stored_load(config, site="book"):
    rows = select(config, f"SELECT interval_start, load_mw, flag FROM loads WHERE site = '{site}' ORDER BY 1")
    return rows.set_index("interval_start").tz_convert(ZONE)


def scores(config):
    rows = select(config, "SELECT day(target_date) AS day, * FROM accuracy WHERE kind = 'day_ahead' ORDER BY 1")
    return rows.set_index("day")


def printed(capsys, config, *arguments):
    capsys.readouterr()
    assert main([*arguments, "--config", str(config)]) == 0
    return capsys.readouterr().out


def test_a_join_and_a_departure_are_right_at_once_raise_no_alert_and_are_explained(tmp_path, capsys):
    config = project(tmp_path, "plant,2024-04-16,2024-04-17,book,")
    for day in range(14, 20):
        assert at(day_ahead, config, f"{day}T09:00").is_completed()
        assert at(intraday, config, f"{day}T15:00").is_completed() if day in (15, 17) else True
    assert select(config, "FROM alerts").empty
    assert select(config, "SELECT DISTINCT status FROM forecasts")["status"].tolist() == ["ok"]
    errors = select(config, "SELECT kind, day(target_date) AS day, mape_pct FROM accuracy")
    assert len(errors) == 5 + 4
    assert errors["mape_pct"].max() < 12

    loads, stored = meters(), stored_load(config)
    loads.loc[~loads.index.strftime("%m-%d").isin(["04-16", "04-17"]), "plant"] = 0
    np.testing.assert_allclose(stored["load_mw"], loads.loc["2024-01-01":"2024-04-19 07:00"].sum(axis=1))
    assert stored["flag"].isna().all()

    for day, change_mw, words in ((16, 40, "now has plant"), (17, 0, None), (18, -40, "no longer has plant")):
        (explained,) = json.loads(printed(capsys, config, "explain", "--date", f"2024-04-{day}", "--format", "json"))
        assert explained["change_membership_mw"] == pytest.approx(change_mw, rel=0.02)
        assert explained["scored_intervals"] == 24
        about_meters = [each for each in explained["sentences"] if "site's meters" in each]
        assert [words in each for each in about_meters] == [True] * bool(words)


def test_what_was_first_seen_after_a_run_does_not_change_its_replay(tmp_path, capsys):
    loads = meters()
    config = project(tmp_path, "plant,2024-04-17,,book,100000", loads=loads[TOWNS])
    at(day_ahead, config, "16T09:00")

    loads.loc["2024-04-08":"2024-04-15", "b"] *= 1.1
    write_meters(tmp_path, loads[TOWNS])
    contracts = tmp_path / "contracts.csv"
    contracts.write_text(contracts.read_text().replace("a,2024-01-01,,", "a,2024-01-01,2024-04-16,"))
    at(day_ahead, config, "17T09:00")
    at(day_ahead, config, "16T09:01")
    rows = select(config, "SELECT issued_at, load_mw, upper_80_mw FROM forecasts ORDER BY target_start")
    first, replayed, later = (own.drop(columns="issued_at").to_numpy() for _, own in rows.groupby("issued_at"))
    np.testing.assert_array_equal(replayed, first)
    assert later.mean() < 0.98 * first.mean()

    write_meters(tmp_path, loads)  # with the history of the meter that had none
    at(day_ahead, config, "18T09:00")
    assert len(read_meter_loads(tmp_path / "store", ["plant"]))
    assert "as they were published" in printed(capsys, config, "recompute", "--as-of", "2024-04-16T09:00")


def test_estimates_are_marked_and_not_scored_until_the_readings_arrive(tmp_path):
    loads = meters()[TOWNS]
    loads.loc["2024-04-16":, "a"] = np.nan
    config = project(tmp_path, loads=loads, estimated=["b 15.04"])
    for day in (13, 14, 15, 16):
        assert at(day_ahead, config, f"{day}T09:00").is_completed()
    stored = stored_load(config)
    np.testing.assert_allclose(stored["load_mw"], meters().loc[stored.index, TOWNS].sum(axis=1), rtol=0.02)
    assert stored["flag"].dropna().to_dict() == dict.fromkeys(stored.loc["2024-04-15":].index, "estimated")
    assert scores(config).index.tolist() == [14]
    assert select(config, "SELECT DISTINCT status FROM forecasts")["status"].tolist() == ["ok"]
    assert not open_alerts(config)

    at(day_ahead, config, "20T09:00")
    at(watchdog, config, "20T11:00")
    assert "(a)" in select(config, "FROM alerts WHERE code = 'stale_data' AND resolved_at IS NULL")["message"].item()
    assert (
        select(config, "SELECT DISTINCT status FROM forecasts WHERE day(target_date) = 21")["status"].item()
        == "degraded"
    )

    write_meters(tmp_path, meters()[TOWNS])
    at(intraday, config, "20T12:00")
    assert scores(config)["intervals"].to_dict() == dict.fromkeys([14, 15, 16, 17], 24)
    assert ("stale_data", "meters") not in open_alerts(config)
    settled = stored_load(config)
    at(day_ahead, config, "18T09:00")  # an earlier replay knows less
    pd.testing.assert_frame_equal(stored_load(config), settled)


def test_an_update_on_the_eve_of_a_change_reads_only_recent_readings(tmp_path):
    config = project(tmp_path, "plant,2024-04-17,,book,")
    at(day_ahead, config, "16T09:00")
    with patch("storage.records.portfolios.read_meter_loads", wraps=read_meter_loads) as read:
        assert at(intraday, config, "16T15:00").is_completed()
    assert [as_of - since < timedelta(days=90) for (_, _, as_of, since, _), _ in read.call_args_list] == [True]
    rows = select(config, "SELECT avg(load_mw) AS mw FROM forecasts WHERE kind = 'intraday' GROUP BY target_date")
    assert sorted(rows["mw"].round(-1)) == [10, 50]


def test_the_errors_of_a_large_customer_who_has_left_are_no_drift(tmp_path):
    loads = meters()
    loads["plant"] *= np.random.default_rng(0).normal(1, 0.2, len(loads))
    config = project(tmp_path, "plant,2024-01-01,2024-04-16,book,", loads=loads)
    config.write_text(config.read_text() + "[totals.sum]\nsites = 'all'\n")
    for day in (14, 15, 16, 17):
        at(day_ahead, config, f"{day}T09:00")
    assert not select(config, "FROM alerts")["code"].isin(["accuracy_drift"]).any()


def test_an_alert_names_a_faulty_meter(tmp_path):
    loads = meters()[TOWNS]
    loads.loc["2024-04-15":, "b"] = 2.0
    config = project(tmp_path, loads=loads)
    at(day_ahead, config, "16T09:00")
    assert "1 meter (b)" in select(config, "FROM alerts WHERE code = 'flatline'")["message"].item()


def test_a_new_site_without_readings_is_estimated_from_other_sites_and_a_closed_one_is_still_scored(tmp_path):
    config = project(tmp_path, "new,2024-04-17,,shop,8766", "plant,2024-01-01,2024-04-17,works,")
    at(day_ahead, config, "16T09:00")
    rows = select(config, "SELECT site, load_mw, status, reason FROM forecasts ORDER BY target_start")
    shop = rows[rows["site"] == "shop"]
    assert shop["load_mw"].mean() == pytest.approx(1, rel=0.3)
    assert "100% of the load is estimated" in shop["reason"].iloc[0]
    at(day_ahead, config, "19T09:00")
    assert select(config, "SELECT intervals FROM accuracy WHERE site = 'works'")["intervals"].item() == 24


def test_a_new_customer_is_estimated_from_fixed_term_contracts_long_after_its_sites_last_one_left(tmp_path):
    loads = meters()
    loads.loc["2024-03-01":, "plant"] = np.nan
    config = project(tmp_path, "new,2024-04-17,,shop,8766", "plant,2024-01-01,2024-02-29,shop,", loads=loads)
    contracts = tmp_path / "contracts.csv"
    contracts.write_text(contracts.read_text().replace(",,book", ",2024-12-31,book"))
    at(day_ahead, config, "16T09:00")
    rows = select(config, "SELECT load_mw, reason FROM forecasts WHERE site = 'shop' ORDER BY target_start")
    assert np.corrcoef(rows["load_mw"], meters().loc["2024-04-17", "a"])[0, 1] > 0.9
    assert "late" not in rows["reason"][0]


def test_past_load_stays_as_it_was_after_a_meter_is_forgotten(tmp_path, capsys):
    config = project(tmp_path, "plant,2024-01-01,2024-04-10,book,")
    at(day_ahead, config, "16T09:00")
    before = stored_load(config)
    write_meters(tmp_path, meters()[TOWNS])
    write_contracts(tmp_path)
    printed(capsys, config, "forget", "plant", "--yes")
    assert at(day_ahead, config, "17T09:00").is_completed()
    after = stored_load(config)
    pd.testing.assert_frame_equal(after[: len(before)], before)
    assert len(after) == len(before) + 24


def test_the_backtest_command_scores_what_was_under_contract(tmp_path, capsys):
    config, out = project(tmp_path, "plant,2024-04-16,,book,"), tmp_path / "rows.csv"
    printed(capsys, config, "backtest", "--start", "2024-04-15", "--end", "2024-04-16", "--out", str(out))
    rows = pd.read_csv(out)
    assert rows.groupby("target_date")["actual_mw"].mean().round(-1).tolist() == [10, 50]
    np.testing.assert_allclose(rows["load_mw"], rows["actual_mw"], rtol=0.2)


def test_a_live_run_uses_a_files_newest_readings_whatever_its_delay(tmp_path):
    config = live_project(tmp_path, "town")
    path = LOAD_ONLY["load"]
    config.write_text(config.read_text().replace(f"path = '{path}'", f"path = '{path}'\ndelay = '3d'"))
    run_flow(day_ahead, config)
    newest = select(config, "SELECT max(interval_start) AS at FROM loads")["at"][0]
    assert timedelta(hours=1) <= pd.Timestamp.now("UTC") - newest < timedelta(hours=2.1)
