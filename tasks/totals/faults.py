"""Checks of a total: does it include all of its sites, and was it complete at the gate?"""

from collections.abc import Sequence
from datetime import date

import pandas as pd

from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.totals import some_names
from storage.published import counted_issue, newest_issue
from tasks.alert.forecast_faults import missed_gate
from tasks.run.context import SiteRun
from tasks.run.findings import Finding, Findings


def missing_sites(kind: ForecastKind, day: date, names: Sequence[str], total_exists: bool = True) -> Findings:
    subject, command = ("forecast", "run") if kind == "day_ahead" else ("update", "intraday")
    effect = "Its rows leave that load out, and have sites_missing." if total_exists else "So there is no total."
    message = (
        f"The total's {subject} for {day} lacks {some_names(names)}. {effect} "
        f"Fix the cause, then run `loadfc {command}`, which also updates the total."
    )
    finding = Finding("critical" if kind == "day_ahead" else "warning", message, frozenset([str(day)]))
    return {("forecast_missing", subject): finding if names else None}


def gate_faults(run: SiteRun, day: date, issues: pd.DataFrame, sites_met_gate: bool) -> Findings:
    """`issues` are the total's day-ahead rows for `day`."""
    counted, finding = counted_issue(issues), None
    if len(counted) and not counted["before_gate"].iloc[0]:
        finding = missed_gate(run, day, was_expected=sites_met_gate)
    elif counted["sites_missing"].max() > newest_issue(issues)["sites_missing"].max():
        message = (
            f"The total for {day} gained sites after the gate at {run.site.gate_for(day):%H:%M}. The newer total is in "
            "total_forecasts, and gate_totals keeps the incomplete one. Inform whoever trades on it."
        )
        finding = Finding("critical", message, frozenset([str(day)]))
    return {("forecast_missing", "gate"): finding}
