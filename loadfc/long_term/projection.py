"""The one operation: fitted effects on other weather, plus a slow level and the model's errors, as scenarios."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from loadfc.data.history import History
from loadfc.errors import TooLittleHistoryError
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.forecasting.event_part import UNKNOWN_WIDENING, EventEffect, effect_unknown, learn_effect
from loadfc.forecasting.limits import clip_parts, limits_mw
from loadfc.forecasting.members import Estimation
from loadfc.forecasting.status import Degradation
from loadfc.long_term.level import Level
from loadfc.long_term.long_history import places_of
from loadfc.long_term.resampling import SCENARIOS, error_days, lasting_scores, level_scores
from loadfc.models.adaptive.response import Response
from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean
from loadfc.timekeeping.clock import MINUTE_US, instant_us
from loadfc.training.driver_effects import DriverEffect, fit_driver_effects, without_effects

ALL_PARTS = (*PARTS, *USER_PARTS)
MIN_DAYS = 28
_YEAR_DAYS = 364  # whole weeks
_LATE_DAYS = 14
# A fit's errors on its own training days are too small, by a share of about this many days over their number.
_OPTIMISM_DAYS = 50.0
# The errors of the newest hours, averaged over each of these spans, predict those of the next few days.
_NEWEST_HOURS = (1, 4, 24)
_PERSISTENCE_DAYS = 3
_PERSISTENCE_RIDGE_DAYS = 5.0


@dataclass(frozen=True)
class Projection:
    """Load on consecutive intervals: the parts of its mean, and its scenarios."""

    starts_us: Ints
    interval_minutes: int
    parts_mw: Floats  # [part, interval], in the order of ALL_PARTS
    scenarios_mw: np.ndarray  # [scenario, interval], in float32
    degradations: tuple[Degradation, ...] = ()
    weather_years: float = 0.0  # from which the scenarios come; 0 if they share their weather

    @property
    def load_mw(self) -> Floats:
        """The expected load, [interval]."""
        return self.parts_mw.sum(axis=0)

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> "Projection | None":
        """Return the intervals from `start` up to `end`, or None unless they fill that span."""
        own = slice(*self.starts_us.searchsorted([instant_us(start), instant_us(end)]))
        if len(self.starts_us[own]) * pd.Timedelta(minutes=self.interval_minutes) != end - start:
            return None
        arrays = {name: getattr(self, name)[..., own] for name in ("starts_us", "parts_mw", "scenarios_mw")}
        return replace(self, **arrays)


@dataclass(frozen=True)
class _EventsAhead:
    """The events of a projection. Arrays are [day, slot]."""

    stated_mw: Floats | float
    learned: list[tuple[EventEffect, Floats]]  # each effect, and the share of each slot that it covers
    unknown: dict[str, Bools]  # the slots of each event that has no known effect

    def add_to(self, scenarios_mw: np.ndarray, ordinary_mw: Floats) -> Floats:
        """Add the effects to the scenarios in place, and return their mean."""
        events_mw = np.zeros_like(ordinary_mw)
        for effect, shares in sorted(self.learned, key=lambda each: each[0].slope):  # a shutdown comes first
            events_mw += shares * effect.effect_mw(ordinary_mw + events_mw)
            rows, errors_mw = shares.any(axis=1), effect.spread_mw * lasting_scores()
            scenarios_mw[:, rows] += shares[rows] * (effect.effect_mw(scenarios_mw[:, rows]) + errors_mw)
        scenarios_mw += self.stated_mw
        return events_mw + self.stated_mw


@dataclass(frozen=True)
class Projector:
    """The effects and the level of a `long_history`. `history` is without the drivers' effects."""

    history: History
    drivers: dict[str, DriverEffect]
    response: Response

    @classmethod
    def fitted(cls, history: History, min_days: int = MIN_DAYS) -> "Projector":
        """Fit on the days before `history.today`, or raise `TooLittleHistoryError`."""
        count = int(((history.known_shares >= 0.5) & history.weather.observed)[: history.today].sum())
        if count < min_days:
            raise TooLittleHistoryError(
                f"Too little history: {min_days} days with load and observed weather are needed, and there are "
                f"{count}. Supply older load and weather, or wait for more."
            )
        drivers = fit_driver_effects(history, list(history.user.drivers))
        history = without_effects(history, drivers)
        return cls(history, drivers, Response.fitted(history))

    def days_until(self, end: pd.Timestamp) -> Ints:
        """Return the days that a projection up to `end` works on. They begin a day before the newest reading."""
        history = self.history
        last_place = places_of(history, np.array([instant_us(end) - 1]))[0]
        return np.arange((history.known_slots - 1) // history.slot_count - 1, last_place // history.slot_count + 1)

    def project(self, start: pd.Timestamp, end: pd.Timestamp, weather_days: Ints, widening: float = 1.0) -> Projection:
        """Run the effects from `start` to `end` on the weather of `weather_days`.

        They are [scenario, day] for the `days_until` the end, or [1, day] if all scenarios have the same weather.
        `widening` multiplies the scenarios' errors.
        """
        history, response, days = self.history, self.response, self.days_until(end)
        ordinary, calendar = response.calendar_effects(history, days)
        sources, places = np.unique(weather_days, return_inverse=True)
        weather, off = response.weather_effects(history, sources, history.today), history.days.off[days].astype(int)
        places = np.broadcast_to(places.reshape(weather_days.shape), (SCENARIOS, len(days)))
        stretches = error_days(days, np.isfinite(self._errors).any(axis=1) & (history.known_shares >= 0.5))
        persisting, scenarios_mw = self._scenario_errors(days, stretches, widening)
        events = self._events_ahead(days, start)
        if events.unknown:
            scenarios_mw[:, np.any([*events.unknown.values()], axis=0)] *= UNKNOWN_WIDENING
        base = self._level.on(days) + ordinary + persisting

        mild_mw, mean_mw = response.expand_mw(base + calendar), np.zeros_like(base)
        for own_places, scenario in zip(places, scenarios_mw, strict=True):
            expected = base + calendar + weather[off, own_places]
            mean_mw += response.expand_mw(expected) / SCENARIOS
            scenario[:] = response.expand_mw(expected + scenario)  # its errors become its load, to save memory
        parts = {"calendar_mw": mild_mw - response.expand_mw(base), "weather_mw": (mean_mw - mild_mw).clip(0)}
        parts["baseline_mw"] = mean_mw - parts["calendar_mw"] - parts["weather_mw"]
        parts["drivers_mw"] = self._add_drivers(scenarios_mw, days, stretches)
        parts["events_mw"] = events.add_to(scenarios_mw, mean_mw + parts["drivers_mw"])

        starts_us = np.arange(instant_us(start), instant_us(end), history.slot_minutes * MINUTE_US)
        places, limits = places_of(history, starts_us) - days[0] * history.slot_count, limits_mw(history)
        parts_mw = np.array([parts.get(name, np.zeros_like(base)).ravel()[places] for name in ALL_PARTS])
        scenarios_mw = scenarios_mw.reshape(SCENARIOS, -1)[:, places]
        return Projection(
            starts_us,
            history.slot_minutes,
            clip_parts(parts_mw, *limits),
            scenarios_mw.clip(*limits, out=scenarios_mw),
            (*self._degradations(), *map(effect_unknown, events.unknown)),
        )

    @cached_property
    def _level(self) -> Level:
        history, response = self.history, self.response
        return Level.fitted(history.days, response.harmonics, response.days, response.training_levels(history))

    @cached_property
    def _errors(self) -> Floats:
        """The compressed load minus the effects and the level, [day, slot], from the level's first day; else NaN."""
        history = self.history
        days = np.arange(self._level.days[0], (history.known_slots - 1) // history.slot_count + 1)
        errors = np.full(history.load_mw.shape, np.nan)
        errors[days] = self.response.compress(history.load_mw[days]) - self._fitted(days)
        return errors

    def _fitted(self, days: Ints) -> Floats:
        return self.response.total_effects(self.history, days) + self._level.on(days)

    def _scenario_errors(self, days: Ints, stretches: Ints, widening: float) -> tuple[Floats, np.ndarray]:
        """Return what the newest errors predict, [day, slot], and the remaining errors, [scenario, day, slot].

        A scenario has a past stretch of errors, and an error of the level. What its own newest hours would have
        predicted is taken out, so the scenarios fan out from the last reading.
        """
        history, slot_count = self.history, self.history.slot_count
        last_year = known_mean(self._errors[max(history.today - _YEAR_DAYS, 0) : history.today], axis=1)
        last_year = np.pad(last_year, (_YEAR_DAYS - len(last_year), 0), constant_values=np.nan)
        optimism = 1 + _OPTIMISM_DAYS / len(self.response.days)
        errors = (optimism * np.nan_to_num(self._errors)).astype(np.float32)[stretches]
        errors += self._level.errors(days, level_scores(history.days.numbers[days], last_year))[:, :, None]
        if membership := history.membership:  # the error in the size of a meter without history lasts
            error_mw = Estimation.of(membership.meters, membership.members).error_mw
            errors += error_mw / history.typical_mw * lasting_scores()
        errors *= widening

        flat, seen = errors.reshape(SCENARIOS, -1), history.known_slots - days[0] * slot_count
        predicted = np.zeros(flat.shape[1])
        weights = self._persistence()[:, : flat.shape[1] - seen]
        ahead, newest = slice(seen, seen + weights.shape[1]), self._errors.ravel()[: history.known_slots]
        predicted[ahead] = np.nan_to_num(newest[-slot_count:]) @ weights
        flat[:, ahead] -= flat[:, seen - slot_count : seen] @ weights
        return predicted.reshape(-1, slot_count), errors

    def _persistence(self) -> Floats:
        """Return weights, [slot of the last 24 hours, slot ahead], by ridge regression at this time of day."""
        slot_count, end = self.history.slot_count, self.history.known_slots
        start = end - (end // slot_count - self._level.days[0]) * slot_count
        by_day = np.nan_to_num(self._errors.ravel()[start:end]).reshape(-1, slot_count)
        spans = np.arange(slot_count)[::-1, None] < np.array(_NEWEST_HOURS) * slot_count // 24
        spans = spans / spans.sum(axis=0)
        count = len(by_day) - _PERSISTENCE_DAYS
        newest, later = by_day[:count] @ spans, np.hstack([by_day[n + 1 :][:count] for n in range(_PERSISTENCE_DAYS)])
        ridge = (_PERSISTENCE_RIDGE_DAYS * np.mean(newest**2) + 1e-12) * np.eye(len(_NEWEST_HOURS))
        return spans @ np.linalg.solve(newest.T @ newest + ridge, newest.T @ later)

    def _add_drivers(self, scenarios_mw: np.ndarray, days: Ints, stretches: Ints) -> Floats:
        """Add the drivers' effects in place, and return their mean. Without a value, a scenario takes a past day's."""
        history, mean_mw = self.history, np.zeros(scenarios_mw.shape[1:])
        for name, effect in self.drivers.items():
            values = history.user.drivers[name].newest(history.grid)
            past_mw = effect.effect_mw(np.where(np.isnan(values), effect.estimate(values, history.days.off), values))
            for scenario_mw, stretch in zip(scenarios_mw, stretches, strict=True):
                own_mw = np.where(np.isnan(values[days]), past_mw[stretch], past_mw[days])
                scenario_mw += own_mw
                mean_mw += own_mw / SCENARIOS
        return mean_mw

    def _events_ahead(self, days: Ints, start: pd.Timestamp) -> _EventsAhead:
        """Return the events that end after `start`, on these days, with the effects that earlier ones had."""
        history = self.history
        if not (events := history.user.events):
            return _EventsAhead(0.0, [], {})
        events = events.take(events.ends_us > instant_us(start))
        grid = history.grid._replace(first_day_number=history.days.numbers[days[0]], day_count=len(days))
        usual_error_mw = float(known_mean(np.abs(self._errors))) * history.typical_mw
        ahead = _EventsAhead(events.stated_mw(grid), [], {})
        for name in sorted(set(events.unstated.names)):
            if not (shares := events.unstated.take(events.unstated.names == name).shares(grid)).any():
                continue
            if effect := learn_effect(history, name, instant_us(start), self._ordinary_mw, usual_error_mw):
                ahead.learned.append((effect, shares))
            else:
                ahead.unknown[name] = shares > 0
        return ahead

    def _ordinary_mw(self, days: Ints) -> Floats:
        return self.response.expand_mw(self._fitted(days))

    def _degradations(self) -> list[Degradation]:
        history, found = self.history, []
        if (count := len(self.response.days)) < _YEAR_DAYS - _LATE_DAYS:
            reason = f"only {count} days of load are known, not every season: the prediction intervals are wider"
            found.append(Degradation("degraded", "short_history", reason))
        if (age := history.today - (history.known_slots - 1) // history.slot_count) > _LATE_DAYS:
            found.append(Degradation("degraded", "old_load", f"the newest usable reading is {age} days old"))
        return found
