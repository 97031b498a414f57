"""The step that adds up the totals, once every site of the run is done.

A total is made from what the store holds, so its sites may come from different runs, and each of those renews it.
"""

from contextlib import ExitStack
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
from prefect.runtime import deployment

from loadfc.errors import LoadfcError
from loadfc.forecasting.daily_figures import daily_figures
from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.totals import Member, TotalForecast, add_forecasts, some_names
from storage.files.locks import LockedError
from storage.maintenance.compaction import merge_small_files
from storage.records.alerts import read_alerts
from storage.records.forecasts import as_published, total_issues
from storage.tables import DAILY_TOTALS, TOTAL_FORECASTS
from tasks.alert import alert
from tasks.alerts.findings import Finding, Findings, gist
from tasks.alerts.limit_risk import limit_risks
from tasks.alerts.run_faults import standing_failure
from tasks.alerts.total_faults import gate_faults, incompleteness
from tasks.forecast.steps import cause_of
from tasks.gate import judge_against_gate
from tasks.maintain import FILES_BEFORE_MERGING
from tasks.report.wording import describe_rows
from tasks.run.context import SiteResult, SiteRun, make_total_runs
from tasks.run.prefect_task import step
from tasks.second_try import worst_status
from tasks.settings.settings import Settings
from tasks.total_members import counted_by, day_ahead_members, intraday_members


def add_up(settings: Settings, site_runs: list[SiteRun], results: list[SiteResult]) -> list[SiteResult]:
    """The sites' results, then one for each total that has a site among them. No total's failure gets out of here."""
    clocks, by_name = {run.name: run.now() for run in site_runs}, {result.site: result for result in results}
    totals = []
    for run in make_total_runs(settings, site_runs):
        if run.replay_at:  # without an offset, --as-of is another instant in each zone
            run = replace(run, replay_at=run.site.instant(max(clocks[name] for name in run.members if name in clocks)))
        totals.append(_with_alerts(run, settings, {name: by_name[name] for name in run.members if name in by_name}))
    return [*results, *totals]


def _with_alerts(run: SiteRun, settings: Settings, ran: dict[str, SiteResult]) -> SiteResult:
    standing = standing_failure(run)
    findings: Findings
    try:
        result, findings = add_total(run, settings, ran)
        findings["run_failed", run.flow] = None
    except Exception as error:  # the sites' forecasts are out, and must still be delivered and told of
        result = SiteResult(run.name, error=LoadfcError(f"Adding up {run.name} failed. {cause_of(error)}"))
        finding = Finding("warning" if run.flow == "intraday" else "critical", str(result.error))
        findings = {("run_failed", run.flow): finding}
        result = replace(result, is_known_failure=gist(standing or "") == gist(str(result.error)))
    alerts = tuple(alert(run, findings, run.now()).open)
    if result.status == "ok" and any(each.severity == "critical" for each in alerts):
        result = replace(result, status="degraded")
    return replace(result, alerts=alerts, outbox=tuple(run.outbox.values()))


@step
def add_total(run: SiteRun, settings: Settings, ran: dict[str, SiteResult]) -> tuple[SiteResult, Findings]:
    """Add up the forecasts that stand for the total's sites, and publish the sum if it is new."""
    # Runs that end together take turns, so the later one sees all that the earlier one saw.
    with ExitStack() as turn:
        try:
            turn.enter_context(run.store.lock("forecasts"))
        except LockedError as error:  # at worst, the total is stored twice, or without the other run's sites
            run.warnings.append(f"The total was added up out of turn. {error}")
        result, findings = (_update if run.flow == "intraday" else _day_ahead)(run, settings, ran, run.now())
    return replace(result, warnings=tuple(run.warnings)), findings


def _day_ahead(
    run: SiteRun, settings: Settings, ran: dict[str, SiteResult], now: pd.Timestamp
) -> tuple[SiteResult, Findings]:
    day = _delivery_day(run, settings, ran, now)
    members = day_ahead_members(run, settings, ran, day, now)
    if awaited := [each.name for each in members if each.name not in ran and _is_awaited(run, each, day, now)]:
        return SiteResult(run.name, f"the total for {day} waits for the run of {some_names(awaited)}"), {}
    if not (made := add_forecasts(members, run.site, "day_ahead", now)):
        error = LoadfcError(f"There is no total {run.name} for {day}, as none of its sites has a forecast.")
        return SiteResult(run.name, error=error), incompleteness("day_ahead", day, run.members, False)
    since = run.site.market_at(day - timedelta(days=1))
    result, rows = _publish(run, made, "day_ahead", since, now)
    findings = incompleteness("day_ahead", day, made.lacking) | gate_faults(run, day, since, now)
    missing = made.rows.groupby("target_date")["sites_missing"].max().to_numpy()
    days = daily_figures(made.rows if rows is None else rows, made.scenarios_mw, run.site).assign(sites_missing=missing)
    if rows is not None:
        run.store.append(DAILY_TOTALS, as_published(days, rows))
    if not deployment.id:
        result = replace(result, merged_files=tuple(merge_small_files(run.store, FILES_BEFORE_MERGING)))
    return result, findings | limit_risks(run, days)


def _update(
    run: SiteRun, settings: Settings, ran: dict[str, SiteResult], now: pd.Timestamp
) -> tuple[SiteResult, Findings]:
    members, day = intraday_members(run, settings, ran, now), run.site.market_date(now)
    if made := add_forecasts(members, run.site, "intraday", now):
        return _publish(run, made, "intraday", now, now)[0], incompleteness("intraday", day, made.lacking)
    if any(result.error for result in ran.values()):
        error = LoadfcError(f"The total {run.name} has no update, as none of its sites has a forecast.")
        return SiteResult(run.name, error=error), incompleteness("intraday", day, run.members, False)
    return SiteResult(run.name, "no interval is still ahead"), {}


def _publish(
    run: SiteRun, made: TotalForecast, kind: ForecastKind, since: pd.Timestamp, as_of: pd.Timestamp
) -> tuple[SiteResult, pd.DataFrame | None]:
    """Store the rows and return them, unless the newest total from `since` on says the same."""
    result = SiteResult(run.name, status=worst_status(made.rows))
    stored = counted_by(run, total_issues(run.store, kind, since, as_of))
    if len(stored) and _says_the_same(stored[stored["published_at"] == stored["published_at"].iloc[-1]], made.rows):
        return replace(result, summary="the total stays as it is, since its sites' forecasts do"), None
    now = pd.Timestamp.now("UTC")
    rows = made.rows.assign(run_id=run.run_id, published_at=now, replayed=bool(run.replay_at), before_gate=False)
    if kind == "day_ahead":
        rows = judge_against_gate(run, rows, as_of, now)
    run.store.append(TOTAL_FORECASTS, rows)
    return replace(result, summary=f"added up {describe_rows(rows)}", published=True, issued_at=as_of), rows


def _says_the_same(stored: pd.DataFrame, rows: pd.DataFrame) -> bool:
    names = ("load_mw", "lower_80_mw", "upper_80_mw", "sites_missing", "status")
    return all(np.array_equal(stored[name], rows[name]) for name in names)


def _delivery_day(run: SiteRun, settings: Settings, ran: dict[str, SiteResult], now: pd.Timestamp) -> date:
    """The first day of what the run's sites published, or else were to."""
    if issues := [result.issued_at for result in ran.values() if result.issued_at]:
        return run.site.market_date(max(issues)) + timedelta(days=1)
    if run.flow == "watchdog":
        return max(settings.sites[name].site.due_day(now) for name in ran)
    return run.site.market_date(now) + timedelta(days=1)


def _is_awaited(run: SiteRun, member: Member, day: date, now: pd.Timestamp) -> bool:
    """Whether a run of its own is still to bring this site's forecast, and will then make the total."""
    eve = day - timedelta(days=1)
    if (member.rows["issued_at"] >= member.site.market_at(eve)).any():
        return False
    if now < member.site.issue_at(eve):
        return True
    # On a schedule, that run may be under way beside this one. If it dies, the site's watchdog makes the total.
    if not deployment.id or now >= member.site.gate_for(day):
        return False
    alerts = read_alerts(replace(run.store, name=member.name))
    return not any(
        each.code == "forecast_missing" and not each.resolved_at and str(day) in each.message for each in alerts
    )
