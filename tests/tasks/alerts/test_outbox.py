"""Each address hears of each alert once."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd

from storage.files.locks import held
from storage.records.alerts import Alert, read_alerts, write_alerts
from storage.store import Store
from tasks.alert.digest import digest
from tasks.alert.notify import send_due
from tests.sites import Webhook

NOW = pd.Timestamp("2024-06-10 09:00Z")
STALE = Alert("1", "stale_data", "load", "critical", "The newest load reading is old.", NOW)


def test_runs_side_by_side_send_one_notice(tmp_path, webhook):
    store = Store.open(tmp_path)
    write_alerts(store.site("a"), [STALE])
    with ThreadPoolExecutor(4) as pool:
        sends = [pool.submit(send_due, store, {"a": (STALE,)}, (f"json://{webhook.address}",), None) for _ in range(4)]
    assert ([each.result() for each in sends], len(webhook.notices)) == ([[]] * 4, 1)
    assert not read_alerts(store.site("a"))[0].notices_due


def test_without_a_store_a_dead_address_does_not_make_the_others_hear_again(tmp_path, webhook):
    with Webhook() as dead:
        addresses = (f"json://{dead.address}", f"json://{webhook.address}")
        for dead.down in (True, True, False, False):
            problems = send_due(None, {"a": (STALE,)}, addresses, None, origin=str(tmp_path))
            assert len(problems) == dead.down
        dead.shutdown()
    assert (len(dead.notices), len(webhook.notices)) == (1, 1)


def test_a_digest_has_the_worst_first_and_each_cause_of_a_failed_run():
    def failed(cause):
        return Alert("2", "run_failed", "intraday", "warning", cause, NOW)

    cleared = Alert("3", "fallback", "forecast", "warning", "Normal weather.", NOW, NOW)
    alerts = [
        ("a", cleared),
        ("x1", failed("No x1.csv.")),
        ("x2", failed("No x2.csv.")),
        ("x3", failed("A full disk.")),
    ]
    notice = digest([*alerts, *((f"m{number}", STALE) for number in range(12))], "http://127.0.0.1/run")
    assert notice.title == "loadfc 16 sites: stale_data (load) opened, and 2 more warning, 1 more cleared"
    assert [line.split(". ")[0].split(" at ")[-1][-12:] for line in notice.body.splitlines()[:4]] == [
        "9 and 2 more",
        "x3",
        "x1, x2",
        "a",
    ]


def test_a_notice_that_cannot_be_recorded_is_told_of(tmp_path, webhook):
    store = Store.open(tmp_path)
    write_alerts(store.site("a"), [STALE])
    (tmp_path / "locks" / "a.alerts.lock").mkdir(parents=True)
    (problem,) = send_due(store, {"a": (STALE,)}, (f"json://{webhook.address}",), None)
    assert "the next run repeats them" in problem
    assert (len(webhook.notices), read_alerts(store.site("a"))[0].notices_due) == (1, True)


def test_a_stuck_sender_holds_up_no_notice(tmp_path, webhook, monkeypatch):
    monkeypatch.setattr("tasks.alert.notify._TURN_SECONDS", 0.05)
    store = Store.open(tmp_path)
    write_alerts(store.site("a"), [STALE])
    with held(tmp_path / "locks" / "notices.lock", 0, "held"):
        (problem,) = send_due(store, {"a": (STALE,)}, (f"json://{webhook.address}",), None)
    assert ("some may come twice" in problem, len(webhook.notices)) == (True, 1)


def test_a_digest_keeps_days_apart_and_has_only_so_many_lines_for_one_fault():
    def missing(message):
        return Alert("4", "forecast_missing", "forecast", "critical", message, NOW)

    days = [(name, missing(f"None for 2024-06-{day}.")) for name, day in (("x", 10), ("y", 10), ("z", 11))]
    assert len(digest(days).body.splitlines()) == 2
    causes = [(f"m{number}", missing(f"Cause {letter}.")) for number, letter in enumerate("ABCDEFGH")]
    *apart, others = digest(causes).body.splitlines()
    assert (len(apart), "at m5, m6, m7. At m5:" in others) == (5, True)
