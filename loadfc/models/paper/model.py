"""The `Model` implementation of the paper's method."""

import numpy as np

from loadfc.data.history import History
from loadfc.models.base import Candidate, Fit, Hyperparameters, Model, Parts, Validation
from loadfc.models.paper.candidates import Shape, grid, ridges_for, untuned_first
from loadfc.models.paper.daily_weather import target_covariates, typical_covariates
from loadfc.models.paper.day_table import TRAINING_DAYS, TYPE_NAMES, DayTable, Lags, lag_weights
from loadfc.models.paper.estimation import Estimate, estimate
from loadfc.models.paper.post_selection import prediction_offsets
from loadfc.models.paper.ranking import rank_grid
from loadfc.models.paper.regression import ridge_gram
from loadfc.numerics.arrays import Floats, Ints
from loadfc.numerics.splines import cyclic_basis
from loadfc.weather.weather_grid import Weather


class Paper(Model):
    """A day's load is its weather effect plus the mean of the last days of its type, minus their weather effects."""

    name = "paper"
    min_days = 14

    def candidates(self, history: History) -> list[Hyperparameters]:
        """Return the paper's grid, without the smallest ridges at a new site."""
        return untuned_first(grid(ridges_for(history)))

    def rank(self, validation: Validation) -> list[Candidate]:
        """Rank the whole grid with a refit for every day, as the paper does, and not by the validation's folds."""
        return rank_grid(validation)

    def training_days(self, history: History) -> Ints:
        """Return the days that are recent enough for `DayTable.in_training`."""
        days = super().training_days(history)
        return days[days >= history.today - TRAINING_DAYS]

    def fit(
        self, history: History, hyperparameters: Hyperparameters, *, infections: bool = False, start: Fit | None = None
    ) -> Fit:
        """Fit one ridge regression for each day type, which is non-negative unless the estimator is "lse"."""
        return estimate(history, hyperparameters, infections, start)._asdict()

    def predict(self, fit: Fit, history: History, issue_days: Ints, lead_days: int, weather: Weather) -> Parts:
        """Return the target day's effects, plus the weighted mean of its lag days' load minus their effects."""
        fitted, table = Estimate(**fit), DayTable.of(history)
        terms, lagged_terms, lags = _terms(fitted, history, table, issue_days, lead_days, weather)
        effects_mw = (fitted.coefficients @ _slots(fitted, history).T)[table.types[issue_days + lead_days]]
        level_mw = lags.mean(table.load_mw[lags.days]) - (lagged_terms[:, None] @ effects_mw)[:, 0]
        weather_mw, infections_mw = np.split(terms[:, :, None] * effects_mw, [fitted.weather_terms], axis=1)
        return Parts(
            baseline_mw=np.where(lags.found[:, None], level_mw, fitted.level_mw),
            weather_mw=weather_mw.sum(axis=1),
            calendar_mw=np.zeros_like(level_mw),
            infections_mw=infections_mw.sum(axis=1),
        )

    def weather_effects(self, fit: Fit, history: History, temp_max_c: float) -> dict[str, Floats]:
        """Return the fitted effect in MW, [slot], of each day type, with other covariates as on similar past days."""
        fitted, covariates = Estimate(**fit), typical_covariates(history, temp_max_c)
        effects_mw = fitted.coefficients[:, : fitted.weather_terms] @ _slots(fitted, history).T
        return {
            name: fitted.basis(history, day_type).weather(covariates) @ effects_mw[day_type]
            for day_type, name in enumerate(TYPE_NAMES[history.site.paper.day_types])
        }

    def own_bounds(
        self, fit: Fit, history: History, lead_days: int, weather: Weather, quantiles: Floats
    ) -> Floats | None:
        """Return post-selection bounds minus the forecast, [quantile, slot] in MW, if the site's options ask for them.

        Also returns None if the day type has too few training days for a variance, or if no lag day is found.
        """
        if history.site.paper.intervals != "post_selection":
            return None
        fitted, table = Estimate(**fit), DayTable.of(history)
        day_type = table.types[history.today + lead_days]
        variances_mw2, day_gram = fitted.variances_mw2[day_type], fitted.day_grams[day_type]
        terms, lagged_terms, lags = _terms(fitted, history, table, np.array([history.today]), lead_days, weather)
        if np.isnan(variances_mw2).any() or not lags.found[0]:
            return None
        slots = _slots(fitted, history)
        return prediction_offsets(
            gram=ridge_gram(day_gram, slots.T @ slots, float(fitted.ridge)),
            moment=fitted.moments[day_type].ravel(),
            moment_covariance=np.kron(day_gram, slots.T * variances_mw2[0] @ slots),
            selected=fitted.coefficients[day_type].ravel() > 0 if history.site.paper.estimator == "nnls" else None,
            new_rows=np.kron(terms - lagged_terms, slots).astype(float),
            new_variances=variances_mw2[lead_days - 1],
            quantiles=quantiles,
        )

    def intraday_weights(self, hyperparameters: Hyperparameters) -> Floats:
        """Return the paper's intraday weights β, [lag], newest first, with the count and scheme of the daily α."""
        shape = Shape.of(hyperparameters)
        return np.array(lag_weights(shape.lag_count, shape.lag_weights))


def _slots(fitted: Estimate, history: History) -> Floats:
    return cyclic_basis(history.slot_count, fitted.coefficients.shape[2])


def _terms(
    fitted: Estimate, history: History, table: DayTable, issue_days: Ints, lead_days: int, weather: Weather
) -> tuple[Floats, Floats, Lags]:
    """Return each target day's basis and its lagged mean, both [issue, term], and its lags."""
    targets, covariates = issue_days + lead_days, target_covariates(history, weather)
    lags = table.forecast_lags(targets, issue_days - fitted.days_back, *fitted.lagging)
    terms, lagged_terms = np.empty((2, len(targets), fitted.coefficients.shape[1]))
    for day_type in np.unique(table.types[targets]):
        alike = table.types[targets] == day_type
        terms[alike] = fitted.basis(history, day_type, lead_days).at(covariates[alike], targets[alike])
        lagged_terms[alike] = fitted.basis(history, day_type).lagged(table, lags.take(alike))
    return terms, lagged_terms, lags
