"""Runs that fail: for one site, or as a whole."""

import re
import tomllib
from datetime import timedelta
from pathlib import Path

import pandas as pd
from pydantic import ValidationError

from loadfc.errors import LoadfcError
from storage.alert_log import read_alerts
from storage.files import StoreError
from storage.forecast_log import day_ahead_issues
from storage.store import Store
from tasks.alerts.findings import Finding, Findings
from tasks.alerts.outbox import send_due
from tasks.alerts.raising import apply_findings, raise_alerts
from tasks.config.settings import AlertSettings
from tasks.config.settings_file import settings_for_run
from tasks.context import SiteRun, make_site_runs
from tasks.deadline import GATE_FLOWS


def run_failed(run: SiteRun, cause: str) -> Findings:
    """A run that fails once a sound forecast for the gate is out has harmed nothing."""
    message, for_the_gate = f"The {run.flow} run failed. {cause}", run.flow in GATE_FLOWS
    if for_the_gate and _is_harmless(run):
        finding = Finding("warning", f"{message} The forecast for the gate is already out.", quiet=True)
    else:
        finding = Finding("critical" if for_the_gate else "warning", message)
    return {("run_failed", run.flow): finding}


def _is_harmless(run: SiteRun) -> bool:
    """A fallback is not sound: the run may have died before it could tell of that."""
    now = run.now()
    try:
        rows = day_ahead_issues(run.store, run.site, run.site.market_date(now) + timedelta(days=1), now)
    except StoreError:
        return False
    rows = rows[rows["before_gate"]]
    return len(rows) > 0 and "fallback" not in set(rows["status"][rows["issued_at"] == rows["issued_at"].max()])


def has_made_the_gate(run: SiteRun) -> bool:
    """Whether the day-ahead forecast that is due was published in time. If the store cannot say, it was not."""
    now = run.now()
    try:
        return bool(day_ahead_issues(run.store, run.site, run.site.due_day(now), now)["before_gate"].any())
    except StoreError:
        return False


def standing_failure(run: SiteRun) -> str | None:
    """The message of the flow's open `run_failed` alert."""
    try:
        alerts = read_alerts(run.store)
    except StoreError:
        return None  # the next alert to be stored tells of this
    own = (alert for alert in alerts if (alert.code, alert.subject) == ("run_failed", run.flow))
    return next((alert.message for alert in own if alert.resolved_at is None), None)


def tell_of_failed_run(
    config: str, sites: list[str] | None, as_of: str | None, flow: str, cause: str, link: str | None = None
) -> list[str]:
    """Tell of a run that failed outside its sites' steps, also if the store or the settings are what broke.

    Returns why some notices were not sent.
    """
    try:
        settings = settings_for_run(config, sites)
        site_runs = make_site_runs(settings, sites, as_of, flow=flow)
        store = Store.open(settings.store)
    except LoadfcError:
        return tell_without_store(config, flow, f"The {flow} run failed before its sites began. {cause}", link)
    for run in site_runs:
        raise_alerts(run, run_failed(run, cause), run.now())
    return send_due(store, {run.name: tuple(run.outbox.values()) for run in site_runs}, settings.alerts.notify, link)


def tell_without_store(config: str, subject: str, message: str, link: str | None = None) -> list[str]:
    """Send a critical `run_failed` that no table keeps. Returns why some notices were not sent."""
    if (addresses := _addresses_in(Path(config))) is None:
        return [f"Nobody was notified, since [alerts] in {config} cannot be read."]
    findings: Findings = {("run_failed", subject): Finding("critical", message)}
    alerts = apply_findings("all sites", [], findings, pd.Timestamp.now("UTC"))
    return send_due(None, {"all sites": tuple(alerts)}, addresses, link, origin=config)


def _addresses_in(path: Path) -> tuple[str, ...] | None:
    """From settings that may be wrong elsewhere: all of the file, or failing that its `[alerts]` table alone."""
    try:
        text = path.expanduser().read_text(encoding="utf-8-sig")
    except FileNotFoundError:
        return ()
    except (OSError, ValueError):
        return None
    for part in (text, *re.findall(r"(?ms)^\s*\[alerts\].*?(?=^\s*\[|\Z)", text)):
        try:
            return AlertSettings(notify=tomllib.loads(part).get("alerts", {}).get("notify", ())).notify
        except (tomllib.TOMLDecodeError, ValidationError, AttributeError, RecursionError):
            continue
    return None if "notify" in text else ()
