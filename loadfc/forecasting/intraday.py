"""Intraday forecasts: the day-ahead model on the newest weather, corrected by its newest errors."""

import numpy as np

from loadfc.data.history import History
from loadfc.forecasting.day_ahead import forecast_day_ahead
from loadfc.forecasting.day_forecast import DayForecast, target_days
from loadfc.forecasting.intervals import error_quantiles, error_scale_mw
from loadfc.forecasting.intraday_base import DAYS_FORECAST_AGAIN, base_issue_days
from loadfc.forecasting.intraday_correction import correct, day_aware_quantiles
from loadfc.forecasting.reference_blend import Blend
from loadfc.forecasting.status import input_degradations
from loadfc.models.base import Parts
from loadfc.training.refit import FittedModel

# This covers every lag that a model uses. The year's hindcast comes with the fitted model.
INTRADAY_SPAN_DAYS = 70


def forecast_intraday(
    history: History, fitted: FittedModel, parts: Parts, blend: Blend | None = None
) -> list[DayForecast]:
    """Return corrected forecasts for today, and for tomorrow too once its day-ahead forecast is due.

    `parts` come from `predict_bases`. The correction is the part `intraday_mw`, and the bounds are quantiles of its
    residuals on past days. With a `blend`, the blended forecast is corrected, and the caller adds the reference's part.
    """
    slots, today = history.slot_count, history.today
    days = target_days(history, "intraday")
    last_day = min(days[-1], today + 1)
    issue_days = base_issue_days(history)

    today_number = history.first_day_number + today
    first_number = min(fitted.hindcast.first_day_number, today_number - DAYS_FORECAST_AGAIN)
    hindcast = fitted.hindcast.span(first_number, today_number + 2)
    today_row = len(hindcast.actual_mw) - 2
    rows = issue_days + 1 - today + today_row
    hindcast.forecast_mw[0, rows] = parts.load_mw
    if blend:
        hindcast.forecast_mw[0, rows] += blend.shift_mw(parts.load_mw, history.first_day_number + issue_days + 1)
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
