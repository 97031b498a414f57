"""The day-ahead flow: fetch, check, retune if due, forecast, publish, alert."""

from datetime import timedelta

import pandas as pd
from prefect import get_run_logger
from prefect.client.schemas.objects import State
from prefect.runtime import deployment

from flows.fan_out import run_sites
from flows.flow_runs import expired, loadfc_flow
from flows.retune import retune as retune_flow
from loadfc.data.inputs import known_history
from loadfc.errors import LoadfcError
from loadfc.training.retuning_due import is_due
from storage.records.forecasts import is_published
from storage.store import Store
from tasks.alert import alert, alerting_if_it_fails
from tasks.alerts.forecast_faults import earlier_gates, forecast_faults
from tasks.check import check
from tasks.fetch.steps import fetch
from tasks.forecast.steps import forecast, sum_up_days
from tasks.maintain import tidy_up, upgrade
from tasks.publish import publish
from tasks.report.wording import describe_rows
from tasks.retune import retune, standing_tuning
from tasks.run.context import SiteResult, SiteRun
from tasks.second_try import lacks_less, worst_status
from tasks.settings.settings import Settings

_HISTORY_LEFT = "Older history came too slowly to wait for, and is fetched after this forecast. Run again to use it."


@loadfc_flow("day-ahead", days_ahead=1)
def day_ahead(config: str, sites: list[str] | None = None, as_of: str | None = None) -> State:
    """Publish tomorrow's forecast for these sites, or for all in the settings file `config`."""
    return expired(timedelta(hours=24)) or run_sites(forecast_tomorrow, config, sites, as_of, _afterwards)


def forecast_tomorrow(run: SiteRun, to_better: pd.DataFrame | None = None) -> SiteResult:
    """One site's steps. Given the rows of a forecast `to_better`, it publishes only one that lacks less."""
    with alerting_if_it_fails(run) as findings:
        fetched = fetch(run, hurried=True)
        checked = check(run, fetched)
        as_of = checked.as_of
        findings |= checked.findings | earlier_gates(run, as_of)
        if is_published(run.store, "day_ahead", as_of):
            summary = f"the forecast as of {as_of:%Y-%m-%d %H:%M} is already published"
            return SiteResult(run.name, summary, alerts=tuple(alert(run, findings, as_of).open))

        inputs = checked.usable_inputs()
        history = known_history(inputs, as_of)
        tuning = standing_tuning(run, history)
        due = is_due(tuning, history)
        # A live run has a gate to meet, so it retunes after publishing if last month's tuning will do.
        retune_later = due and tuning is not None and not run.replay_at
        if due and not retune_later:
            try:
                tuning = retune(run, inputs, history, for_period=True)
            except LoadfcError as error:  # the forecast falls back if it must, and then gives its own reason
                run.warnings.append(f"The model was not retuned. {error}")

        made = forecast(run, inputs, history, tuning)
        if to_better is not None and not lacks_less(made.rows, to_better):
            summary = (
                f"the forecast stays as it is, since a second try lacks as much: {to_better['reason'].dropna().iloc[0]}"
            )
            return SiteResult(
                run.name, summary, status=worst_status(to_better), alerts=tuple(alert(run, findings, as_of).open)
            )
        rows = publish(run, made, "day_ahead")

    if rows is not None:
        findings |= sum_up_days(run, made, rows)
    on_time = rows is not None and bool(rows["before_gate"].iloc[0])
    report = alert(run, findings | forecast_faults(run, inputs, made, on_time), as_of)
    if rows is None:
        return SiteResult(run.name, "another run has just published this forecast", alerts=tuple(report.open))
    return SiteResult(
        run.name,
        f"published {describe_rows(rows)}",
        (_HISTORY_LEFT,) * fetched.history_left,
        published=True,
        issued_at=as_of,
        status=worst_status(rows),
        alerts=tuple(report.open),
        retune_due=retune_later or fetched.history_left,  # that flow fetches all history first
    )


def _afterwards(settings: Settings, site_runs: list[SiteRun], results: list[SiteResult]) -> list[SiteResult]:
    """Only once every site has its forecast. A failure to retune is that of the retune run alone."""
    if due := [result.site for result in results if result.retune_due]:
        retune_flow(str(settings.path), due, only_if_due=True, return_state=True)
    store = Store(settings.store.resolve())
    # A site that needs a file that is named here has told of it, and upkeep fails on it.
    for problem in [*upgrade(store), *([] if deployment.id else tidy_up(store, site_runs))]:
        get_run_logger().warning("%s", problem)
    return results
