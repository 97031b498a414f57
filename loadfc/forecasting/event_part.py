"""The events' part of a day's forecast: their stated MW, or else the effect learned from events of the same name.

An effect is learned from how load differed from the model's forecast in the event's earlier occurrences.
"""

from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from loadfc.data.events import Events
from loadfc.data.history import History
from loadfc.data.spans import Grid
from loadfc.forecasting.day_forecast import USER_PARTS, DayForecast, ForecastKind, target_span
from loadfc.forecasting.intervals import QUANTILES
from loadfc.forecasting.status import LATE_LOAD, Degradation, named_code, old_lags_widening
from loadfc.numerics.arrays import Floats, Ints, known_mean
from loadfc.timekeeping.clock import instant_us
from loadfc.training.hindcast import Hindcast
from loadfc.training.tuning import Tuning

UNKNOWN_WIDENING = 3.0  # of the bounds in an event of unknown effect
_SPARE_DAYS = 7  # of an intraday run's history, which no model needs for its lags

_NEWEST_DAYS = 120  # of the days with the event; this limits the work and ignores old occurrences
_SLOPE_PRIOR = 0.5  # the prior standard deviation of the slope, whose prior mean is 0
_HOUR_PRIOR = 0.25  # the prior standard deviation of an hour's own effect, as a share of the whole
_INDEPENDENT_MINUTES = 180  # errors this far apart count as separate evidence
_HUBER_MEDIANS = 3.0  # Huber's threshold, in median absolute residuals
_CHANGE_SHARE = 0.1  # the relative change in an effect from one occurrence to the next


def needs_older_days(recent: History) -> bool:
    """Return whether an update needs the full history, for earlier events of the same name or for lags before one."""
    if recent.user.rejected_events and recent.user.rejected_events.shares(recent.grid).any():
        return True  # it may be in proportion to an earlier peak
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
        if effect := _learn_effect(history, tuning, name, int(named.starts_us.max())):
            learned.append((effect, shares))
        else:
            unknown |= shares > 0
            degradations.append(effect_unknown(name))
    # A shutdown is applied first, or it would cancel the load of a test that is run during it.
    for effect, shares in sorted(learned, key=lambda each: each[0].slope):
        events_mw = events_mw + shares * effect.effect_mw(ordinary_mw + events_mw)
        kept_mw = offsets_mw * (1 + shares * effect.slope)
        own_mw = np.outer(ndtri(QUANTILES), shares * effect.spread_mw)
        offsets_mw = np.where(np.abs(own_mw) > np.abs(kept_mw), own_mw, kept_mw)
    user_parts_mw = day_forecast.all_parts_mw[-len(USER_PARTS) :]
    user_parts_mw[USER_PARTS.index("events_mw")] = events_mw + ahead.stated_mw(grid)[0]
    offsets_mw = offsets_mw * np.where(unknown, UNKNOWN_WIDENING, 1.0)
    return replace(day_forecast, offsets_mw=offsets_mw, degradations=degradations, user_parts_mw=user_parts_mw)


def effect_unknown(name: str) -> Degradation:
    """Return the degradation for an event that states no MW and has not occurred before."""
    reason = f"no effect is known for the event {name!r}"
    return Degradation("degraded", named_code("event_effect_unknown", name), reason)


def _ahead(events: Events, history: History, kind: ForecastKind) -> Events:
    start_us, end_us = map(instant_us, target_span(history, kind))
    return events.take((events.ends_us > start_us) & (events.starts_us < end_us))


class EventEffect(NamedTuple):
    """The effect in MW is `offsets_mw` + `slope` × ordinary load. The slope is 0 for added load, -1 for a shutdown."""

    offsets_mw: Floats  # [slot]
    slope: float
    spread_mw: float  # the expected standard deviation of the load around the forecast

    def effect_mw(self, ordinary_mw: Floats) -> Floats:
        """Return the effect on a day with this ordinary load, [slot]."""
        return self.offsets_mw + self.slope * ordinary_mw


def _learn_effect(history: History, tuning: Tuning, name: str, before_us: int) -> EventEffect | None:
    def forecast_mw(days: Ints) -> Floats:
        return tuning.method.predict(tuning.fit, history, days - 1, 1, history.weather.latest(days - 1, 1)).load_mw

    usual_error_mw = float(np.nan_to_num(known_mean(np.abs(tuning.hindcast.error_mw[0]))))
    return learn_effect(history, name, before_us, forecast_mw, usual_error_mw)


def learn_effect(
    history: History, name: str, before_us: int, ordinary_on: Callable[[Ints], Floats], usual_error_mw: float
) -> EventEffect | None:
    """Return the effect of events of this name, or None unless one that began before `before_us` has readings.

    `ordinary_on` estimates the load that some past days would have had without events, [day, slot].
    """
    events, metered_mw, grid = history.user.events, history.user.event_load_mw, history.grid
    assert events is not None and metered_mw is not None
    own, others = events.take(events.names == name), events.take(events.names != name)
    shares, earlier = own.shares(grid), own.take(own.starts_us < before_us)
    informative = np.isfinite(metered_mw) & (shares > 0) & (others.unstated.shares(grid) == 0)
    informative[0] = False  # there is no day before it to forecast from
    if not (informative & (earlier.shares(grid) > 0)).any():
        return None
    days = np.flatnonzero(informative.any(axis=1))[-_NEWEST_DAYS:]
    ordinary_mw = ordinary_on(days)
    departures_mw = (metered_mw - others.stated_mw(grid))[days] - ordinary_mw
    used, hours = informative[days], np.arange(history.slot_count) * 24 // history.slot_count
    offsets_mw, slope, noise_mw = _regress(
        departures_mw[used],
        ordinary_mw[used],
        shares[days][used],
        hours[used.nonzero()[1]],
        least_noise_mw=max(usual_error_mw, 1e-3 * history.typical_mw),
        evidence=history.slot_minutes / _INDEPENDENT_MINUTES,
    )
    begun = max(int((earlier.starts_us < instant_us(history.as_of)).sum()), 1)
    change_mw = _CHANGE_SHARE * np.median(np.abs(departures_mw[used])) / np.sqrt(begun)
    return EventEffect(offsets_mw[hours], slope, float(np.hypot(noise_mw, change_mw)))


def _regress(
    departures_mw: Floats, ordinary_mw: Floats, shares: Floats, hours: Ints, *, least_noise_mw: float, evidence: float
) -> tuple[Floats, float, float]:
    """Fit a ridge regression on a constant, the ordinary load and the hour, with Huber weights. Inputs are [reading].

    Returns the offset for each hour in MW, the slope, and the residuals' standard deviation in MW.
    """
    centre_mw, size_mw = ordinary_mw.mean(), np.median(np.abs(departures_mw)) + least_noise_mw
    design = np.column_stack([np.ones(len(hours)), ordinary_mw - centre_mw, np.eye(24)[hours]]) * shares[:, None]
    precisions = np.array([0, _SLOPE_PRIOR**-2, *[(_HOUR_PRIOR * size_mw) ** -2] * 24])
    misses_mw = np.abs(departures_mw - np.median(departures_mw))
    for _ in range(4):
        usual_miss_mw = max(float(np.median(misses_mw)), least_noise_mw)
        weighted = design.T * (
            evidence / usual_miss_mw**2 / np.maximum(misses_mw / (_HUBER_MEDIANS * usual_miss_mw), 1)
        )
        coefficients = np.linalg.solve(weighted @ design + np.diag(precisions), weighted @ departures_mw)
        misses_mw = np.abs(departures_mw - design @ coefficients)
    slope = float(coefficients[1].clip(-1, 1))
    # For a normal distribution, the standard deviation is 1.48 median absolute residuals.
    return coefficients[0] - slope * centre_mw + coefficients[2:], slope, 1.48 * float(np.median(misses_mw))
