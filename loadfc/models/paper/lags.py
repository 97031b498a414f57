"""The earlier days that a forecast uses, and their weights (section 2.2)."""

from functools import cache
from typing import NamedTuple

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints

SEARCHED_DAYS = 56  # twice the four weeks that T = 4 needs with seven day types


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
