"""The alert `accuracy_drift`: the recent errors of a site or a total are far above the usual."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd

from loadfc.numerics.arrays import Floats, known_mean
from loadfc.timekeeping.clock import date_of
from storage.published import PRECEDENCE_COLUMNS, counted_positions
from tasks.report.wording import counted, power_text
from tasks.run.context import SiteRun
from tasks.run.findings import Finding

# The ratios are to the mean daily error of the past year's hindcast.
_WEEK_DAYS, _WEEK_RATIO, _DAY_RATIO = 7, 2.0, 4.0
_FEWEST_DAYS_TO_COMPARE = 28
_COLUMNS = ("target_date", "target_start", "interval_minutes", "load_mw", "override_mw", *PRECEDENCE_COLUMNS)


@dataclass(frozen=True)
class PastErrors:
    """The mean absolute errors of a hindcast's next-day forecasts, for consecutive days; NaN where unknown."""

    first_day_number: int
    daily_mw: Floats

    @classmethod
    def of(cls, first_day_number: int, errors_mw: Floats) -> "PastErrors":
        """Summarize errors, [day, slot]."""
        return cls(first_day_number, known_mean(np.abs(errors_mw), axis=1))


def accuracy_drift(
    run: SiteRun, as_of: pd.Timestamp, past: PastErrors, actual_mw: Callable[[pd.DataFrame], Floats]
) -> Finding | None:
    """Report a bad week or a very bad last day. The message never mixes published errors with the hindcast's.

    `actual_mw` gives the actual load for published rows, or NaN for those that are not to be scored.
    """
    known = np.flatnonzero(np.isfinite(past.daily_mw))
    if len(known) < _FEWEST_DAYS_TO_COMPARE + _WEEK_DAYS:
        return None
    hindcast_mw = {date_of(past.first_day_number + day): past.daily_mw[day] for day in known[-_WEEK_DAYS:].tolist()}
    since = run.site.market_at(max(hindcast_mw) - timedelta(days=_WEEK_DAYS + run.site.lead_days))
    usual_mw, published_mw = (
        past.daily_mw[known[:-_WEEK_DAYS]].mean(),
        _published_errors_mw(run, since, as_of, actual_mw),
    )
    usually = f"against a usual {power_text(usual_mw)}."
    if week := _bad_week(hindcast_mw, published_mw, _WEEK_RATIO * usual_mw):
        remedy = "Look for a change at the site or an unlisted holiday (days_off), then run `loadfc tune`."
        if run.members:
            remedy = "Run `loadfc explain` to see which of its sites the error comes from."
        return Finding("warning", f"{week}, {usually} {remedy}", frozenset(["week"]))
    today = run.site.market_date(as_of)
    days = [day for day, own in published_mw.items() if day < today and np.isfinite(own).mean() >= 0.5]
    if days and (day_mw := float(np.nanmean(published_mw[days[-1]]))) > _DAY_RATIO * usual_mw:
        remedy = f"Run `loadfc explain --date {days[-1]}`, and look for an unlisted holiday or event."
        message = f"The forecast for {days[-1]} was off by {power_text(day_mw)} on average, {usually} {remedy}"
        return Finding("warning", message, frozenset(["day"]))
    return None


def _bad_week(hindcast_mw: dict[date, float], published_mw: dict[date, Floats], limit_mw: float) -> str | None:
    """Describe the week's mean absolute error if it is over the limit."""
    # A few bad days are not a bad week, so the hindcast stands in for the days that have no published forecast.
    by_day_mw = hindcast_mw | {day: float(np.nanmean(own)) for day, own in published_mw.items()}
    week_mw = float(np.mean([by_day_mw[day] for day in sorted(by_day_mw)[-_WEEK_DAYS:]]))
    if published_mw:
        error_mw = float(np.nanmean(np.concatenate(list(published_mw.values()))))
        subject = f"The published forecasts for {counted(len(published_mw), 'day')} up to {max(published_mw)} have"
    else:
        error_mw = week_mw
        subject = f"No published forecast can be scored yet. A backtest of the last {_WEEK_DAYS} days has"
    return f"{subject} a mean absolute error of {power_text(error_mw)}" if min(error_mw, week_mw) > limit_mw else None


def _published_errors_mw(
    run: SiteRun, since: pd.Timestamp, as_of: pd.Timestamp, actual_mw: Callable[[pd.DataFrame], Floats]
) -> dict[date, Floats]:
    """Return the absolute errors of the forecasts that count, for the last week that has readings, oldest day first.

    They are the errors without overrides that the accuracy views average. An interval without a reading has NaN.
    """
    columns = (*_COLUMNS, "member_names") if run.members else _COLUMNS
    rows = run.store.versions(run.forecast_table, since, columns, day_ahead=True)
    rows = rows.take(counted_positions(rows))
    dates, is_past = rows["target_date"].to_numpy("datetime64[D]"), (rows["target_start"] < as_of).to_numpy()
    errors_mw = np.where(is_past, rows["load_mw"] - rows["override_mw"], np.nan)
    if is_past.any():
        errors_mw[is_past] -= actual_mw(rows[is_past])
    scored = np.unique(dates[np.isfinite(errors_mw)])[-_WEEK_DAYS:]
    return {day.item(): np.abs(errors_mw[dates == day]) for day in scored}
