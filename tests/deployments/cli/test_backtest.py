"""`loadfc backtest` for totals, and for two set-ups."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from flows.daily import day_ahead
from loadfc.forecasting.intervals import BOUNDS
from tests.deployments.pages.test_backtest_page import text_of
from tests.flows.projects import LOAD_ONLY, NAIVE, at
from tests.sites import site_table, write_config, write_files
from tests.storage.direct import no_database, select  # noqa: F401

TOTAL = "[totals.sum]\nsites = 'all'"


def span(first, last):
    return "--start", f"2024-04-{first:02}", "--end", f"2024-04-{last:02}"


@pytest.fixture
def folder(tmp_path):
    write_files(tmp_path, date(2024, 2, 1), date(2024, 4, 20))
    write_files(tmp_path / "fine", date(2024, 2, 1), date(2024, 4, 20), seed=2, interval_minutes=30)
    return tmp_path


def naive(name, keys="", path="load.csv"):
    return site_table(name, keys=f"{NAIVE}\n{keys}", paths={"load": path})


def other(folder, *parts):
    path = folder / "other <b>.toml"
    path.write_text("\n".join(parts))
    return path


def test_a_totals_backtest_is_what_live_runs_publish_and_score(folder, cli):
    sites = naive("leaver", "end = 2024-04-10"), naive("fine", path="fine/load.csv"), naive("new", "start = 2024-04-10")
    config = write_config(folder, "[defaults]\nhorizon_days = 2", *sites, TOTAL)
    outputs = "--out", folder / "rows.csv", "--report", folder / "page.html"
    status, printed = cli("backtest", "--config", config, "--site", "sum", *span(9, 11), *outputs)
    assert (status, "sum: total of 3 sites, naive" in printed) == (0, True), printed
    rows = pd.read_csv(folder / "rows.csv").query("issued_at.str.startswith('2024-04-09')")
    at(day_ahead, config, "09T09:00")
    columns = ["load_mw", *BOUNDS, "sites_missing"]
    np.testing.assert_allclose(rows[columns], select(config, "FROM gate_totals ORDER BY target_start")[columns])
    at(day_ahead, config, "12T09:00")
    errors_mw = (rows["load_mw"] - rows["actual_mw"]).abs().groupby(rows["target_date"]).mean()
    np.testing.assert_allclose(errors_mw, select(config, "FROM total_accuracy ORDER BY target_date")["mae_mw"])
    page = text_of(folder / "page.html")
    assert "the total of leaver, fine, new. Supplied on only some of the days: leaver, new." in page
    assert "The worst days" in page


def test_an_intraday_total_takes_each_of_its_intervals_from_one_update(folder, cli):
    config = write_config(folder, naive("coarse"), naive("fine", path="fine/load.csv"), TOTAL)
    arguments = (
        "--kind",
        "intraday",
        "--site",
        "sum",
        "--site",
        "fine",
        "--site",
        "coarse",
        "--out",
        folder / "rows.csv",
    )
    assert cli("backtest", "--config", config, *span(10, 10), *arguments)[0] == 0
    total, fine, coarse = (
        pd.read_csv(folder / "rows.csv").query("site == @name") for name in ("sum", "fine", "coarse")
    )
    assert total["issued_at"].tolist() == coarse["issued_at"].tolist()
    sums = {name: fine[name].to_numpy().reshape(24, 2).mean(axis=1) + coarse[name] for name in ("actual_mw", "load_mw")}
    np.testing.assert_allclose(total["actual_mw"], sums["actual_mw"])
    # The site's own backtest forecasts the second half-hour with a newer reading, which the total must not have.
    assert 1e-6 < np.abs(total["load_mw"].to_numpy() / sums["load_mw"] - 1).max() < 0.05


def test_a_site_with_no_history_yet_is_missing_from_the_total_as_in_a_live_run(folder, cli):
    write_files(folder / "new", date(2024, 4, 9), date(2024, 4, 20))
    config = write_config(
        folder, naive("old"), naive("new", path="new/load.csv"), naive("gone", "end = 2024-03-01"), TOTAL
    )
    for last, missing in ((8, [1, 1]), (14, [1, 0])):
        status, printed = cli(
            "backtest", "--config", config, "--site", "sum", *span(7, last), "--out", folder / "rows.csv"
        )
        assert (status, "new naive: warning: Some days have no forecast" in printed) == (0, True), printed
        rows = pd.read_csv(folder / "rows.csv")
        assert rows["sites_missing"].iloc[[0, -1]].tolist() == missing
        assert rows["actual_mw"].notna().all()
    status, printed = cli("backtest", "--config", config, "--site", "gone", *span(7, 8))
    assert (status, "Nothing is supplied on these days: gone." in printed) == (2, True)


def test_two_setups_are_compared_where_they_overlap_and_nothing_is_stored(folder, cli):
    config = write_config(folder, naive("same"), naive("town"), naive("mine"), TOTAL)
    against = other(folder, naive("same"), naive("town", "max_mw = 400"), naive("theirs", path="fine/load.csv"), TOTAL)
    before = set(folder.rglob("*"))
    status, printed = cli(
        "backtest", "--config", config, "--against", against, *span(3, 16), "--report", folder / "p.html"
    )
    assert (status, set(folder.rglob("*")) - before) == (0, {folder / "p.html"}), printed
    for text in (printed, text_of(folder / "p.html")):
        assert "Not compared, because only loadfc.toml has them: mine." in text
        assert text.count("There is no difference: the errors are the same on each of 14 days.") == 1
        assert "p = 1.000" in text
        assert "loadfc.toml is significantly better" in text
        assert "Their settings differ in: max_mw." in text
        assert "Only in other <b>.toml does it add up theirs." in text
        assert text.count("Their readings differ") == 1


def test_setups_of_different_resolutions_are_scored_on_the_coarser(folder, cli):
    config = write_config(folder, naive("town", "issue_time = '09:30'", "fine/load.csv"))
    against = other(folder, naive("town", "resolution = '60min'\nend = 2024-04-11", "fine/load.csv"))
    printed = cli("backtest", "--config", config, "--against", against, *span(10, 12))[1]
    assert "both are scored on 60-minute means" in printed
    assert "24 h that only loadfc.toml can score are left out" in printed
    assert "loadfc.toml issues its forecasts later" in printed
    assert "The paired test needs at least 7 days" in printed
    assert "readings differ" not in printed


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        (site_table("else", keys=NAIVE, paths=LOAD_ONLY), (), "no site or total in common"),
        (site_table("else", keys=NAIVE, paths=LOAD_ONLY), ("--site", "town"), ".toml has no site or total 'town'"),
        ("[sites", (), "other <b>.toml: This is not valid TOML"),
    ],
)
def test_setups_that_cannot_be_compared_are_refused(tmp_path, cli, text, more, message):
    config = write_config(tmp_path, naive("town"))
    status, printed = cli("backtest", "--config", config, "--against", other(tmp_path, text), *span(3, 16), *more)
    assert (status, message in printed) == (2, True), printed


def test_a_comparison_reuses_a_stored_feed_and_adds_nothing_to_the_store(folder, cli, services, monkeypatch):
    monkeypatch.setattr("deployments.cli.backtesting.setups.FEED_HISTORY", timedelta(days=30))

    def with_feed(latitude):
        points = f"points = [{{ latitude = {latitude}, longitude = 13 }}]"
        return naive("town", f"weather = {{ source = 'open_meteo', base_url = '{services.url}', {points} }}")

    def compared_with(latitude):
        services.visits.clear()
        status, printed = cli(
            "backtest", "--config", config, "--against", other(folder, with_feed(latitude)), *span(9, 9)
        )
        assert status == 0, printed
        return {float(visit.query["latitude"]) for visit in services.visits}

    config = write_config(folder, with_feed(52))
    assert cli("backtest", "--config", config, *span(9, 9))[0] == 0
    stored = {path: path.stat().st_mtime_ns for path in (folder / "store").rglob("*")}
    assert (compared_with(52), compared_with(48)) == (set(), {48})
    assert {path: path.stat().st_mtime_ns for path in (folder / "store").rglob("*")} == stored


def test_sites_of_meters_are_compared_and_added_up(folder, cli):
    load = pd.read_csv(folder / "load.csv")
    pd.concat([load.assign(meter=name) for name in "abc"]).to_csv(folder / "meters.csv", index=False)
    contracts = "meter,start,end,site\na,2024-01-01,,north\nb,2024-01-01,2024-04-09,south\nc,2024-04-11,,south\n"
    (folder / "contracts.csv").write_text(contracts)
    tables = [f"[{name}]\nsource = 'file'\npath = '{name}.csv'" for name in ("meters", "contracts")]
    config = write_config(folder, f"[defaults]\ntimezone = 'Europe/Berlin'\ncountry = 'DE'\n{NAIVE}", *tables, TOTAL)
    outputs = "--out", folder / "rows.csv", "--report", folder / "page.html"
    status, printed = cli("backtest", "--config", config, "--against", config, *span(9, 11), *outputs)
    assert (status, printed.count("There is no difference"), (folder / "store").exists()) == (0, 3, False), printed
    days = pd.read_csv(folder / "rows.csv").groupby(["site", "target_date"])[["load_mw", "actual_mw"]].sum()
    np.testing.assert_allclose(days.loc["sum"] / days.loc["north"], [[2, 2], [1, 1], [2, 2]], rtol=0.01)
