"""A synthetic hourly town whose response to temperature is known."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import loadfc

ZONE = "Europe/Berlin"
COOLING_MW_PER_C, HEATING_MW_PER_C = 3.0, 2.0


def site(**settings):
    return loadfc.Site(timezone=ZONE, country="DE", **settings)


@cache
def temperatures_c(first="2017-01-01", last="2024-12-31", seed=0):
    times = pd.date_range(first, f"{last} 23:00", freq="h", tz=ZONE)
    anomalies = lfilter([1], [1, -0.988], np.random.default_rng(seed).normal(0, 0.5, len(times)))
    season, day = np.cos(2 * np.pi * (times.day_of_year - 200) / 365.25), np.cos(2 * np.pi * (times.hour - 15) / 24)
    return pd.Series(14 + 11 * season + 4 * day + anomalies, times)


def weather_mw(temps_c):
    return COOLING_MW_PER_C * (temps_c - 20).clip(0) + HEATING_MW_PER_C * (14 - temps_c).clip(0)


def load_mw(temps_c, seed=100):
    times, rng = temps_c.index, np.random.default_rng(seed)
    activity = np.sin(np.pi * (times.hour.to_numpy() - 5) / 18).clip(0) * np.where(times.day_of_week < 5, 30, 15)
    noise = lfilter([1], [1, -0.95], rng.normal(0, 0.5, len(times))) + rng.normal(0, 1, len(times))
    return 100 + activity + weather_mw(temps_c) + noise


def inputs(load, temps_c, of=None, **frames):
    """`temps_c` may be None."""
    if temps_c is not None:
        frames["weather"] = pd.DataFrame({"timestamp": temps_c.index, "temp": temps_c.to_numpy()})
    load = pd.DataFrame({"timestamp": load.index, "load": load.to_numpy()})
    return loadfc.Inputs.from_frames(of or site(), load=load, **frames)


def what_if_recovered(day, shift_c, seed=0, **settings):
    """The change in a day's energy that `what_if` finds, as a share of the true one."""
    temps_c = temperatures_c("2022-06-01", seed=seed)
    issued_at = pd.Timestamp(day) - pd.Timedelta(hours=15)
    own_c = temps_c[f"{issued_at:%Y-%m-%d}" : day]
    foreseen = pd.DataFrame({"issued_at": issued_at.floor("D"), "timestamp": own_c.index, "temp": own_c.to_numpy()})
    given = inputs(load_mw(temps_c), temps_c, site(**settings), weather_forecast=foreseen)
    rows = loadfc.what_if(loadfc.forecast(given, issued_at), shift_c)
    return (rows["what_if_mw"] - rows["load_mw"]).sum() / (weather_mw(own_c + shift_c) - weather_mw(own_c))[day].sum()


def normalize_recovered(start, end, shift_c, seed=0):
    """Shift a period's weather. Return the correction that `normalize` finds, as a share of the true one."""
    temps_c = temperatures_c(seed=seed).copy()
    temps_c[start:end] += shift_c
    months = loadfc.normalize(inputs(load_mw(temps_c)["2022":], temps_c), start, end).months
    by_year = [weather_mw(temps_c[f"{year}{start[4:]}" : f"{year}{end[4:]}"]).sum() for year in range(2017, 2025)]
    own_mwh = by_year.pop(int(start[:4]) - 2017)
    return (months["normalized_mwh"] - months["actual_mwh"]).sum() / (np.mean(by_year) - own_mwh)
