"""A history as the model sees it: whole days of load with their type and weather, and their lags (section 2.2)."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from loadfc.data.history import History, usual_lag_slots
from loadfc.data.inputs import HISTORY_DAYS
from loadfc.errors import TooLittleHistoryError
from loadfc.models.base import HINDCAST_DAYS
from loadfc.models.paper.daily_weather import daily_covariates
from loadfc.numerics.arrays import Bools, Floats, Ints, newest_known
from loadfc.timekeeping.calendar import WEEKDAYS

SEARCHED_DAYS = 56  # twice the four weeks that T = 4 needs with seven day types

# This is the longest span for which a history still holds all the training days of the past year's first fit.
TRAINING_DAYS = HISTORY_DAYS - HINDCAST_DAYS - SEARCHED_DAYS - 40
TYPE_NAMES = {7: WEEKDAYS, 2: ("Working day", "Day off")}
_LONGEST_BRIDGED_HOURS = 4


class Lags(NamedTuple):
    """Each target day's lags, [target, lag], newest first. The weights sum to 1, or to 0 where no day was found."""

    days: Ints
    weights: Floats

    @property
    def found(self) -> Bools:
        """Whether each target has any lag day, [target]."""
        return self.weights[:, 0] > 0

    def mean(self, values: Floats) -> Floats:
        """Return the weighted mean over the lags of `values`, [target, lag, column]."""
        return (self.weights[:, None] @ values)[:, 0]

    def take(self, targets: Ints | Bools) -> "Lags":
        """Return the lags of some of the targets."""
        return Lags(self.days[targets], self.weights[targets])


@cache
def lag_weights(count: int, scheme: str) -> tuple[float, ...]:
    """Return the paper's α, newest first and summing to 1: equal ("mean"), or ρ, ρ², ... as in AR(1) ("ar")."""
    if scheme == "mean":
        return (1 / count,) * count
    # The paper's polynomial minus its factor ρ - 1, which leaves one positive root.
    rho = float(np.roots([*[1] * count, -1]).real.max())
    return tuple(rho**power for power in range(1, count + 1))


def whole_days_back(lag_slots: int, slot_count: int) -> int:
    """Return L_α, the number of days from the newest complete day to the issue day. It is 1 for an issue at 09:00."""
    return -(-lag_slots // slot_count)


def find_lags(
    usable: Bools, kinds: list[Ints], targets: Ints, newest: Ints, count: int, scheme: str, further_days: int = 0
) -> Lags:
    """Find the last `count` usable days of each target's kind, up to `newest`. With fewer, the weights are scaled up.

    `kinds` label every day. A target with no such day under one labelling tries the next. The search reaches
    `further_days` beyond `SEARCHED_DAYS`.
    """
    days = np.zeros((len(targets), count), np.int64)
    found = np.zeros(days.shape, bool)
    for kind in kinds:
        for label in np.unique(kind[targets[~found[:, 0]]]):
            alike = np.flatnonzero(usable & (kind == label))
            if not len(alike):
                continue
            rows = np.flatnonzero(~found[:, 0] & (kind[targets] == label))
            places = np.searchsorted(alike, newest[rows], side="right")[:, None] - 1 - np.arange(count)
            days[rows] = alike[np.maximum(places, 0)]
            found[rows] = (places >= 0) & (days[rows] > newest[rows, None] - SEARCHED_DAYS - further_days)
    weights = found * np.array(lag_weights(count, scheme))
    return Lags(days * found, weights / np.where(found[:, :1], weights.sum(axis=1, keepdims=True), 1.0))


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
