"""The slow level: what is left of compressed load without its weather and calendar effects, smoothed over the days.

It is the posterior of a Gaussian process: a damped trend, a random walk, a season and a spell that fades, beside noise.
So one model gives both the level on any day and its uncertainty, which grows with the lead and with a short history.
The variances are estimated on the days' means, and the same smoother is then applied to every slot.
References: Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning"; Gardner and McKenzie (1985),
"Forecasting trends in time series", for the damping.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from loadfc.numerics.arrays import Floats, Ints
from loadfc.timekeeping.calendar import Days

LEVEL_DAYS = 730  # more gave no gain on development years
_YEAR_DAYS = 365.25
# The time constants, the priors and the widening were chosen on development years.
_DAMPING_DAYS = 365.0  # the trend adds at most this many days of its slope
_WALK_DAYS = 3650.0  # with so long a memory, an AR(1) process is a random walk that has no starting day
_SEASON_WIDTH_DAYS = 35.0
_SPELL_DAYS = 60.0
_NOISE_DAYS = 2.0
_PRIOR_COUNT = 1.5  # the prior of each variance counts as this many observations
_ROUNDS = 5
_OUTLIER_MEDIANS = 4.5  # a day with a larger leave-one-out error is weighted down
# Real load also jumps, and responds differently from year to year, which two quiet years do not show.
_WIDENING = 1.3
_MEAN_VARIANCE, _DAY_TYPE_VARIANCE = 100.0, 0.05
# The regression's annual harmonics take up part of any drift, which then looks smaller than it is, and returns a year
# later as a season. So the level has those harmonics too, with a wide prior, as in restricted maximum likelihood.
_HARMONIC_VARIANCE = 30.0
_MIN_UNIT = 1e-5  # only guards a division, where the fit is perfect


class Variances(NamedTuple):
    """The terms' variances, in units of the variance of the level's change from one day to the next."""

    trend: float = 1.5  # of a year's slope
    walk: float = 2.0  # of a year's change
    walk_by_kind: float = 0.2  # working days and days off also move apart
    season: float = 4.0
    season_by_kind: float = 0.2
    spell: float = 0.3
    short_noise: float = 1.0
    white_noise: float = 0.3


@dataclass(frozen=True)
class Level:
    """The fitted process. Days are rows of `calendar`."""

    calendar: Days
    harmonics: int  # how many annual ones the effects were fitted with
    days: Ints
    variances: Variances
    unit: float  # the standard deviation in which `variances` are measured
    precision: Floats  # [day, day]: the inverse of the covariance of `days`, noise included
    mean: Floats  # [slot]
    weights: Floats  # [day, slot]

    @classmethod
    def fitted(cls, calendar: Days, harmonics: int, days: Ints, levels: Floats) -> "Level":
        """Fit to the levels of these days, [day, slot], which have no gaps.

        The variances maximise their posterior under inverse-gamma priors, by a few rounds of the EM-like fixed point
        of MacKay (1992), "Bayesian interpolation".
        """
        days, levels = days[-LEVEL_DAYS:], levels[-LEVEL_DAYS:]
        mean = levels.mean(axis=0)
        daily = (levels - mean).mean(axis=1)
        unit = max(1.48 * float(np.median(np.abs(np.diff(daily)))), _MIN_UNIT)
        covariance_for = partial(_covariance, calendar, harmonics, days, days, days[-1])
        fixed = covariance_for(Variances(*np.zeros(len(Variances()))))
        terms = np.array([covariance_for(Variances(*one)) - fixed for one in np.eye(len(Variances()))])
        variances = priors = np.array(Variances())
        outlying = np.zeros(len(days))
        for is_last in np.arange(_ROUNDS + 1) == _ROUNDS:
            covariance = fixed + np.tensordot(variances, terms, 1) + np.diag(outlying)
            precision = cho_solve(cho_factor(covariance), np.eye(len(days)))
            if is_last:
                break
            weights = precision @ daily / unit
            squares, counts = terms @ weights @ weights, np.tensordot(terms, precision, 2)
            variances = (variances**2 * squares + _PRIOR_COUNT * priors) / (variances * counts + _PRIOR_COUNT)
            misses = np.abs(weights) / np.diag(precision)
            excess = (misses / (_OUTLIER_MEDIANS * np.median(misses) + 1e-12)).clip(1) ** 2 - 1
            outlying = excess * (variances[-1] + variances[-2] / 2)
        slow = Variances(*variances)._replace(short_noise=0.0, white_noise=0.0)
        return cls(calendar, harmonics, days, slow, unit, precision, mean, precision @ (levels - mean))

    def on(self, days: Ints) -> Floats:
        """Return the expected level on any days, [day, slot]."""
        return self.mean + self._with(days, self.days) @ self.weights

    def errors(self, days: Ints, scores: Floats) -> Floats:
        """Turn independent standard normal `scores`, [scenario, day], into errors of the level on these days."""
        with_past = self._with(days, self.days)
        covariance = self._with(days, days) - with_past @ self.precision @ with_past.T
        return _WIDENING * self.unit * scores @ np.linalg.cholesky(covariance + 1e-6 * np.eye(len(days))).T

    def _with(self, days: Ints, others: Ints) -> Floats:
        return _covariance(self.calendar, self.harmonics, days, others, self.days[-1], self.variances)


def _covariance(
    calendar: Days, harmonics: int, days: Ints, others: Ints, last_day: int, variances: Variances
) -> Floats:
    """Return the prior covariance, [day, other day]. The trend is linear up to `last_day`, and damped after it."""
    apart = np.abs(days[:, None] - others)
    lags = np.arange(apart.max() + 1)
    walk = _WALK_DAYS / _YEAR_DAYS / 2 * np.exp(-lags / _WALK_DAYS)
    season = np.exp((np.cos(2 * np.pi * lags / _YEAR_DAYS) - 1) * (_YEAR_DAYS / 2 / np.pi / _SEASON_WIDTH_DAYS) ** 2)
    shared = _MEAN_VARIANCE + variances.walk * walk + variances.season * season + variances.white_noise * (lags == 0)
    shared += variances.spell * np.exp(-lags / _SPELL_DAYS) + variances.short_noise * np.exp(-lags / _NOISE_DAYS)
    shared += _HARMONIC_VARIANCE * np.cos(2 * np.pi * np.outer(lags, np.arange(1, harmonics + 1)) / _YEAR_DAYS).sum(
        axis=1
    )
    by_kind = variances.walk_by_kind * walk + variances.season_by_kind * season
    years = [
        np.where(ahead > 0, -_DAMPING_DAYS * np.expm1(-ahead.clip(0) / _DAMPING_DAYS), ahead) / _YEAR_DAYS
        for ahead in (days - last_day, others - last_day)
    ]
    return (
        shared[apart]
        + by_kind[apart] * (calendar.off[days, None] == calendar.off[others])
        + _DAY_TYPE_VARIANCE * (calendar.day_type[days, None] == calendar.day_type[others])
        + variances.trend * np.outer(*years)
    )
