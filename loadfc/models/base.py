"""The interface that every model has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from loadfc.data.history import History
from loadfc.numerics.arrays import Floats, Ints
from loadfc.weather.weather_grid import Weather

# How far back a model is scored, and its errors are kept: a year, so that every season counts once.
HINDCAST_DAYS = 365

Hyperparameters = dict[str, float | int | str]
# Plain numeric arrays, so that a fit can be stored without pickling.
Fit = dict[str, np.ndarray]
# The day on which a fit is made, and the issue days that it then forecasts from.
Fold = tuple[int, Ints]


class Parts(NamedTuple):
    """A forecast split into additive parts, each [issue, slot] in MW."""

    baseline_mw: Floats
    weather_mw: Floats  # never negative, except under the paper's LSE
    calendar_mw: Floats
    infections_mw: Floats  # never positive

    @property
    def load_mw(self) -> Floats:
        """The point forecast: the sum of the parts."""
        return self.baseline_mw + self.weather_mw + self.calendar_mw + self.infections_mw


@dataclass(frozen=True)
class Candidate:
    """Hyperparameters, and their out-of-sample MAPE in %; NaN if there were too few days to tell."""

    hyperparameters: Hyperparameters
    mape_pct: float


class Validation(Protocol):
    """What a model is handed to rank its candidates with: cross-validation folds, and a way to score them."""

    @property
    def history(self) -> History:
        """All that may be seen."""

    @property
    def issue_days(self) -> Ints:
        """The days whose forecasts are scored."""

    @property
    def folds(self) -> list[Fold]:
        """Those days, in runs that share a fit."""

    @property
    def cache(self) -> dict[Any, Any]:
        """For work that may serve the next retuning of this model with the same signature."""

    def mape_pct(self, hyperparameters: Hyperparameters, folds: list[Fold] | None = None) -> float:
        """The out-of-sample error of the forecasts for the next day."""


class Model(ABC):
    """A forecasting method. It is stateless: what it learns is in the `Fit` that it returns."""

    name: ClassVar[str]
    # Raised when a stored fit or tuning no longer suits the code, which makes every site retune.
    version: ClassVar[int] = 1
    # The fewest usable days on which `fit` works.
    min_days: ClassVar[int]
    uses_weather: ClassVar[bool] = True
    uses_sun: ClassVar[bool] = False  # whether the site's latitude and longitude matter
    day_aware_bounds: ClassVar[bool] = False  # whether its intervals follow the kind of day; see docs/intervals.md

    @abstractmethod
    def candidates(self, history: History) -> list[Hyperparameters]:
        """The hyperparameters to choose from. The first is the choice when there are too few days to score them."""

    def rank(self, validation: Validation) -> list[Candidate]:
        """The candidates with their errors over the validation's days, best first."""
        scored = [
            Candidate(hyperparameters, validation.mape_pct(hyperparameters))
            for hyperparameters in self.candidates(validation.history)
        ]
        return sorted(scored, key=lambda candidate: np.nan_to_num(candidate.mape_pct, nan=np.inf))

    def training_days(self, history: History) -> Ints:
        """The days before today with at least half their readings and, if the model uses it, observed weather.

        A model that limits how far back it learns leaves out the older ones.
        """
        usable = history.known_shares >= 0.5
        return np.flatnonzero((usable & history.weather.observed if self.uses_weather else usable)[: history.today])

    @abstractmethod
    def fit(
        self, history: History, hyperparameters: Hyperparameters, *, infections: bool = False, start: Fit | None = None
    ) -> Fit:
        """Fit on the days before `history.today`, for `history.lag_slots` and every lead up to the horizon.

        `start` is an earlier fit with the same hyperparameters, which may shorten the work.
        Raises `TooLittleHistoryError` or `FitError`.
        """

    @abstractmethod
    def predict(self, fit: Fit, history: History, issue_days: Ints, lead_days: int, weather: Weather) -> Parts:
        """Forecast the day `lead_days` after each issue day, from the windows of `weather`.

        It uses no load later than the fit's lag allows on that issue day, and of the history's own weather only that
        of earlier days. It is finite despite gaps. An issue day may come twice, with different weather.
        `history` may start on another day than the one fitted on, and may hold only ten weeks.
        """

    def weather_effects(self, fit: Fit, history: History, temp_max_c: float) -> dict[str, Floats]:
        """For each day type, the weather part by slot on a day with this maximum temperature."""
        return {}

    def own_bounds(
        self, fit: Fit, history: History, lead_days: int, weather: Weather, quantiles: Floats
    ) -> Floats | None:
        """Today's bounds less the forecast, [quantile, slot] in MW; None to use past errors."""
        return None

    def intraday_weights(self, hyperparameters: Hyperparameters) -> Floats | None:
        """Fixed weights for the newest day-ahead errors, newest first; None to learn them from past errors."""
        return None
