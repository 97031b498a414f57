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
from loadfc.errors import SecondOpinionError, TooLittleHistoryError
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
# A stored forecast is made again if the load before it has moved this much, as when a site's meters change.
_LEVEL_DAYS, _LEVEL_SHARE = 28, 0.02


@dataclass(frozen=True)
class Collected:
    """The inputs and the history with the `new` forecasts in them. `error` says why some are still lacking."""

    inputs: Inputs
    history: History
    new: tuple[Opinion, ...] = ()
    error: SecondOpinionError | None = None


def collect_opinions(
    inputs: Inputs,
    history: History,
    tuning: Tuning | None,
    forecaster: Forecaster | None = None,
    *,
    only_trial: bool = False,
) -> Collected:
    """Complete the tuning's trial of the second opinion and, if that earns it a weight, make today's forecast.

    Without a `forecaster`, the model runs in this process.
    """
    if not (tuning and history.site.second_opinion):
        return Collected(inputs, history)
    new: list[Opinion] = []
    forecaster, error = forecaster or chronos.chronos_forecast, None

    def extended() -> History:
        return replace(history, user=replace(history.user, opinions=(*history.user.opinions, *new)))

    try:
        for opinion in _lacking(inputs, history, trial_days(tuning), forecaster):
            new.append(opinion)  # one at a time, so that an error keeps the earlier ones
        if not only_trial and earns_weight(extended(), tuning):
            for opinion in _lacking(inputs, extended(), days_in_use(history, tuning), forecaster):
                new.append(opinion)
    except SecondOpinionError as failure:
        error = failure
    return Collected(with_opinions(inputs, new), extended(), tuple(new), error)


def model_input(history: History, weather_from: History | None = None) -> ModelInput:
    """Return the newest load, with the days off, the weather and the drivers up to the end of the horizon."""
    slots, other = history.slot_count, weather_from or history
    # After a long silence the context ends in a gap, since the model forecasts only so many steps at once.
    end = max(history.known_slots, (history.today - 1) * slots)
    first, last = max(end - _CONTEXT_SLOTS, 0), (history.today + history.site.lead_days + 1) * slots
    rows, values = (history.days.numbers - other.first_day_number).clip(0), other.weather.values
    names = (next((name for name in group if name in other.weather.variables), None) for group in _WEATHER_COVARIATES)
    by_day = [
        history.days.off,
        *(values[name][rows] for name in names if name),
        *(driver.newest(history.grid) for driver in history.user.drivers.values()),
    ]
    covariates = [np.broadcast_to(each.reshape(len(rows), -1), history.load_mw.shape).ravel() for each in by_day]
    return ModelInput(history.load_mw.ravel()[first:end], np.array(covariates, float)[:, first:last])


def _lacking(inputs: Inputs, history: History, day_numbers: list[int], forecaster: Forecaster) -> Iterator[Opinion]:
    """Yield the forecasts of these issue days that are missing or outdated, the newest first."""
    site, known, now_us = history.site, current_opinions(history), instant_us(history.as_of)
    inputs = replace(inputs, site=replace(site, resolution=timedelta(minutes=history.slot_minutes)))
    inputs = with_members(inputs, history.membership.members) if history.membership else inputs
    for number in sorted(day_numbers, reverse=True):
        day = number - history.first_day_number
        level_mw = float(known_mean(history.load_mw[max(day - _LEVEL_DAYS, 0) : max(day - 1, 0)]))
        issued_at = history.as_of if day == history.today else site.issue_at(date_of(number))
        if opinion := known.get(number):
            has_moved = abs(opinion.level_mw - level_mw) > _LEVEL_SHARE * history.typical_mw
            if not (has_moved or (day == history.today and opinion.issued_us < now_us)):
                continue
        try:
            # Each day weighs its weather stations itself, so that its forecast does not depend on the tuning.
            then = history.weighted(None) if day == history.today else known_history(inputs, issued_at)
            load_mw = _forecast_mw(then, history, forecaster)
        except TooLittleHistoryError:
            load_mw = np.full((site.lead_days, history.slot_count), np.nan)
        yield Opinion(model_name(site), number, instant_us(issued_at), now_us, load_mw, level_mw)


def _forecast_mw(then: History, now: History, forecaster: Forecaster) -> Floats:
    """Return the forecast from the history `then`, as [lead - 1, slot]."""
    site = then.site
    # Without an archived weather forecast, observed weather takes its place, as in the hindcast of the site's model.
    given = model_input(then, then if then.weather.sourced[then.today + 1] else now)
    if not np.isfinite(given.load_mw).any():
        raise TooLittleHistoryError("There is no recent load.")
    load_mw = forecaster(str(site.second_opinion), given)
    if load_mw.shape != (given.steps,) or not np.isfinite(load_mw).all():
        message = f"The model {site.second_opinion} did not give a number for every interval. Check its files."
        raise SecondOpinionError(message, code=chronos.FAILED)
    return load_mw[-site.lead_days * then.slot_count :].reshape(site.lead_days, -1)
