"""Moving means of a weather variable, on the last day of each window: [window, day] or [window, day, slot]."""

from functools import lru_cache

import numpy as np

from loadfc.numerics.arrays import Floats
from loadfc.weather.known_weather import DAYS_BEFORE_ISSUE


def exponential_mean(window: Floats, slot_count: int, half_life_h: float) -> Floats:
    """Return the exponential mean up to each slot, [window, slot]."""
    weights = _exponential(slot_count, half_life_h)
    if window.ndim == 2:
        return _weighted(window, weights)
    # All earlier days affect the last day's slots through one sum, which decays over that day.
    earlier, own = weights[:-slot_count], weights[-slot_count:]
    sums = window.reshape(len(window), -1)[:, :-slot_count] @ earlier[:, 0]
    return window[:, -1] @ own + np.outer(sums, earlier[-1] / earlier[-1, 0])


def gaussian_mean(window: Floats, slot_count: int, deviation_h: float) -> Floats:
    """Return the mean around each slot, [window, slot], with Gaussian weights of this standard deviation."""
    return _weighted(window, _gaussian(slot_count, deviation_h))


def _weighted(window: Floats, weights: Floats) -> Floats:
    if window.ndim == 2:
        return window @ weights.reshape(window.shape[1], -1, weights.shape[1]).sum(axis=1)
    return window.reshape(len(window), -1) @ weights


@lru_cache(maxsize=16)
def _exponential(slot_count: int, half_life_h: float) -> Floats:
    ages_h = _ages_h(slot_count)
    weights = np.where(ages_h >= 0, 0.5 ** (np.abs(ages_h) / half_life_h), 0.0)
    return weights / weights.sum(axis=0)


@lru_cache(maxsize=16)
def _gaussian(slot_count: int, deviation_h: float) -> Floats:
    apart = np.abs(_ages_h(slot_count)) / deviation_h
    weights = np.where(apart < 5, np.exp(-(apart.clip(max=5) ** 2) / 2), 0.0)  # subnormal numbers are slow
    return weights / weights.sum(axis=0)


def _ages_h(slot_count: int) -> Floats:
    """Return how long before each slot of the last day each slot of the window lies, [slot of window, slot]."""
    places = np.arange((DAYS_BEFORE_ISSUE + 1) * slot_count)
    return (places[-slot_count:] - places[:, None]) * 24 / slot_count
