"""The model as a linear regression (Appendix A).

With g a day's basis and H the slots', the effect is g'ΓH'. Taking the lagged mean off both sides leaves
(y - ȳ) = (g - ḡ)'ΓH' + ε for each day. So X'X = Σ(g - ḡ)(g - ḡ)' ⊗ H'H, and X itself is never built.
"""

from typing import NamedTuple

import numpy as np

from loadfc.models.infection_term import infection_basis
from loadfc.models.paper.day_table import DayTable, Lags
from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.numerics.splines import bspline_basis

# This share of the trace of X'X is well above rounding error, and well below any ridge that shrinks the solution.
_MIN_RIDGE_SHARE = 1e-10


class Basis(NamedTuple):
    """The basis g: the splines of each weather covariate in turn, followed by any infection terms."""

    ranges: Floats  # [covariate, low or high]
    splines: int
    cases: Floats | None = None  # [day]: the mean count known when that day was forecast
    most_cases: float = 0.0

    def weather(self, covariates: Floats) -> Floats:
        """Return the weather's terms alone, [..., term], from `covariates`, [..., covariate]."""
        terms = [
            bspline_basis(covariates[..., n], low, high, self.splines) for n, (low, high) in enumerate(self.ranges)
        ]
        return np.concatenate(terms, axis=-1)

    def at(self, covariates: Floats, days: Ints) -> Floats:
        """Return all terms, [..., term], for `days`, [...], with this weather."""
        if self.cases is None:
            return self.weather(covariates)
        return np.concatenate([self.weather(covariates), infection_basis(self.cases[days], self.most_cases)], axis=-1)

    def lagged(self, table: DayTable, lags: Lags) -> Floats:
        """Return the lagged mean ḡ, [target, term]."""
        return lags.mean(self.at(table.covariates[lags.days], lags.days))


class Rows(NamedTuple):
    """A day minus its lagged mean. Both are zero for a day without lags, which so adds nothing to a fit."""

    terms: Floats  # [day, term]
    load_mw: Floats  # [day, slot]


def regression_rows(table: DayTable, basis: Basis, days: Ints, lags: Lags) -> Rows:
    """Return the regressors g - ḡ and the responses y - ȳ of these days."""
    terms = basis.at(table.covariates[days], days) - basis.lagged(table, lags)
    load_mw = table.load_mw[days] - lags.mean(table.load_mw[lags.days])
    return Rows(terms * lags.found[:, None], load_mw * lags.found[:, None])


def seen_ranges(covariates: Floats, seen: Bools) -> Floats:
    """Return the range of `covariates`, [day, covariate], on each fit's `seen` days: [fit, covariate, low or high]."""
    values = np.broadcast_to(covariates, (len(seen), *covariates.shape))
    lows = values.min(axis=1, where=seen[:, :, None], initial=np.inf)
    highs = values.max(axis=1, where=seen[:, :, None], initial=-np.inf)
    return np.nan_to_num(np.stack([lows, highs], axis=-1), posinf=0.0, neginf=0.0)


def working_ridge(ridge: float, day_gram: Floats, slot_gram: Floats) -> Floats:
    """Return λ, raised slightly above zero if necessary, for `day_gram`, [..., term, term].

    Splines and lag weights both sum to 1, so X'X is singular. A vanishing ridge picks the solution of least norm.
    """
    return np.maximum(ridge, _MIN_RIDGE_SHARE * (1 + np.trace(day_gram, axis1=-2, axis2=-1) * np.trace(slot_gram)))


def ridge_gram(day_gram: Floats, slot_gram: Floats, ridge: float) -> Floats:
    """Return X'X + λI, for Γ flattened row by row."""
    size = len(day_gram) * len(slot_gram)
    gram = (day_gram[:, None, :, None] * slot_gram[:, None, :]).reshape(size, size)
    gram.flat[:: size + 1] += working_ridge(ridge, day_gram, slot_gram)
    return gram
