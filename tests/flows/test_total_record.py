"""A total's track record after real runs: the view, the report, `explain` and the alert `accuracy_drift`."""

import json
import re
from datetime import date

import pytest

from flows.daily import day_ahead
from flows.intraday import intraday
from tests.flows.projects import NAIVE, at
from tests.sites import site_table, write_config, write_files
from tests.storage.direct import no_database, select  # noqa: F401

DRIFT = "SELECT message FROM alerts WHERE site = 'sum' AND code = 'accuracy_drift' AND resolved_at IS NULL"


def project(folder, big="", small="", jump=1.0):
    """Two sites, one 20 times the other. The load of the big one is multiplied by `jump` from 10 April on."""
    load = write_files(folder, date(2024, 2, 1), date(2024, 4, 14))["load"]
    load.assign(load=load["load"] / 20).to_csv(folder / "small.csv", index=False)
    load.loc[load["timestamp"].dt.day_of_year >= 101, "load"] *= jump
    load.to_csv(folder / "big.csv", index=False)
    keys = {"big": big, "small": small}
    sites = (site_table(name, keys=f"{NAIVE}\n{own}", paths={"load": f"{name}.csv"}) for name, own in keys.items())
    return write_config(folder, *sites, "[totals.sum]\nsites = 'all'")


def test_a_departure_is_explained_and_scored_and_is_no_drift(tmp_path, cli):
    config = project(tmp_path, big="end = 2024-04-10", jump=1.25)
    at(day_ahead, config, "09T09:00")
    at(intraday, config, "10T12:00")
    for day in (10, 11, 12):
        at(day_ahead, config, f"{day}T09:00")
    assert select(config, DRIFT).empty
    sums = "SELECT kind, day(target_date), max(intervals), round(sum(bias_mw), 6) FROM {} GROUP BY ALL ORDER BY ALL"
    scores = select(config, sums.format("total_accuracy")).to_numpy().tolist()
    assert scores == select(config, sums.format("accuracy")).to_numpy().tolist()
    assert [each[1] for each in scores] == [10, 11, 12, 10, 11]

    (total,) = json.loads(
        cli("explain", "--config", config, "--site", "sum", "--date", "2024-04-11", "--format", "json")[1]
    )
    big_mw = select(config, "SELECT avg(load_mw) FROM gate_forecasts WHERE site = 'big'").iloc[0, 0]
    assert total["change_membership_mw"] == pytest.approx(-big_mw)
    day = select(config, "FROM total_accuracy WHERE kind = 'day_ahead' AND day(target_date) = 11")
    assert total["mape_pct"] == pytest.approx(day["mape_pct"].item())

    assert cli("report", "--config", config, "--site", "sum", "--out", tmp_path / "report.html")[0] == 0
    page = re.sub(r"\s*<[^>]+>\s*", " ", (tmp_path / "report.html").read_text())
    assert re.search(r"Days scored +3 +2 ", page)
    assert page.count(f"MAPE {total['mape_pct']:.1f}%; on average") == 1

    assert cli("rename", "--config", config, "small", "little")[0] == 0
    assert select(config, sums.format("total_accuracy")).to_numpy().tolist() == scores
    assert cli("forget", "--config", config, "big", "--yes")[0] == 0
    assert select(config, sums.format("total_accuracy")).to_numpy().tolist() == [
        each for each in scores if each[1] > 10
    ]


def test_a_change_of_sites_is_a_cause_even_if_the_day_before_had_no_total(tmp_path, cli):
    config = project(tmp_path, big="end = 2024-04-10", small="start = 2024-04-11")
    at(intraday, config, "10T08:00")  # stores the readings
    at(day_ahead, config, "10T09:00")
    (total,) = json.loads(
        cli("explain", "--config", config, "--site", "sum", "--date", "2024-04-11", "--format", "json")[1]
    )
    assert total["change_membership_mw"] == pytest.approx(total["change_mw"])
    assert any(each.endswith("it no longer has big and now has small.") for each in total["sentences"])


def test_a_total_that_misses_badly_drifts(tmp_path):
    config = project(tmp_path, jump=1.25)
    at(day_ahead, config, "09T09:00")
    assert select(config, DRIFT).empty
    at(day_ahead, config, "11T09:00")
    error_mw = select(config, "FROM total_accuracy")["mae_mw"].item()
    assert f" {error_mw:.3g} MW" in select(config, DRIFT)["message"].item()
