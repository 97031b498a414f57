"""A synthetic town, for the demo, the tests and the benchmarks. Nothing here is measured data."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from loadfc import Site
from loadfc.numerics.arrays import Floats
from loadfc.timekeeping.clock import day_number


def synthetic_series(
    site: Site,
    first_day: date,
    last_day: date,
    *,
    interval_minutes: int = 60,
    seed: int = 0,
    issue_hours: tuple[int, ...] = (5,),
) -> dict[str, pd.DataFrame]:
    """Return load, hourly weather and weather forecasts, with the columns of the standard input files."""
    random = np.random.default_rng(seed)
    end = site.at(last_day + timedelta(days=1))
    hours = pd.date_range(site.at(first_day), end + timedelta(days=site.lead_days + 1), freq="h")
    temp_c = _temperature_c(hours, random)
    starts = pd.date_range(site.at(first_day), end, freq=f"{interval_minutes}min", inclusive="left")
    felt_c = np.interp(starts.asi8, hours.asi8, 0.6 * temp_c + 0.4 * _smoothed(temp_c, 0.95))
    return {
        "load": pd.DataFrame({"timestamp": starts, "load": _load_mw(site, starts, felt_c, random).round(2)}),
        "weather": pd.DataFrame({"timestamp": hours, "temp": temp_c.round(1)})[hours < end],
        "weather_forecast": _forecasts(site, hours, temp_c, issue_hours, random).query("issued_at < @end"),
    }


def _temperature_c(hours: pd.DatetimeIndex, random: np.random.Generator) -> Floats:
    season_c = 15 - 10 * np.cos(2 * np.pi * (hours.day_of_year.to_numpy() - 25) / 365.25)
    daily_c = -3.5 * np.cos(2 * np.pi * (hours.hour.to_numpy() - 3) / 24)
    return season_c + daily_c + _smoothed(_drift(len(hours), 0.985, 3.2, random), 0.7)


def _load_mw(site: Site, starts: pd.DatetimeIndex, felt_c: Floats, random: np.random.Generator) -> Floats:
    hour = starts.hour.to_numpy() + starts.minute.to_numpy() / 60
    days = (starts.tz_localize(None).normalize() - pd.Timestamp(starts[0].date())).days.to_numpy()
    off = site.calendar.days(day_number(starts[0].date()), days[-1] + 1).off[days]
    awake = np.exp(-(((hour - 14.5) / 8) ** 6))
    work_mw = np.where(off, 15, 110) * np.exp(-(((hour - 13) / 5) ** 4))
    evening_mw = 55 * np.exp(-(((hour - 19) / 2.2) ** 2))
    weather_mw = (5.5 * np.maximum(15 - felt_c, 0) ** 1.1 + 7 * np.maximum(felt_c - 21, 0) ** 1.35) * (
        0.6 + 0.5 * awake
    )
    persistence = 0.96 ** (24 * (days[-1] + 1) / len(starts))
    noise = _drift(len(starts), persistence, 0.012, random) + random.normal(0, 0.004, len(starts))
    return (380 + 90 * awake + work_mw + evening_mw + weather_mw) * (1 + noise)


def _forecasts(
    site: Site, hours: pd.DatetimeIndex, temp_c: Floats, issue_hours: tuple[int, ...], random: np.random.Generator
) -> pd.DataFrame:
    issues = np.flatnonzero(hours.hour.isin(issue_hours))
    ahead = np.arange(24 * (site.lead_days + 1) - min(issue_hours) + 1)
    issues = issues[issues + ahead[-1] < len(hours)]
    places = (issues[:, None] + ahead).ravel()
    errors_c = _drift(len(places), 0.95, 1.0, random) * np.tile(0.5 + ahead / 60, len(issues))
    return pd.DataFrame(
        {
            "issued_at": hours[np.repeat(issues, len(ahead))],
            "timestamp": hours[places],
            "temp": (temp_c[places] + errors_c).round(1),
        }
    )


def _drift(count: int, persistence: float, spread: float, random: np.random.Generator) -> Floats:
    """Simulate an AR(1) process with the coefficient `persistence` and the standard deviation `spread`."""
    return lfilter([1], [1, -persistence], random.normal(0, spread * np.sqrt(1 - persistence**2), count))


def _smoothed(values: Floats, persistence: float) -> Floats:
    return lfilter([1 - persistence], [1, -persistence], values - values[0]) + values[0]
