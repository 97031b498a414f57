"""Faults in a site's forecasts."""

from contextlib import suppress
from datetime import date, timedelta

import numpy as np
import pandas as pd

from loadfc.data.inputs import Inputs
from loadfc.forecasting.day_forecast import target_days
from loadfc.forecasting.pipeline import ForecastResult
from storage.files.atomic import StoreError
from storage.records.forecasts import day_ahead_issues, last_issue_before
from tasks.alerts.accuracy_drift import drift
from tasks.alerts.findings import Finding, Findings
from tasks.run.context import SiteRun

_RANGE_MARGIN_C = 0.5


def forecast_faults(run: SiteRun, inputs: Inputs, made: ForecastResult, on_time: bool) -> Findings:
    """What is amiss with a day-ahead forecast that was published."""
    tomorrow = made.rows[made.rows["target_date"] == made.rows["target_date"].iloc[0]]
    first = tomorrow.iloc[(tomorrow["status"] == "fallback").argmax()]  # a delivery day may be a fallback in part
    remedy = "It has wider intervals. Mend the cause, then run `loadfc run` again."
    fallback = Finding("warning", f"The forecast for {first['target_date']} is a fallback: {first['reason']}. {remedy}")
    rescued: Findings = {("run_failed", "day-ahead"): None} if on_time and run.flow == "watchdog" else {}
    return rescued | {
        ("forecast_missing", "forecast"): None,
        ("forecast_missing", "gate"): None if on_time else _missed_gate(run, first["target_date"]),
        ("fallback", "forecast"): fallback if first["status"] == "fallback" else None,
        ("accuracy_drift", "forecast"): drift(run, inputs, made),
        ("weather_out_of_range", "forecast"): _out_of_range(made),
    }


def missing_forecast(run: SiteRun, as_of: pd.Timestamp) -> Findings:
    day = run.site.due_day(as_of)
    if has_forecast(run, day, as_of):
        # A replay that no live run will deliver does not mend what a failed run has told of.
        is_mended = day <= run.site.market_date(as_of) or len(delivered_issues(run, day))
        return {("forecast_missing", "forecast"): None} if is_mended else {}
    return _no_forecast(run, day, "Run `loadfc run` now, and look at the day-ahead run in the Prefect UI.")


def missing_after_failure(run: SiteRun, cause: str, day: date | None = None) -> Findings:
    """Nothing, if the forecast for `day` is out. By default that is the day which the run was to make or to check."""
    now = run.now()
    tomorrow = run.site.market_date(now) + timedelta(days=1)
    day = day or (run.site.due_day(now) if run.flow == "watchdog" else tomorrow)
    with suppress(StoreError):
        if len(delivered_issues(run, day) if day == tomorrow else day_ahead_issues(run.store, run.site, day, now)):
            return {}
    return _no_forecast(run, day, cause)


def delivered_issues(run: SiteRun, day: date) -> pd.DataFrame:
    """The day-ahead rows for a day that a run like this one would deliver: for a live run, no replay's."""
    rows = day_ahead_issues(run.store, run.site, day, run.now())
    return rows if run.replay_at else rows[~rows["replayed"]]


def has_forecast(run: SiteRun, day: date, as_of: pd.Timestamp) -> bool:
    """Whether a day-ahead forecast for the day is out. If the store cannot say, none is."""
    try:
        return not day_ahead_issues(run.store, run.site, day, as_of).empty
    except StoreError:
        return False


def _no_forecast(run: SiteRun, day: date, explanation: str) -> Findings:
    message = f"There is no day-ahead forecast for {day}, whose gate is {run.site.gate_for(day):%Y-%m-%d %H:%M}."
    return {("forecast_missing", "forecast"): Finding("critical", f"{message} {explanation}")}


def _missed_gate(run: SiteRun, day: date) -> Finding | None:
    if delivered_issues(run, day)["before_gate"].any():
        return None
    if last_issue_before(run.store, run.site.gate_for(day)) is None:
        return None  # a site's first forecast comes whenever it is set up
    return Finding(
        "critical",
        f"The forecast for {day} came after the gate at {run.site.gate_for(day):%H:%M}. It is in latest_forecasts, "
        "and not in gate_forecasts. Tell whoever trades on it, and find out why the run was late.",
    )


def earlier_gates(run: SiteRun, as_of: pd.Timestamp) -> Findings:
    """The days up to today that had no day-ahead run, as after downtime. Whichever run comes first tells of them."""
    today, finding = run.site.market_date(as_of), None
    last = None if has_forecast(run, today, as_of) else last_issue_before(run.store, run.site.market_at(today))
    if last is not None and (first := run.site.market_date(last) + timedelta(days=2)) <= today:
        finding = Finding(
            "critical",
            f"The gate passed with no day-ahead run for {' to '.join(dict.fromkeys(map(str, (first, today))))}. "
            "Tell whoever trades on it, and find out why the service was down.",
        )
    return {("forecast_missing", "earlier gates"): finding}


def _out_of_range(made: ForecastResult) -> Finding | None:
    history = made.history
    weather, fitted_days = history.weather, np.flatnonzero(history.weather.observed[: history.today])
    if not made.fitted.model.uses_weather or not len(fitted_days):
        return None
    for name in (name for name in weather.variables if name.startswith("temp")):
        seen_c = weather.values[name][fitted_days]
        ahead_c = weather.values[name][target_days(history, "day_ahead")]
        if ahead_c.min() < seen_c.min() - _RANGE_MARGIN_C or ahead_c.max() > seen_c.max() + _RANGE_MARGIN_C:
            return Finding(
                "warning",
                f"The forecast {name} of {ahead_c.min():.1f} to {ahead_c.max():.1f} °C goes beyond the "
                f"{seen_c.min():.1f} to {seen_c.max():.1f} °C that the model has seen. Allow a wider margin.",
            )
    return None
