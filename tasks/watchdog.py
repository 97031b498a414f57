"""The watchdog's own stage: is each site's data fresh, and does the forecast that is due exist?"""

from functools import partial

from storage.published import counted_issue
from tasks.alert.forecast_faults import missing_forecast
from tasks.alert.recording import record_findings
from tasks.check import stale_inputs
from tasks.forecast.revise import complete_publication
from tasks.run.context import SiteRun
from tasks.run.issues import day_ahead_issues, has_forecast, worst_status
from tasks.run.results import FaultsFoundError, count_outcomes
from tasks.run.state import Run
from tasks.run.supply import has_work


def inspect_sites(run: Run, rescue: bool) -> str:
    """Check that each site's data is fresh and that its forecast exists. With `rescue`, mark those to retry."""
    run.in_workers([*filter(has_work, run.sites)], partial(_inspect, rescue=rescue))
    return count_outcomes([each.result for each in run.sites])


def _inspect(run: SiteRun, rescue: bool) -> None:
    now, day = run.now(), run.delivery_day()
    exists, status = has_forecast(run, day), worst_status(counted_issue(day_ahead_issues(run, day)))
    findings = missing_forecast(run, day, exists=exists)
    run.result.needs_forecast = rescue and (not exists or (status != "ok" and now <= run.site.gate_for(day)))
    complete_publication(run)
    if not run.result.needs_forecast:  # a new forecast fetches the data first, and checks it then
        findings |= stale_inputs(run, now)
    record_findings(run, findings)
    if run.result.needs_forecast:
        return
    if faults := [f"{code}: {finding.message}" for (code, _), finding in findings.items() if finding]:
        raise FaultsFoundError("\n".join(faults))
    run.result.status = status
    run.result.summary = f"the data is fresh, and the forecast that is due exists ({status})"
