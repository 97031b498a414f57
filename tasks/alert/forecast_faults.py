"""Checks of the day-ahead forecasts in the store. Any run can make them, whichever run published the forecast."""

from datetime import date, timedelta

import pandas as pd

from storage.published import counted_issue, newest_issue
from storage.records.forecasts import recent_issues_before
from storage.tables import FORECASTS
from tasks.alert.recording import open_alerts
from tasks.report.wording import power_text
from tasks.run.context import SiteRun
from tasks.run.findings import Finding, Findings
from tasks.run.issues import day_ahead_issues, has_forecast, stored_causes, visible_rows

LIMIT_RISK_FROM_PCT = 20.0
_DAY = timedelta(days=1)


def forecast_faults(run: SiteRun) -> Findings:
    """Check that the site's forecast exists, met the gate and is no fallback, and that no earlier day was missed."""
    day = run.delivery_day()
    issues = day_ahead_issues(run, day)
    if day <= run.site.market_date(run.now()) and len(tomorrow := day_ahead_issues(run, day + _DAY)):
        day, issues = day + _DAY, tomorrow  # somebody ran tomorrow's forecast before the issue time
    findings = missing_forecast(run, day, exists=len(issues) > 0 or has_forecast(run, day)) | _earlier_gates(run)
    if issues.empty:
        return findings
    met_gate = bool(counted_issue(issues)["before_gate"].iloc[0])
    findings["forecast_missing", "gate"] = None if met_gate else missed_gate(run, day)
    findings["fallback", "forecast"] = _fallback(day, newest_issue(issues))
    if met_gate and run.flow.backs_up and not run.result.error:
        findings["run_failed", run.flow.backs_up] = None
    return findings


def missing_forecast(run: SiteRun, day: date, *, exists: bool) -> Findings:
    gate = run.site.gate_for(day)
    if exists:
        alert = open_alerts(run).get(("forecast_missing", "forecast"))
        is_for_later_day = alert and max(alert.causes or [""]) > str(day)
        return {} if is_for_later_day else {("forecast_missing", "forecast"): None}
    # An intraday run leaves this to the day-ahead run and the watchdog, until a site in service has missed the gate.
    if not (run.flow.has_gate or (run.now() > gate and _was_in_service(run, gate))):
        return {}
    advice = run.result.error or "Run `loadfc run` now, and look at the day-ahead run in the Prefect UI."
    message = f"There is no day-ahead forecast for {day}, whose gate is {gate:%Y-%m-%d %H:%M}. {advice}"
    return {("forecast_missing", "forecast"): Finding("critical", message, frozenset([str(day)]))}


def missed_gate(run: SiteRun, day: date, was_expected: bool = False) -> Finding | None:
    """Return the finding for a late forecast. The first one of a new site or total may come at any time."""
    gate = run.site.gate_for(day)
    if not (was_expected or _was_in_service(run, gate)):
        return None
    noun, late_view, gate_view = (
        ("total", "total_forecasts", "gate_totals")
        if run.members
        else ("forecast", "latest_forecasts", "gate_forecasts")
    )
    message = (
        f"The {noun} for {day} came after the gate at {gate:%H:%M}. It is in {late_view}, but not in {gate_view}. "
        "Inform whoever trades on it, and find out why the run was late."
    )
    return Finding("critical", message, frozenset([str(day)]))


def limit_risks(run: SiteRun) -> Findings:
    """Report each day on which the newest forecast may exceed `limit_mw`. An alert stays open until its day is over."""
    at_risk = [subject for code, subject in open_alerts(run) if code == "limit_risk"]
    if run.site.limit_mw is None and not at_risk:
        return {}
    today = run.site.market_date(run.now())
    days = visible_rows(run, run.store.versions(run.daily_table, run.site.market_at(today - _DAY)))
    if days.empty:
        return {}
    days = days.sort_values(["issued_at", "published_at"]).drop_duplicates("target_date", keep="last")
    issue_day = str(run.site.market_date(days["issued_at"].iloc[-1]))
    findings: Findings = {("limit_risk", subject): None for subject in at_risk if subject < issue_day}
    for row in days.to_dict("records"):
        day = row["target_date"].date()
        if row["over_limit_pct"] >= LIMIT_RISK_FROM_PCT:
            findings["limit_risk", str(day)] = Finding(
                "warning",
                f"On {day} the load has a {row['over_limit_pct']:.0f}% chance of passing the limit of "
                f"{row['limit_mw']:,g} MW. The forecast peak is {power_text(row['peak_mw'])}, most likely in the hour "
                f"from {run.site.instant(row['peak_start']):%H:%M}. Inform whoever can shift load or raise the limit.",
            )
        elif not row.get("sites_missing"):  # a total that lacks a site only appears to be safe
            findings["limit_risk", str(day)] = None
    return findings


def _fallback(day: date, issue: pd.DataFrame) -> Finding | None:
    is_fallback = (issue["status"] == "fallback").to_numpy()  # a delivery day may be a fallback only in part
    if not is_fallback.any():
        return None
    message = (
        f"The forecast for {day} is a fallback: {issue['reason'].iloc[is_fallback.argmax()]}. "
        "Its prediction intervals are wider. Fix the cause, then run `loadfc run` again."
    )
    return Finding("warning", message, stored_causes(issue))


def _earlier_gates(run: SiteRun) -> Findings:
    """Report the days up to today that had no day-ahead run, as after downtime."""
    today, finding = run.site.market_date(run.now()), None
    if not has_forecast(run, today):
        issued_at = recent_issues_before(run.store, FORECASTS, run.site.market_at(today))["issued_at"]
        if len(issued_at) and (first := run.site.market_date(issued_at.max()) + 2 * _DAY) <= today:
            first = run.site.supply.between(first, today).spans[0][0]
            message = (
                f"The gate passed with no day-ahead run for {' to '.join(dict.fromkeys(map(str, (first, today))))}. "
                "Inform whoever trades on it, and find out why the service was down."
            )
            finding = Finding("critical", message, frozenset([str(first)]))
    return {("forecast_missing", "earlier gates"): finding}


def _was_in_service(run: SiteRun, before: pd.Timestamp) -> bool:
    return not visible_rows(run, recent_issues_before(run.store, run.forecast_table, before)).empty
