"""Backups, a market's own clock and the user's own inputs, from the settings to the tables and the report."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from tests.sites import site_table, write_config, write_files
from tests.storage.direct import no_database, select  # noqa: F401
from tests.tasks.sources.server import Reply, Server

PARTS = ["baseline", "weather", "calendar", "infections", "intraday", "drivers", "events", "reference"]


def test_with_the_main_source_down_the_gate_is_met_from_the_backup(tmp_path, cli, webhook):
    write_files(tmp_path, date(2024, 5, 1), date(2024, 6, 12))
    down = Server(lambda visit: Reply(b"", status=503))
    backup = "backup = [{ source = 'file', path = 'load.csv' }]"
    load = f"load = {{ source = 'file', path = '{down.url}/load.csv', {backup} }}"
    table = f"[sites.town]\ntimezone = 'Europe/Berlin'\ncountry = 'DE'\nmodel = 'naive'\n{load}"
    config = write_config(tmp_path, table, f"[fetch]\nretries = 0\n[alerts]\nnotify = ['json://{webhook.address}']")
    try:
        status, printed = cli("run", "--config", config, "--as-of", "2024-06-10T09:00")
    finally:
        down.close()
    assert (status, len(select(config, "FROM gate_forecasts"))) == (0, 24), printed
    assert set(select(config, "FROM loads")["source"]) == {"backup 1: file"}
    (notice,) = webhook.notices
    assert "is taken from backup 1: file" in notice["message"]
    assert "status 503" in notice["message"]


def test_events_a_driver_and_a_reference_reach_the_table_and_the_report(tmp_path, cli):
    series = write_files(tmp_path, date(2024, 1, 15), date(2024, 6, 14), timezone="Europe/Helsinki")
    load, random = series["load"], np.random.default_rng(0)
    plan = pd.DataFrame({"date": pd.date_range("2024-01-15", "2024-06-14").date})
    plan["value"] = random.uniform(0, 10, len(plan)).round(1)
    load["load"] += 12 * load["timestamp"].dt.date.map(plan.set_index("date")["value"])
    load.to_csv(tmp_path / "load.csv", index=False)
    plan.to_csv(tmp_path / "plan.csv", index=False)
    load.assign(load=load["load"] + random.normal(0, 3, len(load))).to_csv(tmp_path / "theirs.csv", index=False)
    (tmp_path / "events.csv").write_text("start,end,name,mw\n2024-06-11 08:00,2024-06-11 12:00,repair,-100\n")
    paths = {name: f"{name}.csv" for name in ("load", "weather", "weather_forecast", "events")}
    paths |= {"drivers.production": "plan.csv", "reference": "theirs.csv"}
    config = write_config(tmp_path, site_table("plant", "Europe/Helsinki", "FI", "market_timezone = 'CET'", paths))

    assert cli("run", "--config", config, "--as-of", "2024-06-10T10:00")[0] == 0
    assert cli("intraday", "--config", config, "--as-of", "2024-06-10T12:00")[0] == 0
    for table in ("gate_forecasts", "latest_forecasts"):
        rows = select(config, f"FROM {table} WHERE target_date = '2024-06-11' ORDER BY target_start")
        assert list(rows["target_start"]) == list(pd.date_range("2024-06-11", periods=24, freq="h", tz="CET"))
        assert rows[[f"{part}_mw" for part in PARTS]].sum(axis=1).tolist() == pytest.approx(rows["load_mw"].tolist())
        assert rows["events_mw"].tolist() == [0] * 7 + [-100] * 4 + [0] * 13
        assert rows["drivers_mw"].abs().max() > 1
        assert rows["reference_mw"].abs().max() > 0.1

    assert "newest drivers.production" in cli("status", "--config", config)[1]
    assert cli("report", "--config", config)[0] == 0
    assert "drivers" in (tmp_path / "report.html").read_text()


def test_a_query_says_when_its_times_are_not_the_sites(tmp_path, cli):
    config = write_config(tmp_path, site_table(), site_table("depot", "Europe/London", "GB"))
    query = ("query", "--config", config, "SELECT hour(TIMESTAMPTZ '2024-06-10 12:00Z') AS hour")
    assert all(text in cli(*query)[1] for text in ("12", "in UTC"))
    assert cli(*query, "--timezone", "Europe/Berlin")[1].split()[-1] == "14"
    assert cli(*query, "--timezone", "Europe/Berln")[0] == 2
