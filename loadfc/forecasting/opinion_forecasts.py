"""Runs the second opinion's model for the days whose forecasts the blend needs and does not have.

A past day's forecast is made from what was known at that day's issue time, so it is the one that a run on that day
would have made.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from loadfc.data.history import History
from loadfc.data.inputs import Inputs, known_history, with_members, with_opinions
from loadfc.data.opinions import Opinion
from loadfc.errors import MODEL_FAILURES, SecondOpinionError, TooLittleHistoryError, summarize
from loadfc.forecasting.second_opinion import current_opinions, days_in_use, earns_weight, model_name, trial_days
from loadfc.models import chronos
from loadfc.models.chronos import Forecaster, ModelInput
from loadfc.numerics.arrays import Floats, known_mean
from loadfc.timekeeping.clock import date_of, instant_us
from loadfc.training.tuning import Tuning

OPINION_WARNING = "Forecasts continue without the second opinion."
_CONTEXT_SLOTS = 2048  # the model's time is about proportional to this
# The model gets the first of each group that the site has: a temperature, and a measure of sunshine.
_WEATHER_COVARIATES = (("temp_c", "temp_mean_c", "temp_max_c", "temp_min_c"), ("radiation_w_m2", "cloud_pct"))
# The load before a forecast counts as changed if it has moved by this share, as with another unit, zone or meter.
_COMPARED_DAYS, _CHANGED_SHARE = 28, 0.02


@dataclass(frozen=True)
class OpinionResult:
    """The inputs and the history with the `new` forecasts in them. `error` says why some are still missing."""

    inputs: Inputs
    history: History
    new: tuple[Opinion, ...] = ()
    has_weight: bool | None = None  # the result of the trial; None if there is no trial or it was not completed
    error: SecondOpinionError | None = None


def collect_opinions(
    inputs: Inputs,
    history: History,
    tuning: Tuning | None,
    forecaster: Forecaster | None = None,
    *,
    only_trial: bool = False,
) -> OpinionResult:
    """Complete the tuning's trial of the second opinion and, if that earns it a weight, make today's forecast.

    Without a `forecaster`, the model runs in this process.
    """
    if not (tuning and history.site.second_opinion):
        return OpinionResult(inputs, history)
    new: list[Opinion] = []
    forecaster, has_weight, error = forecaster or chronos.chronos_forecast, None, None

    def extended() -> History:
        return replace(history, user=replace(history.user, opinions=(*history.user.opinions, *new)))

    try:
        for opinion in _new_opinions(inputs, history, trial_days(tuning), forecaster):
            new.append(opinion)  # one at a time, so that an error keeps the earlier ones
        has_weight = earns_weight(extended(), tuning)
        if has_weight and not only_trial:
            for opinion in _new_opinions(inputs, extended(), days_in_use(history, tuning), forecaster):
                new.append(opinion)
    except SecondOpinionError as failure:
        error = failure
    except MODEL_FAILURES as failure:  # the site's own forecast must still be made
        message = f"Its input could not be prepared ({summarize(failure)}). Report this as a bug."
        error = SecondOpinionError(message, code="input_failed")
    return OpinionResult(with_opinions(inputs, new), extended(), tuple(new), has_weight, error)


def model_input(history: History, weather_from: History | None = None) -> ModelInput:
    """Return the newest load, with the days off, the weather and the drivers up to the end of the horizon."""
    slots, other = history.slot_count, weather_from or history
    # After a long silence the context ends in a gap, since the model forecasts only so many steps at once.
    end = max(history.known_slots, (history.today - 1) * slots)
    first, last = max(end - _CONTEXT_SLOTS, 0), (history.today + history.site.lead_days + 1) * slots
    rows = (history.days.numbers - other.first_day_number).clip(0, len(other.load_mw) - 1)
    names = (next((name for name in group if name in other.weather.variables), None) for group in _WEATHER_COVARIATES)
    by_day = [
        history.days.off,
        *(other.weather.values[name][rows] for name in names if name),
        *(driver.newest(history.grid) for driver in history.user.drivers.values()),
    ]
    covariates = [np.broadcast_to(each.reshape(len(rows), -1), history.load_mw.shape).ravel() for each in by_day]
    return ModelInput(history.load_mw.ravel()[first:end], np.array(covariates, float)[:, first:last])


def _new_opinions(inputs: Inputs, history: History, issue_days: list[int], forecaster: Forecaster) -> Iterator[Opinion]:
    """Yield the forecasts of these issue days that are missing or outdated, the newest first."""
    site, known, now_us = history.site, current_opinions(history), instant_us(history.as_of)
    inputs = replace(inputs, site=replace(site, resolution=timedelta(minutes=history.slot_minutes)))
    inputs = with_members(inputs, history.membership.members) if history.membership else inputs
    for number in sorted(issue_days, reverse=True):
        is_today = number == history.first_day_number + history.today
        profile_mw = known_mean(_weeks_before_mw(history, number), axis=0)
        if opinion := known.get(number):
            is_superseded = is_today and opinion.issued_us < now_us
            if not (is_superseded or _has_changed(opinion.profile_mw, profile_mw, history)):
                continue
        # Each day weighs its weather stations itself, so that its forecast does not depend on the tuning.
        given = model_input(history.weighted(None)) if is_today else _past_input(inputs, history, number)
        issued_us = now_us if is_today else instant_us(site.issue_at(date_of(number)))
        yield Opinion(model_name(site), number, issued_us, now_us, _forecast_mw(given, history, forecaster), profile_mw)


def _past_input(inputs: Inputs, now: History, number: int) -> ModelInput:
    """Return the input of an earlier issue day, as it was known then.

    If that load has since been corrected, or was supplied later, today's version is used up to the issue time. The
    hindcast with which the forecast is compared does the same.
    """
    day = number - now.first_day_number
    try:
        then = known_history(inputs, now.site.issue_at(date_of(number)))
    except TooLittleHistoryError:
        return model_input(now.on(day))
    # Without an archived weather forecast, observed weather takes its place, also as in the hindcast.
    weather_from = then if then.weather.sourced[then.today + 1] else now
    if _has_changed(_weeks_before_mw(then, number), _weeks_before_mw(now, number), now):
        return model_input(replace(now.on(day), user=then.user), weather_from)
    return model_input(then, weather_from)


def _weeks_before_mw(history: History, number: int) -> Floats:
    """Return the load of the last weeks that were complete on this issue day, as [day, slot]."""
    days = number - history.first_day_number - history.site.delay.days - 2 - np.arange(_COMPARED_DAYS)
    return np.where(days[:, None] >= 0, history.load_mw[days.clip(0)], np.nan)


def _has_changed(before_mw: Floats, now_mw: Floats, history: History) -> bool:
    return bool(known_mean(np.abs(now_mw - before_mw)) > _CHANGED_SHARE * history.typical_mw)


def _forecast_mw(given: ModelInput, history: History, forecaster: Forecaster) -> Floats:
    """Return the model's forecast as [lead - 1, slot]. It is NaN if there is no recent load."""
    site = history.site
    if not np.isfinite(given.load_mw).any():
        return np.full((site.lead_days, history.slot_count), np.nan)
    load_mw = forecaster(str(site.second_opinion), given)
    if load_mw.shape != (given.steps,) or not np.isfinite(load_mw).all():
        message = f"The model {site.second_opinion} did not give a number for every interval. Check its files."
        raise SecondOpinionError(message, code=chronos.FAILED)
    return load_mw[-site.lead_days * history.slot_count :].reshape(site.lead_days, -1)
