"""Turns findings into stored alerts. They are stored at once, so that a killed run loses none."""

import hashlib
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from loadfc.errors import LoadfcError
from storage.files.atomic import StoreError
from storage.records.alerts import Alert, read_alerts, write_alerts
from tasks.run.context import SiteRun
from tasks.run.findings import Code, Finding, Findings
from tasks.secrets import redact

STORE_FAULT: tuple[Code, str] = ("source_error", "store")
UNCHECKED: tuple[Code, str] = ("run_failed", "alerts")
ALERTS_LOCK_SECONDS = 10.0  # well below the store's timeout, so that a stuck lock leaves time to report it


def record_findings(run: SiteRun, findings: Findings) -> None:
    """Open, update and clear the site's alerts. Any that cannot or must not be stored stay in the run's result."""
    before = current_alerts(run)
    after = _applied(run, before, findings)
    if after != before:
        stored: list[Alert] = []
        try:
            if not run.is_dry_run:
                with run.store.lock("alerts", ALERTS_LOCK_SECONDS):
                    stored = read_alerts(run.store)  # again, because another run may have changed them
                    before = with_unstored(stored, run.result.unstored_alerts)
                    after = _applied(run, before, findings)
                    write_alerts(run.store, [alert for alert in after if alert not in stored])
                    stored = after
        except StoreError as error:
            after = _applied(run, after, {STORE_FAULT: Finding.of("critical", error)})
            stored = stored or [alert for alert in before if alert not in run.result.unstored_alerts]
        run.result.unstored_alerts = [alert for alert in after if alert not in stored]
        known = {(alert.alert_id, alert.resolved_at) for alert in before}
        if not run.is_dry_run:
            run.result.alert_changes += [alert for alert in after if (alert.alert_id, alert.resolved_at) not in known]
    run.result.alerts = [alert for alert in after if alert.is_open]


def record_unchecked(run: SiteRun, error: LoadfcError) -> list[Alert]:
    """Open an alert in memory, because whatever stopped the site's alerts from being read also stops their storing."""
    finding = Finding.of("critical", error, f"The {run.flow.name} run could not check the site's alerts. ")
    run.result.unstored_alerts = _applied(run, run.result.unstored_alerts, {UNCHECKED: finding})
    return run.result.unstored_alerts


def current_alerts(run: SiteRun) -> list[Alert]:
    """Return the site's stored alerts together with this run's unstored ones. A dry run sees only its own."""
    stored = []
    with suppress(StoreError):  # `raise_alerts` reports this
        stored = [] if run.is_dry_run else read_alerts(run.store)
    return with_unstored(stored, run.result.unstored_alerts)


def open_alerts(run: SiteRun) -> dict[tuple[str, str], Alert]:
    """Return the site's open alerts by code and subject."""
    return {(alert.code, alert.subject): alert for alert in current_alerts(run) if alert.is_open}


def with_unstored(stored: list[Alert], unstored: list[Alert]) -> list[Alert]:
    """A run's own version of an alert replaces the stored one, which may have been acknowledged meanwhile."""
    alerts = {alert.alert_id: alert for alert in stored}
    return list(
        (alerts | {own.alert_id: _still_acknowledged(own, alerts.get(own.alert_id)) for own in unstored}).values()
    )


def apply_findings(
    site: str,
    alerts: list[Alert],
    findings: Findings,
    as_of: pd.Timestamp,
    settings_id: str | None = None,
    run_id: str | None = None,
) -> list[Alert]:
    """Return the alerts after these findings. A lasting fault stays one alert, however often it is found."""
    updated = list(alerts)
    newest = {(alert.code, alert.subject): position for position, alert in enumerate(alerts)}
    for (code, subject), finding in findings.items():
        position = newest.get((code, subject), -1)
        last = alerts[position] if position >= 0 else None
        if last and as_of < (last.resolved_at or last.opened_at) <= pd.Timestamp.now("UTC"):
            continue  # a replay of an earlier time does not undo what was found since
        if last and last.is_open:
            updated[position] = (
                replace(_found_again(last, finding), settings_id=settings_id) if finding else _cleared(last, as_of)
            )
        elif finding:
            alert_id = hashlib.sha256(repr((site, code, subject, as_of.value, len(alerts))).encode()).hexdigest()[:12]
            alert = Alert(alert_id, code, subject, finding.severity, redact(finding.message), as_of, run_id=run_id)
            alert = replace(alert, notices_due=not finding.quiet, causes=finding.causes, settings_id=settings_id)
            # An acknowledgement with an end also covers a fault that comes and goes until then.
            has_end = last and last.acknowledgement and last.acknowledgement.until
            updated.append(_still_acknowledged(alert, last) if has_end and not _has_ended(last, as_of) else alert)
    return [
        replace(alert, acknowledgement=None, opening_sent_to=(), notices_due=True)
        if alert.is_open and _has_ended(alert, as_of)
        else alert
        for alert in updated
    ]


def _applied(run: SiteRun, alerts: list[Alert], findings: Findings) -> list[Alert]:
    alerts = apply_findings(run.name, alerts, findings, run.now().tz_convert("UTC"), run.settings_id, run.run_id)
    if run.has_notify_addresses and not run.is_dry_run:
        return alerts
    return [replace(alert, notices_due=False) if alert.notices_due else alert for alert in alerts]


def _found_again(alert: Alert, finding: Finding) -> Alert:
    """An open alert is notified again if it has become critical, has a new cause, or is no longer harmless."""
    causes = finding.causes | (alert.causes or frozenset())
    found = replace(alert, message=redact(finding.message), severity=finding.severity, causes=causes)
    if _is_worse(found, alert) or (_has_new_cause(found, alert) and not finding.quiet):
        found = replace(found, opening_sent_to=(), acknowledgement=None)
    is_silent = found.opening_sent_to or finding.quiet or found.acknowledgement
    return replace(found, notices_due=alert.notices_due or not is_silent)


def _is_worse(alert: Alert, earlier: Alert) -> bool:
    return (earlier.severity, alert.severity) == ("warning", "critical")


def _has_new_cause(alert: Alert, earlier: Alert) -> bool:
    return earlier.causes is not None and not (alert.causes or frozenset()) <= earlier.causes


def _still_acknowledged(alert: Alert, earlier: Alert | None) -> Alert:
    """Give the alert the acknowledgement of an earlier version or occurrence, unless it has something new to say."""
    if not (earlier and earlier.acknowledgement) or _is_worse(alert, earlier) or _has_new_cause(alert, earlier):
        return alert
    return replace(alert, acknowledgement=earlier.acknowledgement, notices_due=alert.notices_due and not alert.is_open)


def _has_ended(alert: Alert | None, as_of: pd.Timestamp) -> bool:
    """Return True if the alert's acknowledgement has reached its end."""
    until = alert and alert.acknowledgement and alert.acknowledgement.until
    return until is not None and until <= as_of


def _cleared(alert: Alert, as_of: pd.Timestamp) -> Alert:
    return replace(alert, resolved_at=as_of, notices_due=alert.notices_due or bool(alert.opening_sent_to))
