"""Faults in a total."""

from collections.abc import Sequence
from datetime import date, timedelta

import pandas as pd

from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.totals import some_names
from storage.records.forecasts import total_issues
from tasks.alerts.findings import Finding, Findings
from tasks.run.context import SiteRun
from tasks.total_members import counted_by

_IN_SERVICE_WITHIN = timedelta(days=60)


def incompleteness(kind: ForecastKind, day: date, lacking: Sequence[str], exists: bool = True) -> Findings:
    """`forecast_missing`, while a total lacks some of its sites, or all."""
    subject, command = ("forecast", "run") if kind == "day_ahead" else ("update", "intraday")
    harm = "Its rows have sites_missing, and leave that load out." if exists else "So there is none."
    message = (
        f"The total's {subject} for {day} lacks {some_names(lacking)}. {harm} "
        f"Mend the cause, then run `loadfc {command}`: the total follows."
    )
    finding = Finding("critical" if kind == "day_ahead" else "warning", message)
    return {("forecast_missing", subject): finding if lacking else None}


def gate_faults(run: SiteRun, day: date, since: pd.Timestamp, as_of: pd.Timestamp) -> Findings:
    """Whether the total missed the gate, or the one that stood there lacks sites that have come since."""
    rows = counted_by(run, total_issues(run.store, "day_ahead", since, as_of))
    rows = rows[rows["target_date"] == pd.Timestamp(day)]
    if len(rows) and not rows["before_gate"].any():
        return {("forecast_missing", "gate"): _missed_gate(run, day)}
    missing = rows.groupby(["issued_at", "published_at"]).agg({"sites_missing": "max", "before_gate": "all"})
    at_gate = missing["sites_missing"][missing["before_gate"]]
    finding = Finding(
        "critical",
        f"The total for {day} gained sites after the gate at {run.site.gate_for(day):%H:%M}. The newer one is in "
        "total_forecasts, and gate_totals keeps the incomplete one. Tell whoever trades on it.",
    )
    gained = len(at_gate) and at_gate.iloc[-1] > missing["sites_missing"].iloc[-1]
    return {("forecast_missing", "gate"): finding if gained else None}


def _missed_gate(run: SiteRun, day: date) -> Finding | None:
    gate = run.site.gate_for(day)
    if counted_by(run, total_issues(run.store, "day_ahead", gate - _IN_SERVICE_WITHIN, gate)).empty:
        return None  # a total's first day comes whenever it is set up
    return Finding(
        "critical",
        f"The total for {day} came after the gate at {gate:%H:%M}. It is in total_forecasts, and not in gate_totals. "
        "Tell whoever trades on it, and find out why the run was late.",
    )
