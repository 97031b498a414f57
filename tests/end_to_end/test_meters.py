"""A supplier's portfolio, from the command line and the flows."""

import json
import re
import sqlite3
import time
from contextlib import closing
from datetime import date, timedelta

import pandas as pd
import pytest

from flows.daily import day_ahead
from tests.end_to_end.test_manual import ROOT, blocks, shell_lines
from tests.serving import zone_at_noon
from tests.sites import results, run_flow, select, write_files
from tests.tasks.meters.supplier import CONTRACTS, ODD_NAMES, Supplier, readings

PAGE = ROOT / "docs" / "meters.md"
TOTAL = '[totals.portfolio]\nsites = "all"\n'


def test_the_manual_leads_from_a_meter_table_to_a_delivered_portfolio(tmp_path, cli, postgres, monkeypatch):
    """The test's own zone, dates and database replace the page's examples."""
    zone = zone_at_noon()
    today = pd.Timestamp.now(zone).date()
    load = write_files(tmp_path, today - timedelta(days=40), today, zone)["load"]
    sizes = {"0041": 1, "0042": 100, "0043": 2, "0051": 4}
    rows = pd.concat(load.assign(meter=name, load=load["load"] * size, quality="A") for name, size in sizes.items())
    header, contracts = blocks("csv", [PAGE])
    rows[header.split("\n")[0].split(",")].to_csv(tmp_path / "meters.csv", index=False)
    own = {"Europe/Berlin": zone, "2025-06-02": today - timedelta(days=3), "2025-06-08": today - timedelta(days=2)}
    own |= {"2025-06-09": today, "2025-06-10": today + timedelta(days=1)}
    (tmp_path / "contracts.csv").write_text(re.sub(r"[\d-]{10}", lambda day: str(own.get(day[0], day[0])), contracts))
    with postgres.connect() as connection:
        connection.execute(
            "CREATE TABLE readings (meter_id text, ts timestamptz, kwh float8, quality text, "
            "updated_at timestamptz DEFAULT now())"
        )
        with connection.cursor().copy("COPY readings (meter_id, ts, kwh, quality) FROM STDIN (FORMAT csv)") as copy:
            copy.write(rows[["meter", "timestamp", "load"]].assign(quality="A").to_csv(index=False, header=False))
    monkeypatch.chdir(tmp_path)
    config, outputs = tmp_path / "loadfc.toml", {}
    more, query, adjusted = blocks("toml", [PAGE])
    for program, *words in shell_lines([PAGE]):
        if words == ["inspect"]:
            config.write_text(f"{config.read_text()}\n{more}\n{adjusted}")
        if program == "export":
            config.write_text(re.sub(r"(?ms)^\[meters\].*?(?=^\[)", query, config.read_text()))
            monkeypatch.setenv(words[0].partition("=")[0], postgres.url)
        elif words != ["serve"]:
            status, outputs[words[0]] = cli(*(own.get(word, word) for word in words))
            assert status == 0, outputs[words[0]]
    assert ("many meters" in outputs["init"], "2 site(s)" in outputs["inspect"]) == (True, True)
    assert re.findall(r"(\w+th) +(\d)", outputs["query"]) == [("north", "4"), ("south", "1")]
    assert "source_error" not in outputs["run"]
    delivered = pd.read_csv(tmp_path / "out" / f"portfolio-{today + timedelta(days=1)}.csv")
    usual_mwh = load["load"].mean() * (1 + 2 + 4) / 1000 + 900 / 8760
    assert delivered["value"].mean() == pytest.approx(usual_mwh, rel=0.3)


def test_each_meter_is_a_site_from_the_very_first_run(tmp_path, cli):
    supplier = Supplier(tmp_path).configure(more=f'{TOTAL}[[delivery]]\nto = "out/{{site}}.csv"')
    names = ODD_NAMES[:5]
    supplier.write(readings(names, days=20))
    status, printed = cli("status", "--config", supplier.config)
    assert (status, "loadfc run" in printed) == (0, True), printed
    status, printed = cli("run", "--config", supplier.config, "--as-of", "2024-03-20T09:00", "--site", "=1+1")
    assert (status, printed.startswith("=1+1: ")) == (0, True), printed
    assert cli("run", "--config", supplier.config, "--as-of", "2024-03-20T09:00")[0] == 0
    states = json.loads(cli("status", "--config", supplier.config, "--format", "json")[1])
    assert {each["site"] for each in states["sites"]} >= set(names)
    assert len(list((tmp_path / "out").iterdir())) == len(names) + 1
    assert list(select(supplier.config, "SELECT DISTINCT meter FROM meter_loads ORDER BY 1")["meter"]) == sorted(names)
    assert select(supplier.config, "FROM contracts").empty
    assert cli("export", "--config", supplier.config, "--date", "2024-03-21", "--out", tmp_path / "bid.csv")[0] == 0
    assert cli("explain", "--config", supplier.config, "--date", "2024-03-21", "--site", "a/b")[0] == 0


def test_a_contract_or_a_revision_that_is_seen_later_does_not_change_the_replay_of_a_live_run(tmp_path, cli):
    supplier = Supplier(tmp_path).configure(more=CONTRACTS + TOTAL)
    rows = readings("abcd", date.today() - timedelta(days=20), days=22)
    supplier.write(rows)
    supplier.write_contracts("a,2024-01-01,,north", "b,2024-01-01,,north")
    live = results(run_flow(day_ahead, supplier.config))
    supplier.write(rows.assign(load=rows["load"] * 1.1))
    supplier.write_contracts("a,2024-01-01,,north", "c,2024-01-01,,north", "d,2024-01-01,,south")
    issued_at = live[0].issued_at
    while pd.Timestamp.now("UTC") < issued_at + timedelta(seconds=2):
        time.sleep(0.1)
    replay = results(run_flow(day_ahead, supplier.config, (issued_at + timedelta(seconds=1)).isoformat()))
    assert [each.site for each in replay] == ["north", "portfolio"]
    assert [each.site for each in results(run_flow(day_ahead, supplier.config))] == ["north", "south", "portfolio"]
    sql = "SELECT sum(load_mw) FROM forecasts WHERE site = 'north' GROUP BY issued_at ORDER BY issued_at"
    first, replayed, later = select(supplier.config, sql).iloc[:, 0]
    assert (replayed, later) == (pytest.approx(first), pytest.approx(first * 1.1 * (1 + 3) / (1 + 2), rel=0.01))
    assert cli("recompute", "--config", supplier.config, "--as-of", issued_at.isoformat())[0] == 0


def test_a_meter_without_a_contract_is_notified_once_and_a_site_without_one_never(tmp_path, webhook):
    alerts = f'[alerts]\nnotify = ["json://{webhook.address}"]\n'
    supplier = Supplier(tmp_path).configure(more=CONTRACTS + TOTAL + alerts)
    rows = readings(["a", "b", "gone", "stray"], days=25)
    supplier.write(rows[(rows["meter"] != "gone") | (rows["timestamp"].dt.day < 10)])
    supplier.write_contracts("a,2024-01-01,,n", "b,2024-01-01,,s", "gone,2024-01-01,2024-03-09,", "x,2024-05-01,,")
    for day in (20, 21, 22):
        assert run_flow(day_ahead, supplier.config, f"2024-03-{day}T09:00").is_completed()
    assert sum("stray" in notice["message"] for notice in webhook.notices) == 1
    assert set(select(supplier.config, "SELECT site FROM forecasts UNION SELECT site FROM alerts")["site"]) == {
        "n",
        "s",
    }


def test_a_source_that_fails_costs_the_forecast_only_in_the_first_run(tmp_path, cli, webhook):
    query = 'source = "sql"\nurl = "sqlite:///meters.db"\nquery = "SELECT * FROM r"\nunit = "kWh"'
    supplier = Supplier(tmp_path).configure(query, f'[alerts]\nnotify = ["json://{webhook.address}"]')
    status, printed = cli("run", "--config", supplier.config)
    assert (status, "no such database file" in printed, len(webhook.notices)) == (2, True, 1), printed
    with closing(sqlite3.connect(tmp_path / "meters.db")) as connection:
        readings(days=20).astype({"timestamp": str}).to_sql("r", connection, index=False)
    assert cli("run", "--config", supplier.config, "--as-of", "2024-03-19T09:00")[0] == 0
    (tmp_path / "meters.db").unlink()
    status, printed = cli("run", "--config", supplier.config, "--as-of", "2024-03-20T09:00")
    assert "source_error" in printed and "no such database file" in printed
    assert len(select(supplier.config, "FROM gate_forecasts WHERE target_date = '2024-03-21'")) == 48


def test_init_recognises_a_wide_file(tmp_path, cli):
    write_files(tmp_path)
    rows = readings(["007", "mill"]).pivot(index="timestamp", columns="meter", values="load")
    rows.to_csv(tmp_path / "wide.csv")
    flags = ("--timezone", "Europe/Berlin", "--country", "DE", "--weather", tmp_path / "weather.csv")
    status, printed = cli("init", tmp_path, *flags, "--load", tmp_path / "wide.csv", "--unit", "kWh")
    assert (status, '2 meter(s): "007", "mill"' in printed) == (0, True), printed
    assert "[meters]" in (tmp_path / "loadfc.toml").read_text()
