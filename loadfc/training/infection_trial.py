"""The test that decides whether a fit includes the infection term."""

import logging

import numpy as np

from loadfc.data.history import History
from loadfc.errors import FitError, TooLittleHistoryError
from loadfc.models.base import Fit, Hyperparameters, Model
from loadfc.numerics.arrays import known_mean
from loadfc.training.hindcast import make_hindcast

_log = logging.getLogger(__name__)

_TRIAL_DAYS = 14
_REQUIRED_GAIN = 0.05  # the share by which the term must cut the mean absolute error
_MIN_KNOWN_SHARE = 1 / 3  # of the test period's readings; with fewer, a gain may be chance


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
