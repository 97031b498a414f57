"""The totals stage. A total is made from the store, so its sites may have been forecast by different runs."""

import json
from collections.abc import Sequence
from datetime import date, timedelta
from functools import partial

import numpy as np
import pandas as pd

from loadfc.errors import LoadfcError, some_names
from loadfc.forecasting.daily_figures import daily_figures
from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.intervals import BOUNDS
from loadfc.forecasting.scenarios import floor_of_mw
from loadfc.forecasting.totals import Member, TotalForecast, add_forecasts
from storage.published import counted_issue, latest_intervals, newest_issue
from storage.tables import TOTAL_FORECASTS
from tasks.alert.forecast_faults import missed_gate
from tasks.alert.recording import open_alerts, record_findings
from tasks.forecast.daily_figures import append_daily_rows, lacks_daily_figures
from tasks.forecast.publish import publication_lock, report_published, with_known_overrides, with_publication_columns
from tasks.forecast.revise import lacks_overrides
from tasks.report.wording import describe_rows
from tasks.run.context import SiteRun
from tasks.run.findings import Finding, Findings
from tasks.run.issues import visible_rows, worst_status
from tasks.run.precedence import is_gate_run_active
from tasks.run.results import count_outcomes
from tasks.run.state import Run
from tasks.run.supply import has_work
from tasks.settings.totals import members_ids
from tasks.totals.drift import drift_findings
from tasks.totals.members import day_ahead_members, intraday_members

_STORED_COLUMNS = (*TOTAL_FORECASTS.columns, "members_id", "unadjusted_mw", "override_entries")
_COMPARED_COLUMNS = ("load_mw", "lower_80_mw", "upper_80_mw", "sites_missing", "status")


def add_totals(run: Run) -> str:
    """Add up the latest forecasts of each total's sites, and publish the sum if it has changed."""
    if not run.totals:
        return "No total includes these sites."
    sites = {name: run.all_in_settings[name] for total in run.totals for name in total.members}
    # An intraday run completes the day-ahead total of a killed run, but leaves it to a run that is still in progress.
    # An override cannot: that run may already be past its totals. It only waits for sites that have not published yet.
    is_other_active = not run.flow.has_gate and is_gate_run_active(run)
    work = partial(_add_total, sites, run.is_deployed or is_other_active, run.flow.only_revises or not is_other_active)
    for total in run.totals:  # the service is about to start a run for a new site, which then adds up the total
        total.result.is_waiting = run.is_deployed and not run.found.isdisjoint(total.members)
        if total.result.is_waiting:
            total.result.add_summary(f"the total waits for the first run of {some_names(sorted(run.found))}")
    run.in_workers([total for total in run.totals if has_work(total) and not total.result.is_waiting], work)
    return count_outcomes([total.result for total in run.totals])


def _add_total(all_sites: dict[str, SiteRun], is_deployed: bool, with_day_ahead: bool, run: SiteRun) -> None:
    sites = [all_sites[name] for name in run.members]
    day = max(site.delivery_day() for site in sites if site.run_id == run.run_id)
    today = run.site.market_date(run.now())
    # With the lock, the later of two simultaneous runs sees everything that the earlier one saw.
    with publication_lock(run):
        if run.flow.only_revises:  # tomorrow's total may have been published before it was due
            day = max([day, *newest_issue(_stored(run, "day_ahead", _eve(run, day)))["target_date"].dt.date[:1]])
        ahead = _supplied(sites, day, run.site.horizon_days)
        if ahead and (run.flow.has_gate or (with_day_ahead and _is_outdated(run, ahead, day))):
            _add_day_ahead(run, ahead, day, is_deployed)
        if not run.flow.has_gate:
            _add_update(run, _supplied(sites, today, (run.delivery_day() - today).days + 1))


def _supplied(sites: list[SiteRun], first_day: date, days: int) -> list[SiteRun]:
    return [site for site in sites if site.site.supply.within(first_day, days)]


def _add_day_ahead(run: SiteRun, sites: list[SiteRun], day: date, is_deployed: bool) -> None:
    members = day_ahead_members(run, sites, day)
    if awaited := [
        site.name for site, each in zip(sites, members, strict=True) if _is_awaited(run, site, each, day, is_deployed)
    ]:
        run.result.is_waiting = True
        run.result.add_summary(f"the total for {day} waits for the run of {some_names(awaited)}")
        return
    if not (made := add_forecasts(members, run.site, "day_ahead", run.now())):
        record_findings(run, _missing_sites("day_ahead", day, [site.name for site in sites], total_exists=False))
        raise LoadfcError(
            f"There is no total {run.name} for {day}, as none of its sites has a forecast.", code="no_sites"
        )
    since = _eve(run, day)
    rows = _publish(run, sites, made, "day_ahead", since, is_outdated=_has_newer_sites(run, sites, day))
    issues = _stored(run, "day_ahead", since)
    sites_met_gate = all(each.rows["before_gate"].any() for each in members)
    findings = _gate_faults(run, day, issues[issues["target_date"] == pd.Timestamp(day)], sites_met_gate)
    record_findings(run, findings | _missing_sites("day_ahead", day, made.lacking))
    if lacks_daily_figures(run, rows["issued_at"].iloc[0]):  # last, so that they show that the work is complete
        record_findings(run, drift_findings(run, members, int(rows["interval_minutes"].iloc[0])))
        missing = made.rows.groupby("target_date")["sites_missing"].max().to_numpy()
        moved_mw = rows["load_mw"].to_numpy() - made.rows["load_mw"].to_numpy()  # by the total's own overrides
        limits_mw = floor_of_mw(rows[list(BOUNDS)].to_numpy(), run.site), run.site.max_mw
        possible_mw = np.where(moved_mw, (made.scenarios_mw + moved_mw).clip(*limits_mw), made.scenarios_mw)
        append_daily_rows(run, daily_figures(rows, possible_mw, run.site).assign(sites_missing=missing), rows)


def _add_update(run: SiteRun, sites: list[SiteRun]) -> None:
    now = run.now()
    today = run.site.market_date(now)
    run.result.is_waiting = False
    made = add_forecasts(intraday_members(run, sites), run.site, "intraday", now)
    if run.flow.only_revises and not (made and _changes_latest(run, made)):
        return
    if made:
        _publish(run, sites, made, "intraday", now, is_outdated=False)
        record_findings(run, _missing_sites("intraday", today, made.lacking))
    elif any(site.result.error for site in sites):
        record_findings(run, _missing_sites("intraday", today, [site.name for site in sites], total_exists=False))
        raise LoadfcError(f"The total {run.name} has no update, as none of its sites has a forecast.", code="no_sites")
    else:
        run.result.add_summary("no interval is still ahead")


def _changes_latest(run: SiteRun, made: TotalForecast) -> bool:
    """Return True if an update differs from the total's newest rows for the same intervals."""
    stored = run.store.versions(TOTAL_FORECASTS, run.now() - timedelta(days=run.site.horizon_days + 1))
    both = latest_intervals(visible_rows(run, stored)).merge(with_known_overrides(run, made.rows), on="target_start")
    return not np.allclose(both["load_mw_x"], both["load_mw_y"], rtol=1e-9, atol=0)


def _publish(
    run: SiteRun, sites: list[SiteRun], made: TotalForecast, kind: ForecastKind, since: pd.Timestamp, is_outdated: bool
) -> pd.DataFrame:
    """Store the total unless an equal one was issued from `since` on. Return the rows that are now the newest."""
    stored = newest_issue(_stored(run, kind, since))
    rows = with_publication_columns(run, made.rows, kind, made.rows["issued_at"].iloc[0])
    is_equal = all(np.array_equal(stored[name], rows[name]) for name in _COMPARED_COLUMNS)
    if is_equal and not (is_outdated or _has_other_members(sites, stored)):
        run.result.status, run.result.issued_at = worst_status(stored), stored["issued_at"].iloc[0]
        run.result.add_summary("the total is unchanged, because its sites' forecasts are")
        return stored.assign(target_date=stored["target_date"].dt.date).reset_index(drop=True)
    run.store.append(TOTAL_FORECASTS, rows.join(_member_columns(sites, made, kind)))
    report_published(run, rows, f"added up {describe_rows(rows)}")
    return rows


def _is_outdated(run: SiteRun, sites: list[SiteRun], day: date) -> bool:
    """Return True if the day-ahead total is behind its sites or its overrides, is for other sites, or is unfinished."""
    stored = newest_issue(_stored(run, "day_ahead", _eve(run, day)))
    is_unfinished = len(stored) > 0 and lacks_daily_figures(run, stored["issued_at"].iloc[0])
    current = stored if len(stored) else newest_issue(_covering(run, run, day, _STORED_COLUMNS))
    is_behind = lacks_overrides(run, current) or _has_newer_sites(run, sites, day)
    return is_unfinished or is_behind or _has_other_members(sites, stored)


def _has_newer_sites(run: SiteRun, sites: list[SiteRun], day: date) -> bool:
    total_published_at = _covering(run, run, day)["published_at"].max()
    return any(
        len(rows := _covering(run, site, day)) and not rows["published_at"].max() <= total_published_at
        for site in sites
    )


def _covering(run: SiteRun, subject: SiteRun, day: date, columns: tuple[str, ...] = ("replayed",)) -> pd.DataFrame:
    """Return the day-ahead rows from `day` on. They include older issues, which stand in for a missing one."""
    since = run.site.market_at(day - timedelta(days=subject.site.horizon_days))
    rows = visible_rows(
        run, subject.store.versions(subject.forecast_table, since, ("target_date", *columns), day_ahead=True)
    )
    return rows[rows["target_date"] >= pd.Timestamp(day)]


def _member_columns(sites: list[SiteRun], made: TotalForecast, kind: ForecastKind) -> pd.DataFrame:
    """Say which sites each row adds up. Updates are many, so they do that only where the day or the sites change."""
    texts = {names: json.dumps(names, ensure_ascii=False) for names in set(made.summed)}
    names = [texts[each] for each in made.summed]
    columns = pd.DataFrame({"members_id": _members_ids(sites, made.rows), "member_names": names})
    by_day = columns.assign(day=made.rows["target_date"])
    return columns if kind == "day_ahead" else columns[(by_day != by_day.shift()).any(axis=1)]


def _members_ids(sites: list[SiteRun], rows: pd.DataFrame) -> pd.Series:
    return members_ids({site.name: site.site for site in sites}, rows["target_date"])


def _has_other_members(sites: list[SiteRun], stored: pd.DataFrame) -> bool:
    return bool((stored["members_id"].notna() & (stored["members_id"] != _members_ids(sites, stored))).any())


def _is_awaited(run: SiteRun, site: SiteRun, member: Member, day: date, is_deployed: bool) -> bool:
    """Return True if another run is still to publish this site's forecast, and will then add up the total."""
    eve, now = day - timedelta(days=1), run.now()
    is_this_runs_job = run.flow.has_gate and site.run_id == run.run_id
    if is_this_runs_job or (member.rows["issued_at"] >= member.site.market_at(eve)).any():
        return False
    if now < member.site.issue_at(eve):
        return True
    # On a schedule, that run may be in progress now. If it dies, the site's watchdog adds up the total.
    if not is_deployed or now >= member.site.gate_for(day):
        return False
    missing = open_alerts(site).get(("forecast_missing", "forecast"))
    return not (missing and str(day) in (missing.causes or ()))


def _stored(run: SiteRun, kind: ForecastKind, since: pd.Timestamp) -> pd.DataFrame:
    rows = visible_rows(run, run.store.versions(TOTAL_FORECASTS, since, _STORED_COLUMNS))
    return rows[rows["kind"] == kind]


def _eve(run: SiteRun, day: date) -> pd.Timestamp:
    return run.site.market_at(day - timedelta(days=1))


def _missing_sites(kind: ForecastKind, day: date, names: Sequence[str], total_exists: bool = True) -> Findings:
    subject, command = ("forecast", "run") if kind == "day_ahead" else ("update", "intraday")
    effect = "Its rows leave that load out, and have sites_missing." if total_exists else "So there is no total."
    message = (
        f"The total's {subject} for {day} lacks {some_names(names)}. {effect} "
        f"Fix the cause, then run `loadfc {command}`, which also updates the total."
    )
    causes = frozenset(["sites_missing", str(day)])
    finding = Finding("critical" if kind == "day_ahead" else "warning", message, causes)
    return {("forecast_missing", subject): finding if names else None}


def _gate_faults(run: SiteRun, day: date, issues: pd.DataFrame, sites_met_gate: bool) -> Findings:
    """`issues` are the total's day-ahead rows for `day`."""
    counted, finding = counted_issue(issues), None
    if len(counted) and not counted["before_gate"].iloc[0]:
        finding = missed_gate(run, day, was_expected=sites_met_gate)
    elif counted["sites_missing"].max() > newest_issue(issues)["sites_missing"].max():
        message = (
            f"The total for {day} gained sites after the gate at {run.site.gate_for(day):%H:%M}. The newer total is in "
            "total_forecasts, and gate_totals keeps the incomplete one. Inform whoever trades on it."
        )
        finding = Finding("critical", message, frozenset([str(day)]))
    return {("forecast_missing", "gate"): finding}
