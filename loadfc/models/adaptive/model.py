"""The `Model` implementation of `adaptive`."""

import numpy as np

from loadfc.data.history import History
from loadfc.models.adaptive import level
from loadfc.models.adaptive.effects import effects_on, fit_effects, training_days, weather_above_mild
from loadfc.models.adaptive.forecast import compressed_parts
from loadfc.models.adaptive.load_transform import compress, expand_mw
from loadfc.models.adaptive.weather_surface import gates_of
from loadfc.models.adaptive.weather_terms import GATES, covariates_of, day_maxima_c
from loadfc.models.base import Candidate, Fit, Hyperparameters, Model, Parts, Validation, ranked
from loadfc.numerics.arrays import Floats, Ints
from loadfc.weather.weather_grid import Weather

# Each fold costs one fit per candidate. Only fits on 120 days or more are ranked.
_RANKING_FOLDS = 2
_RANKED_FROM_DAYS = 120
# A curve of `weather_effects` averages this many similar days. No forecast depends on it.
_DAYS_AVERAGED = 15


class Adaptive(Model):
    """Subtracts weather and calendar effects from recent load, and adds them back for the day that is forecast."""

    name = "adaptive"
    version = 3
    min_days = 14
    day_aware_bounds = True
    uses_sun = True

    def candidates(self, history: History) -> list[Hyperparameters]:
        """Return four pairs of `bend` (see `load_transform.compress`) and the half-life of a training day's weight.

        In order, they are the default, and suit additive effects, proportional effects and a site that changes quickly.
        """
        choices = [(1.0, 730), (0.1, 730), (3.0, 730), (1.0, 240)]
        return [{"bend": bend, "half_life_days": half_life_days} for bend, half_life_days in choices]

    def rank(self, validation: Validation) -> list[Candidate]:
        """Rank by MAPE on two long folds, which is enough to order them. A new site keeps the first candidate."""
        candidates = self.candidates(validation.history)
        grown = [fold for fold in validation.folds if fold[0] >= _RANKED_FROM_DAYS]
        if len(grown) < 2 * _RANKING_FOLDS:
            return [Candidate(candidates[0], validation.mape_pct(candidates[0]))]
        folds = [
            (grown[run[0]][0], np.concatenate([grown[index][1] for index in run]))
            for run in np.array_split(np.arange(len(grown)), _RANKING_FOLDS)
        ]
        return ranked(candidates, validation, folds)

    def training_days(self, history: History) -> Ints:
        """Return the newest usable days, up to four years of them."""
        return training_days(history)

    def fit(
        self, history: History, hyperparameters: Hyperparameters, *, infections: bool = False, start: Fit | None = None
    ) -> Fit:
        """Fit in two stages: regress load on weather and calendar, and then learn to forecast the remaining level."""
        trained = training_days(history)
        days = np.arange(trained[0], trained[-1] + 1)
        covariates = covariates_of(history.weather.latest(days, 0), history.slot_count)
        of_trained = {name: values[trained - days[0]] for name, values in covariates.items()}
        fit = fit_effects(history, trained, of_trained, hyperparameters, infections, start)
        effects = effects_on(fit, history, days, covariates, (days - 1).clip(0))
        load, off = compress(history.load_mw[days], fit), history.days.off[days]
        fit["lag_slots"] = np.array(history.lag_slots)
        fit["mild_load"] = np.array([level.profile((load - effects.weather)[off == kind]) for kind in (False, True)])
        levels = np.where(history.weather.observed[days, None], load - effects.total, np.nan)
        return fit | level.fit_level(history, days, levels, effects.weather.mean(axis=1))

    def predict(self, fit: Fit, history: History, issue_days: Ints, lead_days: int, weather: Weather) -> Parts:
        """Add the target day's effects to the forecast level, and convert to parts in MW, each [issue, slot]."""
        # Each part is what it adds to those before it, so that the parts add up in MW too.
        totals_mw = expand_mw(compressed_parts(fit, history, issue_days, lead_days, weather).cumsum(axis=0), fit)
        calendar_mw, weather_mw, infections_mw = np.diff(totals_mw, axis=0)
        return Parts(totals_mw[0], weather_mw, calendar_mw, infections_mw)

    def weather_effects(self, fit: Fit, history: History, temp_max_c: float) -> dict[str, Floats]:
        """Return the weather part in MW, [slot], on "working" and "off" days with this maximum temperature.

        It is the mean over the past days whose maximum was nearest, with their temperatures shifted to match.
        """
        days = np.flatnonzero(history.weather.observed[: history.today])
        shifts_c = temp_max_c - day_maxima_c({name: own[days, None] for name, own in history.weather.values.items()})
        nearest = np.argsort(np.abs(shifts_c), kind="stable")[:_DAYS_AVERAGED]
        windows = {
            name: (window.T + shifts_c[nearest] * name.startswith("temp")).T
            for name, window in history.weather.latest(days[nearest], 0).items()
        }
        covariates = covariates_of(windows, history.slot_count)
        gates = np.tile(gates_of(history.days, days[nearest]), (2, 1, 1))
        gates[:, :, GATES.index("off")] = [[False], [True]]
        above, mild = weather_above_mild(fit, history, covariates, gates).clip(0), fit["mild_load"][:, None]
        working_mw, off_mw = (expand_mw(mild + above, fit) - expand_mw(mild, fit)).mean(axis=1)
        return {"working": working_mw, "off": off_mw}
