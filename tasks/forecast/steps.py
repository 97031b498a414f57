"""The steps that forecast, with the store's tunings and fits."""

import traceback
from datetime import timedelta

import pandas as pd
from prefect import get_run_logger

from loadfc.data.history import History
from loadfc.data.input_kinds import InputKind
from loadfc.data.inputs import Inputs, assemble
from loadfc.errors import FitError, LoadfcError
from loadfc.forecasting.daily_figures import peak_mw_per_c, site_days
from loadfc.forecasting.pipeline import ForecastResult, brief_update, detour_for, issue_forecast
from loadfc.training.refit import FittedModel
from loadfc.training.tuning import Tuning
from storage.records.forecasts import as_published
from storage.records.inputs import Failures, read_known
from storage.records.models import newest_fit, save_fit, stored_tunings
from storage.tables import DAILY_FORECASTS, MODELS
from tasks.alerts.findings import Finding, Findings
from tasks.alerts.input_faults import source_faults
from tasks.alerts.limit_risk import limit_risks
from tasks.alerts.run_faults import open_messages
from tasks.check import Checked
from tasks.forecast.remake import Knowledge
from tasks.run.context import SiteRun
from tasks.run.prefect_task import step
from tasks.secrets import redact

_FIT_LASTS = timedelta(hours=24)  # an older one may have had a successor
_REMADE_WITHIN = timedelta(days=7)


@step
def forecast(run: SiteRun, inputs: Inputs, history: History, tuning: Tuning | None) -> ForecastResult:
    """Refit, and forecast the days ahead."""
    previous, tunings = newest_fit(run.store, run.site.model, history.as_of), [tuning] if tuning else []
    return issue_forecast(inputs, history.as_of, "day_ahead", history=history, tunings=tunings, previous=previous)


@step
def update_forecast(run: SiteRun, checked: Checked, previous: FittedModel | None) -> ForecastResult:
    """Correct the intervals still ahead by the newest readings, with the day-ahead run's fit."""
    inputs, as_of = checked.usable_inputs(), checked.as_of
    failures: list[Exception] = []
    if checked.brief:
        made = brief_update(inputs, as_of, previous, failures) if previous else None
        if made and (made.history.weather.is_brief or checked.brief == ("load",)):
            return made
        damage: Failures = {}
        inputs = assemble(run.site, read_known(run.store, run.sources, as_of, damage))
        checked.findings.update(source_faults(run, damage))
    tunings = stored_tunings(run.store, run.site.model, as_of)
    made = issue_forecast(
        inputs, as_of, "intraday", tunings=tunings, previous=previous, keep_fit=True, failures=failures
    )
    if failures and made.fitted is previous:  # a fallback gives its own reason
        run.warnings.append(detour_for(failures))
    return made


def standing_fit(run: SiteRun) -> FittedModel | None:
    """The last run's fit. If its file is lost, it is made again from what was known then, so that no figure changes."""
    now, model = run.now(), run.site.model
    fitted = newest_fit(run.store, model, now)
    if fitted and now - fitted.as_of < _FIT_LASTS:
        return fitted
    fits = run.store.versions(MODELS, now - _REMADE_WITHIN, ("model", "model_id"))
    fits = fits[(fits["model"] == model) & (fits["fitted_at"] <= now)].nlargest(1, "fitted_at")
    if fits.empty or (fitted and fitted.as_of >= fits["fitted_at"].item()):
        return fitted
    last = fits.rename(columns={"fitted_at": "issued_at", "written_at": "published_at"})
    try:
        made = Knowledge.behind(last, run.store, run.site, run.sources).refitted()
        if made.fitted.as_of != made.history.as_of or made.fitted.tuning.model != model:
            raise FitError(f"The attempt fell back: {made.rows['reason'].iloc[0]}.")
    except LoadfcError as error:
        run.warnings.append(f"The last fit is lost, and could not be made again. {error}")
        return fitted
    run.warnings.append(f"The fit of {made.fitted.as_of:%Y-%m-%d %H:%M} was not in the store, and was made again.")
    with run.storing("fit"):
        save_fit(run.store, made.fitted, made.forecast.weather_effects())
    return made.fitted


def brief_series(run: SiteRun, fitted: FittedModel | None) -> tuple[InputKind, ...]:
    """Those of which an update with this fit needs only the last weeks. An open fault may lie in older rows."""
    if fitted is None:
        return ()
    faulty = {subject for code, subject in open_messages(run) if code in ("source_error", "outlier")}
    wanted = ("load", "weather", "weather_forecast") if fitted.weather else ("load",)
    return tuple(series for series in wanted if series not in faulty)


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
