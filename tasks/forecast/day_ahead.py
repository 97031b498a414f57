"""One site's day-ahead forecast.

Storing the forecast's rows is the commit point. Alerts that need the inputs or the model are recorded before it. The
daily figures come after it, and a later run can compute them from the store.
"""

from datetime import timedelta

import pandas as pd

from loadfc.errors import LoadfcError
from loadfc.forecasting.pipeline import ForecastResult, issue_forecast
from loadfc.forecasting.status import STATUSES
from loadfc.training.tuning import is_due
from storage.published import counted_issue
from storage.records.models import newest_fit
from storage.tables import FORECASTS
from tasks.alert.implausible import implausible_findings
from tasks.alert.model_faults import model_faults
from tasks.alert.recording import record_findings
from tasks.alert.weather_faults import weather_findings
from tasks.check import check_inputs
from tasks.forecast import publish
from tasks.forecast.daily_figures import store_daily_figures
from tasks.forecast.revise import complete_publication
from tasks.report.wording import describe_rows
from tasks.retune import history_and_tuning, tune_and_save
from tasks.run.context import SiteRun
from tasks.run.issues import day_ahead_issues, stored_causes, worst_status
from tasks.run.opinion_process import OpinionProcess
from tasks.run.opinions import opinion_findings, report_weight, store_opinions

_HISTORY_IS_INCOMPLETE = (
    "The feed was too slow to fetch all of its history before this forecast. The rest is fetched afterwards, "
    "and the next run uses it."
)


def forecast_day_ahead(run: SiteRun, model: OpinionProcess, only_if_better: bool = False) -> None:
    """With `only_if_better`, an existing forecast is replaced only by one with a better status or fewer problems."""
    checked = check_inputs(run)
    record_findings(run, checked.findings)
    as_of = checked.as_of
    if publish.is_already_published(run, "day_ahead", as_of):
        complete_publication(run)
        return

    inputs = checked.usable_inputs()
    history, tuning = history_and_tuning(run, inputs, as_of)
    if is_due(tuning, history):
        if tuning and not run.replay_at:  # a live run has a gate to meet, and last month's tuning is good enough
            run.result.retune_due = True
        else:
            try:
                tuning = tune_and_save(run, inputs, history, for_period=True)
            except LoadfcError as error:  # the forecast falls back if it must, and then gives its own reason
                run.result.warn(f"The model was not retuned. {error}")
    collected = store_opinions(run, inputs, history, tuning, model)
    inputs, history = collected.inputs, collected.history
    previous_fit = newest_fit(run.store, run.site.model, as_of, tuning)
    made = issue_forecast(
        inputs, as_of, "day_ahead", history=history, tunings=filter(None, [tuning]), previous=previous_fit
    )
    publish.log_model_errors(made)
    if any(outcome.history_is_incomplete for outcome in run.fetched.values()):
        run.result.retune_due = True  # the retune flow fetches all history first
        run.result.warn(_HISTORY_IS_INCOMPLETE)

    if only_if_better:
        existing = counted_issue(day_ahead_issues(run, run.site.market_date(as_of) + timedelta(days=1)))
        if len(existing) and not _is_better(made, existing):
            run.result.status = worst_status(existing)
            run.result.summary = f"kept the {run.result.status} forecast, because a second attempt was no better"
            return
    findings = model_faults(run, inputs, made) | implausible_findings(run, made)
    findings |= opinion_findings(collected)
    record_findings(run, findings | weather_findings(made.weather_faults, checked.findings))
    _publish(run, made)
    report_weight(run, collected)


def _publish(run: SiteRun, made: ForecastResult) -> None:
    with publish.publication_lock(run):
        if publish.is_already_published(run, "day_ahead", made.history.as_of):
            return
        publish.save_model(run, made)
        rows = publish.with_publication_columns(run, publish.rows_to_store(made), "day_ahead", made.history.as_of)
        run.store.append(FORECASTS, rows.assign(causes=" ".join(sorted(made.causes))))
    publish.report_published(run, rows, f"published {describe_rows(rows)}")
    store_daily_figures(run, rows, lambda: made)


def _is_better(made: ForecastResult, existing: pd.DataFrame) -> bool:
    rank, existing_rank = (STATUSES.index(worst_status(rows)) for rows in (made.rows, existing))
    return rank < existing_rank or (rank == existing_rank and made.causes < stored_causes(existing))
