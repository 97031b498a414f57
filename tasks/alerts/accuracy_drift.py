"""Published forecasts that have missed by far more than the site's forecasts usually do."""

from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.data.inputs import Inputs, actual_load
from loadfc.forecasting.pipeline import ForecastResult
from loadfc.numerics.arrays import known_mean
from loadfc.timekeeping.clock import date_of
from storage.tables import FORECASTS
from tasks.alerts.findings import Finding
from tasks.run.context import SiteRun

# Chosen by hand. Ratios are to the mean daily error of the past year's hindcast.
_WEEK_DAYS = 7
_WEEK_RATIO = 2.0
_DAY_RATIO = 4.0
_FEWEST_DAYS_TO_COMPARE = 28


def drift(run: SiteRun, inputs: Inputs, made: ForecastResult) -> Finding | None:
    """A bad week, or a very bad last day. The hindcast stands in for the days on which nothing was published."""
    hindcast = made.fitted.hindcast
    daily_mw = known_mean(np.abs(hindcast.error_mw[0]), axis=1)
    by_day_mw = pd.Series(daily_mw, [date_of(hindcast.first_day_number + day) for day in range(len(daily_mw))]).dropna()
    if len(by_day_mw) < _FEWEST_DAYS_TO_COMPARE + _WEEK_DAYS:
        return None
    usual_mw, published_mw = by_day_mw.iloc[:-_WEEK_DAYS].mean(), _published_errors_mw(run, inputs, made.history.as_of)
    lately_mw = published_mw.combine_first(by_day_mw).iloc[-_WEEK_DAYS:].mean()
    usually = f"against a usual {usual_mw:.4g} MW."
    if lately_mw > _WEEK_RATIO * usual_mw:
        remedy = "Look for a change at the site or an unlisted holiday (days_off), then run `loadfc tune`."
        return Finding(
            "warning", f"The mean error over the last {_WEEK_DAYS} days is {lately_mw:.4g} MW, {usually} {remedy}"
        )
    if len(published_mw) and published_mw.iloc[-1] > _DAY_RATIO * usual_mw:
        return Finding(
            "warning",
            f"The forecast for {published_mw.index[-1]} was off by {published_mw.iloc[-1]:.4g} MW on average, "
            f"{usually} Compare that day's weather with its forecast, and look for an unlisted holiday or event.",
        )
    return None


def _published_errors_mw(run: SiteRun, inputs: Inputs, as_of: pd.Timestamp) -> pd.Series:
    """The mean absolute error of the gate's forecast, by day, for last week's days that have half their readings."""
    columns = ("target_date", "target_start", "interval_minutes", "load_mw", "before_gate")
    rows = run.store.versions(FORECASTS, as_of - timedelta(days=_WEEK_DAYS + 2), columns, day_ahead=True)
    over = rows["target_date"] < pd.Timestamp(run.site.market_date(as_of))
    rows = rows[rows["before_gate"] & over]
    rows = rows[rows["issued_at"] == rows.groupby("target_date")["issued_at"].transform("max")]
    errors_mw = pd.Series(np.nan, rows.index)
    for minutes, part in rows.groupby("interval_minutes"):
        errors_mw[part.index] = (part["load_mw"] - actual_load(inputs, part["target_start"], int(minutes))).abs()
    days = errors_mw.groupby(rows["target_date"].dt.date)
    return days.mean()[2 * days.count() >= days.size()]
