"""A made-up site whose load follows two of several weather stations, and vendors that forecast its weather."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd

import loadfc
from loadfc.data.inputs import known_history
from loadfc.forecasting.status import input_degradations
from loadfc.models.registry import MODELS
from tests.loadfc.data.skies import AS_OF, ZONE, drift, sky

WEIGHTS = {"town": 0.7, "coast": 0.3, "hill": 0.0, "plain": 0.0}
_FROM = pd.Timestamp("2023-06-01", tz=ZONE)


@cache
def temperatures():
    """Each station's hourly temperature. The hill is colder, more so by night. Do not change it in place."""
    common = sky().set_index("timestamp")["temp"][_FROM:]
    night = np.cos(2 * np.pi * common.index.hour.to_numpy() / 24)
    usual_c = {"town": 1.0, "coast": 0.0, "hill": -7 - 2 * night, "plain": -1.0}
    local_c = {name: drift(len(common), 0.95, 10 + place) for place, name in enumerate(WEIGHTS)}
    return pd.DataFrame({name: common + usual_c[name] + local_c[name] for name in WEIGHTS})


def felt_c():
    return temperatures() @ pd.Series(WEIGHTS)


def load():
    felt = felt_c()
    load_mw = 100 + 2 * (felt - 17).abs() + 10 * felt.index.hour.isin(range(8, 20)) + drift(len(felt), 0.5, 5)
    return load_mw.rename("load").reset_index()


def by_station(table=None):
    return (temperatures() if table is None else table).reset_index().melt("timestamp", None, "station", "temp")


def issued(rows, days_before=1):
    """The rows as a forecast that is issued at 05:00."""
    days = rows["timestamp"].dt.tz_localize(None).dt.normalize()
    return rows.assign(issued_at=(days + pd.Timedelta(hours=5 - 24 * days_before)).dt.tz_localize(ZONE))


def vendor(name, error_c=1.0, bias_c=0.0, leads=(0, 1, 2)):
    """A forecast of the felt temperature whose errors are its own, and grow with the lead."""
    felt, parts = felt_c(), []
    for lead in leads:
        errors_c = (
            np.take(error_c, lead, mode="clip") * (0.7 + 0.3 * lead) * drift(len(felt), 0.9, [*name.encode(), lead])
        )
        parts.append(issued((felt + bias_c + errors_c).rename("temp").reset_index(), lead))
    return pd.concat(parts, ignore_index=True).assign(vendor=name)


def inputs(weather=None, forecasts=(), load_rows=None, **site):
    return loadfc.Inputs.from_frames(
        loadfc.Site(timezone=ZONE, country="IT", **site),
        load=load() if load_rows is None else load_rows,
        weather=felt_c().rename("temp").reset_index() if weather is None else weather,
        weather_forecast=pd.concat(forecasts, ignore_index=True) if forecasts else None,
    )


def history(*frames, as_of=AS_OF, **site):
    return known_history(inputs(*frames, **site), as_of)


def temps_c(history, days_ahead):
    return history.weather.values["temp_c"][history.today + days_ahead]


def miss_c(history, days_ahead):
    """The mean absolute difference between a day's temperature and the felt one."""
    day = history.as_of.normalize() + pd.Timedelta(days=days_ahead)
    return np.abs(temps_c(history, days_ahead) - felt_c()[day:][:24].to_numpy()).mean()


def faults(history, days_ahead=1):
    found = history.weather.faults_on(history.today + days_ahead, history.implausible)
    return [(each.code, each.name) for each in found]


def degraded_by(history, days_ahead=1):
    """The causes that lower the status of a day's forecast."""
    fitted = SimpleNamespace(model=MODELS[history.site.model], training_days=365)
    return {each.code for each in input_degradations(history, fitted, history.today + days_ahead) if not each.fault}
