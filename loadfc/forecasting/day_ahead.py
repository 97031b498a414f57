"""The forecast for tomorrow and the following days, with its prediction intervals."""

from datetime import timedelta

import numpy as np

from loadfc.data.history import History, usual_lag_slots
from loadfc.forecasting.day_forecast import DayForecast, target_days
from loadfc.forecasting.error_size import (
    change_predictors,
    day_offsets_mw,
    day_temperatures_c,
    rarity_predictors,
    sensitivity_mw_per_c,
    usual_size,
    weather_predictors,
)
from loadfc.forecasting.intervals import QUANTILES, error_quantiles, error_scale_mw, holiday_stretch, nested
from loadfc.forecasting.limits import limits_mw
from loadfc.forecasting.status import LATE_LOAD, input_degradations, load_overdue
from loadfc.models.base import HINDCAST_DAYS
from loadfc.numerics.arrays import Floats, known_mean
from loadfc.training.refit import FittedModel

# Errors made with observed weather are scaled up to match those made with a real weather forecast. The first day's
# factor is the ratio of the two for `adaptive` on Tokyo.
_HINDSIGHT_STRETCH = 1.2
_HINDSIGHT_STRETCH_PER_DAY = 0.07
# Day-aware intervals add the effect of this error in the day's temperature. The first day's value lies between those of
# Tokyo and New York in development years.
_WEATHER_MISS_C = 0.75
_WEATHER_MISS_C_PER_DAY = 0.2
_MIN_DAYS = 28  # on which to compare the errors at two lags


def forecast_day_ahead(history: History, fitted: FittedModel, days: range | None = None) -> list[DayForecast]:
    """Forecast each of `days`, which by default are those up to the horizon.

    The prediction intervals are the model's own if it has any, and otherwise come from the hindcast's errors at that
    lead.
    """
    days = days or target_days(history, "day_ahead")
    # A delivery day may begin tonight in the site's zone. Those hours are forecast as if issued yesterday.
    issues = [(np.array([min(history.today, day - 1)]), max(day - history.today, 1)) for day in days]
    weathers = [history.weather.latest(*issue) for issue in issues]
    predictions = [
        fitted.model.predict(fitted.fit, history, *issue, weather)
        for issue, weather in zip(issues, weathers, strict=True)
    ]
    load_mw = np.vstack([parts.load_mw for parts in predictions])
    # A longer lead is never more certain, so the intervals at each lead are the minimum for the days after it.
    widest, widest_mw = np.zeros((1, 1)), np.zeros((len(days), len(QUANTILES), history.slot_count))
    day_forecasts = []
    for place, (day, (_, lead), weather, parts) in enumerate(zip(days, issues, weathers, predictions, strict=True)):
        if fitted.model.day_aware_bounds:
            at_lead_mw = _day_aware_offsets_mw(history, fitted, day, lead, load_mw[place:])
            widest_mw[place:] = _wider(at_lead_mw, widest_mw[place:]) if day > history.today + 1 else at_lead_mw
            offsets_mw = widest_mw[place]
        else:
            quantiles, stretch = _plain_quantiles(history, fitted, day, lead)
            widest = _wider(nested(quantiles), widest)
            offsets_mw = widest * error_scale_mw(load_mw[place], history.typical_mw) * stretch
        stretch_for_lag = _lag_stretch(history, fitted, lead)
        offsets_mw = offsets_mw * (stretch_for_lag or 1.0)
        if day > history.today:
            own_mw = fitted.model.own_bounds(fitted.fit, history, lead, weather, QUANTILES)
            offsets_mw = offsets_mw if own_mw is None else own_mw
        parts_mw = np.vstack([*parts, np.zeros(history.slot_count)])
        degradations = input_degradations(history, fitted, day, lag_is_allowed_for=stretch_for_lag is not None)
        day_forecasts.append(DayForecast(day, parts_mw, offsets_mw, degradations))
    return day_forecasts


def _day_aware_offsets_mw(history: History, fitted: FittedModel, day: int, lead: int, load_mw: Floats) -> Floats:
    """Return the bounds minus the forecast at this lead, sized by the errors on past days with similar predictors.

    `load_mw` is the forecast for `day` and those after it, [day, slot]. The result is [day, quantile, slot].
    """
    number, count = history.first_day_number + day, len(load_mw)
    hindcast = fitted.hindcast.span(min(fitted.hindcast.first_day_number, number - lead - 1), number + count)
    days = history.site.calendar.days(hindcast.first_day_number, len(hindcast.actual_mw))
    row = number - hindcast.first_day_number
    hindcast.forecast_mw[lead - 1, row:] = load_mw
    forecast_mw = hindcast.forecast_mw[lead - 1].clip(*limits_mw(history, hindcast))
    errors_mw = hindcast.actual_mw - forecast_mw

    temps_c = day_temperatures_c(history, hindcast.first_day_number, len(errors_mw))
    # Later days are excluded, so that a day's bounds do not depend on the horizon.
    rows = np.arange(len(errors_mw))
    mw_per_c = sensitivity_mw_per_c(np.where(rows[:, None] > row, np.nan, forecast_mw), temps_c, days.off)
    if not history.weather.observed[day]:
        miss_mw = np.nan_to_num(mw_per_c) * (_WEATHER_MISS_C + _WEATHER_MISS_C_PER_DAY * (lead - 1))
        errors_mw *= np.where(hindcast.archived[lead - 1, :, None], 1.0, np.hypot(1, miss_mw / usual_size(errors_mw)))
    if not history.weather.sourced[day]:
        errors = errors_mw / error_scale_mw(forecast_mw, history.typical_mw)
        errors_mw *= _unforecast_stretch(history, fitted, lead, errors)
    changes = change_predictors(errors_mw[: row + 1], lead, history.lag_slots)
    predictors = [
        *weather_predictors(mw_per_c, temps_c, lead),
        *rarity_predictors(forecast_mw, hindcast.actual_mw, days.holiday),
        *(predictor._replace(values=predictor.values[rows.clip(max=row)]) for predictor in changes),
    ]
    return day_offsets_mw(errors_mw, forecast_mw, history.typical_mw, lead + 1, predictors, count)


def _plain_quantiles(history: History, fitted: FittedModel, day: int, lead: int) -> tuple[Floats, float]:
    """Return an ordinary day's relative error quantiles, [quantile, slot], and how many times wider this day's are."""
    errors = _past_errors(history, fitted, lead)
    holiday = history.site.calendar.days(fitted.hindcast.first_day_number, len(errors)).holiday
    stretch = holiday_stretch(errors, holiday)
    quantiles = error_quantiles(errors / np.where(holiday, stretch, 1.0)[:, None], lead + 1)
    return quantiles, stretch if history.days.holiday[day] else 1.0


def _lag_stretch(history: History, fitted: FittedModel, lead: int) -> float | None:
    """Return the ratio of the past year's errors at today's lag to those at the usual lag, which the hindcast has.

    Return None unless readings are early, or are late within `stale_after`.
    """
    early_slots = usual_lag_slots(history.site, history.slot_minutes) - history.lag_slots
    is_early = timedelta(minutes=early_slots * history.slot_minutes) >= LATE_LOAD
    issue_days = np.arange(max(history.today - HINDCAST_DAYS, fitted.model.min_days), history.today - lead)
    if not (is_early or LATE_LOAD <= load_overdue(history) < history.site.stale_after) or len(issue_days) < _MIN_DAYS:
        return None
    weather, actual_mw = history.weather.expected(issue_days, lead), history.load_mw[issue_days + lead]
    now_mw, usual_mw = (
        float(known_mean(np.abs(actual_mw - fitted.model.predict(fit, history, issue_days, lead, weather).load_mw)))
        for fit in (fitted.fit, fitted.tuning.fit)
    )
    return now_mw / usual_mw if usual_mw > 0 else None


def _wider(quantiles: Floats, others: Floats) -> Floats:
    """Return, from each pair of offsets, the one further from zero."""
    return np.where(np.abs(others) > np.abs(quantiles), others, quantiles)


def _past_errors(history: History, fitted: FittedModel, lead: int) -> Floats:
    """Return relative errors at this lead up to yesterday, [day, slot], scaled for the quality of today's weather."""
    hindcast = fitted.hindcast.span(fitted.hindcast.first_day_number, history.first_day_number + history.today)
    errors = hindcast.error_mw[lead - 1] / error_scale_mw(hindcast.forecast_mw[lead - 1], history.typical_mw)
    target_day = history.today + lead
    if not fitted.model.uses_weather or history.weather.observed[target_day]:
        return errors
    stretch = _HINDSIGHT_STRETCH + _HINDSIGHT_STRETCH_PER_DAY * (lead - 1)
    errors = errors * np.where(hindcast.archived[lead - 1], 1.0, stretch)[:, None]
    if history.weather.sourced[target_day]:
        return errors
    return errors * _unforecast_stretch(history, fitted, lead, errors)


def _unforecast_stretch(history: History, fitted: FittedModel, lead: int, errors: Floats) -> float:
    """Return how many times larger these relative errors would have been with normal weather, but at least 1."""
    usual, unforecast = float(known_mean(np.abs(errors))), _error_without_forecast(history, fitted, lead)
    return unforecast / usual if unforecast > usual > 0 else 1.0


def _error_without_forecast(history: History, fitted: FittedModel, lead: int) -> float:
    """Return the mean relative error that the past year would have had with normal weather in place of a forecast."""
    issue_days = np.arange(max(history.today - HINDCAST_DAYS, fitted.model.min_days), history.today - lead)
    if not len(issue_days):
        return np.nan
    weather = history.weather.unforecast(issue_days, lead)
    forecast_mw = fitted.model.predict(fitted.fit, history, issue_days, lead, weather).load_mw
    errors_mw = history.load_mw[issue_days + lead] - forecast_mw
    return float(known_mean(np.abs(errors_mw) / error_scale_mw(forecast_mw, history.typical_mw)))
