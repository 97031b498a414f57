"""Adds the user's own inputs to a model's forecast: drivers, then a reference forecast, then events.

Prediction intervals come from past errors, so those errors are first adjusted to match how today's forecast is made:
blended with the reference if it is available, and without any driver that is missing.
"""

from dataclasses import dataclass, replace

import numpy as np

from loadfc.data.history import History
from loadfc.forecasting.day_ahead import forecast_day_ahead
from loadfc.forecasting.day_forecast import DayForecast, ForecastKind, target_days, target_intervals
from loadfc.forecasting.event_part import add_events, without_events
from loadfc.forecasting.intraday import DAYS_FORECAST_AGAIN, forecast_intraday
from loadfc.forecasting.reference_blend import Blend, learn_blend
from loadfc.forecasting.status import Degradation, implausible_degradation, named_code
from loadfc.numerics.arrays import Bools, Floats, known_mean
from loadfc.numerics.rounding import significant
from loadfc.quality.implausible import Implausible
from loadfc.timekeeping.clock import date_of
from loadfc.training.driver_effects import driver_effects
from loadfc.training.hindcast import Hindcast
from loadfc.training.refit import FittedModel

_EXPECTED_SHARE = 0.5  # a driver counts as missing only if it had a value on more than this share of similar days


@dataclass(frozen=True)
class _Day:
    """The effect of the drivers and the reference on one target day."""

    lead_days: int
    drivers_mw: Floats  # [slot]
    past_mw: Floats  # [day, slot]: the hindcast at this lead, had it been made as this day's forecast is
    degradations: list[Degradation]
    blend: Blend | None = None
    narrowing: float = 1.0  # of the bounds, for what `past_mw` does not show


def forecast_days(history: History, fitted: FittedModel, kind: ForecastKind) -> list[DayForecast]:
    """Forecast each target day, with the user's parts."""
    user = history.user
    if not (user.events or user.drivers or user.reference):
        return forecast_intraday(history, fitted) if kind == "intraday" else forecast_day_ahead(history, fitted)
    today_number = history.first_day_number + history.today
    first_number = min(fitted.hindcast.first_day_number, today_number - DAYS_FORECAST_AGAIN)
    hindcast = fitted.hindcast.span(first_number, today_number + history.site.lead_days + 2)
    hindcast = without_events(hindcast, history, fitted.tuning)
    days = {day: _prepare(history, fitted, hindcast, day, kind) for day in target_days(history, kind)}
    if kind == "intraday":
        day_forecasts = _intraday(history, fitted, hindcast, list(days.values()))
    else:
        day_forecasts = forecast_day_ahead(history, _with_errors_of(list(days.values()), fitted, hindcast))
    day_forecasts = [_with_parts(each, days[each.day], history.first_day_number + each.day) for each in day_forecasts]
    return [add_events(each, history, fitted.tuning, kind) for each in day_forecasts]


def _intraday(history: History, fitted: FittedModel, hindcast: Hindcast, days: list[_Day]) -> list[DayForecast]:
    """Correct today and tomorrow together. If either lacks an input, correct each from its own past errors."""
    day_forecasts: list[DayForecast] = []
    for place, day in enumerate(days):
        if place == 0 or day.lead_days > 1 or any(each.degradations for each in days):
            given, blend = _with_errors_of([day], fitted, hindcast), day.blend if day.lead_days == 1 else None
            day_forecasts[place:] = forecast_intraday(history, given, blend)[place:]
    return day_forecasts


def _with_errors_of(days: list[_Day], fitted: FittedModel, hindcast: Hindcast) -> FittedModel:
    """Return the same fit, with the past errors that forecasts made like these days' would have had."""
    forecast_mw = hindcast.forecast_mw.copy()
    for day in days:
        forecast_mw[day.lead_days - 1] = day.past_mw
    return fitted.with_hindcast(replace(hindcast, forecast_mw=forecast_mw))


def _prepare(history: History, fitted: FittedModel, hindcast: Hindcast, day: int, kind: ForecastKind) -> _Day:
    lead_days = min(max(day - history.today, 1), history.site.lead_days)
    row = history.first_day_number + day - hindcast.first_day_number
    published = np.isin(np.arange(history.slot_count), target_intervals(history, day, kind)[1])
    drivers_mw, missing_mw, degradations = _driver_part(history, fitted, hindcast, row, lead_days, published)
    past_mw = hindcast.forecast_mw[lead_days - 1] + missing_mw
    if history.user.reference is None:
        return _Day(lead_days, drivers_mw, past_mw, degradations)
    # A model that must assume normal weather is worse than its hindcast, and the reference then deserves more weight.
    blind = kind == "day_ahead" and fitted.model.uses_weather and not history.weather.sourced[day]
    model_mw = _on_normal_weather(history, fitted, hindcast, lead_days) + missing_mw if blind else past_mw
    if not (blend := learn_blend(history, hindcast, model_mw, lead_days)):
        return _Day(lead_days, drivers_mw, past_mw, degradations)
    if (missing := published & blend.expected[row] & np.isnan(blend.reference_mw[row])).any():
        degradations.append(_without_reference(history, day, is_implausible=blend.implausible[row, missing].any()))
        # Without any of the day's values, the hours already past must not be blended either.
        blend = replace(blend, weights=blend.weights * ~(missing | (missing == published).all()))
    blended_mw = model_mw + blend.shift_mw(model_mw)
    if not blind:
        return _Day(lead_days, drivers_mw, blended_mw, degradations, blend)
    # The bounds will have been widened to the model's errors on normal weather, of which the blend leaves this share.
    after_mw, before_mw = (known_mean(np.abs(hindcast.actual_mw - each)) for each in (blended_mw, model_mw))
    return _Day(lead_days, drivers_mw, past_mw, degradations, blend, float(after_mw / before_mw))


def _without_reference(history: History, day: int, *, is_implausible: bool) -> Degradation:
    if not is_implausible:
        return Degradation("degraded", "reference_missing", "the reference forecast is missing: it is left out")
    target_day = date_of(history.first_day_number + day)
    reason = f"the reference forecast for {target_day} is much further from the model's than usual: it is left out"
    return implausible_degradation(Implausible("reference", reason, target_day))


def _on_normal_weather(history: History, fitted: FittedModel, hindcast: Hindcast, lead_days: int) -> Floats:
    """Return the hindcast at this lead, [day, slot], had there been no weather forecasts."""
    past_mw, offset = hindcast.forecast_mw[lead_days - 1].copy(), hindcast.first_day_number - history.first_day_number
    issue_days = np.flatnonzero(np.isfinite(past_mw).any(axis=1)) + offset - lead_days
    if len(issue_days := issue_days[issue_days >= 0]):
        weather = history.weather.unforecast(issue_days, lead_days)
        parts = fitted.model.predict(fitted.fit, history, issue_days, lead_days, weather)
        past_mw[issue_days + lead_days - offset] = parts.load_mw
    return past_mw


def _with_parts(day_forecast: DayForecast, day: _Day, day_number: int) -> DayForecast:
    """Move the drivers' effect from the baseline to its own part, and add the reference's part."""
    parts_mw, zeros = day_forecast.parts_mw.copy(), np.zeros(len(day.drivers_mw))
    reference_mw = day.blend.shift_mw(parts_mw[:-1].sum(axis=0), day_number) if day.blend else zeros
    parts_mw[0] -= day.drivers_mw
    return replace(
        day_forecast,
        parts_mw=parts_mw,
        offsets_mw=day_forecast.offsets_mw * day.narrowing,
        degradations=day_forecast.degradations + day.degradations,
        user_parts_mw=np.vstack([day.drivers_mw, zeros, reference_mw, zeros]),
    )


def _driver_part(
    history: History, fitted: FittedModel, hindcast: Hindcast, row: int, lead_days: int, published: Bools
) -> tuple[Floats, Floats, list[Degradation]]:
    """Compute the drivers' part for the hindcast's day `row`, whose `published` slots become forecast rows.

    Returns the part in MW, [slot]; how each past forecast would have changed without the drivers that are now missing,
    [day, slot]; and the degradations.
    """
    grid, today_number = hindcast.grid, history.first_day_number + history.today
    off, day_number = history.site.calendar.days(grid.first_day_number, grid.day_count).off, grid.first_day_number + row
    drivers_mw, missing_mw, degradations = np.zeros(history.slot_count), np.zeros(hindcast.actual_mw.shape), []
    for name, effect in driver_effects(fitted.fit, history).items():
        driver, (low, high), series = history.user.drivers[name], effect.bounds, f"drivers.{name}"
        values = driver.as_issued(grid, lead_days, today_number)
        drivers_mw += np.nan_to_num(effect.effect_mw(values[row]))
        is_rejected = day_number in driver.rejected_days
        if is_rejected or (published & ((values[row] < low) | (values[row] > high))).any():
            action = "left out" if is_rejected else f"held between {significant(low)} and {significant(high)}"
            reason = f"the driver {name!r} is far outside its past values on {date_of(day_number)}: it is {action}"
            degradations.append(implausible_degradation(Implausible(series, reason, date_of(day_number))))
        given, past = np.isfinite(values), slice(today_number - grid.first_day_number)
        if (missing := published & ~given[row] & _usually_given(given[past], off[past] == off[row])).any():
            if not is_rejected:
                reason = f"the driver {name!r} is missing: its usual value is assumed"
                degradations.append(Degradation("degraded", named_code("driver_missing", name), reason))
            age_days = row - int(np.flatnonzero(given[:row, missing].any(axis=1))[-1])
            guessed, known = effect.estimate(values, off, age_days), effect.estimate(values, off)
            missing_mw += missing * (effect.effect_mw(guessed) - effect.effect_mw(known))
    return drivers_mw, missing_mw, degradations


def _usually_given(given: Bools, alike: Bools) -> Bools:
    """Mark the slots that usually have a value on similar days. A plan may omit nights, days off or long leads."""
    so_far = given.sum(axis=1).cumsum()
    counted = alike & (so_far > 0) & (so_far - given.sum(axis=1) < given.sum())
    return given[counted].sum(axis=0) > _EXPECTED_SHARE * counted.sum()
