"""The interface that every model has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from loadfc.data.history import History
from loadfc.numerics.arrays import Floats, Ints
from loadfc.weather.weather_grid import Weather

# A model is scored, and its errors are kept, over one year, so that every season counts once.
HINDCAST_DAYS = 365

Hyperparameters = dict[str, float | int | str]
# A fit holds only numeric arrays, so that it can be stored without pickling.
Fit = dict[str, np.ndarray]
# A fold is the day on which a fit is made, and the issue days on which that fit is used.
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
    """Hyperparameters and their out-of-sample MAPE in %, which is NaN if there were too few days to score."""

    hyperparameters: Hyperparameters
    mape_pct: float


class Validation(Protocol):
    """The cross-validation folds with which a model ranks its candidates, and a way to score them."""

    history: History  # all the data that the model may use
    issue_days: Ints  # the days whose forecasts are scored
    folds: list[Fold]  # the issue days, in groups that share a fit
    cache: dict[Any, Any]  # for results that the next retuning with the same model and signature can reuse

    def mape_pct(self, hyperparameters: Hyperparameters, folds: list[Fold] | None = None) -> float:
        """Return the out-of-sample error of the forecasts for the next day."""


def ranked(candidates: list[Hyperparameters], validation: Validation, folds: list[Fold]) -> list[Candidate]:
    """Score the candidates on these folds, and sort them best first."""
    scored = [Candidate(each, validation.mape_pct(each, folds)) for each in candidates]
    return sorted(scored, key=lambda candidate: np.nan_to_num(candidate.mape_pct, nan=np.inf))


class Model(ABC):
    """A forecasting method. It is stateless: what it learns is in the `Fit` that it returns."""

    name: ClassVar[str]
    # Increase this when stored fits or tunings no longer match the code. Every site then retunes.
    version: ClassVar[int] = 1
    # The fewest usable days on which `fit` works.
    min_days: ClassVar[int]
    uses_weather: ClassVar[bool] = True
    uses_sun: ClassVar[bool] = False  # whether the site's latitude and longitude matter
    day_aware_bounds: ClassVar[bool] = False  # whether its prediction intervals depend on the day (docs/intervals.md)

    @abstractmethod
    def candidates(self, history: History) -> list[Hyperparameters]:
        """Return the hyperparameters to choose from. The first is used when there are too few days to score them."""

    def rank(self, validation: Validation) -> list[Candidate]:
        """Return the candidates with their errors over the validation's days, best first."""
        return ranked(self.candidates(validation.history), validation, validation.folds)

    def training_days(self, history: History) -> Ints:
        """Return the days before today with at least half their readings and, if the model uses it, observed weather.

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

        It must not use load that the fit's lag puts after that issue day's issue time, nor the history's own weather
        for that day or later. The result must be finite despite gaps. An issue day may appear twice, with different
        weather. `history` may start on a different day from the one that was fitted on, and may hold only ten weeks.
        """

    def weather_effects(self, fit: Fit, history: History, temp_max_c: float) -> dict[str, Floats]:
        """Return, for each day type, the weather part by slot on a day with this maximum temperature."""
        return {}

    def own_bounds(
        self, fit: Fit, history: History, lead_days: int, weather: Weather, quantiles: Floats
    ) -> Floats | None:
        """Return the model's own bounds minus today's forecast, [quantile, slot] in MW, or None to use past errors."""
        return None

    def intraday_weights(self, hyperparameters: Hyperparameters) -> Floats | None:
        """Return fixed weights for the newest day-ahead errors, newest first, or None to learn them."""
        return None
