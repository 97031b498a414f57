"""The 336 candidates of section 4.2."""

from itertools import product
from typing import NamedTuple

import numpy as np

from loadfc.data.history import History
from loadfc.models.base import Hyperparameters
from loadfc.numerics.arrays import Floats


class Shape(NamedTuple):
    """All of a candidate's hyperparameters but its ridge, with the paper's symbols."""

    weather_splines: int  # M
    lag_count: int  # T
    lag_weights: str  # "ar" or "mean"
    slot_splines: int  # Q

    @classmethod
    def of(cls, hyperparameters: Hyperparameters) -> "Shape":
        """Return the shape within a candidate's hyperparameters."""
        splines, count, weights, slot_splines = (hyperparameters[name] for name in cls._fields)
        return cls(int(splines), int(count), str(weights), int(slot_splines))

    def with_ridge(self, ridge: float) -> Hyperparameters:
        """Return the whole candidate, with this λ."""
        return {**self._asdict(), "ridge": float(ridge)}


SHAPES = [Shape(*choice) for choice in product((5, 10), (4, 2), ("ar", "mean"), (10, 5))]
# λ, largest first, as each solution is the starting point for the next.
RIDGES = np.append(np.logspace(0, -5, 20), 0.0)

# This rule is not in the paper. With a handful of days of each type, a small ridge that has scored well by chance can
# give an error as large as the load.
_YOUNG_DAYS = 120
_MIN_YOUNG_RIDGE = 0.01
_UNTUNED = SHAPES[0].with_ridge(RIDGES[2])


def ridges_for(history: History) -> Floats:
    """Return the values of λ that this history is long enough for, largest first."""
    return RIDGES if history.usable_days >= _YOUNG_DAYS else RIDGES[RIDGES >= _MIN_YOUNG_RIDGE]


def grid(ridges: Floats) -> list[Hyperparameters]:
    """Return every shape with every one of `ridges`; the ridge varies fastest."""
    return [shape.with_ridge(ridge) for shape in SHAPES for ridge in ridges]


def untuned_first(candidates: list[Hyperparameters]) -> list[Hyperparameters]:
    """Sort the candidates so that the default for a site with too few days to score comes first."""
    return sorted(candidates, key=lambda hyperparameters: hyperparameters != _UNTUNED)
