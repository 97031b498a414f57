"""Reports a run that crashed, timed out or could not start, even if the store or the settings are what broke."""

import re
import tomllib
from dataclasses import replace
from pathlib import Path

import pandas as pd
from pydantic import ValidationError

from loadfc.errors import LoadfcError
from tasks.alert.notify import send_alerts, send_notifications
from tasks.alert.recording import apply_findings
from tasks.alert.stage import raise_alerts
from tasks.run.findings import Finding, Findings
from tasks.run.flow_kinds import FlowKind
from tasks.run.results import RunStoppedError
from tasks.run.state import RefusedError, open_run
from tasks.settings.settings import AlertSettings


def report_stopped_run(
    flow: FlowKind,
    config: str,
    sites: list[str] | None,
    as_of: str | None,
    error: LoadfcError,
    link: str | None = None,
    run_id: str | None = None,
) -> list[str]:
    """Raise `run_failed` for the run's sites and notify. A second call adds nothing. Return any problems in sending."""
    try:
        # The crash may be reported on the next day, after a restart, when tomorrow's forecast is not yet due.
        run = open_run(replace(flow, is_for_tomorrow=False), config, None, as_of, is_scheduled=True)
    except RefusedError:
        return []
    except LoadfcError:
        return notify_without_store(config, flow.name, error, f"The {flow.name} run could not start. ", link)
    run.link, run.totals = link, []
    run.sites = [each for each in run.sites if not sites or each.name in sites]  # some may have been removed since
    if not run.sites:
        return []
    for site_run in run.sites:
        site_run.run_id = run_id or ""  # there is no run if the command could not start one
        site_run.result.error = RunStoppedError(str(error), code=error.code)
    raise_alerts(run)
    send_notifications(run)
    return run.warnings


def notify_without_store(
    config: str, subject: str, error: LoadfcError, prefix: str, link: str | None = None
) -> list[str]:
    """Send a critical `run_failed` that is not stored in any table. Return any problems in sending."""
    if (addresses := _addresses_in(Path(config))) is None:
        return [f"Nobody was notified, because [alerts] in {config} cannot be read."]
    findings: Findings = {("run_failed", subject): Finding.of("critical", error, prefix)}
    (alert,) = apply_findings("all sites", [], findings, pd.Timestamp.now("UTC"))
    return send_alerts(addresses, [], [("all sites", alert)], config, link)[1]


def _addresses_in(path: Path) -> tuple[str, ...] | None:
    """Read `notify` from settings that may have errors elsewhere. Try the whole file, then `[alerts]` alone."""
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
