"""Checks that need the fitted model: recent errors far above the usual, and weather outside the training range."""

from datetime import date, timedelta

import numpy as np

from loadfc.data.inputs import Inputs, actual_load
from loadfc.forecasting.day_forecast import target_days
from loadfc.forecasting.pipeline import ForecastResult
from loadfc.numerics.arrays import Floats, known_mean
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
    daily_mw = known_mean(np.abs(made.fitted.hindcast.error_mw[0]), axis=1)
    daily_mw = daily_mw[np.isfinite(daily_mw)]
    if len(daily_mw) < _FEWEST_DAYS_TO_COMPARE + _WEEK_DAYS:
        return None
    usual_mw, published_mw = daily_mw[:-_WEEK_DAYS].mean(), _published_errors_mw(run, inputs, made)
    usually = f"against a usual {power_text(usual_mw)}."
    if week := _bad_week(daily_mw[-_WEEK_DAYS:], published_mw, _WEEK_RATIO * usual_mw):
        remedy = "Look for a change at the site or an unlisted holiday (days_off), then run `loadfc tune`."
        return Finding("warning", f"{week}, {usually} {remedy}", frozenset(["week"]))
    today = run.site.market_date(made.history.as_of)
    days = [day for day, own in published_mw.items() if day < today and np.isfinite(own).mean() >= 0.5]
    if days and (day_mw := float(np.nanmean(published_mw[days[-1]]))) > _DAY_RATIO * usual_mw:
        remedy = f"Run `loadfc explain --date {days[-1]}`, and look for an unlisted holiday or event."
        message = f"The forecast for {days[-1]} was off by {power_text(day_mw)} on average, {usually} {remedy}"
        return Finding("warning", message, frozenset(["day"]))
    return None


def _bad_week(hindcast_mw: Floats, published_mw: dict[date, Floats], limit_mw: float) -> str | None:
    """Describe the week's mean absolute error if it is over the limit. `hindcast_mw` has each day's, oldest first."""
    if not published_mw:
        text = f"No published forecast can be scored yet. A backtest of the last {_WEEK_DAYS} days has an error of"
        return f"{text} {power_text(hindcast_mw.mean())}" if hindcast_mw.mean() > limit_mw else None
    error_mw, count = float(np.nanmean(np.concatenate(list(published_mw.values())))), len(published_mw)
    # A few bad days are not a bad week, so the hindcast must agree for the days that have no published forecast.
    week_mw = (count * error_mw + hindcast_mw[: _WEEK_DAYS - count].sum()) / _WEEK_DAYS
    text = (
        f"The published forecasts for {counted(count, 'day')} up to {max(published_mw)} "
        f"have a mean absolute error of {power_text(error_mw)}"
    )
    return text if min(error_mw, week_mw) > limit_mw else None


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
