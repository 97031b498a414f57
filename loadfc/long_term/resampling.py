"""Chooses the past days from which each scenario takes its weather and its errors.

The random numbers depend only on the dates. So a result can be reproduced, and scenario 7 of one site draws on the same
past days as scenario 7 of another, which is why sites can be added up scenario by scenario.
"""

import numpy as np
from scipy.special import ndtri

from loadfc.numerics.arrays import Bools, Floats, Ints

SCENARIOS = 500  # with 200, sampling noise adds about 0.5% to the pinball loss
_YEAR_DAYS = 365.25
_WEEK_DAYS = 7
# Standard deviations of the shift from the same date in an earlier year, chosen on development years. With few years of
# weather, larger shifts stand in for the years that were not seen.
_WEATHER_SHIFT_DAYS = 20.0  # divided by the square root of the number of years
_LARGEST_WEATHER_SHIFT_DAYS = 15.0
_ERROR_SHIFT_DAYS = 40.0
_REACH = 3.0  # weather is never shifted by more than this many standard deviations
_WEATHER_SEED, _ERROR_SEED, _LEVEL_SEED, _LASTING_SEED = range(4)


def weather_days(days: Ints, usable: Bools) -> Ints:
    """Return the day whose weather each scenario has on each of `days`, [scenario, day], or -1 if there is none.

    A scenario follows one earlier year, shifted by some days. No year is left out for being extreme.
    """
    shift_days = min(_WEATHER_SHIFT_DAYS / np.sqrt(usable.sum() / _YEAR_DAYS), _LARGEST_WEATHER_SHIFT_DAYS)
    return _stretches(days, usable, 1, shift_days, _REACH * shift_days, _WEATHER_SEED)


def error_days(days: Ints, usable: Bools) -> Ints:
    """Return the day whose errors each scenario has on each of `days`: the same weekday, near that season if seen."""
    return _stretches(days, usable, _WEEK_DAYS, _ERROR_SHIFT_DAYS, np.inf, _ERROR_SEED)


def level_scores(day_numbers: Ints, last_year: Floats) -> Floats:
    """Return standard normal scores, [scenario, day], which are independent from day to day.

    Each is the normal score of a random day's error in `last_year`, so two sites' scores are as correlated as their
    errors were. Sites that lack the day all get the same score.
    """
    known = np.isfinite(last_year)
    scores = ndtri((np.arange(len(last_year)) + 0.5) / len(last_year))
    scores = np.random.default_rng(_LEVEL_SEED).permutation(scores)
    scores[known] = ndtri((last_year[known].argsort().argsort() + 0.5) / known.sum())
    # Every day's scenarios draw evenly on the year, which keeps their mean near zero.
    places = np.linspace(0, len(scores), SCENARIOS, endpoint=False).astype(np.int64)
    picks = [np.random.default_rng([_LEVEL_SEED, number]).permutation(places) for number in day_numbers.tolist()]
    return scores[np.transpose(picks)]


def lasting_scores() -> Floats:
    """Return a standard normal score for each scenario, [scenario, 1, 1], for an error that is the same on all days."""
    return np.random.default_rng(_LASTING_SEED).standard_normal((SCENARIOS, 1, 1))


def _stretches(days: Ints, usable: Bools, step_days: int, shift_days: float, reach_days: float, seed: int) -> Ints:
    """Give each scenario a random order of preference among lags, and on each day the first lag that is usable.

    So a scenario is one whole stretch of the past wherever the record allows. The order comes from the Gumbel-max
    trick, with Gaussian weights on a lag's distance from a whole number of years.
    """
    lags = np.arange(step_days, days[-1] + 1, step_days)
    shifts = np.abs((lags + _YEAR_DAYS / 2) % _YEAR_DAYS - _YEAR_DAYS / 2)
    preferences = np.random.default_rng(seed).gumbel(size=(len(lags), SCENARIOS)).T - (shifts / shift_days) ** 2 / 2
    sources = days - lags[shifts <= reach_days, None]
    sources = np.vstack([np.where((sources >= 0) & usable[sources.clip(0)], sources, -1), np.full(len(days), -1)])
    is_usable, columns = sources >= 0, np.arange(len(days))
    orders = np.argsort(-preferences[:, shifts <= reach_days], axis=1)
    return np.array([sources[order[is_usable[order].argmax(axis=0)], columns] for order in orders])
