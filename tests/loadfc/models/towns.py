"""Synthetic towns as histories, for tests that call a model directly."""

from datetime import date

import numpy as np
import pandas as pd

import loadfc
from deployments.demo.synthetic import synthetic_series
from loadfc.data.inputs import known_history, with_hindsight
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.models.registry import MODELS
from loadfc.training.tuning import tune_history

ADAPTIVE = MODELS["adaptive"]
LAST_DAY = date(2024, 8, 31)


def town(first=date(2023, 3, 1), *, minutes=60, country="DE", seed=0, **keys):
    site = loadfc.Site(timezone="Europe/Berlin", country=country, **keys)
    return site, synthetic_series(site, first, LAST_DAY, interval_minutes=minutes, seed=seed)


def inputs_of(site, series, **changes):
    return loadfc.Inputs.from_frames(site, **(series | changes))


def history_of(site, series, **changes):
    """All of the town's days, with observed weather."""
    return known_history(with_hindsight(inputs_of(site, series, **changes)), f"{LAST_DAY} 09:00")


def quick_tuning(inputs, as_of, days=21):
    """Tune on the last days only. A full tuning makes 30 fits or more, and most tests do not depend on its result."""
    return tune_history(MODELS[inputs.site.model], known_history(inputs, as_of, days))


def quick_forecast(inputs, as_of, kind="day_ahead", days=21):
    """Fit on the whole history and forecast, with a `quick_tuning`."""
    return issue_forecast(inputs, as_of, kind, tunings=[quick_tuning(inputs, as_of, days)])


def fit_on(history, day, **options):
    return ADAPTIVE.fit(history.on(day), ADAPTIVE.candidates(history)[0], **options)


def predict(fit, history, issue_days, lead=1):
    return ADAPTIVE.predict(fit, history, issue_days, lead, history.weather.latest(issue_days, lead))


def error_pct(history, days=40, lead=1):
    """The mean error over the last days, in % of the typical load, of a fit made before them."""
    issue_days = np.arange(history.today - days - lead, history.today - lead)
    forecast_mw = predict(fit_on(history, issue_days[0]), history, issue_days, lead).load_mw
    assert np.isfinite(forecast_mw).all()
    return 100 * np.nanmean(np.abs(forecast_mw - history.load_mw[issue_days + lead])) / history.typical_mw


def daily(weather):
    days = weather.groupby(weather["timestamp"].dt.date)["temp"]
    frame = pd.DataFrame({"temp_max": days.max(), "temp_min": days.min(), "temp_mean": days.mean()})
    return frame.rename_axis("date").reset_index()
