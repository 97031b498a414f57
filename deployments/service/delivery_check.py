"""Warns of a fault in a delivery, long before its first forecast is due."""

import sys

import pandas as pd

from tasks.alert.notify import send_alerts
from tasks.alert.recording import apply_findings
from tasks.deliver.sender import check_deliveries
from tasks.run.findings import Finding, Findings
from tasks.run.results import reportable_error
from tasks.settings.settings import Settings

_SUBJECT = "all sites"


def report_delivery_faults(settings: Settings) -> None:
    """Print and notify the faults that `check_deliveries` returns. They stop no forecast, and no other delivery."""
    findings: Findings = {
        ("delivery_failed", label): Finding.of(
            "critical", reportable_error(error), f"Deliveries to {label} may fail until this is fixed. "
        )
        for label, error in check_deliveries(settings.deliveries).items()
    }
    alerts = apply_findings(_SUBJECT, [], findings, pd.Timestamp.now("UTC"))
    for alert in alerts:
        print(f"Warning: {alert.message}", file=sys.stderr, flush=True)
    if alerts:
        unstored = [(_SUBJECT, alert) for alert in alerts]
        for problem in send_alerts(settings.alerts.notify, [], unstored, str(settings.path), None)[1]:
            print(f"Warning: {problem}", file=sys.stderr, flush=True)
