"""Rolling-origin cross-validation: the past year in folds, each forecast by a fit that has not seen it.

See Tashman (2000), "Out-of-sample tests of forecasting accuracy: an analysis and review".
"""

import hashlib
import json
import logging
import re
from datetime import date
from typing import Any

import numpy as np

from loadfc.data.history import History
from loadfc.errors import FitError, TooLittleHistoryError
from loadfc.models.base import HINDCAST_DAYS, Fit, Fold, Hyperparameters, Model
from loadfc.numerics.arrays import Ints, known_mean
from loadfc.numerics.metrics import percent_errors
from loadfc.timekeeping.clock import DAY_US, date_of
from loadfc.training.driver_effects import with_drivers
from loadfc.training.hindcast import Hindcast, make_hindcast

_log = logging.getLogger(__name__)

# A fit on few days goes out of date quickly, so a new site's folds are days or weeks rather than months.
MONTHLY_FROM_DAYS = 180
WEEKLY_FROM_DAYS = 42
# This matches one of `days_off` or `working_days` in a signature: a date, a date as text, or a day of every year.
_LISTED_DAY = re.compile(r"(?:datetime\.date\((\d+, \d+, \d+)\)|'(\d{4}-\d\d-\d\d)'|('\d\d-\d\d')),? ?")


class CrossValidation:
    """Cross-validates one model on one history, and so is the `Validation` with which the model ranks its candidates.

    The successive retunings of a backtest may share `shared_cache`.
    """

    def __init__(self, model: Model, history: History, shared_cache: dict[Any, Any] | None = None) -> None:
        self.model, self.history = model, history
        # Fits on one mix of weather stations are of no use with the next.
        if shared_cache is None or history.weather.stations:
            shared_cache = {}
        self.cache = shared_cache.setdefault(signature(model, history), {})
        # These are the past year's days on which there was enough history to issue a forecast.
        newest_day = min(history.today, (history.known_slots - 1) // history.slot_count + 1)
        self.issue_days = days = np.arange(max(newest_day - HINDCAST_DAYS, model.min_days), newest_day)
        starts = period_starts(history.days.numbers[days], days) - history.first_day_number
        self.folds = [(max(int(start), model.min_days), days[starts == start]) for start in np.unique(starts)]

    def hindcast(self, hyperparameters: Hyperparameters, leads: int, folds: list[Fold] | None = None) -> Hindcast:
        """Return the out-of-sample forecasts at these hyperparameters. A fold that cannot be fitted is left blank."""
        model = with_drivers(self.model, hyperparameters)
        fitted = []
        start = None
        for day, issue_days in self.folds if folds is None else folds:
            if (fit := self._fit(model, hyperparameters, day, start)) is not None:
                fitted.append((fit, issue_days))
                start = fit
        first_day = int(self.issue_days[0]) if len(self.issue_days) else self.history.today
        return make_hindcast(model, self.history, fitted, first_day, leads)

    def mape_pct(self, hyperparameters: Hyperparameters, folds: list[Fold] | None = None) -> float:
        """Return the out-of-sample MAPE, in %, of the forecasts for the next day."""
        hindcast = self.hindcast(hyperparameters, 1, folds)
        return float(known_mean(percent_errors(hindcast.actual_mw, hindcast.forecast_mw[0], self.history.typical_mw)))

    def _fit(self, model: Model, hyperparameters: Hyperparameters, day: int, start: Fit | None) -> Fit | None:
        number = self.history.first_day_number + day
        key = (json.dumps(hyperparameters), number, self.history.user.revision((number + 1) * DAY_US))
        if key not in self.cache:
            try:
                self.cache[key] = model.fit(self.history.on(day), hyperparameters, start=start)
            except (TooLittleHistoryError, FitError) as error:
                self.cache[key] = None
                if isinstance(error, FitError):  # too few days are normal at a new site, and the tuning's note says so
                    _log.warning("The fold of %s is left out of the scores. %s", date_of(number), error)
        return self.cache[key]


def period_starts(day_numbers: Ints, age_days: Ints) -> Ints:
    """Return the first day of each day's tuning period: its month, or at a new site its week or the day itself."""
    months = day_numbers.astype("datetime64[D]").astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    weeks = day_numbers - (day_numbers + 3) % 7
    first_number = day_numbers - age_days
    shorter = np.where(weeks - first_number >= WEEKLY_FROM_DAYS, weeks, day_numbers)
    return np.where(months - first_number >= MONTHLY_FROM_DAYS, months, shorter)


def signature(model: Model, history: History) -> str:
    """Describe what a tuning or a fit depends on besides the data. It is valid only while this stays the same."""
    site = history.site
    facts = [model.name, model.version, history.slot_minutes, site.lead_days, site.timezone, site.local_issue_time]
    facts += [site.delay, site.calendar, history.weather.variables if model.uses_weather else (), site.paper]
    facts += [site.latitude, site.longitude] if model.uses_sun and site.latitude is not None else []
    if model.uses_weather and (stations := history.weather.stations):
        facts += [f"stations.{hashlib.sha256(repr(sorted(stations.names)).encode()).hexdigest()[:16]}"]
    facts += [f"drivers.{name}" for name in history.user.drivers]
    facts += [hashlib.sha256(repr(history.membership.members).encode()).hexdigest()[:16]] if history.membership else []
    return " ".join(map(str, facts))


def up_to(signature: str, last_day: date) -> str:
    """Remove calendar dates after `last_day` from a signature, for comparison. Stored signatures list every date."""

    def spelled(match: re.Match[str]) -> str:
        if match[3]:
            return match[3]
        day = date(*map(int, re.findall(r"\d+", match[1] or match[2])))
        return f"'{day}'" if day <= last_day else ""

    return _LISTED_DAY.sub(spelled, signature)
