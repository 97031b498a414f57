"""The daily refit, and the test that decides whether it includes the infection term."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from loadfc.data.history import History
from loadfc.errors import FitError, TooLittleHistoryError
from loadfc.models.base import HINDCAST_DAYS, Fit, Hyperparameters, Model
from loadfc.numerics.arrays import known_mean
from loadfc.timekeeping.clock import day_number
from loadfc.training.hindcast import Hindcast, make_hindcast
from loadfc.training.tuning import Tuning, fit_identity, require_history
from loadfc.weather.weather_statistics import WeatherStatistics

_log = logging.getLogger(__name__)

_TRIAL_DAYS = 14
_REQUIRED_GAIN = 0.05  # the share by which the term must cut the mean absolute error
_MIN_KNOWN_SHARE = 1 / 3  # of the test period's readings; with fewer, a gain may be chance


@dataclass(frozen=True)
class FittedModel:
    """A fit at a tuning's hyperparameters, with the span of days that it saw."""

    tuning: Tuning
    as_of: pd.Timestamp
    fit: Fit
    uses_infections: bool
    first_day_number: int
    last_day_number: int
    training_days: int
    recent: Hindcast  # the days since the tuning
    weather: WeatherStatistics | None = None  # for the day's intraday updates

    @property
    def model(self) -> Model:
        """The method that made the fit."""
        return self.tuning.method

    @cached_property
    def model_id(self) -> str:
        """The name by which published forecasts refer to this fit."""
        return fit_identity(self.tuning.model, self.as_of, self.tuning.signature, self.fit)

    @cached_property
    def hindcast(self) -> Hindcast:
        """The past year's out-of-sample forecasts: those made in tuning, and those for the days after it."""
        return self.tuning.hindcast.updated(self.recent)

    def caught_up(self, history: History) -> "FittedModel":
        """Return the same fit, with its hindcast extended to today."""
        return replace(self, recent=_hindcast_since(self.tuning, history), weather=_statistics(self.tuning, history))

    def with_hindcast(self, hindcast: Hindcast) -> "FittedModel":
        """Return the same fit with other past errors, for a forecast with further parts. Do not store it."""
        return replace(self, tuning=replace(self.tuning, hindcast=hindcast), recent=hindcast)


def refit(history: History, tuning: Tuning) -> FittedModel:
    """Fit on all known data at the tuning's hyperparameters, with the infection term if that has helped recently."""
    model = tuning.method
    require_history(model, history)
    infections = infections_help(model, history, tuning.hyperparameters, tuning.fit)
    with_load = history.days.numbers[: history.today][np.isfinite(history.load_mw[: history.today]).any(axis=1)]
    trained = history.days.numbers[model.training_days(history)]
    return FittedModel(
        tuning=tuning,
        as_of=history.as_of,
        fit=model.fit(history, tuning.hyperparameters, infections=infections, start=tuning.fit),
        uses_infections=infections,
        first_day_number=int(trained[0] if len(trained) else with_load[0]),
        last_day_number=int(with_load[-1]),
        training_days=len(trained),
        recent=_hindcast_since(tuning, history),
        weather=_statistics(tuning, history),
    )


def _statistics(tuning: Tuning, history: History) -> WeatherStatistics | None:
    return history.weather.learned() if tuning.method.uses_weather else None


def _hindcast_since(tuning: Tuning, history: History) -> Hindcast:
    """Forecast the days since the tuning with the tuning's own fit. Today's fit has seen them, so it cannot be used."""
    tuned_day = day_number(tuning.as_of.date()) - history.first_day_number
    first_day = min(max(tuned_day, history.today - HINDCAST_DAYS, 0), history.today)
    folds = [(tuning.fit, np.arange(first_day, history.today + 1))]
    # Start a few days earlier, to include the readings that had not arrived when the tuning was made.
    earlier = 3 + history.site.delay.days
    return make_hindcast(tuning.method, history, folds, max(first_day - earlier, 0), history.site.lead_days)


def infections_help(model: Model, history: History, hyperparameters: Hyperparameters, start: Fit) -> bool:
    """Return whether the infection term clearly lowers the MAE in a hold-out test on the last two weeks."""
    end_day = min(history.today, (history.known_slots - 1) // history.slot_count + 1)
    first_day = end_day - _TRIAL_DAYS
    if history.infections is None or not model.uses_weather or first_day < model.min_days:
        return False
    if np.isfinite(history.load_mw[first_day + 1 : end_day + 1]).mean() < _MIN_KNOWN_SHARE:
        return False
    before, issue_days = history.on(first_day), np.arange(first_day, end_day)
    errors_mw = []
    for infections in (True, False):
        try:
            fit = model.fit(before, hyperparameters, infections=infections, start=start)
        except TooLittleHistoryError:
            return False
        except FitError as error:
            _log.warning("The infection term is left out, since its trial failed. %s", error)
            return False
        hindcast = make_hindcast(model, history, [(fit, issue_days)], first_day, 1)
        errors_mw.append(float(known_mean(np.abs(hindcast.error_mw))))
    return errors_mw[0] < (1 - _REQUIRED_GAIN) * errors_mw[1]
