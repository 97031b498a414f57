"""Adds the user's own inputs to a model's forecast: drivers, a reference forecast, a second opinion, then events.

Prediction intervals come from past errors, so those errors are first adjusted to match how today's forecast is made:
blended with the reference if it is available, and without any driver that is missing.
"""

from dataclasses import dataclass, replace

import numpy as np

from loadfc.data.history import History
from loadfc.forecasting.blend import Blend, Subject, pulls_mw, reference_blend
from loadfc.forecasting.day_ahead import forecast_day_ahead
from loadfc.forecasting.day_forecast import USER_PARTS, DayForecast, ForecastKind, target_days, target_intervals
from loadfc.forecasting.event_part import add_events, without_events
from loadfc.forecasting.intraday import DAYS_FORECAST_AGAIN, forecast_intraday
from loadfc.forecasting.second_opinion import current_opinions, earns_weight, opinion_blend
from loadfc.forecasting.status import Degradation, implausible_degradation, named_code
from loadfc.numerics.arrays import Bools, Floats, known_mean
from loadfc.numerics.rounding import significant
from loadfc.quality.implausible import Implausible
from loadfc.timekeeping.clock import date_of, day_number
from loadfc.training.driver_effects import driver_effects
from loadfc.training.hindcast import Hindcast
from loadfc.training.refit import FittedModel

_EXPECTED_SHARE = 0.5  # a driver counts as missing only if it had a value on more than this share of similar days
_NOUNS = {"reference": "the reference forecast", "second_opinion": "the second opinion"}
_FAULTS = {
    "reference": "much further from the model's than usual",
    "second_opinion": "far outside the range of past load",
}


@dataclass(frozen=True)
class _Day:
    """The effect of the drivers and the blends on one target day."""

    lead_days: int
    drivers_mw: Floats  # [slot]
    past_mw: Floats  # [day, slot]: the hindcast at this lead, had it been made as this day's forecast is
    degradations: list[Degradation]
    blends: tuple[Blend, ...] = ()
    narrowing: float = 1.0  # of the bounds, for what `past_mw` does not show


def forecast_days(history: History, fitted: FittedModel, kind: ForecastKind) -> list[DayForecast]:
    """Forecast each target day, with the user's parts."""
    user = history.user
    if not (user.events or user.drivers or user.reference or history.site.second_opinion):
        return forecast_intraday(history, fitted) if kind == "intraday" else forecast_day_ahead(history, fitted)
    today_number = history.first_day_number + history.today
    first_number = min(fitted.hindcast.first_day_number, today_number - DAYS_FORECAST_AGAIN)
    hindcast = fitted.hindcast.span(first_number, today_number + history.site.lead_days + 2)
    hindcast = without_events(hindcast, history, fitted.tuning)
    days = {day: _prepare(history, fitted, hindcast, day, kind) for day in target_days(history, kind)}
    if history.site.second_opinion and (is_earned := earns_weight(history, fitted.tuning)) is not False:
        days = {day: _with_opinion(days[day], history, fitted, hindcast, day, kind, is_earned) for day in days}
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
            given, blends = _with_errors_of([day], fitted, hindcast), day.blends if day.lead_days == 1 else ()
            day_forecasts[place:] = forecast_intraday(history, given, blends)[place:]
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
    published = _published_slots(history, day, kind)
    drivers_mw, missing_mw, degradations = _driver_part(history, fitted, hindcast, row, lead_days, published)
    past_mw = hindcast.forecast_mw[lead_days - 1] + missing_mw
    if history.user.reference is None:
        return _Day(lead_days, drivers_mw, past_mw, degradations)
    # A model that must assume normal weather is worse than its hindcast, and the reference then deserves more weight.
    blind = kind == "day_ahead" and fitted.model.uses_weather and not history.weather.sourced[day]
    model_mw = _on_normal_weather(history, fitted, hindcast, lead_days) + missing_mw if blind else past_mw
    if not (blend := reference_blend(history, hindcast, model_mw, lead_days)):
        return _Day(lead_days, drivers_mw, past_mw, degradations)
    blend, lacking = _without_gaps(blend, history.first_day_number + day, published)
    blended_mw = model_mw + blend.shift_mw(model_mw)
    if not blind:
        return _Day(lead_days, drivers_mw, blended_mw, degradations + lacking, (blend,))
    # The bounds will have been widened to the model's errors on normal weather, of which the blend leaves this share.
    narrowing = _error_ratio(blended_mw, model_mw, hindcast.actual_mw)
    return _Day(lead_days, drivers_mw, past_mw, degradations + lacking, (blend,), narrowing)


def _with_opinion(
    prepared: _Day,
    history: History,
    fitted: FittedModel,
    hindcast: Hindcast,
    day: int,
    kind: ForecastKind,
    is_earned: bool | None,
) -> _Day:
    """Add the blend with a second opinion that has earned a weight, or say that its trial is incomplete."""
    if not is_earned:
        return replace(prepared, degradations=[*prepared.degradations, _missing("second_opinion")])
    number, past_mw = history.first_day_number + day, prepared.past_mw
    fit_number = day_number(fitted.as_of.date())
    if kind == "intraday" and number - prepared.lead_days > max([fit_number, *current_opinions(history)]):
        return prepared  # it comes with the day-ahead run, which is still to be made
    blend = opinion_blend(history, fitted.tuning, hindcast, past_mw, prepared.lead_days)
    blend, lacking = _without_gaps(blend, number, _published_slots(history, day, kind))
    # Only a sample of the past days has a second opinion. So the bounds are scaled by the share of the errors that the
    # blend leaves on those days. Intraday errors depend more on the newest reading, and their bounds stay as they are.
    sampled_mw = np.where(np.isnan(blend.other_mw), np.nan, hindcast.actual_mw)
    is_scaled = kind == "day_ahead" and not lacking
    narrowing = _error_ratio(past_mw + blend.shift_mw(past_mw), past_mw, sampled_mw) if is_scaled else 1.0
    return replace(
        prepared,
        degradations=prepared.degradations + lacking,
        blends=(*prepared.blends, blend),
        narrowing=prepared.narrowing * narrowing,
    )


def _published_slots(history: History, day: int, kind: ForecastKind) -> Bools:
    return np.isin(np.arange(history.slot_count), target_intervals(history, day, kind)[1])


def _error_ratio(blended_mw: Floats, forecast_mw: Floats, actual_mw: Floats) -> float:
    after_mw, before_mw = (float(known_mean(np.abs(actual_mw - each))) for each in (blended_mw, forecast_mw))
    return after_mw / before_mw if before_mw > 0 else 1.0


def _without_gaps(blend: Blend, number: int, published: Bools) -> tuple[Blend, list[Degradation]]:
    """Return the blend without the slots in which this day lacks an expected value, and the degradation for them."""
    row = number - blend.first_day_number
    if not (missing := published & blend.expected[row] & np.isnan(blend.other_mw[row])).any():
        return blend, []
    # Without any of the day's values, the hours already past must not be blended either.
    blend = replace(blend, weights=blend.weights * ~(missing | (missing == published).all()))
    if not blend.implausible[row, missing].any():
        return blend, [_missing(blend.subject)]
    day = date_of(number)
    reason = f"{_NOUNS[blend.subject]} for {day} is {_FAULTS[blend.subject]}: it is left out"
    return blend, [implausible_degradation(Implausible(blend.subject, reason, day))]


def _missing(subject: Subject) -> Degradation:
    return Degradation("degraded", f"{subject}_missing", f"{_NOUNS[subject]} is missing: it is left out")


def _on_normal_weather(history: History, fitted: FittedModel, hindcast: Hindcast, lead_days: int) -> Floats:
    """Return the hindcast at this lead, [day, slot], had there been no weather forecasts."""
    past_mw, offset = hindcast.forecast_mw[lead_days - 1].copy(), hindcast.first_day_number - history.first_day_number
    issue_days = np.flatnonzero(np.isfinite(past_mw).any(axis=1)) + offset - lead_days
    if len(issue_days := issue_days[issue_days >= 0]):
        weather = history.weather.unforecast(issue_days, lead_days)
        parts = fitted.model.predict(fitted.fit, history, issue_days, lead_days, weather)
        past_mw[issue_days + lead_days - offset] = parts.load_mw
    return past_mw


def _with_parts(day_forecast: DayForecast, day: _Day, number: int) -> DayForecast:
    """Move the drivers' effect from the baseline to its own part, and add the blends' parts."""
    parts_mw, zeros = day_forecast.parts_mw.copy(), np.zeros(len(day.drivers_mw))
    added = {"drivers_mw": day.drivers_mw, **pulls_mw(day.blends, parts_mw[:-1].sum(axis=0), number)}
    parts_mw[0] -= day.drivers_mw
    return replace(
        day_forecast,
        parts_mw=parts_mw,
        offsets_mw=day_forecast.offsets_mw * day.narrowing,
        degradations=day_forecast.degradations + day.degradations,
        user_parts_mw=np.vstack([added.get(name, zeros) for name in USER_PARTS]),
    )


def _driver_part(
    history: History, fitted: FittedModel, hindcast: Hindcast, row: int, lead_days: int, published: Bools
) -> tuple[Floats, Floats, list[Degradation]]:
    """Compute the drivers' part for the hindcast's day `row`, whose `published` slots become forecast rows.

    Returns the part in MW, [slot]; how each past forecast would have changed without the drivers that are now missing,
    [day, slot]; and the degradations.
    """
    grid, today_number = hindcast.grid, history.first_day_number + history.today
    off, number = history.site.calendar.days(grid.first_day_number, grid.day_count).off, grid.first_day_number + row
    drivers_mw, missing_mw, degradations = np.zeros(history.slot_count), np.zeros(hindcast.actual_mw.shape), []
    for name, effect in driver_effects(fitted.fit, history).items():
        driver, (low, high), series = history.user.drivers[name], effect.bounds, f"drivers.{name}"
        values = driver.as_issued(grid, lead_days, today_number)
        drivers_mw += np.nan_to_num(effect.effect_mw(values[row]))
        is_rejected = number in driver.rejected_days
        if is_rejected or (published & ((values[row] < low) | (values[row] > high))).any():
            action = "left out" if is_rejected else f"held between {significant(low)} and {significant(high)}"
            reason = f"the driver {name!r} is far outside its past values on {date_of(number)}: it is {action}"
            degradations.append(implausible_degradation(Implausible(series, reason, date_of(number))))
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
