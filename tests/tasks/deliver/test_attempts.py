"""What is sent when, what is tried again, and who waits for whom."""

import json
import threading
import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from types import SimpleNamespace

import pandas as pd
import pytest

from deployments.cli.commands.status import status
from storage.files.locks import held
from tasks.alert.notify import notify
from tasks.deliver.stage import retry_deliveries
from tasks.run.context import SiteRun
from tasks.run.deadline import Deadline
from tasks.run.flow_kinds import DAY_AHEAD, INTRADAY, WATCHDOG
from tests.tasks.deliver.desk import AFTER_GATE, BEFORE_GATE, Desk, values
from tests.tasks.deliver.servers import Http

BY_SITE = "to = 'out/{site}.json'"


def sent(folder):
    return {path.stem: values(path.read_bytes()) for path in (folder / "out").glob("*")}


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr("tasks.deliver.stage.FIRST_PAUSE_SECONDS", 0.01)


def test_a_late_issue_is_sent_only_if_none_met_the_gate(tmp_path):
    desk = Desk(tmp_path, BY_SITE, sites=["town", "mill"], keys=AFTER_GATE)
    desk.publish(10)
    desk.attempt()
    desk.publish(20, before_gate=False)
    desk.publish(30, "mill", before_gate=False)
    assert (list(desk.attempt().sent), sent(tmp_path)) == (["mill"], {"town": [10], "mill": [30]})


@pytest.mark.parametrize("by_day", [True, False])
def test_an_issue_after_the_gate_replaces_only_the_later_days(tmp_path, by_day):
    desk = Desk(tmp_path, "to = 'out/{date}.json'" if by_day else BY_SITE, keys=f"{AFTER_GATE}\nhorizon_days = 2")
    desk.publish(10, days=2, minutes=60)
    desk.attempt()
    desk.publish(20, days=2, minutes=60, before_gate=[False] * 24 + [True] * 24)
    desk.attempt()
    files = [own for _, own in sorted(sent(tmp_path).items())]
    assert files == ([[10], [20 + 24**0.5]] if by_day else [[10, 20 + 24**0.5]])


def test_a_shared_file_keeps_the_sites_of_other_runs_and_names_those_it_lacks(tmp_path):
    desk = Desk(tmp_path, "to = 'out/all.json'", sites=["town", "mill"])
    desk.publish(10)
    assert "lacks mill" in desk.attempt(["town"]).warnings["town"][0]
    desk.publish(20, "mill")
    assert (desk.attempt(["mill"]).warnings, sent(tmp_path)) == ({}, {"all": [10, 20]})


@pytest.mark.parametrize(("keys", "attempts"), [(BEFORE_GATE, ["failed", "delivered"]), (AFTER_GATE, ["failed"])])
def test_a_failure_is_tried_again_only_until_the_gate(tmp_path, keys, attempts):
    desk = Desk(tmp_path, BY_SITE, keys=keys)
    desk.publish(10)
    (tmp_path / "out").write_text("in the way")
    assert "cannot be written" in str(desk.attempt().errors["town"])
    (tmp_path / "out").unlink()
    assert (bool(desk.attempt().errors), desk.attempts()) == (keys == AFTER_GATE, attempts)


def test_one_refused_file_does_not_affect_the_other_sites(tmp_path):
    desk = Desk(tmp_path, BY_SITE, sites=["town", "mill"])
    desk.publish(10)
    desk.publish(20, "mill")
    (tmp_path / "out" / "town.json").mkdir(parents=True)
    done = desk.attempt()
    assert (list(done.errors), list(done.sent), len(list((tmp_path / "out").iterdir()))) == (["town"], ["mill"], 2)


def test_a_first_attempt_respects_the_lock_and_a_retry_ignores_a_stuck_one(tmp_path):
    desk = Desk(tmp_path, BY_SITE)
    desk.attempt()
    desk.publish(10)
    (lock,) = (tmp_path / "store" / "locks" / "deliveries").glob("*.lock")
    with held(lock, 0, "held"):
        assert (desk.attempt(seconds=0.01).untried, sent(tmp_path)) == ({"town"}, {})
        assert "without its lock" in desk.attempt(seconds=0.01, is_retry=True).warnings["town"][0]
    assert sent(tmp_path) == {"town": [10]}


def test_a_replay_for_a_live_site_delivers_nothing_and_no_live_run_sends_its_forecast(tmp_path):
    desk = Desk(tmp_path, BY_SITE, "to = 'out/all.json'", sites=["town", "new"])
    desk.publish(10)
    desk.publish(20, replayed=True)
    desk.publish(30, "new", replayed=True)
    town, _ = desk.deliver(desk.run(as_of=desk.now().isoformat())).results
    assert (sent(tmp_path), "A replay delivers nothing" in town.warnings[0]) == ({"new": [30]}, True)
    desk.deliver()
    assert sent(tmp_path) == {"new": [30], "town": [10], "all": [10]}


def test_each_kind_goes_to_its_own_delivery_and_an_intraday_run_makes_up_for_a_day_ahead_run(tmp_path):
    desk = Desk(tmp_path, BY_SITE, "to = 'out/update.json'\nkind = 'intraday'")
    desk.publish(10)
    now = desk.now()
    desk.publish(20, day=now.date(), kind="intraday", issued_at=now, before_gate=False)
    desk.deliver(desk.run(INTRADAY))
    assert sent(tmp_path) == {"town": [10], "update": [20]}


def test_a_stalled_receiver_holds_up_no_other(tmp_path, start):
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


def test_a_dead_receiver_is_waited_for_once_and_an_intraday_run_does_not_retry(tmp_path, start, monkeypatch):
    monkeypatch.setattr("tasks.deliver.sender.SEND_SECONDS", 0.3)
    server, names = start(Http), ["a", "b", "c"]
    desk = Desk(tmp_path, server.table, sites=names)
    for name in names:
        desk.publish(10, name)
    server.line.stalls = True
    retry_deliveries(desk.deliver(desk.run(INTRADAY)))
    assert (desk.attempts(), server.line.connections <= 1) == (["failed"] * 3, True)


@pytest.mark.parametrize("has_time", [True, False])
def test_a_retry_finishes_what_the_first_attempt_left_or_alerts(tmp_path, monkeypatch, no_pauses, has_time):
    monkeypatch.setattr("tasks.deliver.stage.FIRST_ATTEMPT_SECONDS", 0)
    monkeypatch.setattr("tasks.deliver.stage.RETRY_ATTEMPT_SECONDS", 0)  # one file in each attempt
    desk = Desk(tmp_path, BY_SITE, sites=["a", "b", "c"])
    for name in "abc":
        desk.publish(10, name, minutes=60)
    run = desk.run()
    for site in () if has_time else run.sites:
        site.deadline = Deadline(0, 0)
    last = desk.deliver(run).results[2]
    assert (list(sent(tmp_path)), last.pending_deliveries) == (["a"], {"out/{site}.json"})
    retry_deliveries(run)
    assert (len(sent(tmp_path)), last.warnings, last.pending_deliveries) == (3 if has_time else 2, [], set())
    assert ["out_of_time" in alert.causes for alert in last.alerts] == [True] * (not has_time)


@pytest.mark.parametrize("flow", [DAY_AHEAD, WATCHDOG, INTRADAY], ids=lambda flow: flow.name)
@pytest.mark.parametrize("keys", [BEFORE_GATE, AFTER_GATE], ids=["before the gate", "after the gate"])
def test_any_run_delivers_what_another_left_and_alerts_if_that_is_after_the_gate(tmp_path, flow, keys):
    desk = Desk(tmp_path, BY_SITE, keys=keys)
    desk.publish(10)
    for _ in range(2):
        (result,) = desk.deliver(desk.run(flow)).results
        assert [alert.code for alert in result.alerts] == ["delivery_failed"] * (keys == AFTER_GATE)
    assert (sent(tmp_path), desk.attempts()) == ({"town": [10]}, ["delivered"])


def test_a_delivery_that_fails_on_a_second_day_is_notified_again(tmp_path, webhook, monkeypatch):
    desk = Desk(tmp_path, BY_SITE, more=f"[alerts]\nnotify = ['json://{webhook.address}']")
    (tmp_path / "out").write_text("in the way")
    first_day, start, counts = desk.tomorrow, desk.now(), []
    for later in (timedelta(0), timedelta(days=1)):
        monkeypatch.setattr(SiteRun, "now", lambda run, now=start + later: now)
        desk.publish(10, day=first_day + later)
        for _ in range(2):
            notify(desk.deliver())
            counts.append(len(webhook.notices))
    assert (counts, len(desk.select("FROM alerts"))) == ([1, 1, 2, 2], 1)


def test_retries_end_at_the_gate(tmp_path, monkeypatch, no_pauses):
    desk = Desk(tmp_path, BY_SITE)
    desk.publish(10)
    (tmp_path / "out").write_text("in the way")
    gate = desk.everyone["town"].site.gate_for(desk.tomorrow)
    # Each attempt takes a minute, from three and a half before the gate.
    monkeypatch.setattr(SiteRun, "now", lambda run: gate + timedelta(minutes=len(list(folder.glob("*"))) - 3.5))
    folder = tmp_path / "store" / "data" / "deliveries" / "@town"
    retry_deliveries(run := desk.deliver())
    assert (desk.attempts(), run.results[0].outcome) == (["failed"] * 4, "with a critical alert")


@pytest.mark.parametrize(
    ("status", "retry_after", "gate_in_seconds", "posted_at"),
    [
        (429, "700", 9_000, [0, 700, 1_400]),
        (503, "7200", 9_000, [0]),
        (503, "7200", 305, [0, 300]),
        (503, "700", 3, [0, 1]),
        (503, "soon", 20, [0, 1, 3, 7, 15]),
    ],
    ids=["obeyed", "left to a later run", "last try before the gate", "at the gate", "unreadable"],
)
def test_retries_wait_as_long_as_the_receiver_asks(
    tmp_path, start, monkeypatch, status, retry_after, gate_in_seconds, posted_at
):
    server, times = start(Http), []
    server.raw_reply = f"HTTP/1.0 {status} Busy\r\nRetry-After: {retry_after}\r\n\r\n".encode()
    server.posts = SimpleNamespace(append=lambda post: times.append(clock.seconds))
    desk = Desk(tmp_path, server.table)
    desk.publish(10)
    clock = SimpleNamespace(seconds=0, monotonic=lambda: clock.seconds)
    clock.sleep = lambda seconds: setattr(clock, "seconds", clock.seconds + seconds)
    for module in ("stage", "attempts"):
        monkeypatch.setattr(f"tasks.deliver.{module}.time", clock)
    gate = desk.everyone["town"].site.gate_for(desk.tomorrow)
    monkeypatch.setattr(SiteRun, "now", lambda run: gate + timedelta(seconds=clock.seconds - gate_in_seconds))
    run = desk.deliver()
    run.is_deployed = True
    retry_deliveries(run)
    assert (times, run.results[0].outcome) == (posted_at, "with a critical alert")


def test_a_cleared_alert_is_notified_while_another_delivery_still_fails(tmp_path, start, webhook, no_pauses):
    server = start(Http)
    desk = Desk(tmp_path, server.table, BY_SITE, more=f"[alerts]\nnotify = ['json://{webhook.address}']")
    desk.publish(10)
    server.refuses = True
    (tmp_path / "out").write_text("in the way")
    run = desk.deliver()
    assert len(run.results[0].alerts) == 2
    (tmp_path / "out").unlink()
    retrying = threading.Thread(target=retry_deliveries, args=(run,))
    retrying.start()
    while retrying.is_alive() and not webhook.notices:
        time.sleep(0.01)
    server.refuses = False
    retrying.join()
    assert list(map(values, server.files())) == [[10]]
    assert "out/{site}.json" in webhook.notices[0]["message"]


def test_an_unset_variable_opens_an_alert_that_clears_when_the_delivery_is_removed(tmp_path):
    desk = Desk(tmp_path, "to = '${NO_SUCH_FOLDER}/{site}.csv'")
    desk.publish(10)
    (result,) = desk.deliver().results
    assert "NO_SUCH_FOLDER is not set" in result.alerts[0].message
    assert "not delivered to ${NO_SUCH_FOLDER}/town.csv." in result.alerts[0].message
    assert Desk(tmp_path).deliver().results[0].alerts == []
    assert desk.select("FROM alerts")["resolved_at"].notna().tolist() == [True]


def test_a_live_run_does_not_deliver_a_stored_replay(tmp_path):
    desk = Desk(tmp_path, BY_SITE)
    desk.publish(10, replayed=True)
    assert (desk.attempt().sent, sent(tmp_path), desk.attempts()) == ({}, {}, [])
    desk.publish(20)
    assert (desk.attempt().warnings, sent(tmp_path)) == ({}, {"town": [20]})


def test_a_shared_file_marks_an_older_substitute_forecast_as_degraded(tmp_path):
    desk = Desk(tmp_path, "to = 'all.csv'", sites=["town", "mill"], keys=f"{BEFORE_GATE}\nhorizon_days = 2")
    desk.publish(10, "mill", day=desk.tomorrow - timedelta(days=1), days=2)
    desk.publish(20, days=2)
    warnings = desk.attempt(["town"]).warnings["town"]
    statuses = pd.read_csv(tmp_path / "all.csv").groupby("site")["status"].agg(set).to_dict()
    assert statuses == {"town": {"ok"}, "mill": {"degraded"}}
    assert any("an older forecast of mill" in line for line in warnings)


def test_status_says_what_has_arrived_and_why_not(tmp_path, capsys):
    def shown():
        status(Namespace(config=desk.config, site=None, format="json"))
        return json.loads(capsys.readouterr().out)["sites"][0]["deliveries"][0]

    desk = Desk(tmp_path, BY_SITE)
    desk.publish(10)
    (tmp_path / "out").write_text("in the way")
    desk.attempt()
    failed = shown()
    assert (failed["delivered_at"], failed["failures"], "cannot be written" in failed["error"]) == (None, 1, True)
    (tmp_path / "out").unlink()
    desk.attempt()
    assert (bool(shown()["delivered_at"]), shown()["error"]) == (True, None)
    desk.publish(20)
    assert shown()["delivered_at"] is None


def test_a_variable_cannot_lead_a_delivery_onto_an_input(tmp_path, monkeypatch):
    monkeypatch.setenv("DESK_FOLDER", str(tmp_path))
    desk = Desk(tmp_path, "to = '${DESK_FOLDER}/load.csv'")
    (tmp_path / "load.csv").write_text("readings")
    desk.publish(10)
    assert "a file that [sites.town.load] reads" in str(desk.attempt().errors["town"])
    assert (tmp_path / "load.csv").read_text() == "readings"
