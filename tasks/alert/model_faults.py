"""Checks that need the fitted model: recent errors far above the usual, and weather outside the training range."""

import numpy as np
import pandas as pd

from loadfc.data.inputs import Inputs, actual_load
from loadfc.forecasting.day_forecast import target_days
from loadfc.forecasting.members import has_other_members
from loadfc.forecasting.pipeline import ForecastResult
from loadfc.numerics.arrays import Floats
from tasks.alert.drift import PastErrors, accuracy_drift
from tasks.run.context import SiteRun
from tasks.run.findings import Finding, Findings
from tasks.run.results import reportable_error

_RANGE_MARGIN_C = 0.5


def model_faults(run: SiteRun, inputs: Inputs, made: ForecastResult) -> Findings:
    """These checks come before publishing, so a failure in them is reported and not raised."""
    try:
        return {
            ("accuracy_drift", "forecast"): _accuracy_drift(run, inputs, made),
            ("weather_out_of_range", "forecast"): _weather_out_of_range(made),
            ("run_failed", "model checks"): None,
        }
    except Exception as error:
        prefix = "The forecast was not checked for accuracy drift or unusual weather. "
        return {("run_failed", "model checks"): Finding.of("warning", reportable_error(error), prefix)}


def _accuracy_drift(run: SiteRun, inputs: Inputs, made: ForecastResult) -> Finding | None:
    def actual_mw(rows: pd.DataFrame) -> Floats:
        load_mw = np.empty(len(rows))
        for minutes in rows["interval_minutes"].unique().tolist():
            own = (rows["interval_minutes"] == minutes).to_numpy()
            load_mw[own] = actual_load(inputs, rows["target_start"][own], minutes)
        return load_mw

    if has_other_members(made.history):
        return None
    hindcast = made.fitted.hindcast
    past = PastErrors.of(hindcast.first_day_number, hindcast.error_mw[0])
    return accuracy_drift(run, made.history.as_of, past, actual_mw)


def _weather_out_of_range(made: ForecastResult) -> Finding | None:
    history = made.history
    weather, fitted_days = history.weather, np.flatnonzero(history.weather.observed[: history.today])
    if not made.fitted.model.uses_weather or not len(fitted_days):
        return None
    for name in (name for name in weather.variables if name.startswith("temp")):
        seen_c = weather.values[name][fitted_days]
        ahead_c = weather.values[name][target_days(history, "day_ahead")]
        is_colder = ahead_c.min() < seen_c.min() - _RANGE_MARGIN_C
        if is_colder or ahead_c.max() > seen_c.max() + _RANGE_MARGIN_C:
            message = (
                f"The forecast {name} of {ahead_c.min():.1f} to {ahead_c.max():.1f} °C goes beyond the "
                f"{seen_c.min():.1f} to {seen_c.max():.1f} °C that the model was trained on. Allow a wider margin."
            )
            return Finding("warning", message, frozenset(["colder" if is_colder else "warmer"]))
    return None
