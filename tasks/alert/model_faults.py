"""Checks that need the fitted model: recent errors far above the usual, and weather outside the training range."""

from datetime import date, timedelta

import numpy as np

from loadfc.data.inputs import Inputs, actual_load
from loadfc.forecasting.day_forecast import target_days
from loadfc.forecasting.members import has_other_members
from loadfc.forecasting.pipeline import ForecastResult
from loadfc.numerics.arrays import Floats, known_mean
from loadfc.timekeeping.clock import date_of
from storage.published import PRECEDENCE_COLUMNS, counted_positions
from storage.tables import FORECASTS
from tasks.report.wording import counted, power_text
from tasks.run.context import SiteRun
from tasks.run.findings import Finding, Findings
from tasks.run.results import reportable_error

# The ratios are to the mean daily error of the past year's hindcast.
_WEEK_DAYS, _WEEK_RATIO, _DAY_RATIO = 7, 2.0, 4.0
_FEWEST_DAYS_TO_COMPARE = 28
_RANGE_MARGIN_C = 0.5


def model_faults(run: SiteRun, inputs: Inputs, made: ForecastResult) -> Findings:
    """These checks come before publishing, so a failure in them is reported and not raised."""
    try:
        return {
            ("accuracy_drift", "forecast"): _accuracy_drift(run, inputs, made),
            ("weather_out_of_range", "forecast"): _weather_out_of_range(made),
            ("run_failed", "model checks"): None,
        }
    except Exception as error:
        prefix = "The forecast was not checked for accuracy drift or unusual weather. "
        return {("run_failed", "model checks"): Finding.of("warning", reportable_error(error), prefix)}


def _accuracy_drift(run: SiteRun, inputs: Inputs, made: ForecastResult) -> Finding | None:
    """Report a bad week or a very bad last day. The message never mixes published errors with the hindcast's."""
    hindcast = made.fitted.hindcast
    daily_mw = known_mean(np.abs(hindcast.error_mw[0]), axis=1)
    known = np.flatnonzero(np.isfinite(daily_mw))
    if len(known) < _FEWEST_DAYS_TO_COMPARE + _WEEK_DAYS or has_other_members(made.history):
        return None
    usual_mw, published_mw = daily_mw[known[:-_WEEK_DAYS]].mean(), _published_errors_mw(run, inputs, made)
    hindcast_mw = {date_of(hindcast.first_day_number + day): daily_mw[day] for day in known[-_WEEK_DAYS:].tolist()}
    usually = f"against a usual {power_text(usual_mw)}."
    if week := _bad_week(hindcast_mw, published_mw, _WEEK_RATIO * usual_mw):
        remedy = "Look for a change at the site or an unlisted holiday (days_off), then run `loadfc tune`."
        return Finding("warning", f"{week}, {usually} {remedy}", frozenset(["week"]))
    today = run.site.market_date(made.history.as_of)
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


def _published_errors_mw(run: SiteRun, inputs: Inputs, made: ForecastResult) -> dict[date, Floats]:
    """Return the absolute errors of the forecasts that count, for the last week that has readings, oldest day first.

    They are the errors that the view `accuracy` averages. An interval without a reading has NaN.
    """
    history = made.history
    unread_days = history.today - history.known_slots // history.slot_count
    since = history.as_of - timedelta(days=unread_days + _WEEK_DAYS + run.site.lead_days)
    columns = ("target_date", "target_start", "interval_minutes", "load_mw", *PRECEDENCE_COLUMNS)
    rows = run.store.versions(FORECASTS, since, columns, day_ahead=True)
    rows = rows.take(counted_positions(rows))
    dates, minutes = rows["target_date"].to_numpy("datetime64[D]"), rows["interval_minutes"].to_numpy()
    errors_mw = np.where(rows["target_start"] < history.as_of, rows["load_mw"], np.nan)
    for length in np.unique(minutes[np.isfinite(errors_mw)]).tolist():
        own = minutes == length
        errors_mw[own] -= actual_load(inputs, rows["target_start"][own], length)
    scored = np.unique(dates[np.isfinite(errors_mw)])[-_WEEK_DAYS:]
    return {day.item(): np.abs(errors_mw[dates == day]) for day in scored}


def _weather_out_of_range(made: ForecastResult) -> Finding | None:
    history = made.history
    weather, fitted_days = history.weather, np.flatnonzero(history.weather.observed[: history.today])
    if not made.fitted.model.uses_weather or not len(fitted_days):
        return None
    for name in (name for name in weather.variables if name.startswith("temp")):
        seen_c = weather.values[name][fitted_days]
        ahead_c = weather.values[name][target_days(history, "day_ahead")]
        is_colder = ahead_c.min() < seen_c.min() - _RANGE_MARGIN_C
        if is_colder or ahead_c.max() > seen_c.max() + _RANGE_MARGIN_C:
            message = (
                f"The forecast {name} of {ahead_c.min():.1f} to {ahead_c.max():.1f} °C goes beyond the "
                f"{seen_c.min():.1f} to {seen_c.max():.1f} °C that the model was trained on. Allow a wider margin."
            )
            return Finding("warning", message, frozenset(["colder" if is_colder else "warmer"]))
    return None
