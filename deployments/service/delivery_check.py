"""Warns of a fault in a delivery or in an input's login, long before its first forecast is due."""

import sys

import pandas as pd

from loadfc.errors import LoadfcError
from tasks.alert.notify import send_alerts
from tasks.alert.recording import apply_findings
from tasks.deliver.sender import check_deliveries
from tasks.run.findings import Finding, Findings
from tasks.run.results import reportable_error
from tasks.settings.settings import Settings
from tasks.sources.base import Source
from tasks.sources.files.source import FileSource

_SUBJECT = "all sites"


def report_delivery_faults(settings: Settings) -> None:
    """Print and notify the faults that `check_deliveries` returns. They stop no forecast, and no other delivery."""
    findings: Findings = {
        ("delivery_failed", label): Finding.of(
            "critical", reportable_error(error), f"Deliveries to {label} may fail until this is fixed. "
        )
        for label, error in check_deliveries(settings.deliveries).items()
    }
    _report(settings, findings)


def report_input_faults(settings: Settings) -> None:
    """Print and notify, once for each server, an SFTP login that cannot work."""
    inputs: list[tuple[str, Source | None]] = [
        (f"the {series} of {name}", source)
        for name, site in settings.sites.items()
        for series, source in site.all_sources()
    ]
    if meters := settings.meters:
        inputs += [("[meters]", meters.readings), ("[contracts]", meters.contracts)]
    servers = {source.location: (label, source) for label, source in inputs if isinstance(source, FileSource)}
    findings: Findings = {}
    for label, source in servers.values():
        try:
            source.check_login(settings.path.parent)
        except LoadfcError as error:
            opening = f"Reading {label} may fail until this is fixed. "
            findings["source_error", label] = Finding.of("critical", reportable_error(error), opening)
    _report(settings, findings)


def _report(settings: Settings, findings: Findings) -> None:
    alerts = apply_findings(_SUBJECT, [], findings, pd.Timestamp.now("UTC"))
    for alert in alerts:
        print(f"Warning: {alert.message}", file=sys.stderr, flush=True)
    if alerts:
        unstored = [(_SUBJECT, alert) for alert in alerts]
        for problem in send_alerts(settings.alerts.notify, [], unstored, str(settings.path), None)[1]:
            print(f"Warning: {problem}", file=sys.stderr, flush=True)
