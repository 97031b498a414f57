"""`start` and `end`: a site is forecast, delivered, alerted on and added up only on the days between them."""

import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flows.daily import day_ahead
from flows.intraday import intraday
from flows.retune import retune
from flows.upkeep import upkeep
from flows.watchdog import watchdog
from loadfc.errors import InputError
from loadfc.timekeeping.supply import Supply
from tasks.settings.settings_file import read_settings
from tests.flows.projects import LOAD_ONLY, NAIVE, at, live_project, open_alerts
from tests.serving import zone_at_noon
from tests.sites import results, run_flow, select, site_table, write_config, write_files

DAYS = [date(2024, 4, 1) + timedelta(days=n) for n in range(12)]


def portfolio(folder, keys="", more=""):
    """Three equal sites. One leaves after 11 April, and one joins on the 13th."""
    write_files(folder, date(2023, 3, 1), date(2024, 4, 16))
    spans = {"leaver": "end = 2024-04-11", "stayer": "", "joiner": "start = '2024-04-13'"}
    sites = (site_table(name, keys=f"{NAIVE}\n{span}\n{keys}", paths=LOAD_ONLY) for name, span in spans.items())
    return write_config(folder, *sites, "[totals.all]\nsites = 'all'", more)


def sites_added(config, kind):
    """By day of the month, the newest total as a multiple of one site. A site's last update has an older fit."""
    newest = f"WHERE kind = '{kind}' QUALIFY issued_at = max(issued_at) OVER ()"
    rows = select(
        config,
        f"SELECT day(t.target_date) AS day, round(sum(t.load_mw) / sum(s.load_mw), 2) AS sites, "
        f"max(sites_missing) AS missing, list(DISTINCT t.status) = ['ok'] AS ok FROM (FROM total_forecasts {newest}) t "
        f"JOIN (FROM forecasts {newest}) s USING (target_start) WHERE s.site = 'stayer' GROUP BY 1",
    )
    assert rows["ok"].all()
    assert not rows["missing"].any()
    return dict(zip(rows["day"], rows["sites"], strict=True))


@given(st.lists(st.tuples(st.sampled_from(DAYS), st.sampled_from(DAYS)), max_size=4))
def test_a_supply_is_the_union_of_its_spans(spans):
    supply = Supply.of(spans)
    expected = [any(first <= day <= last for first, last in spans) for day in DAYS]
    assert [day in supply for day in DAYS] == supply.mask(DAYS).tolist() == expected
    assert supply.within(DAYS[3], 4) == any(expected[3:7])
    assert len(supply.spans) == np.count_nonzero(np.diff([0, *expected]) == 1)


def test_a_horizon_follows_the_supply_day_by_day(tmp_path, cli):
    config = portfolio(tmp_path, "horizon_days = 3", "[[delivery]]\nto = 'out/{date}.csv'")
    state = at(day_ahead, config, "10T09:00")
    assert (state.name, [each.warnings for each in results(state)]) == ("Completed", [[]] * 4)
    assert sites_added(config, "day_ahead") == {11: 2, 12: 1, 13: 2}
    delivered = {path.stem[-2:]: set(pd.read_csv(path)["site"]) for path in (tmp_path / "out").iterdir()}
    assert delivered == {"11": {"leaver", "stayer", "all"}, "12": {"stayer", "all"}, "13": {"joiner", "stayer", "all"}}
    assert select(config, "FROM daily_forecasts")["site"].value_counts().to_dict() == {
        "stayer": 3,
        "leaver": 1,
        "joiner": 1,
    }
    assert at(watchdog, config, "10T09:40").name == "Completed"
    assert open_alerts(config) == []
    for command in (("recompute", "--as-of", "2024-04-10T09:00"), ("explain", "--date", "2024-04-13")):
        status, printed = cli(*command, "--config", config, "--site", "joiner")
        assert status == 0, printed
    status, printed = cli("export", "--config", config, "--date", "2024-04-12", "--out", tmp_path / "day.csv")
    assert (status, "leaver" in printed or "joiner" in printed) == (0, False)


def test_updates_follow_the_supply_and_a_departed_site_has_no_alerts(tmp_path, cli):
    config = portfolio(tmp_path)
    config.write_text(config.read_text().replace("end = ", "limit_mw = 0.001\nend = "))
    for day, expected in {10: {10: 2, 11: 2}, 11: {11: 2, 12: 1}, 12: {12: 1, 13: 2}}.items():
        state = at(day_ahead, config, f"{day}T09:00")
        assert at(intraday, config, f"{day}T12:00").name == state.name == "Completed"
        assert sites_added(config, "intraday") == expected
        assert open_alerts(config) == [("limit_risk", "2024-04-11")] * (day < 12)
    assert results(state)[0].summary == "not supplied after 2024-04-11"
    status, printed = cli("status", "--config", config, "--site", "leaver")
    assert (status, "inactive" in printed, "It is not supplied after 2024-04-11." in printed) == (0, True, True)


def test_the_readings_of_the_last_day_are_checked_before_they_are_scored(tmp_path):
    load = write_files(tmp_path, date(2024, 3, 1), date(2024, 4, 13))["load"]
    load.loc[load["timestamp"].dt.strftime("%m-%d %H") == "04-11 15", "load"] *= 50
    load.to_csv(tmp_path / "load.csv", index=False)
    config = write_config(tmp_path, site_table(keys=f"{NAIVE}\nend = 2024-04-11", paths=LOAD_ONLY))
    for day in (10, 12):
        at(day_ahead, config, f"{day}T09:00")
    assert (select(config, "FROM accuracy")["intervals"].item(), open_alerts(config)) == (23, [])


def test_a_site_that_is_not_supplied_needs_no_data_and_no_attention(tmp_path, cli):
    zone = zone_at_noon()
    start = pd.Timestamp.now(zone).date() + timedelta(days=5)
    later = site_table("later", zone, keys=f"{NAIVE}\nstart = {start}", paths={"load": "absent.csv"})
    config = live_project(tmp_path, "town", more=f"{later}\n[totals.future]\nsites = ['later']")
    for flow in (day_ahead, watchdog, intraday, retune, upkeep):
        assert not any(each.error or each.alerts for each in results(run_flow(flow, config))[1:]), flow.name
    status, printed = cli("status", "--config", config, "--site", "later", "--site", "future")
    assert (status, printed.count(f"It is not supplied before {start}.")) == (0, 2)
    states = json.loads(cli("status", "--config", config, "--format", "json")[1])["sites"]
    assert [each["state"] for each in states[1:]] == ["inactive"] * 2


def test_a_changed_end_changes_a_published_total(tmp_path):
    config = portfolio(tmp_path)
    at(day_ahead, config, "10T09:00")
    config.write_text(config.read_text().replace("2024-04-11", "2024-04-10"))
    at(intraday, config, "10T09:30")
    assert select(config, "SELECT sum(load_mw) FROM gate_totals").iloc[0, 0] == pytest.approx(
        select(config, "SELECT sum(load_mw) FROM gate_forecasts WHERE site = 'stayer'").iloc[0, 0]
    )


@pytest.mark.parametrize("keys", ["start = 2024-05-01\nend = 2024-04-01", "end = 'soon'", "end = 2025", "end = 0"])
def test_a_wrong_day_is_refused(tmp_path, keys):
    with pytest.raises(InputError, match=r"\[sites.town\] end"):
        read_settings(write_config(tmp_path, site_table(keys=keys)))
