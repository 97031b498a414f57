"""A made-up site with every weather variable, and forecasts of it that are nearly right."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import loadfc
from loadfc.data.inputs import known_history
from loadfc.timekeeping.clock import microseconds
from loadfc.weather.sun import clear_sky_w_m2, sun_height

ZONE = "Europe/Rome"
PLACE = {"latitude": 42.0, "longitude": 12.5}
AS_OF = pd.Timestamp("2024-08-20 09:00", tz=ZONE)
TOMORROW = pd.Timestamp("2024-08-21", tz=ZONE)


def drift(count, kept, seed):
    return lfilter([1], [1, -kept], np.random.default_rng(seed).normal(0, np.sqrt(1 - kept**2), count))


@cache
def sky():
    """Hourly weather from March 2022. It is shared, so do not change it in place."""
    hours = pd.date_range("2022-03-01", "2024-08-25", freq="h", tz=ZONE)
    cloud = (50 + 45 * drift(len(hours), 0.97, 1)).clip(0, 100)
    height = sun_height(microseconds(pd.Series(hours))[:, None] + 1_800_000_000, **PLACE)[:, 0]
    daily_c = -4 * np.cos(2 * np.pi * (hours.hour.to_numpy() - 3) / 24)
    anomaly_c = 3 * drift(len(hours), 0.99, 2)
    columns = {
        "temp": 16 - 9 * np.cos(2 * np.pi * (hours.day_of_year.to_numpy() - 25) / 365.25) + daily_c + anomaly_c,
        "humidity": (60 - 3 * (daily_c + anomaly_c) + 2 * drift(len(hours), 0.9, 3)).clip(0, 100),
        "radiation": clear_sky_w_m2(height) * (1 - 0.007 * cloud),
        "cloud": cloud,
    }
    return pd.DataFrame({"timestamp": hours, **columns})


def observed(*names):
    return sky()[["timestamp", "temp", *names]].copy()


def forecasts(*names):
    """Each day's weather as issued at 05:00 on the day before, about 0.4 °C off."""
    rows = observed(*names)
    rows["temp"] += 0.5 * drift(len(rows), 0.9, 4)
    days = rows["timestamp"].dt.tz_localize(None).dt.normalize()
    return rows.assign(issued_at=(days - pd.Timedelta(hours=19)).dt.tz_localize(ZONE))


def extremes(rows):
    days = rows.groupby(rows["timestamp"].dt.date.rename("date"))
    return days.agg(temp_max=("temp", "max"), temp_min=("temp", "min"), issued_at=("issued_at", "first")).reset_index()


def inputs_with(weather, weather_forecast=None, load_mw=None, **site):
    load_mw = 100 + drift(len(sky()), 0.5, 5) if load_mw is None else load_mw
    return loadfc.Inputs.from_frames(
        loadfc.Site(timezone=ZONE, country="IT", **site),
        load=pd.DataFrame({"timestamp": sky()["timestamp"], "load": load_mw}),
        weather=weather,
        weather_forecast=weather_forecast,
    )


def history_with(weather, weather_forecast=None, **site):
    return known_history(inputs_with(weather, weather_forecast, **site), AS_OF)


def on_day(rows, day=TOMORROW, hours=range(24)):
    return (rows["timestamp"].dt.normalize() == day) & rows["timestamp"].dt.hour.isin(hours)


def tomorrows_error(history, name, column):
    return np.abs(history.weather.values[name][history.today + 1] - sky()[column][on_day(sky())].to_numpy()).mean()


def hindcast_error(history, name):
    issues = np.arange(history.today - 120, history.today - 1)
    return np.abs(history.weather.expected(issues, 1)[name][:, -1] - history.weather.values[name][issues + 1]).mean()
