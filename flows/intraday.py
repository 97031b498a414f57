"""The intraday flow: fetch the newest readings, and update the intervals still ahead."""

from datetime import timedelta

from prefect.client.schemas.objects import State

from flows.fan_out import run_sites
from flows.flow_runs import expired, loadfc_flow
from storage.records.forecasts import has_published
from tasks.alert import alert
from tasks.alerts.forecast_faults import earlier_gates
from tasks.check import check
from tasks.fetch.steps import fetch
from tasks.forecast.steps import brief_series, standing_fit, update_forecast
from tasks.publish import publish
from tasks.report.wording import describe_rows
from tasks.run.context import SiteResult, SiteRun
from tasks.second_try import worst_status


@loadfc_flow("intraday", clock="%H:%M", timeout=timedelta(minutes=45))
def intraday(config: str, sites: list[str] | None = None, as_of: str | None = None) -> State:
    """Update the intervals still ahead for these sites, or for all in the settings file `config`."""
    return expired(timedelta(minutes=15)) or run_sites(update_the_day, config, sites, as_of)


def update_the_day(run: SiteRun) -> SiteResult:
    """One site's steps."""
    fetched = fetch(run, brief=has_published(run.store))
    fitted = standing_fit(run)
    checked = check(run, fetched, brief_series(run, fitted))
    try:
        made = update_forecast(run, checked, fitted)
        rows = publish(run, made, "intraday")
    finally:
        report = alert(run, checked.findings | earlier_gates(run, checked.as_of), checked.as_of)
    alerts = tuple(report.open)
    if rows is None:
        return SiteResult(run.name, "this update is already published", alerts=alerts)
    if rows.empty:
        return SiteResult(run.name, "no interval is still ahead", alerts=alerts)
    summary = f"updated {describe_rows(rows)}"
    return SiteResult(
        run.name, summary, published=True, issued_at=checked.as_of, status=worst_status(rows), alerts=alerts
    )
