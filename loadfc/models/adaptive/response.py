"""`adaptive`'s weather and calendar effects without its level, for use on any day and on any other day's weather.

This is all that `loadfc.long_term` knows of the model.
"""

from dataclasses import dataclass

import numpy as np

from loadfc.data.history import History
from loadfc.models.adaptive.calendar_terms import ANNUAL_HARMONICS
from loadfc.models.adaptive.effects import (
    Effects,
    effects_on,
    fit_effects,
    training_days,
    weather_above_mild,
    without_gaps,
)
from loadfc.models.adaptive.load_transform import compress, expand_mw
from loadfc.models.adaptive.weather_surface import gates_of
from loadfc.models.adaptive.weather_terms import GATES, covariates_of
from loadfc.models.base import Fit, Hyperparameters
from loadfc.numerics.arrays import Floats, Ints

_HYPERPARAMETERS: Hyperparameters = {"bend": 1.0, "half_life_days": 730}
_BLOCK_DAYS = 512  # days whose weather windows are in memory at once


@dataclass(frozen=True)
class Response:
    """Fitted effects. They add up on the compressed scale, where 0.01 is about 1% of the typical load."""

    fit: Fit
    days: Ints  # the training days

    @classmethod
    def fitted(cls, history: History) -> "Response":
        """Fit on the days before `history.today`."""
        days = training_days(history)
        covariates = covariates_of(history.weather.latest(days, 0), history.slot_count)
        return cls(fit_effects(history, days, covariates, _HYPERPARAMETERS, False, None), days)

    @property
    def harmonics(self) -> int:
        """The number of annual harmonics among the calendar effects."""
        return 0 if self.fit["young"] else ANNUAL_HARMONICS

    def compress(self, load_mw: Floats) -> Floats:
        """Convert load to the compressed scale."""
        return compress(load_mw, self.fit)

    def expand_mw(self, compressed: Floats) -> Floats:
        """Convert from the compressed scale to load."""
        return expand_mw(compressed, self.fit)

    def total_effects(self, history: History, days: Ints) -> Floats:
        """Return the sum of all effects on these days, with their own weather, [day, slot]."""
        return self._effects(history, days).total

    def training_levels(self, history: History) -> Floats:
        """Return the compressed load of the training days minus their effects, [day, slot], with gaps filled."""
        levels = self.compress(history.load_mw[self.days]) - self.total_effects(history, self.days)
        return without_gaps(levels, history.days.off[self.days])

    def calendar_effects(self, history: History, days: Ints) -> tuple[Floats, Floats]:
        """Return the effect of an ordinary working day on these dates, and each day's own departure from it."""
        effects = self._effects(history, days)
        return effects.ordinary, effects.calendar

    def weather_effects(self, history: History, days: Ints, equipment_day: int | None = None) -> Floats:
        """Return the effect of these days' weather on a working day and on a day off, [off, day, slot].

        It is measured from mild weather. Solar panels are those of `equipment_day`, or by default of each day itself.
        """
        effects = []
        for block in np.split(days, range(_BLOCK_DAYS, len(days), _BLOCK_DAYS)):
            windows = history.weather.latest(block, 0)
            if equipment_day is not None and "day_number" in windows:
                windows["day_number"][:] = history.first_day_number + equipment_day
            gates = np.tile(gates_of(history.days, block), (2, 1, 1))
            gates[:, :, GATES.index("off")] = [[False], [True]]
            effects.append(weather_above_mild(self.fit, history, covariates_of(windows, history.slot_count), gates))
        return np.concatenate(effects, axis=1)

    def _effects(self, history: History, days: Ints) -> Effects:
        covariates = covariates_of(history.weather.latest(days, 0), history.slot_count)
        return effects_on(self.fit, history, days, covariates, days)
