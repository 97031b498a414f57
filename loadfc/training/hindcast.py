"""A model's past out-of-sample forecasts and the actual load. Prediction intervals and intraday corrections use it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from loadfc.data.history import History
from loadfc.data.spans import Grid
from loadfc.models.base import HINDCAST_DAYS, Fit, Model
from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean
from loadfc.timekeeping.clock import DAY_MINUTES


@dataclass(frozen=True)
class Hindcast:
    """Out-of-sample forecasts and actual load by target day, from `first_day_number` on; NaN where unknown."""

    first_day_number: int
    forecast_mw: Floats  # [lead - 1, day, slot]
    actual_mw: Floats  # [day, slot]
    archived: Bools  # [lead - 1, day]: made from a real weather forecast rather than from observed weather

    @property
    def end_day_number(self) -> int:
        """The day number after the last day."""
        return self.first_day_number + len(self.actual_mw)

    @property
    def grid(self) -> Grid:
        """The hindcast's days and slots."""
        return Grid(self.first_day_number, len(self.actual_mw), DAY_MINUTES // self.actual_mw.shape[1])

    @property
    def error_mw(self) -> Floats:
        """The actual load minus the forecast, [lead - 1, day, slot]."""
        return self.actual_mw - self.forecast_mw

    def season(self, day_count: int) -> float:
        """Return the ratio of the mean absolute load on the last days that have any to that on all, or else 1."""
        days_mw = known_mean(np.abs(self.actual_mw), axis=1)
        days_mw = days_mw[days_mw > 0]
        return float(days_mw[-day_count:].mean() / days_mw.mean()) if len(days_mw) else 1.0

    def span(self, first_day_number: int, end_day_number: int) -> Hindcast:
        """Return a copy, cut or padded to these days."""
        leads, _, slots = self.forecast_mw.shape
        hindcast = blank_hindcast(first_day_number, end_day_number - first_day_number, leads, slots)
        first, end = max(first_day_number, self.first_day_number), min(end_day_number, self.end_day_number)
        if first < end:
            to, source = (slice(first - base, end - base) for base in (first_day_number, self.first_day_number))
            hindcast.forecast_mw[:, to] = self.forecast_mw[:, source]
            hindcast.actual_mw[to] = self.actual_mw[source]
            hindcast.archived[:, to] = self.archived[:, source]
        return hindcast

    def updated(self, newer: Hindcast) -> Hindcast:
        """Merge two hindcasts and keep the past year. The newer one wins where both have a value."""
        end = max(self.end_day_number, newer.end_day_number)
        first = max(min(self.first_day_number, newer.first_day_number), end - HINDCAST_DAYS - len(self.forecast_mw) - 1)
        old, new = self.span(first, end), newer.span(first, end)
        fresh = np.isfinite(new.forecast_mw)
        return Hindcast(
            first,
            np.where(fresh, new.forecast_mw, old.forecast_mw),
            np.where(np.isfinite(new.actual_mw), new.actual_mw, old.actual_mw),
            np.where(fresh.any(axis=2), new.archived, old.archived),
        )


def blank_hindcast(first_day_number: int, day_count: int, leads: int, slots: int) -> Hindcast:
    """Return a hindcast of this size in which nothing is known yet."""
    return Hindcast(
        first_day_number,
        np.full((leads, day_count, slots), np.nan),
        np.full((day_count, slots), np.nan),
        np.zeros((leads, day_count), bool),
    )


def make_hindcast(
    model: Model, history: History, folds: list[tuple[Fit, Ints]], first_day: int, leads: int
) -> Hindcast:
    """Forecast each fold's issue days with its fit, as a hindcast from `first_day` to beyond the horizon."""
    day_count = history.today + leads + 1 - first_day
    hindcast = blank_hindcast(history.first_day_number + first_day, day_count, leads, history.slot_count)
    hindcast.actual_mw[:] = history.load_mw[first_day : first_day + day_count]
    for fit, issue_days in folds:
        for lead in range(1, leads + 1):
            parts = model.predict(fit, history, issue_days, lead, history.weather.expected(issue_days, lead))
            hindcast.forecast_mw[lead - 1, issue_days + lead - first_day] = parts.load_mw
            hindcast.archived[lead - 1, issue_days + lead - first_day] = history.weather.archived(issue_days, lead)
    return hindcast
