"""The events' part of a day's forecast: their stated MW, or else the effect learned from events of the same name."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
from scipy.special import ndtri

from loadfc.data.events import Events
from loadfc.data.history import History
from loadfc.data.spans import Grid
from loadfc.forecasting.day_forecast import USER_PARTS, DayForecast, ForecastKind, target_span
from loadfc.forecasting.intervals import QUANTILES
from loadfc.forecasting.status import LATE_LOAD, Degradation, named_code, old_lags_widening
from loadfc.timekeeping.clock import instant_us
from loadfc.training.event_effects import learn_event_effect
from loadfc.training.hindcast import Hindcast
from loadfc.training.tuning import Tuning

_UNKNOWN_WIDENING = 3.0  # of the bounds in an event of unknown effect
_SPARE_DAYS = 7  # of an intraday run's history, which no model needs for its lags


def needs_older_days(recent: History) -> bool:
    """Return whether an update needs the full history, for earlier events of the same name or for lags before one."""
    if not (events := recent.user.events):
        return False
    blanked_days = events.unstated.shares(recent.grid).any(axis=1).sum()
    return bool(blanked_days > _SPARE_DAYS or _ahead(events.unstated, recent, "intraday"))


def without_events(hindcast: Hindcast, history: History, tuning: Tuning) -> Hindcast:
    """Blank the hindcast where an event could look like a forecast error, as when it was reported after the tuning."""
    if not (events := history.user.events):
        return hindcast
    tuned_us, grid = instant_us(tuning.as_of), hindcast.grid
    announced_late = events.take(events.available_us > tuned_us)
    announced_late = replace(announced_late, ends_us=announced_late.ends_us.clip(max=tuned_us))
    blank = events.unstated.shares(grid) + announced_late.shares(grid) > 0
    return replace(hindcast, actual_mw=np.where(blank, np.nan, hindcast.actual_mw))


def add_events(day_forecast: DayForecast, history: History, tuning: Tuning, kind: ForecastKind) -> DayForecast:
    """Add `events_mw` to the forecast, and adjust its bounds and degradations to match."""
    if not (events := history.user.events):
        return day_forecast
    grid = Grid(history.first_day_number + day_forecast.day, 1, history.slot_minutes)
    ahead = _ahead(events, history, kind)
    events_mw, offsets_mw = np.zeros(history.slot_count), day_forecast.offsets_mw
    ordinary_mw, degradations = day_forecast.all_parts_mw.sum(axis=0), list(day_forecast.degradations)
    # Lags from before an event are as old as late ones. An intraday forecast's errors already show that.
    age = timedelta(minutes=(history.user.excused_slots - history.known_slots) * history.slot_minutes)
    if kind == "day_ahead" and age >= LATE_LOAD:
        offsets_mw = offsets_mw * old_lags_widening(age)
    unknown, learned = np.zeros(history.slot_count, bool), []
    for name in sorted(set(ahead.unstated.names)):
        named = ahead.unstated.take(ahead.unstated.names == name)
        if not (shares := named.shares(grid)[0]).any():
            continue
        if effect := learn_event_effect(history, tuning, name, int(named.starts_us.max())):
            learned.append((effect, shares))
        else:
            unknown |= shares > 0
            reason = f"no effect is known for the event {name!r}"
            degradations.append(Degradation("degraded", named_code("event_effect_unknown", name), reason))
    # A shutdown is applied first, or it would cancel the load of a test that is run during it.
    for effect, shares in sorted(learned, key=lambda each: each[0].slope):
        events_mw = events_mw + shares * effect.effect_mw(ordinary_mw + events_mw)
        kept_mw = offsets_mw * (1 + shares * effect.slope)
        own_mw = np.outer(ndtri(QUANTILES), shares * effect.spread_mw)
        offsets_mw = np.where(np.abs(own_mw) > np.abs(kept_mw), own_mw, kept_mw)
    user_parts_mw = day_forecast.all_parts_mw[-len(USER_PARTS) :]
    user_parts_mw[USER_PARTS.index("events_mw")] = events_mw + ahead.stated_mw(grid)[0]
    offsets_mw = offsets_mw * np.where(unknown, _UNKNOWN_WIDENING, 1.0)
    return replace(day_forecast, offsets_mw=offsets_mw, degradations=degradations, user_parts_mw=user_parts_mw)


def _ahead(events: Events, history: History, kind: ForecastKind) -> Events:
    start_us, end_us = map(instant_us, target_span(history, kind))
    return events.take((events.ends_us > start_us) & (events.starts_us < end_us))
