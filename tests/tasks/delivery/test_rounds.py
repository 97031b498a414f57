"""What is sent when, what is tried again, and who waits for whom."""

import json
import threading
import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta

import pandas as pd
import pytest

from deployments.cli.commands.status import status
from storage.files.locks import held
from tasks.deliver import deliver, keep_delivering
from tasks.run.context import SiteRun
from tasks.run.deadline import Deadline
from tests.tasks.delivery.desk import AFTER_GATE, BEFORE_GATE, Desk, values
from tests.tasks.delivery.servers import Http

BY_SITE = "to = 'out/{site}.json'"


def sent(folder):
    return {path.stem: values(path.read_bytes()) for path in (folder / "out").glob("*")}


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr("tasks.deliver.retries._FIRST_PAUSE_SECONDS", 0.01)


def test_a_late_issue_goes_out_only_where_none_made_the_gate(tmp_path):
    desk = Desk(tmp_path, BY_SITE, sites=["town", "mill"], keys=AFTER_GATE)
    desk.publish(10)
    desk.round()
    desk.publish(20, before_gate=False)
    desk.publish(30, "mill", before_gate=False)
    assert (list(desk.round().sent), sent(tmp_path)) == (["mill"], {"town": [10], "mill": [30]})


@pytest.mark.parametrize("by_day", [True, False])
def test_an_issue_after_the_gate_renews_only_the_later_days(tmp_path, by_day):
    desk = Desk(tmp_path, "to = 'out/{date}.json'" if by_day else BY_SITE, keys=f"{AFTER_GATE}\nhorizon_days = 2")
    desk.publish(10, days=2, minutes=60)
    desk.round()
    desk.publish(20, days=2, minutes=60, before_gate=[False] * 24 + [True] * 24)
    desk.round()
    files = [own for _, own in sorted(sent(tmp_path).items())]
    assert files == ([[10], [20 + 24**0.5]] if by_day else [[10, 20 + 24**0.5]])


def test_a_shared_file_keeps_the_sites_of_other_runs_and_names_those_it_lacks(tmp_path):
    desk = Desk(tmp_path, "to = 'out/all.json'", sites=["town", "mill"])
    desk.publish(10)
    assert "lacks mill" in desk.round(["town"]).warnings["town"][0]
    desk.publish(20, "mill")
    assert (desk.round(["mill"]).warnings, sent(tmp_path)) == ({}, {"all": [10, 20]})


@pytest.mark.parametrize(("keys", "attempts"), [(BEFORE_GATE, ["failed", "delivered"]), (AFTER_GATE, ["failed"])])
def test_a_failure_is_tried_again_only_until_the_gate(tmp_path, keys, attempts):
    desk = Desk(tmp_path, BY_SITE, keys=keys)
    desk.publish(10)
    (tmp_path / "out").write_text("in the way")
    assert "cannot be written" in desk.round().errors["town"]
    (tmp_path / "out").unlink()
    assert (bool(desk.round().errors), desk.attempts()) == (keys == AFTER_GATE, attempts)


def test_one_refused_file_costs_no_other_site_its_own(tmp_path):
    desk = Desk(tmp_path, BY_SITE, sites=["town", "mill"])
    desk.publish(10)
    desk.publish(20, "mill")
    (tmp_path / "out" / "town.json").mkdir(parents=True)
    done = desk.round()
    assert (list(done.errors), list(done.sent), len(list((tmp_path / "out").iterdir()))) == (["town"], ["mill"], 2)


def test_a_round_waits_for_another_runs_but_not_for_a_stuck_one(tmp_path):
    desk = Desk(tmp_path, BY_SITE)
    desk.round()
    desk.publish(10)
    (lock,) = (tmp_path / "store" / "locks" / "deliveries").glob("*.lock")
    with held(lock, 0, "held"):
        assert (desk.round(seconds=0.01).waiting, sent(tmp_path)) == ({"town"}, {})
        assert "out of turn" in desk.round(seconds=0.01, insists=True).warnings["town"][0]
    assert sent(tmp_path) == {"town": [10]}


def test_a_replay_for_a_live_site_delivers_nothing_and_no_live_run_sends_its_forecast(tmp_path, steps):
    desk = Desk(tmp_path, BY_SITE, "to = 'out/all.json'", sites=["town", "new"])
    desk.publish(10)
    desk.publish(20, replayed=True)
    desk.publish(30, "new", replayed=True)
    town, _ = desk.deliver(desk.runs(as_of=desk.runs()[0].now().isoformat()))
    assert (sent(tmp_path), "A replay delivers nothing" in town.warnings[0]) == ({"new": [30]}, True)
    desk.deliver()
    assert sent(tmp_path) == {"new": [30], "town": [10], "all": [10]}


def test_each_kind_goes_to_its_own_delivery_and_an_intraday_run_makes_up_for_a_day_ahead_run(tmp_path, steps):
    desk = Desk(tmp_path, BY_SITE, "to = 'out/update.json'\nkind = 'intraday'")
    desk.publish(10)
    now = desk.runs()[0].now()
    desk.publish(20, day=now.date(), kind="intraday", issued_at=now, before_gate=False)
    desk.deliver(desk.runs(flow="intraday"))
    assert sent(tmp_path) == {"town": [10], "update": [20]}


def test_a_stalled_receiver_holds_up_no_other(tmp_path, start, steps):
    server = start(Http)
    desk = Desk(tmp_path, server.table, BY_SITE)
    desk.publish(10)
    server.line.stalls = True
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(desk.deliver)
        assert server.line.has_stalled.wait(30)
        while not (sending.done() or (tmp_path / "out" / "town.json").exists()):
            time.sleep(0.01)
        server.line.stalls = False
    assert desk.attempts() == ["delivered", "delivered"]  # so the file came before the POST ran out of time


def test_a_dead_receiver_is_waited_for_once_and_an_intraday_run_does_not_stay_for_it(
    tmp_path, start, steps, monkeypatch
):
    monkeypatch.setattr("tasks.deliver.sender._SEND_SECONDS", 0.3)
    server, names = start(Http), ["a", "b", "c"]
    desk = Desk(tmp_path, server.table, sites=names)
    for name in names:
        desk.publish(10, name)
    server.line.stalls = True
    runs = desk.runs(flow="intraday")
    results = desk.deliver(runs)
    assert keep_delivering(desk.settings, runs, results) == results
    assert (desk.attempts(), server.line.connections <= 1) == (["failed"] * 3, True)


@pytest.mark.parametrize("has_time", [True, False])
def test_what_the_first_round_left_is_finished_or_told(tmp_path, steps, monkeypatch, no_pauses, has_time):
    monkeypatch.setattr("tasks.deliver._FIRST_ROUND_SECONDS", 0)
    monkeypatch.setattr("tasks.deliver.retries._ROUND_SECONDS", 0)  # one file a round
    desk = Desk(tmp_path, BY_SITE, sites=["a", "b", "c"])
    for name in "abc":
        desk.publish(10, name, minutes=60)
    runs = [run if has_time else replace(run, deadline=Deadline(0, 0)) for run in desk.runs()]
    results = desk.deliver(runs)
    assert (list(sent(tmp_path)), "not finished" in results[2].warnings[0]) == (["a"], True)
    *_, last = keep_delivering(desk.settings, runs, results)
    assert (len(sent(tmp_path)), last.warnings) == (3 if has_time else 2, ())
    assert ["time was up" in alert.message for alert in last.alerts] == [True] * (not has_time)


def test_retries_end_at_the_gate(tmp_path, steps, monkeypatch, no_pauses):
    desk = Desk(tmp_path, BY_SITE)
    desk.publish(10)
    (tmp_path / "out").write_text("in the way")
    gate = desk.runs()[0].site.gate_for(desk.tomorrow)
    # Each attempt takes a minute, from three and a half before the gate.
    monkeypatch.setattr(SiteRun, "now", lambda run: gate + timedelta(minutes=len(list(folder.glob("*"))) - 3.5))
    folder, runs = tmp_path / "store" / "data" / "deliveries" / "@town", desk.runs()
    (result,) = keep_delivering(desk.settings, runs, desk.deliver(runs))
    assert (desk.attempts(), result.status) == (["failed"] * 4, "degraded")


def test_the_alert_clears_and_is_told_while_another_delivery_still_fails(tmp_path, start, steps, webhook, no_pauses):
    server = start(Http)
    desk = Desk(tmp_path, server.table, BY_SITE, more=f"[alerts]\nnotify = ['json://{webhook.address}']")
    desk.publish(10)
    server.refuses = True
    (tmp_path / "out").write_text("in the way")
    runs = desk.runs()
    results = desk.deliver(runs)
    assert len(results[0].alerts) == 2
    (tmp_path / "out").unlink()
    retrying = threading.Thread(target=keep_delivering, args=(desk.settings, runs, results))
    retrying.start()
    while retrying.is_alive() and not webhook.notices:
        time.sleep(0.01)
    server.refuses = False
    retrying.join()
    assert list(map(values, server.files())) == [[10]]
    assert "out/{site}.json" in webhook.notices[0]["message"]


def test_a_variable_that_is_not_set_is_told_and_the_alert_goes_with_its_delivery(tmp_path, steps):
    desk = Desk(tmp_path, "to = '${NO_SUCH_FOLDER}/{site}.csv'")
    desk.publish(10)
    (result,) = desk.deliver()
    assert "NO_SUCH_FOLDER is not set" in result.alerts[0].message
    without = Desk(tmp_path)
    (result,) = deliver(without.settings, without.runs(), [result])
    assert (result.alerts, result.status) == ((), "ok")


def test_a_replay_that_stands_in_the_tables_is_not_taken_for_delivered(tmp_path):
    desk = Desk(tmp_path, BY_SITE)
    desk.publish(10, replayed=True)
    assert ("only a replay's" in desk.round().warnings["town"][0], sent(tmp_path)) == (True, {})
    desk.publish(20)
    assert (desk.round().warnings, sent(tmp_path)) == ({}, {"town": [20]})


def test_a_shared_file_marks_an_older_forecast_that_stands_in(tmp_path):
    desk = Desk(tmp_path, "to = 'all.csv'", sites=["town", "mill"], keys=f"{BEFORE_GATE}\nhorizon_days = 2")
    desk.publish(10, "mill", day=desk.tomorrow - timedelta(days=1), days=2)
    desk.publish(20, days=2)
    told = desk.round(["town"]).warnings["town"]
    statuses = pd.read_csv(tmp_path / "all.csv").groupby("site")["status"].agg(set).to_dict()
    assert statuses == {"town": {"ok"}, "mill": {"degraded"}}
    assert any("an older forecast of mill" in line for line in told)


def test_status_says_what_has_arrived_and_why_not(tmp_path, capsys):
    def shown():
        status(Namespace(config=desk.config, site=None, format="json"))
        return json.loads(capsys.readouterr().out)["sites"][0]["deliveries"][0]

    desk = Desk(tmp_path, BY_SITE)
    desk.publish(10)
    (tmp_path / "out").write_text("in the way")
    desk.round()
    failed = shown()
    assert (failed["delivered_at"], failed["failures"], "cannot be written" in failed["error"]) == (None, 1, True)
    (tmp_path / "out").unlink()
    desk.round()
    assert (bool(shown()["delivered_at"]), shown()["error"]) == (True, None)
    desk.publish(20)
    assert shown()["delivered_at"] is None


def test_a_variable_cannot_lead_a_delivery_onto_an_input(tmp_path, monkeypatch):
    monkeypatch.setenv("DESK_FOLDER", str(tmp_path))
    desk = Desk(tmp_path, "to = '${DESK_FOLDER}/load.csv'")
    (tmp_path / "load.csv").write_text("readings")
    desk.publish(10)
    assert "a file that [sites.town.load] reads" in desk.round().errors["town"]
    assert (tmp_path / "load.csv").read_text() == "readings"
