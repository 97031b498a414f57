"""Forecasts and hindcasts with Gaussian errors of 1 MW, so that what follows from them is known exactly."""

from datetime import date

import numpy as np
import pandas as pd
from scipy.stats import norm

import loadfc
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.forecasting.intervals import BOUNDS, QUANTILES
from loadfc.timekeeping.clock import day_number
from loadfc.training.hindcast import Hindcast

DAY = date(2024, 6, 15)
Z_80 = norm.ppf(0.9)


def site(timezone="Europe/Berlin", **keys):
    return loadfc.Site(timezone=timezone, country="DE", **keys)


def rows(site, load_mw=100.0, minutes=60, day=DAY, error_mw=1.0):
    """A day-ahead forecast for one delivery day."""
    midnights = [site.market_at(date.fromordinal(day.toordinal() + days)) for days in (-1, 0, 1)]
    starts = pd.date_range(*midnights[1:], freq=f"{minutes}min", inclusive="left")
    load_mw = np.zeros(len(starts)) + load_mw
    return pd.DataFrame(
        {
            "kind": "day_ahead",
            "issued_at": site.issue_at(site.market_date(midnights[0])),
            "target_start": starts,
            "target_date": day,
            "interval_minutes": minutes,
            "load_mw": load_mw,
            **{name: load_mw + error_mw * norm.ppf(level) for name, level in zip(BOUNDS, QUANTILES, strict=True)},
            **dict.fromkeys((*PARTS, *USER_PARTS), 0.0),
            "baseline_mw": 0.75 * load_mw,
            "weather_mw": 0.25 * load_mw,
            "model": "adaptive",
            "status": "ok",
            "reason": pd.array([None] * len(starts), dtype="str"),
            "temp_c": 20.0,
        }
    )


def errors(seed, within_day=1.0, slots=24):
    """[day, slot], with this correlation between the slots of a day."""
    random = np.random.default_rng(seed)
    shared, own = random.standard_normal((365, 1)), random.standard_normal((365, slots))
    return np.sqrt(within_day) * shared + np.sqrt(1 - within_day) * own


def hindcast(errors_mw, day=DAY):
    """Of the days up to two before `day`."""
    forecast_mw = np.full((2, *errors_mw.shape), 100.0)
    first = day_number(day) - 1 - len(errors_mw)
    return Hindcast(first, forecast_mw, 100 + errors_mw, np.ones((2, len(errors_mw)), bool))
