"""Runs that fail: for one site, or as a whole."""

import re
import tomllib
from datetime import timedelta
from pathlib import Path

import pandas as pd
from pydantic import ValidationError

from loadfc.errors import LoadfcError
from storage.files.atomic import StoreError
from storage.records.alerts import Alert, read_alerts
from storage.records.forecasts import has_issued_before
from storage.store import Store
from tasks.alerts.findings import Finding, Findings
from tasks.alerts.forecast_faults import delivered_issues, missing_after_failure
from tasks.alerts.outbox import send_due
from tasks.alerts.raising import apply_findings, raise_alerts
from tasks.run.context import SiteRun, make_site_runs
from tasks.run.deadline import GATE_FLOWS
from tasks.settings.settings import AlertSettings
from tasks.settings.settings_file import settings_for_run


def run_failed(run: SiteRun, cause: str) -> Findings:
    """A run that fails once a sound forecast for the gate is out has harmed nothing."""
    message, for_the_gate = f"The {run.flow} run failed. {cause}", run.flow in GATE_FLOWS
    if for_the_gate and _is_harmless(run):
        finding = Finding("warning", f"{message} The forecast for the gate is already out.", quiet=True)
    else:
        finding = Finding("critical" if for_the_gate else "warning", message)
    return {("run_failed", run.flow): finding}


def unfinished(run: SiteRun, cause: str) -> Findings:
    """For a site whose own steps could not tell that they failed. That may be told a day later, after a restart."""
    missing = missing_after_failure(run, cause, run.site.due_day(run.now())) if run.flow in GATE_FLOWS else {}
    return run_failed(run, cause) | missing


def unheard(run: SiteRun, cause: str) -> tuple[Alert, ...]:
    """The alert for a site whose part of the store cannot even be read. No table keeps it."""
    finding = Finding("critical" if run.flow in GATE_FLOWS else "warning", f"The {run.flow} run failed. {cause}")
    return tuple(apply_findings(run.name, [], {("run_failed", run.flow): finding}, run.now()))


def hindrances(run: SiteRun) -> Findings:
    """What went wrong with a site's run, and did not stop it."""
    displaced = f"{run.workers_fault} It ran on the flow's own machine, which is slower."
    findings: Findings = {("fallback", "workers"): Finding("warning", displaced) if run.workers_fault else None}
    for what, error in run.unstored.items():
        message = f"The {what} could not be stored. Forecasts go on. {error}"
        findings["source_error", what] = Finding("warning", message) if error else None
    return findings


def _is_harmless(run: SiteRun) -> bool:
    """A fallback is not sound: the run may have died before it could tell of that."""
    try:
        rows = delivered_issues(run, run.site.market_date(run.now()) + timedelta(days=1))
    except StoreError:
        return False
    rows = rows[rows["before_gate"]]
    return len(rows) > 0 and "fallback" not in set(rows["status"][rows["issued_at"] == rows["issued_at"].max()])


def has_missed_the_gate(run: SiteRun) -> bool:
    """Whether a site that was in service by then lacks the day-ahead forecast that is due, from before its gate."""
    day = run.site.due_day(run.now())
    try:
        if delivered_issues(run, day)["before_gate"].any():
            return False
        return has_issued_before(run.store, run.site.gate_for(day), also_replayed=run.replay_at is not None)
    except StoreError:
        return True


def open_messages(run: SiteRun) -> dict[tuple[str, str], str]:
    """Of the site's open alerts, by code and subject."""
    try:
        return {(each.code, each.subject): each.message for each in read_alerts(run.store) if not each.resolved_at}
    except StoreError:
        return {}  # the next alert to be stored tells of this


def standing_failure(run: SiteRun) -> str | None:
    """The message of the flow's open `run_failed` alert."""
    return open_messages(run).get(("run_failed", run.flow))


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
        raise_alerts(run, unfinished(run, cause), run.now())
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
