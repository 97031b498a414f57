"""Overrides, from the command to everything that shows a forecast."""

import json
import re
import threading
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from deployments.api.app import api_app
from deployments.pages.live.board import Board
from flows.override import override
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.forecasting.intervals import BOUNDS
from tests.deployments.api.test_api import get, own_process  # noqa: F401
from tests.serving import zone_at_noon
from tests.sites import run_flow, site_table, write_config, write_files
from tests.storage.direct import select

DAY = timedelta(days=1)
FIGURES = ["load_mw", *BOUNDS]
TOTAL = "[totals.all]\nsites = ['town', 'twin']"
DELIVERY = "[[delivery]]\nto = 'out/{site}-{date}.csv'\nsites = ['town', 'all']"
MARKUP = "=1+1 <b>x</b> [a](b) `c`"


class Desk:
    """Two sites with the same inputs, and their total. Unless `as_of` is set, they are live and it is about noon."""

    def __init__(self, folder, cli, gate="23:00", as_of=None, keys="model = 'naive'"):
        self.zone, self.as_of, self._cli = "Europe/Berlin" if as_of else zone_at_noon(), as_of, cli
        self.today = pd.Timestamp(as_of or pd.Timestamp.now(self.zone)).date()
        self.day = self.today + DAY
        write_files(folder, self.today - 130 * DAY, self.today + 17 * DAY, self.zone)
        keys = f"{keys}\nissue_time = '01:00'\ngate = '{gate}'"
        sites = (site_table(name, self.zone, keys=keys) for name in ("town", "twin"))
        self.config = write_config(folder, *sites, TOTAL, DELIVERY)

    def __call__(self, name, *arguments, status=0):
        clock = ("--as-of", self.as_of) if self.as_of and name in ("run", "intraday", "check", "override") else ()
        code, printed = self._cli(name, "--config", self.config, *clock, *arguments)
        assert code == status, printed
        return printed

    def override(self, *change, site="town", day=None, hours=("08", "12"), status=0):
        start, end = (f"{day or self.day}T{hour}:00" for hour in hours)
        span = ("--site", site, "--start", start, "--end", end)
        return self("override", *span, "--reason", MARKUP, "--by", "Ann", *change, status=status)

    def rows(self, view, site="town", day=None):
        where = f"site = '{site}' AND target_date = '{day or self.day}'"
        return select(self.config, f"FROM {view} WHERE {where} ORDER BY issued_at, published_at")

    def intervals(self, view="gate_forecasts", site="town", day=None):
        return self.rows(view, site, day).sort_values("target_start", kind="stable", ignore_index=True)

    def delivered(self, site="town"):
        return pd.read_csv(self.config.parent / "out" / f"{site}-{self.day}.csv")


def morning(value, rest=0.0):
    return np.array([rest] * 8 + [value] * 4 + [rest] * 12)


def id_in(printed):
    return re.search(r"ov-\w+", printed)[0]


@pytest.fixture
def live(tmp_path, cli):
    return Desk(tmp_path, cli)


@pytest.fixture
def replay(tmp_path, cli):
    return Desk(tmp_path, cli, gate="12:00", as_of="2024-05-14T09:00")


def test_everything_that_shows_the_forecast_agrees_until_the_override_is_withdrawn(live, tmp_path):
    live("run")
    before, total_before = live.intervals(), live.intervals("gate_totals", "all")
    printed = live.override("--add-mw", 30)
    assert "delivered to" in printed and "gate" not in printed

    rows, total = live.intervals(), live.intervals("gate_totals", "all")
    np.testing.assert_allclose(rows[FIGURES] - before[FIGURES], np.tile(morning(30.0), (7, 1)).T, atol=1e-9)
    np.testing.assert_allclose(total[FIGURES] - total_before[FIGURES], np.tile(morning(30.0), (7, 1)).T, atol=1e-9)
    for name, own, daily in (("town", rows, "daily_forecasts"), ("all", total, "daily_totals")):
        np.testing.assert_allclose(own["override_mw"], morning(30.0))
        np.testing.assert_allclose(own[[*PARTS, *USER_PARTS]].sum(axis=1), own["load_mw"])
        file = live.delivered(name)
        assert (file["value"].tolist(), file["upper_80"].tolist()) == (list(own["load_mw"]), list(own["upper_80_mw"]))
        assert file["status"].tolist() == list(morning("overridden", "ok"))
        assert pd.Timestamp(file["issued_at"][0]) == own["issued_at"][0]
        live("export", "--site", name, "--date", live.day, "--out", tmp_path / "export.csv")
        assert pd.read_csv(tmp_path / "export.csv").equals(file)
        reply = get(api_app(live.config, None, []), "forecasts", site=name, date=live.day, format="csv")
        assert reply.content == (tmp_path / "export.csv").read_bytes()
        assert live.rows(daily, name)["energy_mwh"].iloc[-1] == pytest.approx(own["load_mw"].sum())
        (explained,) = json.loads(live("explain", "--site", name, "--date", live.day, "--format", "json"))
        assert (explained["forecast_mw"], explained["change_override_mw"]) == pytest.approx((own["load_mw"].mean(), 5))
    assert live.intervals("latest_forecasts")["load_mw"].equals(rows["load_mw"])
    for issued_at in (before["issued_at"][0], rows["issued_at"][0]):
        assert "all 24 intervals come out" in live("recompute", "--site", "town", "--as-of", issued_at.isoformat())
    board, is_complete = Board(live.config, None), False
    while not is_complete:
        text, is_complete = board.read_some()
    card = next(card for card in json.loads(text)["cards"] if card["name"] == "town")
    assert f"{rows['load_mw'].sum():,.0f}\N{NO-BREAK SPACE}MWh, overridden" in dict(card["facts"])["Tomorrow"][0]
    assert MARKUP in card["overrides"][0][1]

    live("override", "--withdraw", id_in(printed), "--by", "Bob")
    assert live.intervals()[FIGURES].equals(before[FIGURES])
    assert live.delivered("all")["value"].tolist() == list(total_before["load_mw"])
    assert set(live.delivered()["status"]) == {"ok"}
    assert "all 24 intervals" in live("recompute", "--site", "town", "--as-of", rows["issued_at"][0].isoformat())
    stored = select(live.config, "SELECT action, author, add_mw FROM overrides ORDER BY written_at").fillna(0)
    assert stored.to_numpy().tolist() == [["add", "Ann", 30], ["withdraw", "Bob", 0]]


def test_it_can_come_first_and_outlasts_new_issues_and_updates(replay):
    assert "no forecast yet" in replay.override("--set-mw", 100)
    replay.override("--scale", 1.5, site="all", hours=("10", "14"))
    for command, replay.as_of in (
        ("run", "2024-05-14T09:00"),
        ("run", "2024-05-14T10:00"),
        ("intraday", "2024-05-15T07:00"),
    ):
        replay(command)
        town, twin = (replay.intervals("latest_forecasts", name)["load_mw"].to_numpy() for name in ("town", "twin"))
        np.testing.assert_allclose(town, np.where(morning(1), 100, twin))
        totals = replay.rows("total_forecasts", "all").drop_duplicates("target_start", keep="last")
        factors = np.where(np.isin(np.arange(24), range(10, 14)), 1.5, 1)
        np.testing.assert_allclose(totals.sort_values("target_start")["load_mw"], (town + twin) * factors)
    assert len(replay.rows("forecasts")) == 24 + 24 + 17  # no revision was needed


def test_an_override_of_a_total_leaves_its_sites_alone_and_moves_its_daily_figures(replay):
    replay("run")
    replay.as_of = "2024-05-14T10:00"
    printed = replay.override("--add-mw", -50, site="all")
    first, second = replay.rows("daily_totals", "all").filter(regex="^energy").to_numpy()
    np.testing.assert_allclose(second - first, -200)
    assert replay.delivered("all")["status"].tolist() == list(morning("overridden", "ok"))
    assert len(replay.rows("forecasts")) == 24
    (explained,) = json.loads(replay("explain", "--site", "all", "--date", replay.day, "--format", "json"))
    assert explained["change_override_mw"] == pytest.approx(-200 / 24) and explained["scored_intervals"] == 0
    replay.as_of = "2024-05-14T11:00"
    replay("override", "--withdraw", id_in(printed))
    assert not replay.intervals("gate_totals", "all")["override_mw"].any()


def test_days_that_a_newer_issue_has_replaced_are_not_revised(tmp_path, cli):
    desk = Desk(tmp_path, cli, gate="12:00", as_of="2024-05-14T09:00", keys="model = 'naive'\nhorizon_days = 2")
    desk("run")
    desk.as_of = "2024-05-15T09:00"
    desk("run")
    desk.as_of = "2024-05-15T10:00"
    assert "after the gate" not in desk.override("--add-mw", 30, day=desk.day + DAY)
    assert len(desk.rows("forecasts")) == 24
    desk.override("--add-mw", 30, hours=("14", "16"))
    assert desk.rows("latest_forecasts")["override_mw"].sum() == pytest.approx(60)
    assert len(desk.rows("forecasts", day=desk.day + DAY)) == 3 * 24
    assert "all 24 intervals" in desk("recompute", "--site", "town", "--as-of", "2024-05-14T09:00:01")


@pytest.mark.parametrize(("site", "reruns"), [("town", ["twin"]), ("town", []), ("all", [])])
def test_a_total_follows_an_override_of_an_older_forecast_that_stands_in(tmp_path, cli, site, reruns):
    desk = Desk(tmp_path, cli, gate="12:00", as_of="2024-05-13T09:00", keys="model = 'naive'\nhorizon_days = 2")
    desk("run")
    desk.as_of, desk.day = "2024-05-14T09:00", desk.day + DAY
    for name in reruns:
        desk("run", "--site", name)
    desk.as_of = "2024-05-14T10:00"
    desk.override("--add-mw", 30, site=site)
    total = desk.intervals("gate_totals", "all")
    np.testing.assert_allclose(total["override_mw"], morning(30.0))
    assert desk.delivered("all")["value"].tolist() == list(total["load_mw"])


def test_a_finer_bid_has_exactly_the_overrides_and_no_other_change(replay, tmp_path):
    replay("run")
    replay.override("--add-mw", 30)
    for level_mw, hours in {100: ("14", "16"), 200: ("16", "17")}.items():
        replay.override("--set-mw", level_mw, hours=hours)
    replay("export", "--date", replay.day, "--resolution", "15min", "--quantile", 0.5, "--out", tmp_path / "bid.csv")
    bid = pd.read_csv(tmp_path / "bid.csv").pivot(index="start_utc", columns="site", values="value")
    expected_mw = bid["twin"].to_numpy() + morning(30.0).repeat(4)
    expected_mw[14 * 4 : 17 * 4] = np.repeat([100, 100, 200], 4)
    np.testing.assert_allclose(bid["town"], expected_mw)


def test_after_the_gate_the_bid_stays_and_the_user_is_told(replay):
    replay("run")
    bid, file = replay.intervals(), replay.delivered("all")
    replay.as_of = "2024-05-15T09:30"
    replay("intraday")
    updated = replay.intervals("latest_forecasts")
    printed = replay.override("--add-mw", 30)
    assert "what was bid is unchanged" in printed and "already begun" in printed
    assert replay.intervals().equals(bid) and replay.delivered("all").equals(file)
    changes_mw = replay.intervals("latest_forecasts")["load_mw"] - updated["load_mw"]
    np.testing.assert_allclose(changes_mw, [0] * 10 + [30] * 2 + [0] * 12, atol=1e-9)
    newest = replay.rows("total_forecasts", "all").drop_duplicates("target_start", keep="last")
    assert newest["override_mw"].sum() == pytest.approx(60)
    assert not replay.intervals("gate_totals", "all")["override_mw"].any()


@pytest.mark.parametrize("next_run", ["intraday", "check"])
def test_the_next_run_completes_an_override_whose_command_was_killed(replay, monkeypatch, next_run):
    def kill(run):
        raise KeyboardInterrupt

    replay("run")
    replay.as_of = "2024-05-14T10:00"
    monkeypatch.setattr("flows.stages.revise", kill)
    assert "the next run publishes it" in replay.override("--add-mw", 30, status=1)
    replay.override("--add-mw", 5, site="all", status=1)
    assert set(replay.delivered()["status"]) == {"ok"}
    replay(next_run)
    np.testing.assert_allclose(replay.intervals("gate_totals", "all")["override_mw"], morning(35.0))
    assert all("overridden" in set(replay.delivered(name)["status"]) for name in ("town", "all"))
    assert len(replay.rows("daily_forecasts")) == 2


def test_two_overrides_entered_at_the_same_moment_are_both_kept(live, monkeypatch):
    live("run")
    together, states = threading.Barrier(2), []
    monkeypatch.setattr("tasks.forecast.overriding.doubts", lambda *arguments: together.wait(60) and [])

    def enter(add_mw):
        span = {"start": f"{live.day}T08:00", "end": f"{live.day}T12:00"}
        states.append(run_flow(override, live.config, site="town", add_mw=add_mw, reason="both", **span))

    threads = [threading.Thread(target=enter, args=[add_mw]) for add_mw in (10, 20)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert [state.name for state in states] == ["Completed"] * 2, states
    assert sorted(select(live.config, "FROM overrides")["add_mw"]) == [10, 20]
    for view, name in (("gate_forecasts", "town"), ("gate_totals", "all")):
        rows = live.intervals(view, name)
        np.testing.assert_allclose(rows["override_mw"], morning(30.0))
        assert live.delivered(name)["value"].tolist() == list(rows["load_mw"])
    assert "cannot be backdated" in live.override("--add-mw", 1, "--as-of", f"{live.today}T02:00", status=2)


@pytest.mark.slow
def test_the_next_two_weeks_equal_those_of_a_twin_and_accuracy_shows_both_errors(tmp_path, cli):
    desk = Desk(tmp_path, cli, gate="12:00", as_of="2024-05-14T09:00", keys="model = 'adaptive'")
    desk.override("--scale", 1.9, hours=("00", "23"))
    for days in range(15):
        desk.as_of = f"{desk.today + days * DAY}T09:00"
        desk("run")
        if days == 1:
            desk("intraday")
    names = ", ".join(["kind", "issued_at", "target_start", "status", *FIGURES, *PARTS])
    later = f"SELECT {names} FROM forecasts WHERE site = '{{}}' AND target_date > '{desk.day}' ORDER BY ALL"
    town, twin = (select(desk.config, later.format(name)) for name in ("town", "twin"))
    assert town.equals(twin) and town["target_start"].dt.date.nunique() >= 14
    alerts = "SELECT code, message, opened_at FROM alerts WHERE site = '{}' ORDER BY ALL"
    assert select(desk.config, alerts.format("town")).equals(select(desk.config, alerts.format("twin")))
    sql = f"FROM accuracy WHERE target_date = '{desk.day}' AND kind = 'day_ahead' ORDER BY site"
    town, twin = select(desk.config, sql).itertuples()
    assert (town.overridden_intervals, twin.overridden_intervals, town.mape_pct > 50) == (23, 0, True)
    assert (town.mape_without_overrides_pct, town.mae_without_overrides_mw) == pytest.approx(
        (twin.mape_pct, twin.mae_mw)
    )
    own, plain = json.loads(desk("explain", "--site", "town", "--site", "twin", "--date", desk.day, "--format", "json"))
    assert own["from_weather_mw"] == pytest.approx(plain["from_weather_mw"]) and plain["from_weather_mw"]
    assert any(line.startswith("Without its overrides") for line in own["sentences"])
    (total,) = select(desk.config, sql.replace("accuracy", "total_accuracy")).itertuples()
    assert total.mae_without_overrides_mw == pytest.approx(2 * twin.mae_mw)

    desk.override("--add-mw", 20, day=desk.today + 15 * DAY)
    desk("report", "--site", "town")
    page = (tmp_path / "report.html").read_text()
    for label, mape_pct in (("with", town.mape_pct), ("without", twin.mape_pct)):
        assert f'Error {label} overrides</th><td class="n">MAPE {mape_pct:.1f}%' in page
    assert "by Ann: =1+1 &lt;b&gt;x&lt;/b&gt;" in page
    assert ",'=1+1 " in desk("query", "SELECT author, reason FROM overrides", "--format", "csv")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("--add-mw", 30_000), "against a recent peak"),
        (("--scale", 110), "against a recent peak"),
        (("--add-mw", -30_000), "against a recent peak"),
        (("--add-mw", -900), "below the floor"),
        (("--add-mw", 1, "--end", "2025-05-15"), "lasts 364 days"),
    ],
)
def test_one_that_is_out_of_proportion_needs_confirming(replay, change, message):
    assert message in replay.override(*change, status=2)
    assert select(replay.config, "FROM overrides").empty
    replay.override(*change, "--yes")
    assert len(select(replay.config, "FROM overrides")) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--add-mw", "nan"), "not a possible amount"),
        (("--scale", -1, "--yes"), "factor of 0 or more"),
        (("--add-mw", 1, "--site", "twon"), "no site or total 'twon'"),
        (("--add-mw", 1, "--start", "noon"), "not a time"),
        (("--add-mw", 1, "--end", "2024-05-15T08:00"), "not after the start"),
        (("--add-mw", 1, "--start", "2023-05-15", "--end", "2023-05-16"), "cannot change. In a replay"),
        (("--add-mw", 1, "--reason", " "), "reason is empty"),
        (("--add-mw", 1, "--reason", ""), "has no reason"),
        (("--withdraw", "ov-1"), "Leave out the span"),
    ],
)
def test_a_wrong_entry_is_refused_with_its_remedy(replay, arguments, message):
    assert message in replay.override(*arguments, status=2)
    assert not list(replay.config.parent.glob("store/data/overrides/@?*"))


def test_a_failed_delivery_fails_the_command_but_keeps_the_override(replay):
    replay("run")
    replay.as_of = "2024-05-14T10:00"
    (file := replay.config.parent / "out" / f"town-{replay.day}.csv").unlink()
    file.mkdir()
    printed = replay.override("--add-mw", 30, status=1)
    assert "do not repeat it" in printed and "was not delivered" in printed
    assert replay.intervals()["override_mw"].any()
