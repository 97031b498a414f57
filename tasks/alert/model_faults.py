"""Checks that need the fitted model: recent errors far above the usual, and weather outside the training range."""

from datetime import date, timedelta

import numpy as np

from loadfc.data.inputs import Inputs, actual_load
from loadfc.forecasting.day_forecast import target_days
from loadfc.forecasting.pipeline import ForecastResult
from loadfc.numerics.arrays import known_mean
from loadfc.timekeeping.clock import date_of
from storage.published import PRECEDENCE_COLUMNS, counted_positions
from storage.tables import FORECASTS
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
    """Report a bad week or a very bad last day. The hindcast substitutes for days without a published forecast."""
    hindcast = made.fitted.hindcast
    daily_mw = known_mean(np.abs(hindcast.error_mw[0]), axis=1)
    known = np.flatnonzero(np.isfinite(daily_mw))
    if len(known) < _FEWEST_DAYS_TO_COMPARE + _WEEK_DAYS:
        return None
    usual_mw, published_mw = daily_mw[known[:-_WEEK_DAYS]].mean(), _published_errors_mw(run, inputs, made)
    by_day_mw = {date_of(hindcast.first_day_number + day): daily_mw[day] for day in known[-_WEEK_DAYS:].tolist()}
    week_mw = np.mean([error_mw for _, error_mw in sorted((by_day_mw | published_mw).items())[-_WEEK_DAYS:]])
    usually = f"against a usual {usual_mw:.4g} MW."
    if week_mw > _WEEK_RATIO * usual_mw:
        remedy = "Look for a change at the site or an unlisted holiday (days_off), then run `loadfc tune`."
        message = f"The mean error over the last {_WEEK_DAYS} days is {week_mw:.4g} MW, {usually} {remedy}"
        return Finding("warning", message, frozenset(["week"]))
    if published_mw and published_mw[day := max(published_mw)] > _DAY_RATIO * usual_mw:
        remedy = "Compare that day's weather with its forecast, and look for an unlisted holiday or event."
        message = f"The forecast for {day} was off by {published_mw[day]:.4g} MW on average, {usually} {remedy}"
        return Finding("warning", message, frozenset(["day"]))
    return None


def _published_errors_mw(run: SiteRun, inputs: Inputs, made: ForecastResult) -> dict[date, float]:
    """Return the gate forecast's mean absolute error for each recent day that has at least half of its readings."""
    as_of = made.history.as_of
    columns = ("target_date", "target_start", "interval_minutes", "load_mw", *PRECEDENCE_COLUMNS)
    rows = run.store.versions(FORECASTS, as_of - timedelta(days=_WEEK_DAYS + 2), columns, day_ahead=True)
    rows = rows.take(counted_positions(rows))
    dates, minutes = rows["target_date"].to_numpy("datetime64[D]"), rows["interval_minutes"].to_numpy()
    is_scored = rows["before_gate"].to_numpy() & (dates < np.datetime64(run.site.market_date(as_of)))
    errors_mw = rows["load_mw"].to_numpy(copy=True)
    for length in np.unique(minutes[is_scored]).tolist():
        own = minutes == length
        errors_mw[own] -= actual_load(inputs, rows["target_start"][own], length)
    by_day = {day.item(): np.abs(errors_mw[dates == day]) for day in np.unique(dates[is_scored])}
    return {day: float(np.nanmean(own)) for day, own in by_day.items() if 2 * np.isfinite(own).sum() >= len(own)}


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
