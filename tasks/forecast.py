"""The steps that forecast, with the store's tunings and fits."""

import traceback

import pandas as pd
from prefect import get_run_logger

from loadfc.data.history import History
from loadfc.data.inputs import Inputs
from loadfc.errors import LoadfcError
from loadfc.forecasting.daily_figures import peak_mw_per_c, site_days
from loadfc.forecasting.pipeline import ForecastResult, issue_forecast
from loadfc.training.tuning import Tuning
from storage.forecast_log import as_published
from storage.model_state import newest_fit, stored_tunings
from storage.tables import DAILY_FORECASTS
from tasks.alerts.findings import Finding, Findings
from tasks.alerts.limit_risk import limit_risks
from tasks.context import SiteRun
from tasks.prefect_task import step
from tasks.secrets import redact


@step
def forecast(run: SiteRun, inputs: Inputs, history: History, tuning: Tuning | None) -> ForecastResult:
    """Refit, and forecast the days ahead."""
    previous, tunings = newest_fit(run.store, run.site.model, history.as_of), [tuning] if tuning else []
    return issue_forecast(inputs, history.as_of, "day_ahead", history=history, tunings=tunings, previous=previous)


@step
def update_forecast(run: SiteRun, inputs: Inputs, as_of: pd.Timestamp) -> ForecastResult:
    """Correct the intervals still ahead by the newest readings, with the day-ahead run's fit."""
    previous, tunings = newest_fit(run.store, run.site.model, as_of), stored_tunings(run.store, run.site.model, as_of)
    return issue_forecast(inputs, as_of, "intraday", tunings=tunings, previous=previous, keep_fit=True)


@step
def sum_up_days(run: SiteRun, made: ForecastResult, rows: pd.DataFrame) -> Findings:
    """Store the energy and the peak of each day in the published `rows`, and judge them against the limit."""
    try:
        days = site_days(rows, made.fitted.hindcast, run.site).assign(mw_per_c=peak_mw_per_c(made))
        run.store.append(DAILY_FORECASTS, as_published(days, rows))
    except Exception as error:  # the forecast is out, and must still be delivered
        message = (
            f"The forecast is published, but has no row in daily_forecasts and no check of limit_mw. {cause_of(error)}"
        )
        return {("run_failed", "daily figures"): Finding("warning", message)}
    return {("run_failed", "daily figures"): None, **limit_risks(run, days)}


def cause_of(error: Exception) -> str:
    """What to tell the operator of the error that is being handled. An unexpected one's traceback is logged."""
    if isinstance(error, LoadfcError):
        return str(error)
    get_run_logger().error("%s", redact(traceback.format_exc()))
    return f"Unexpected {redact(repr(error))}. Its traceback is in the Prefect UI."
