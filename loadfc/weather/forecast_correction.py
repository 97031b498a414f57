"""Model output statistics (MOS): weather forecasts corrected using their past errors, for each hour and lead.

Glahn and Lowry (1972), "The use of model output statistics (MOS) in objective weather forecasting". The ridge is chosen
by generalised cross-validation: Golub, Heath and Wahba (1979), "Generalized cross-validation as a method for choosing a
good ridge parameter".
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean
from loadfc.weather.climatology import LARGEST_ANOMALY, Climatology
from loadfc.weather.forecast_record import ForecastRecord
from loadfc.weather.weather_grid import SEASONS_SEEN_DAYS, annual_harmonics

# Chosen on development years.
RECORD_DAYS = 730
_HALF_LIFE_DAYS = 365
_BIAS_DAYS = 56
_BIAS_PRIOR_DAYS = 5  # days of zero error added to the mean, to shrink it
_BIAS_THRESHOLD = 6.0  # a bias must exceed this many squared standard errors, since errors are autocorrelated
_RIDGES = np.array([10.0, 30.0, 100.0, 300.0, 1e3, 1e4, 1e6])  # in days, as the predictors' variance is about 1
_STEP_H = 2
_MIN_DAYS = 30  # with a shorter record only the bias is taken out
_MONTHLY_FROM_DAYS = 120  # until then the regression is refitted weekly
_OUTLIER_MEDIANS = 3.0  # an error counts as at most this many times its variable's median size


class GivenFit(NamedTuple):
    """One vendor's regression, made earlier on a longer record."""

    climatology: Climatology
    coefficients: Floats  # [lead, predictor, column]


class PastErrors(NamedTuple):
    """What a fit leaves of the errors at one lead, in units of its climatology's spread."""

    climatology: Climatology
    rows: Ints
    errors: Floats  # [row, column]


@dataclass(frozen=True)
class _Period:
    """The month, or the week, whose issues share one fit. Its arrays are on the record's rows from `first` on."""

    record: ForecastRecord
    start: int  # the row on which the fit is made
    cutoff_us: int  # the fit uses the observations that were final by then
    given: GivenFit | None = None
    _guesses: dict[int, Floats] = field(default_factory=dict)
    _fits: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)

    @cached_property
    def first(self) -> int:
        return max(self.start - RECORD_DAYS, 0)

    @cached_property
    def rows(self) -> Ints:
        return np.arange(self.first, min(self.start + 40, self.record.grid.day_count))  # a month, and a week's lead

    @cached_property
    def settled(self) -> Bools:
        """The days whose observations the fit may see."""
        return self.record.settled_us[self.rows] <= self.cutoff_us

    @cached_property
    def climatology(self) -> Climatology:
        if self.given:
            return self.given.climatology
        rows = self.rows[self.settled]
        return Climatology.of(self.record.layout, self.record.observed[rows], self.record.grid.day_numbers[rows])

    def first_guess(self, forecast: Floats, rows: Ints, seen: Floats | float = np.nan) -> Floats:
        """Return a forecast without its implausible values, and with its gaps estimated.

        A day stays empty unless the forecast has its temperature, or adds to the observations `seen` so that they do.
        """
        layout, day_numbers = self.record.layout, self.record.grid.day_numbers[rows]
        forecast = self.climatology.plausible(forecast, day_numbers)
        adds = (np.isfinite(forecast) & np.isnan(seen) & layout.temperatures).any(axis=1, keepdims=True)
        forecast[~layout.has_temperature(np.where(adds, np.fmax(forecast, seen), forecast))] = np.nan
        return self.climatology.completed(forecast, day_numbers)

    def corrected(self, guess: Floats, rows: Ints, issues: Ints, lead_days: int) -> Floats:
        """Correct the first guess for these rows, [day, column], using only what was known on the days `issues`."""
        coefficients, residuals = self.fit(lead_days)
        ages = issues[:, None] - self.rows
        recent = (ages <= _BIAS_DAYS) & (self.record.settled_us[self.rows] <= self.record.issues_us[issues, None])
        bias = _clear_bias(residuals, recent)
        predictors = self._predictors(guess, rows, np.where(rows >= issues, issues, -1))
        return guess + (predictors @ coefficients + bias) * self.climatology.spread

    def fit(self, lead_days: int) -> tuple[Floats, Floats]:
        """Return the coefficients, [predictor, column], and what they leave of each day's error, in spreads."""
        if lead_days not in self._fits:
            guess = self._guess(lead_days)
            predictors = self._predictors(guess, self.rows, self.rows - lead_days)
            errors = (self.record.observed[self.rows] - guess) / self.climatology.spread
            coefficients = self.given.coefficients[lead_days] if self.given else self._regress(predictors, errors)
            left = (errors - predictors @ coefficients).clip(-LARGEST_ANOMALY, LARGEST_ANOMALY)
            self._fits[lead_days] = coefficients, left
        return self._fits[lead_days]

    def _regress(self, predictors: Floats, errors: Floats) -> Floats:
        layout = self.record.layout
        fitted = self.settled & layout.has_temperature(errors)
        if fitted.sum() < _MIN_DAYS:
            return np.zeros((predictors.shape[1], errors.shape[1]))
        variables = layout.names[:, None] == np.unique(layout.names)
        sizes = np.nan_to_num(np.abs(errors[fitted])) @ variables / variables.sum(axis=0)
        largest = _OUTLIER_MEDIANS * variables @ np.median(sizes, axis=0)
        weights = 0.5 ** ((self.start - self.rows[fitted]) / _HALF_LIFE_DAYS)
        # An outlying forecast is an outlier among the predictors too, so clipping its error is not enough.
        misses = known_mean(np.abs(errors[fitted][:, layout.temperatures]), axis=1)
        weights /= (misses / max(_OUTLIER_MEDIANS * float(np.median(misses)), 1e-9)).clip(1) ** 4
        seen = predictors[fitted]
        if fitted.sum() < SEASONS_SEEN_DAYS:
            seen[:, 1:5] = 0  # with part of a year, a season cannot be distinguished from a drift
        return _ridge(seen, np.nan_to_num(errors[fitted]).clip(-largest, largest), weights, variables)

    def _guess(self, lead_days: int) -> Floats:
        if lead_days not in self._guesses:
            self._guesses[lead_days] = self.first_guess(self.record.forecast(lead_days)[self.rows], self.rows)
        return self._guesses[lead_days]

    def _predictors(self, guess: Floats, rows: Ints, issues: Ints) -> Floats:
        """Return [day, predictor]: the season, the day's forecast, and the state at its issue. Unknown values are 0."""
        layout, day_numbers = self.record.layout, self.record.grid.day_numbers[rows]
        used = (layout.hours < 0) | (layout.hours % np.where(layout.temperatures, _STEP_H, 3 * _STEP_H) == 0)
        own = ((guess - self.climatology.normal(day_numbers)) / self.climatology.spread)[:, used]
        at_issue = np.where(issues[:, None] >= self.first, self._at_issue[(issues - self.first).clip(0)], 0.0)
        anomalies = np.nan_to_num(np.hstack([own, at_issue])).clip(-LARGEST_ANOMALY, LARGEST_ANOMALY)
        return np.hstack([2 * annual_harmonics(day_numbers), anomalies])

    @cached_property
    def _at_issue(self) -> Floats:
        """Each issue day's own forecast, and the errors so far of that forecast and of the previous day's."""
        record, guess, spread = self.record, self._guess(0), self.climatology.spread
        daily, hours = record.layout.hours < 0, record.layout.hours
        today, yesterday = ((record.seen(age)[self.rows] - guess) / spread for age in (0, 1))
        yesterday = np.vstack([np.full_like(yesterday[:1], np.nan), yesterday[:-1]])
        anomalies = (guess - self.climatology.normal(record.grid.day_numbers[self.rows])) / spread
        return np.hstack([anomalies[:, daily], today[:, hours % 4 == 0], yesterday[:, daily | (hours % 24 == 15)]])


@dataclass(frozen=True)
class ForecastCorrection:
    """Corrects the record's forecasts. Nothing that became known after an issue time changes that issue's result."""

    record: ForecastRecord
    today: int  # as a row of the record
    given: GivenFit | None = None  # for today's forecasts, where the record holds only the last weeks
    _periods: dict[int, _Period] = field(default_factory=dict, repr=False, compare=False)

    def as_issued(self, issues: Ints, lead_days: int) -> Floats:
        """Return the corrected forecast as issued on these rows, [issue, column], or NaN if there was none."""
        table = np.full((len(issues), len(self.record.layout.names)), np.nan)
        forecast = self.record.forecast(lead_days)[(issues + lead_days).clip(0)]
        starts = np.where((issues >= 0) & np.isfinite(forecast).any(axis=1), self.starts[issues.clip(0)], -1)
        for start in np.unique(starts[starts >= 0]):
            own, period = starts == start, self._period(start)
            rows = issues[own] + lead_days
            guess = period.first_guess(forecast[own], rows, np.nan if lead_days else self.record.seen(0)[rows])
            table[own] = period.corrected(guess, rows, issues[own], lead_days)
        return table

    def newest(self, rows: Ints, lead_days: int) -> Floats:
        """Return the newest forecast for these rows, corrected with what today knows of forecasts at this lead."""
        guess = self._current.first_guess(self.record.newest[rows], rows, self.record.observed[rows])
        return self._current.corrected(guess, rows, np.full(len(rows), self.today), lead_days)

    def plausible(self, rows: Ints) -> Floats:
        """Return the newest forecast for these rows, uncorrected but without implausible values."""
        return self._current.climatology.plausible(self.record.newest[rows], self.record.grid.day_numbers[rows])

    def coefficients(self, longest_lead_days: int) -> Floats:
        """Return the coefficients by which today's forecasts are corrected, [lead, predictor, column]."""
        return np.array([self._current.fit(lead)[0] for lead in range(longest_lead_days + 1)])

    def past(self, lead_days: int, start: int | None) -> PastErrors:
        """Return the errors under the fit made on the row `start`, or else under today's. Some are from later days."""
        period = self._current if start is None else self._period(start)
        return PastErrors(period.climatology, period.rows, period.fit(lead_days)[1])

    @cached_property
    def _current(self) -> _Period:
        """Today's period; or a fit on all that is known, if most observations have changed since it began."""
        if self.given:
            return _Period(self.record, self.today, 0, self.given)
        period = self._period(self.today)
        observed = np.isfinite(self.record.observed[period.rows]).any(axis=1)
        if 2 * (observed & period.settled).sum() >= observed.sum():
            return period
        return _Period(self.record, self.today, int(self.record.settled_us.max()))

    def _period(self, day: int) -> _Period:
        start = int(self.starts[day])
        return self._periods.setdefault(start, _Period(self.record, start, int(self.record.issues_us[start])))

    @cached_property
    def starts(self) -> Ints:
        """For each row, the first of its month; or of its week, while observations are few."""
        numbers = self.record.grid.day_numbers
        months = numbers.astype("datetime64[D]").astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        weeks = np.maximum(numbers - numbers % 7, months)
        return (np.where(months - numbers[0] >= _MONTHLY_FROM_DAYS, months, weeks) - numbers[0]).clip(0)


def _clear_bias(errors: Floats, chosen: Bools) -> Floats:
    """Average `errors`, [day, column], over each issue's `chosen` days, [issue, day], minus what chance explains.

    The shrinkage is the non-negative garrote: Breiman (1995), "Better subset regression using the nonnegative garrote".
    """
    used = chosen.any(axis=0)
    weights, known, errors = chosen[:, used].astype(float), np.isfinite(errors[used]), np.nan_to_num(errors[used])
    counts = (weights @ known).clip(1)
    means = weights @ errors / counts
    chance = _BIAS_THRESHOLD * (weights @ errors**2 / counts - means**2) / counts
    return means * (1 - chance / (means**2).clip(1e-12)).clip(0, 1) * counts / (counts + _BIAS_PRIOR_DAYS)


def _ridge(predictors: Floats, targets: Floats, weights: Floats, groups: Bools) -> Floats:
    """Return weighted ridge coefficients, [predictor, target]. Each of `groups`, [target, group], has its own ridge."""
    roots = np.sqrt(weights)[:, None]
    predictors, targets = predictors * roots, targets * roots
    sizes, directions = np.linalg.eigh(predictors.T @ predictors)
    moments = directions.T @ (predictors.T @ targets)
    inverses = 1 / (sizes + _RIDGES[:, None])
    squares = (targets**2).sum(axis=0) - (inverses * (2 - sizes * inverses)) @ moments**2
    scores = squares @ groups / (1 - (sizes * inverses).sum(axis=1, keepdims=True) / len(targets)) ** 2
    return directions @ (inverses[groups @ scores.argmin(axis=0)].T * moments)
