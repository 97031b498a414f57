"""Intraday forecasts: the day-ahead model on the newest weather, corrected by its newest errors."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np

from loadfc.data.history import History, usual_lag_slots
from loadfc.forecasting.blend import Blend, pulls_mw
from loadfc.forecasting.day_ahead import forecast_day_ahead
from loadfc.forecasting.day_forecast import DayForecast, target_days
from loadfc.forecasting.intervals import error_quantiles, error_scale_mw
from loadfc.forecasting.intraday_correction import correct, day_aware_quantiles
from loadfc.forecasting.status import input_degradations
from loadfc.models.base import Parts
from loadfc.numerics.arrays import Ints
from loadfc.training.refit import FittedModel

# This covers every lag that a model uses. The year's hindcast comes with the fitted model.
INTRADAY_SPAN_DAYS = 70
DAYS_FORECAST_AGAIN = 3  # days before today that are forecast again; older errors come from the hindcast


def forecast_intraday(history: History, fitted: FittedModel, blends: Sequence[Blend] = ()) -> list[DayForecast]:
    """Return corrected forecasts for today, and for tomorrow too once its day-ahead forecast is due.

    The correction is the part `intraday_mw`, and the bounds are quantiles of its residuals on past days. With
    `blends`, the blended forecast is corrected, and the caller adds their parts.
    """
    slots, today = history.slot_count, history.today
    days = target_days(history, "intraday")
    last_day = min(days[-1], today + 1)
    issue_days = np.arange(max(today - DAYS_FORECAST_AGAIN, 0), last_day)
    parts = _next_day_parts(history, fitted, issue_days)
    today_number = history.first_day_number + today
    first_number = min(fitted.hindcast.first_day_number, today_number - DAYS_FORECAST_AGAIN)
    hindcast = fitted.hindcast.span(first_number, today_number + 2)
    today_row = len(hindcast.actual_mw) - 2
    rows = issue_days + 1 - today + today_row
    pulls = pulls_mw(blends, parts.load_mw, history.first_day_number + issue_days + 1)
    hindcast.forecast_mw[0, rows] = parts.load_mw + sum(pulls.values())
    hindcast.actual_mw[rows] = history.load_mw[issue_days + 1]
    scales_mw = error_scale_mw(hindcast.forecast_mw[0], history.typical_mw)
    errors = hindcast.error_mw[0] / scales_mw

    newest = history.known_slots - 1 - today * slots
    targets = np.arange(max(newest + 1, 0), (last_day + 1 - today) * slots)
    weights = fitted.model.intraday_weights(fitted.tuning.hyperparameters)
    corrections, residuals = correct(
        errors, hindcast.forecast_mw[0] / history.typical_mw, today_row, newest, targets, weights
    )

    shifts = np.zeros((7, (last_day + 1 - today) * slots))
    shifts[0, targets] = corrections
    if fitted.model.day_aware_bounds:
        shifts[1:, targets] = day_aware_quantiles(residuals, hindcast, history.typical_mw, newest, targets)
    else:
        shifts[1:, targets] = error_quantiles(residuals, 1)
    # When clocks go back, slots that already have a reading are repeated. They are treated like the first target.
    shifts[:, : targets[0]] = shifts[:, targets[:1]]
    day_forecasts = []
    for day in range(today, last_day + 1):
        shifts_mw = shifts[:, (day - today) * slots :][:, :slots] * scales_mw[today_row + day - today]
        parts_mw = np.vstack([*(part[day - 1 - issue_days[0]] for part in parts), shifts_mw[0]])
        day_forecasts.append(DayForecast(day, parts_mw, shifts_mw[1:], input_degradations(history, fitted, day)))
    if days[-1] > last_day:  # the end of a delivery day in another zone, too far off for a correction
        day_forecasts += forecast_day_ahead(history, fitted, days[-1:])
    return day_forecasts


def _next_day_parts(history: History, fitted: FittedModel, issue_days: Ints) -> Parts:
    """Predict the day after each issue day. A backtest's updates reuse the result until one of its inputs changes."""
    # No fit uses a reading from after the issue time.
    lag_slots = usual_lag_slots(replace(history.site, delay=timedelta(0)), history.slot_minutes)
    load_mw = history.load_mw.ravel()[: min((issue_days[-1] + 1) * history.slot_count - lag_slots, history.known_slots)]
    cases = None if history.infections is None else history.infections[: issue_days[-1] + 1].tobytes()
    key = fitted.model_id, issue_days.tobytes(), load_mw.tobytes(), cases, history.user.blanked_days
    if history.user.drivers or key not in history.predictions:
        weather = history.weather.latest(issue_days, 1)
        history.predictions[key] = fitted.model.predict(fitted.fit, history, issue_days, 1, weather)
    return history.predictions[key]
