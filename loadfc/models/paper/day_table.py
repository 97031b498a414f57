"""A history as the model sees it: whole days of load, each with a type and its daily weather."""

from dataclasses import dataclass

import numpy as np

from loadfc.data.history import History, usual_lag_slots
from loadfc.data.inputs import HISTORY_DAYS
from loadfc.errors import TooLittleHistoryError
from loadfc.models.base import HINDCAST_DAYS
from loadfc.models.paper.daily_weather import daily_covariates
from loadfc.models.paper.lags import SEARCHED_DAYS, Lags, find_lags, whole_days_back
from loadfc.numerics.arrays import Bools, Floats, Ints, newest_known
from loadfc.timekeeping.calendar import WEEKDAYS

# This is the longest span for which a history still holds all the training days of the past year's first fit.
TRAINING_DAYS = HISTORY_DAYS - HINDCAST_DAYS - SEARCHED_DAYS - 40
TYPE_NAMES = {7: WEEKDAYS, 2: ("Working day", "Day off")}
_LONGEST_BRIDGED_HOURS = 4


@dataclass(frozen=True)
class DayTable:
    """Each array has a row for each day of the history."""

    load_mw: Floats  # [day, slot]; zero on days that are not whole
    whole: Bools
    trainable: Bools  # whole, and with observed weather
    covariates: Floats  # [day, covariate]
    types: Ints
    off: Ints
    usual_days_back: int  # L_α when readings are on time
    blanked_days: int  # the days that the user's events have blanked

    @classmethod
    def of(cls, history: History) -> "DayTable":
        """Tabulate a history, bridging short gaps. Raises `TooLittleHistoryError` if it has no weather."""
        if not history.weather.variables:
            raise TooLittleHistoryError("Too little weather: paper needs observed temperature. Supply weather.")
        load_mw, whole = _bridge_gaps(history.load_mw)
        off = history.days.off.astype(np.int64)
        return cls(
            load_mw=load_mw,
            whole=whole,
            trainable=whole & history.weather.observed,
            covariates=daily_covariates(history, history.weather.values),
            types=history.days.day_type if history.site.paper.day_types == 7 else off,
            off=off,
            usual_days_back=whole_days_back(usual_lag_slots(history.site, history.slot_minutes), history.slot_count),
            blanked_days=history.user.blanked_days,
        )

    def in_training(self, days: Ints, issue_days: Ints) -> Bools:
        """Return whether a fit made on each issue day may learn from each of `days`, [issue, day]."""
        ages = issue_days[:, None] - days
        return self.trainable[days] & (ages >= self.usual_days_back) & (ages <= TRAINING_DAYS)

    def training_lags(self, days: Ints, count: int, scheme: str, lead_days: int = 1) -> Lags:
        """Find the lags that a forecast of each of `days` would have had at this lead: trainable days of its type."""
        return find_lags(self.trainable, [self.types], days, days - lead_days - self.usual_days_back, count, scheme)

    def forecast_lags(self, targets: Ints, newest: Ints, count: int, scheme: str) -> Lags:
        """Find each target's lags up to its `newest` day: of its type, else working or off like it, else any day."""
        kinds = [self.types, self.off, np.zeros_like(self.off)]
        return find_lags(self.whole, kinds, targets, newest, count, scheme, self.blanked_days)


def _bridge_gaps(load_mw: Floats) -> tuple[Floats, Bools]:
    """Interpolate over short gaps, from that day's own readings. A day with a longer gap is not whole."""
    known = np.isfinite(load_mw)
    slots = np.arange(load_mw.shape[1])
    whole = known.sum(axis=1) == len(slots)
    filled_mw = np.where(whole[:, None], load_mw, 0.0)
    partial = np.flatnonzero(~whole & (known.mean(axis=1) >= 0.5))
    longest_gaps = (slots[:, None] - newest_known(known[partial].T)).max(axis=0)
    for day in partial[longest_gaps * 24 <= _LONGEST_BRIDGED_HOURS * len(slots)]:
        filled_mw[day] = np.interp(slots, slots[known[day]], load_mw[day, known[day]])
        whole[day] = True
    return filled_mw, whole
