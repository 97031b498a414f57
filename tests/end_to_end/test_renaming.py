"""`rename` and `forget` on a store that real runs have written, with Prefect's database in it."""

import os
import sqlite3
from contextlib import closing
from datetime import date
from pathlib import Path
from unittest.mock import patch

import duckdb
import pandas as pd
import pytest

from flows.daily import day_ahead
from flows.intraday import intraday
from tests.sites import run_flow, select, site_table, write_config, write_files
from tests.storage.erasing import files_with
from tests.tasks.meters.supplier import CONTRACTS, Supplier
from tests.tasks.meters.supplier import readings as meter_readings

GONE, KEPT = "Müller_&_Söhne", "Müller_&_Söhne 2"


def settings(folder, *names):
    sites = (site_table(name, keys="model = 'naive'", paths={"load": f"{int(name == KEPT)}.csv"}) for name in names)
    return write_config(folder, *sites, "[totals.book]\nsites = 'all'", "[[delivery]]\nto = 'out/{site}-{date}.csv'")


@pytest.fixture
def readings(tmp_path):
    """Write each site's file, and return some readings of the first."""
    load = write_files(tmp_path, date(2024, 5, 1))["load"]
    load.assign(load=load["load"] * 3).to_csv(tmp_path / "1.csv", index=False)
    load.assign(load=load["load"].round(2) + 0.00123).to_csv(tmp_path / "0.csv", index=False)
    return pd.read_csv(tmp_path / "0.csv")["load"][500:503].tolist()


def test_a_renamed_site_continues_with_its_track_record(tmp_path, readings, cli):
    config = settings(tmp_path, "old", KEPT)
    for day in (10, 11, 12):
        run_flow(day_ahead, config, f"2024-06-{day}T09:00")
    run_flow(intraday, config, "2024-06-12T10:00")

    def tables(name):
        queries = [f"SELECT * EXCLUDE (site) FROM {each} WHERE site = '{name}'" for each in ("accuracy", "forecasts")]
        return [select(config, f"{query} ORDER BY ALL") for query in (*queries, "FROM total_forecasts")]

    before = tables("old")
    settings(tmp_path, "new", KEPT)
    assert cli("rename", "old", "new", "--config", config)[0] == 0
    for old, new in zip(before, tables("new"), strict=True):
        assert len(old)
        pd.testing.assert_frame_equal(old, new)
    assert "other sites" not in cli("status", "--config", config)[1]
    assert cli("recompute", "--site", "new", "--as-of", "2024-06-12T09:00", "--config", config)[0] == 0
    assert run_flow(day_ahead, config, "2024-06-12T09:00").is_completed()
    assert before[1].equals(tables("new")[1])  # the run found its forecast already published


def test_a_name_that_runs_have_already_forecast_gets_the_history_of_the_one_that_it_replaced(tmp_path, readings, cli):
    run_flow(day_ahead, config := settings(tmp_path, "old", KEPT), "2024-06-10T09:00")
    run_flow(day_ahead, settings(tmp_path, "new", KEPT), "2024-06-11T09:00")
    assert [cli("rename", "old", name, "--config", config)[0] for name in (KEPT, "new")] == [2, 0]
    days = select(config, "SELECT site, count(DISTINCT issued_at) FROM forecasts GROUP BY 1")
    assert dict(days.to_numpy()) == {"new": 2, KEPT: 2}


def test_the_name_before_a_rename_can_be_forgotten(tmp_path, readings, cli):
    config = settings(tmp_path, "zorblat", KEPT)
    (tmp_path / "0.csv").unlink()
    run_flow(day_ahead, config, "2024-06-10T09:00")  # the total's alert and reason name the site
    settings(tmp_path, "new", KEPT)
    assert cli("rename", "zorblat", "new", "--config", config)[0] == 0
    assert files_with(tmp_path / "store", "zorblat")
    with patch("storage.views.build_database"):
        assert [cli("forget", name, "--yes", "--config", config)[0] for name in ("zorblot", "zorblat")] == [2, 0]
    assert files_with(tmp_path / "store", "zorblat") == []


def test_after_forget_no_file_has_the_name_or_the_readings(tmp_path, readings, prefect_server, cli, monkeypatch):
    monkeypatch.setattr("deployments.service.prefect_server.history._FLUSH_SECONDS", 0)
    config, store = settings(tmp_path, GONE, KEPT), tmp_path / "store"
    assert cli("run", "--as-of", "2024-06-10T09:00", "--config", config)[0] == 0
    assert cli("tune", "--as-of", "2024-06-10T09:00", "--site", KEPT, "--config", config)[0] == 0
    run_flow(intraday, config, "2024-06-10T10:00")
    (tmp_path / "0.csv").unlink()
    run_flow(day_ahead, config, "2024-06-12T09:00", sites=[KEPT])  # the total's alert and reason name the other
    with duckdb.connect(store / "loadfc.duckdb") as client:
        client.execute("CREATE TABLE mine AS FROM sites")
    (store / "prefect").mkdir(exist_ok=True)
    with (
        closing(sqlite3.connect(Path(os.environ["PREFECT_HOME"], "prefect.db"))) as shared,
        closing(sqlite3.connect(store / "prefect" / "prefect.db")) as own,
    ):
        shared.backup(own)
        totals = "SELECT * EXCLUDE (reason) FROM total_forecasts ORDER BY ALL"
        published = select(config, totals)

        def found():
            similar = (KEPT, r"M\u00fcller_&_S\u00f6hne 2", r"Müller\_\&\_Söhne 2", "m-ller-s-hne-2")
            return files_with(store, "Müller", r"M\u00fcller", "m-ller", "M%C3%BCller", *readings, besides=similar)

        assert {"prefect", "data", "state", "manifest", "owners", "loadfc.duckdb"} <= {
            path.split("/")[0] for path in found()
        }
        assert select(config, "FROM total_forecasts")["reason"].str.contains(GONE).any()
        settings(tmp_path, KEPT)
        status, printed = cli("forget", GONE, "--yes", "--config", config)
        assert (status, found(), "out/{site}-{date}.csv" in printed) == (0, [], True), printed
        assert own.execute("SELECT 1 FROM flow_run WHERE name = ?", [f"{KEPT} retune 2024-06-10"]).fetchone()
    assert published.equals(select(config, totals))
    assert cli("explain", "--date", "2024-06-11", "--config", config)[0] == 0
    assert run_flow(day_ahead, config, "2024-06-13T09:00").is_completed()


@pytest.mark.parametrize(("contracts", "name"), [(False, "zorblat"), (True, "zorblat"), (True, "Quux Ltd")])
def test_a_forgotten_meter_or_site_of_meters_is_in_no_file_and_the_others_continue(tmp_path, cli, contracts, name):
    supplier = Supplier(tmp_path).configure(more=CONTRACTS * contracts + "[totals.book]\nsites = 'all'")
    rows = meter_readings(("zorblat-2", "town", "zorblat"), days=12)
    rows.loc[rows["meter"] == "zorblat", "load"] = 765.4321  # a stuck meter, which an alert names
    supplier.write(rows)
    lines = ["zorblat-2,2024-01-01,,city", "town,2024-01-01,,city"]
    supplier.write_contracts(*lines, f"zorblat,2024-01-01,,{'city' if name == 'zorblat' else name}")
    run_flow(day_ahead, supplier.config, "2024-03-10T09:00")
    totals = "SELECT * EXCLUDE (reason) FROM total_forecasts ORDER BY ALL"
    published, traces = select(supplier.config, totals), ("zorblat", "Quux", "quux", "0.7654")
    assert "state/_meters/progress.json" in files_with(supplier.root, *traces, besides=["zorblat-2"])

    supplier.write(rows[rows["meter"] != "zorblat"])
    supplier.write_contracts(*lines)
    with patch("storage.views.build_database"):  # which takes longer than all the rest
        assert cli("forget", name, "--yes", "--config", supplier.config)[0] == 0
    assert (len(published), published.equals(select(supplier.config, totals))) == (24, True)
    assert files_with(supplier.root, *traces, besides=["zorblat-2"]) == []
    assert run_flow(day_ahead, supplier.config, "2024-03-11T09:00").is_completed()
    assert files_with(supplier.root, *traces, besides=["zorblat-2"]) == []
    assert set(select(supplier.config, "FROM meter_loads")["meter"]) == {"zorblat-2", "town"}


@pytest.mark.parametrize("contracts", [False, True])
def test_a_renamed_site_of_meters_continues_under_the_name_in_its_source(tmp_path, cli, contracts):
    supplier = Supplier(tmp_path).configure(more=CONTRACTS * contracts)
    for name, day in (("old", 10), ("new", 11)):
        meter = "m" if contracts else name
        supplier.write(meter_readings((meter,), days=12))
        supplier.write_contracts(f"m,2024-01-01,,{name}")
        if name == "new":
            assert cli("rename", "old", "new", "--config", supplier.config)[0] == 0
        assert run_flow(day_ahead, supplier.config, f"2024-03-{day}T09:00").is_completed()
    days = select(supplier.config, "SELECT site, count(DISTINCT issued_at) FROM forecasts GROUP BY 1")
    assert (dict(days.to_numpy()), set(select(supplier.config, "FROM meter_loads")["meter"])) == ({"new": 2}, {meter})


def test_a_replaced_meter_is_also_forgotten_in_the_load_of_its_site(tmp_path, cli):
    supplier = Supplier(tmp_path).configure(more=CONTRACTS)
    rows = meter_readings(("first", "second"), days=16)
    rows.loc[rows["meter"] == "first", "load"] = rows["load"].round() + 0.4321
    supplier.write(rows)
    supplier.write_contracts("first,2024-01-01,2024-03-08,shop", "second,2024-03-07,,shop")
    run_flow(day_ahead, supplier.config, "2024-03-14T09:00")
    loads = "SELECT interval_start, load_mw FROM loads ORDER BY 1"
    before = select(supplier.config, loads)
    supplier.write(rows[rows["meter"] == "second"])
    supplier.write_contracts("second,2024-03-07,,shop")
    with patch("storage.views.build_database"):
        assert cli("forget", "first", "--yes", "--config", supplier.config)[0] == 0
    sums = before[6 * 24 :].reset_index(drop=True)  # from the day on which the second joined
    pd.testing.assert_frame_equal(select(supplier.config, loads), sums)
    assert run_flow(day_ahead, supplier.config, "2024-03-15T09:00").is_completed()
    pd.testing.assert_frame_equal(select(supplier.config, loads)[: len(sums)], sums)
