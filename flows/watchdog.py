"""The watchdog: is the data fresh, and does the forecast that is due exist?"""

from datetime import timedelta
from functools import partial

from prefect.client.schemas.objects import State

from flows.daily import forecast_tomorrow
from flows.fan_out import run_sites
from flows.flow_runs import expired, loadfc_flow
from flows.site_task import FaultsFoundError
from loadfc.data.input_kinds import kind_of
from storage.records.inputs import read_known
from tasks.alert import alert, alerting_if_it_fails
from tasks.alerts.forecast_faults import earlier_gates, missing_forecast
from tasks.alerts.input_faults import staleness
from tasks.run.context import SiteResult, SiteRun
from tasks.second_try import is_only_replayed, standing_forecast, worst_status

_ONLY_REPLAYED = "Only a replay has made that forecast, and no live run delivers it. Run `loadfc run`."


@loadfc_flow("watchdog")
def watchdog(config: str, sites: list[str] | None = None, as_of: str | None = None, rescue: bool = False) -> State:
    """Fail, and alert, if data is stale or the forecast is missing.

    With `rescue`, make a forecast that is missing or only replayed, and before the gate try again for one that is not
    `ok`. The run then ends as a day-ahead run would.
    """
    return expired(timedelta(hours=12)) or run_sites(partial(watch, rescue=rescue), config, sites, as_of)


def watch(run: SiteRun, rescue: bool) -> SiteResult:
    """One site's steps."""
    as_of = run.now()
    with alerting_if_it_fails(run):
        awaited = [series for series in run.sources if not kind_of(series).ends_after]
        known = read_known(run.store, awaited, as_of, damage={})  # a damaged series shows as stale
        findings = staleness(run, known, as_of) | missing_forecast(run, as_of)
        standing = standing_forecast(run, as_of)
    status = worst_status(standing)
    if rescue and is_only_replayed(run, as_of):
        return forecast_tomorrow(run)
    if rescue and status != "ok" and as_of <= run.site.gate_for(run.site.due_day(as_of)):
        return forecast_tomorrow(run, to_better=standing)  # it fetches, and so knows better what is stale
    report = alert(run, findings | earlier_gates(run, as_of), as_of)
    if rescue and findings.get(("forecast_missing", "forecast")):
        return forecast_tomorrow(run)
    if faults := [f"{code}: {finding.message}" for (code, _), finding in findings.items() if finding]:
        return SiteResult(run.name, error=FaultsFoundError("\n".join(faults)))
    summary = f"the data is fresh, and the forecast that is due exists ({status})"
    warnings = (_ONLY_REPLAYED,) * is_only_replayed(run, as_of)
    return SiteResult(run.name, summary, warnings, status=status, alerts=tuple(report.open))
