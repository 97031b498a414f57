"""The stage that raises the alerts which follow from the store and from how the run went."""

from datetime import timedelta
from functools import partial
from typing import cast
from urllib.parse import quote

from storage.files.atomic import StoreError
from storage.published import counted_issue
from storage.records.alerts import read_alerts
from storage.tables import ALERTS
from tasks.alert.forecast_faults import forecast_faults, limit_risks
from tasks.alert.recording import STORE_FAULT, UNCHECKED, current_alerts, open_alerts, record_findings, record_unchecked
from tasks.run.context import SiteRun
from tasks.run.findings import Code, Finding, Findings
from tasks.run.issues import day_ahead_issues, worst_status
from tasks.run.results import FaultsFoundError, RunStoppedError, reportable_error
from tasks.run.state import Run, in_this_process
from tasks.run.supply import is_in_service


def raise_alerts(run: Run) -> str:
    """Open and clear the alerts for failed sites, missing or late forecasts, fallbacks and limits."""
    for site_run, error in in_this_process(run.sites_and_totals, partial(_check, run)).items():
        record_unchecked(site_run, error)
    _close_alerts_of_removed_sites(run)
    return f"{sum(len(result.alerts) for result in run.results):,} alert(s) are open."


def record_stage_results(run: Run) -> bool:
    """Open `run_failed` for each stage that failed as a whole, and clear it for each stage that succeeded.

    The alert goes by the name of the run's first site in service, which may differ from one run to the next.
    Return True if there was anything to record.
    """
    first = next(filter(is_in_service, run.sites), run.sites[0])

    def record(site_run: SiteRun) -> None:
        findings: Findings = {}
        for stage, error in run.stage_errors.items():
            if error is None:
                findings["run_failed", stage] = None
            elif site_run is first:
                prefix = f"The {stage} failed in a {run.flow.name} run. "
                findings["run_failed", stage] = Finding.of(
                    "critical" if run.flow.has_gate else "warning", error, prefix
                )
        record_findings(site_run, findings)

    affected = [each for each in run.sites if any(alert.subject in run.stage_errors for alert in each.result.alerts)]
    if any(run.stage_errors.values()):
        affected.append(first)
    in_this_process(dict.fromkeys(affected), record)
    return bool(affected)


def _check(run: Run, site_run: SiteRun) -> None:
    if not is_in_service(site_run):
        record_findings(site_run, {(cast(Code, code), subject): None for code, subject in open_alerts(site_run)})
        return
    result = site_run.result
    findings: Findings = {}
    try:
        read_alerts(site_run.store)  # to find out whether that is possible
        found_in_this_run = {(alert.code, alert.subject) for alert in result.unstored_alerts}
        findings |= {key: None for key in (STORE_FAULT, UNCHECKED) if key not in found_in_this_run}
        if run.flow.publishes:
            findings |= limit_risks(site_run) | ({} if site_run.members else forecast_faults(site_run))
    except StoreError as error:
        findings[STORE_FAULT] = Finding.of("critical", error)
    except Exception as error:
        result.error = result.error or reportable_error(error)
    findings |= _run_failed(site_run) | _damaged_files(site_run) | ({} if site_run.members else run.store_findings)
    for what, failure in result.write_errors.items():
        prefix = f"The {what} could not be stored. Forecasts continue. "
        findings["source_error", what] = Finding.of("warning", failure, prefix) if failure else None
    if run.flow.publishes and not site_run.members:
        fault = run.settings.fault
        findings["source_error", "settings"] = Finding("critical", fault) if fault else None
    if run.workers.is_started and not site_run.members:
        failure, prefix = run.workers.cluster_error, "The site ran on the flow's own machine, which is slower. "
        findings["fallback", "workers"] = Finding.of("warning", failure, prefix) if failure else None
    record_findings(site_run, findings)
    # The result already shows this failure as its error.
    result.alerts = [each for each in result.alerts if (each.code, each.subject) != ("run_failed", run.flow.name)]


def _run_failed(run: SiteRun) -> Findings:
    key: tuple[Code, str] = ("run_failed", run.flow.name)
    error = run.result.error
    if error is None or isinstance(error, FaultsFoundError):
        return {key: None}
    earlier = open_alerts(run).get(key)
    run.result.is_known_failure = bool(earlier and error.code in (earlier.causes or ()))
    finding = Finding.of("critical" if run.flow.has_gate else "warning", error, f"The {run.flow.name} run failed. ")
    if run.flow.has_gate and not run.members and _has_sound_gate_forecast(run):
        # A run that stopped as a whole, or after publishing, may have left deliveries undone.
        is_harmless = not (run.result.published or isinstance(error, RunStoppedError))
        message = f"{finding.message} The forecast for the gate is already published."
        finding = Finding("warning", message, finding.causes, quiet=is_harmless)
    return {key: finding}


def _has_sound_gate_forecast(run: SiteRun) -> bool:
    try:
        issue = counted_issue(day_ahead_issues(run, run.site.market_date(run.now()) + timedelta(days=1)))
    except StoreError:
        return False
    return bool(issue["before_gate"].any()) and worst_status(issue) != "fallback"


def _damaged_files(run: SiteRun) -> Findings:
    finding = None
    if paths := run.store.set_aside():
        message = (
            f"{len(paths)} damaged file(s) were set aside, the first as {paths[0]}. Forecasts continue without them. "
            "Restore each from a backup if you need its rows, and remove the damaged copy."
        )
        finding = Finding("warning", message, frozenset(quote(path.name) for path in paths))
    return {("source_error", "damaged files"): finding}


def _close_alerts_of_removed_sites(run: Run) -> None:
    """No run would ever clear them. Alerts of another settings file that shares the store are left alone."""
    first = run.sites[0]

    def close(site_run: SiteRun) -> None:
        own = [each for each in current_alerts(site_run) if each.settings_id in (first.settings_id, None)]
        if any(alert.is_open or alert.notices_due for alert in own):
            run.removed.append(site_run)
            record_findings(site_run, {(cast(Code, each.code), each.subject): None for each in own if each.is_open})

    names = run.store.site_names(ALERTS, besides=[*run.settings.sites, *run.settings.totals])
    in_this_process(map(first.renamed, names), close)
