"""Turns a run's findings into stored alerts."""

import hashlib
from dataclasses import dataclass, replace

import pandas as pd

from storage.files.atomic import StoreError
from storage.records.alerts import Alert, read_alerts, write_alerts
from tasks.alerts.findings import Finding, Findings, first_date, gist
from tasks.run.context import SiteRun
from tasks.secrets import redact


@dataclass(frozen=True)
class AlertReport:
    changed: list[Alert]  # opened or cleared by this run
    open: list[Alert]


def raise_alerts(run: SiteRun, findings: Findings, as_of: pd.Timestamp) -> AlertReport:
    """Store the alerts, so that a run that dies loses none, and leave those that are news in the outbox."""
    try:
        if run.is_dry_run():
            return AlertReport([], apply_findings(run.name, [], findings, as_of))
        with run.store.lock("alerts"):
            before = read_alerts(run.store)
            alerts = apply_findings(run.name, before, findings, as_of)
            if not run.alerts.notify:
                alerts = [replace(alert, notices_due=False) for alert in alerts]
            unchanged = set(before)
            write_alerts(run.store, [alert for alert in alerts if alert not in unchanged])
    except StoreError as error:
        findings = findings | {("source_error", "store"): Finding("critical", str(error))}
        before, alerts = [], apply_findings(run.name, [], findings, as_of)
    states = {(alert.alert_id, alert.resolved_at) for alert in before}
    changed = [alert for alert in alerts if (alert.alert_id, alert.resolved_at) not in states]
    run.outbox.update({alert.alert_id: alert for alert in [*changed, *(each for each in alerts if each.notices_due)]})
    return AlertReport(changed, open=[alert for alert in alerts if alert.resolved_at is None])


def apply_findings(site: str, alerts: list[Alert], findings: Findings, as_of: pd.Timestamp) -> list[Alert]:
    """The alerts after these findings. An open fault stays one alert, however often it is found."""
    updated = list(alerts)
    newest = {(alert.code, alert.subject): place for place, alert in enumerate(alerts)}
    for (code, subject), finding in findings.items():
        place = newest.get((code, subject))
        last = None if place is None else alerts[place]
        if last and as_of < (last.resolved_at or last.opened_at) <= pd.Timestamp.now("UTC"):
            continue  # a replay of an earlier time does not undo what was found since
        if place is not None and last and last.resolved_at is None:
            updated[place] = _still_open(last, finding) if finding else _cleared(last, as_of)
        elif finding:
            alert_id = hashlib.sha256(repr((site, code, subject, as_of.value, len(alerts))).encode()).hexdigest()[:12]
            message = redact(finding.message)
            updated.append(
                Alert(alert_id, code, subject, finding.severity, message, as_of, notices_due=not finding.quiet)
            )
    return updated


def _still_open(alert: Alert, finding: Finding) -> Alert:
    """It is told again if it has become critical or begun to do harm, or is of another day or cause."""
    worse = (alert.severity, finding.severity) == ("warning", "critical")
    another_day = alert.code == "forecast_missing" and first_date(alert.message) != first_date(finding.message)
    another_cause = alert.code == "run_failed" and gist(alert.message) != gist(redact(finding.message))
    told = () if worse or another_day or (another_cause and not finding.quiet) else alert.opening_sent_to
    due = alert.notices_due or not (told or finding.quiet)
    return replace(
        alert, message=redact(finding.message), severity=finding.severity, opening_sent_to=told, notices_due=due
    )


def _cleared(alert: Alert, as_of: pd.Timestamp) -> Alert:
    return replace(alert, resolved_at=as_of, notices_due=alert.notices_due or bool(alert.opening_sent_to))
