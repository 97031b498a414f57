"""Each address is notified of each alert once."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from storage.files.locks import held
from storage.records.alerts import Alert, read_alerts, write_alerts
from tasks.alert.digest import digest
from tasks.alert.notify import notify, send_alerts
from tasks.alert.recording import record_findings
from tasks.run.findings import Finding
from tasks.run.flow_kinds import DAY_AHEAD
from tasks.run.state import open_run
from tests.sites import Webhook, site_table, write_config
from tests.storage.direct import no_database  # noqa: F401

NOW = pd.Timestamp("2024-06-10 09:00Z")
STALE = Alert("1", "stale_data", "load", "critical", "The newest load reading is old.", NOW)


@pytest.fixture
def new_run(tmp_path, webhook):
    """Return a function that opens a run of a site with one alert that is due for notification."""
    config = write_config(tmp_path, site_table("a"), f"[alerts]\nnotify = ['json://{webhook.address}']")
    write_alerts(open_run(DAY_AHEAD, config).sites[0].store, [STALE])
    return lambda: open_run(DAY_AHEAD, config)


def test_simultaneous_runs_send_one_notification(new_run, webhook):
    runs = [new_run() for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(notify, runs))
    assert ([run.warnings for run in runs], len(webhook.notices)) == ([[]] * 4, 1)
    assert not read_alerts(runs[0].sites[0].store)[0].notices_due


def test_an_open_alert_is_notified_again_for_a_new_cause_but_not_for_new_wording(new_run, webhook):
    notify(new_run())
    counts = []
    for message, cause in (("Down.", "http_503"), ("Still down.", "http_503"), ("Refused.", "http_403")):
        run = new_run()
        record_findings(run.sites[0], {("source_error", "load"): Finding("warning", message, frozenset([cause]))})
        notify(run)
        counts.append(len(webhook.notices))
    assert (counts, len(read_alerts(run.sites[0].store))) == ([2, 2, 3], 2)


def test_without_a_store_a_dead_address_does_not_cause_repeats_at_the_others(tmp_path, webhook):
    with Webhook() as dead:
        addresses = (f"json://{dead.address}", f"json://{webhook.address}")
        for dead.down in (True, True, False, False):
            _, problems = send_alerts(addresses, [], [("a", STALE)], str(tmp_path), None)
            assert len(problems) == dead.down
        dead.shutdown()
    assert (len(dead.notices), len(webhook.notices)) == (1, 1)


def test_a_digest_has_the_worst_first_and_each_cause_of_a_failed_run():
    def failed(message, cause):
        return Alert("2", "run_failed", "intraday", "warning", message, NOW, causes=frozenset([cause]))

    cleared = Alert("3", "fallback", "forecast", "warning", "Normal weather.", NOW, NOW)
    alerts = [
        ("a", cleared),
        ("x1", failed("No x1.csv.", "no_file")),
        ("x2", failed("No x2.csv.", "no_file")),
        ("x3", failed("A full disk.", "ENOSPC")),
    ]
    notification = digest([*alerts, *((f"m{number}", STALE) for number in range(12))], "http://127.0.0.1/run")
    assert notification.title == "loadfc 16 sites: stale_data (load) opened, and 2 more warning, 1 more cleared"
    assert [line.split(". ")[0].split(" at ")[-1][-12:] for line in notification.body.splitlines()[:4]] == [
        "9 and 2 more",
        "x3",
        "x1, x2",
        "a",
    ]


def test_a_notification_that_cannot_be_recorded_is_reported_and_stays_due(new_run, webhook):
    run = new_run()
    (run.store.folder / "locks" / "a.alerts.lock").mkdir(parents=True)
    notify(run)
    assert ["will be repeated" in warning for warning in run.warnings] == [True]
    assert (len(webhook.notices), read_alerts(run.sites[0].store)[0].notices_due) == (1, True)


def test_a_stuck_lock_does_not_block_a_notification(new_run, webhook, monkeypatch):
    monkeypatch.setattr("tasks.alert.notify.LOCK_SECONDS", 0.05)
    run = new_run()
    with held(run.store.folder / "locks" / "notices.lock", 0):
        notify(run)
    assert (["may arrive twice" in warning for warning in run.warnings], len(webhook.notices)) == ([True], 1)


def test_a_digest_keeps_days_apart_and_has_only_so_many_lines_for_one_fault():
    def missing(message, cause):
        return Alert("4", "forecast_missing", "forecast", "critical", message, NOW, causes=frozenset([cause]))

    days = [(name, missing(f"None for 2024-06-{day}.", str(day))) for name, day in (("x", 10), ("y", 10), ("z", 11))]
    assert len(digest(days).body.splitlines()) == 2
    causes = [(f"m{number}", missing(f"Cause {letter}.", letter)) for number, letter in enumerate("ABCDEFGH")]
    *apart, others = digest(causes).body.splitlines()
    assert (len(apart), "at m5, m6, m7. At m5:" in others) == (5, True)
