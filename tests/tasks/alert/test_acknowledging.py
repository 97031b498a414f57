"""An acknowledged alert stays visible, and is notified again only if there is something new to say."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pandas as pd
import pytest

from flows.acknowledge import acknowledge
from storage.records.alerts import read_alerts
from tasks.alert import notify as notifying
from tasks.alert.notify import notify
from tasks.alert.recording import STORE_FAULT, record_findings
from tasks.run.findings import Finding
from tasks.run.flow_kinds import DAY_AHEAD
from tasks.run.state import open_run
from tests.sites import select, site_table, write_config

NOW = pd.Timestamp.now("UTC").floor("h")
KEY = ("source_error", "load")
DOWN = Finding("warning", "It is down.", frozenset(["http_503"]))
REFUSED = Finding("warning", "It refuses.", frozenset(["http_403"]))
CRITICAL = DOWN._replace(severity="critical")
IN_TEN_HOURS = (NOW + timedelta(hours=10)).isoformat()


@pytest.fixture
def config(tmp_path, webhook):
    return write_config(tmp_path, site_table("a"), f"[alerts]\nnotify = ['json://{webhook.address}']")


def run_at(config, hour):
    return open_run(DAY_AHEAD, config, as_of=(NOW + timedelta(hours=hour)).isoformat())


def ack(config, until=None, reason="Known"):
    return acknowledge.fn(str(config), "a", "source_error", reason, "Ann", until)


@pytest.mark.parametrize(
    ("until", "findings", "notified", "is_acknowledged"),
    [
        (None, {1: DOWN, 99: DOWN._replace(message="Still down.")}, [], True),
        (None, {1: REFUSED, 2: REFUSED}, [1], False),
        (None, {1: CRITICAL, 2: CRITICAL}, [1], False),
        (None, {1: None, 2: DOWN}, [2], False),
        (IN_TEN_HOURS, {9: DOWN, 10: DOWN, 11: DOWN}, [10], False),
        (IN_TEN_HOURS, {1: None, 2: DOWN, 3: None, 4: DOWN}, [], True),
        (IN_TEN_HOURS, {1: None, 2: REFUSED}, [2], False),
        (IN_TEN_HOURS, {1: None, 11: None, 12: DOWN}, [12], False),
    ],
)
def test_what_is_notified_after_an_acknowledgement(config, webhook, until, findings, notified, is_acknowledged):
    record_findings(run_at(config, 0).sites[0], {KEY: DOWN})  # its notification is still due
    assert ack(config, until).is_completed()
    hours = []
    for hour, finding in findings.items():
        run, count = run_at(config, hour), len(webhook.notices)
        record_findings(run.sites[0], {KEY: finding})
        notify(run)
        hours += [hour] * (len(webhook.notices) - count)
    (alert,) = [each for each in read_alerts(run.sites[0].store) if each.is_open]
    assert (hours, bool(alert.acknowledgement)) == (notified, is_acknowledged)


def test_any_run_ends_it_and_those_who_know_of_the_alert_learn_that_it_cleared(config, webhook):
    for hour, findings in ((0, {KEY: DOWN}), (10, {}), (11, {KEY: None})):
        record_findings((run := run_at(config, hour)).sites[0], findings)
        notify(run)
        ack(config, IN_TEN_HOURS if hour == 0 else None)
    assert [title.split()[-1] for title in webhook.titles()] == ["opened", "opened", "cleared"]


def test_runs_that_write_the_alert_at_the_same_moment_keep_the_acknowledgement(config):
    site_run = run_at(config, 0).sites[0]
    record_findings(site_run, {KEY: DOWN})

    def reword():
        for number in range(15):
            record_findings(site_run, {KEY: DOWN._replace(message=f"Attempt {number} failed.")})

    with ThreadPoolExecutor() as pool:
        rewording = pool.submit(reword)
        assert ack(config).is_completed()
        rewording.result()
    (alert,) = read_alerts(site_run.store)
    assert (alert.message, alert.acknowledgement.by, alert.notices_due) == ("Attempt 14 failed.", "Ann", False)


def test_a_run_that_could_not_get_the_lock_keeps_it_when_it_stores_the_alert_later(config, monkeypatch):
    monkeypatch.setattr("tasks.alert.recording.ALERTS_LOCK_SECONDS", 0)
    site_run = run_at(config, 0).sites[0]
    record_findings(site_run, {KEY: DOWN})
    with site_run.store.lock("alerts"):
        record_findings(site_run, {KEY: DOWN._replace(message="Still down.")})
    ack(config)
    record_findings(site_run, {STORE_FAULT: None})
    (alert,) = [each for each in read_alerts(site_run.store) if each.subject == "load"]
    assert (alert.message, alert.acknowledgement.by, alert.notices_due) == ("Still down.", "Ann", False)


def test_a_notification_that_fails_while_the_alert_is_acknowledged_is_not_repeated(config, monkeypatch):
    record_findings((run := run_at(config, 0)).sites[0], {KEY: DOWN})
    monkeypatch.setattr(notifying, "send", lambda *_: ack(config) and {1: "It is down."})
    notify(run)
    (alert,) = read_alerts(run.sites[0].store)
    assert (alert.acknowledgement.by, alert.notices_due) == ("Ann", False)


def test_the_command_shows_it_as_text_in_the_table_the_status_and_the_report(config, cli):
    record_findings(run_at(config, 0).sites[0], {KEY: DOWN, ("source_error", "weather"): DOWN, ("outlier", "x"): DOWN})
    reason, given = "=1+1 <b>it's</b> known", ["--config", config, "--site", "a"]
    status, printed = cli("ack", *given, "--code", "source_error", "--reason", reason, "--until", "2199-01-01")
    assert (status, "source_error (load, weather) at a, until 2199-01-01 00:00" in printed) == (0, True)
    rows = select(config, "FROM alerts WHERE acknowledged_at IS NOT NULL AND resolved_at IS NULL")
    assert rows["acknowledged_reason"].tolist() == [reason] * 2
    assert set(rows["acknowledged_until"]) == {pd.Timestamp("2198-12-31 23:00Z")}
    assert cli("status", *given)[1].count(f"until 2199-01-01 00:00 CET: {reason}") == 2
    (site,) = json.loads(cli("status", *given, "--format", "json")[1])["sites"]
    assert [alert["acknowledged_reason"] for alert in site["alerts"]] == [reason, reason, None]
    cli("report", *given)
    assert (config.parent / "report.html").read_text().count("=1+1 &lt;b&gt;it") == 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"site": "b"}, "has no site or total 'b'"),
        ({"code": "outlier"}, "Its open alerts are: source_error."),
        ({"reason": " "}, "reason is empty"),
        ({"reason": "x" * 501}, "Shorten it"),
        ({"by": "\x1b[2J"}, "unprintable"),
        ({"until": "Friday"}, "is not a time"),
        ({"until": "2020-01-01"}, "has passed"),
    ],
)
def test_a_wrong_entry_is_refused_and_changes_nothing(config, changes, cause):
    record_findings(site_run := run_at(config, 0).sites[0], {KEY: DOWN})
    state = acknowledge.fn(str(config), **{"site": "a", "code": "source_error", "reason": "Known"} | changes)
    assert (state.name, cause in state.message) == ("Refused", True)
    assert [alert.acknowledgement for alert in read_alerts(site_run.store)] == [None]


def test_the_form_explains_each_field():
    assert all(field["description"] for field in acknowledge.parameters.properties.values())
