"""The rule that the infection term is used only where it has lately helped."""

import logging

import numpy as np

from loadfc.data.history import History
from loadfc.errors import FitError, TooLittleHistoryError
from loadfc.models.base import Fit, Hyperparameters, Model
from loadfc.numerics.arrays import known_mean
from loadfc.training.hindcast import make_hindcast

_log = logging.getLogger(__name__)

# Chosen by hand.
_TRIAL_DAYS = 14
_REQUIRED_GAIN = 0.05  # the share by which the term must cut the mean absolute error
_LEAST_KNOWN_SHARE = 1 / 3  # of the trial's readings; on fewer, a gain may well be luck


def infections_help(model: Model, history: History, hyperparameters: Hyperparameters, start: Fit) -> bool:
    """A hold-out test on the newest two weeks: whether a fit with the term has a clearly lower MAE than one without."""
    end_day = min(history.today, (history.known_slots - 1) // history.slot_count + 1)
    first_day = end_day - _TRIAL_DAYS
    if history.infections is None or not model.uses_weather or first_day < model.min_days:
        return False
    if np.isfinite(history.load_mw[first_day + 1 : end_day + 1]).mean() < _LEAST_KNOWN_SHARE:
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
