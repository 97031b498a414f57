"""Reads the latest forecasts of a total's sites from the store, with their past errors."""

from dataclasses import replace
from datetime import date, timedelta

import pandas as pd

from loadfc.forecasting.totals import Member
from storage.published import latest_intervals
from storage.records.models import newest_fit
from storage.tables import FORECASTS
from tasks.run.context import SiteRun
from tasks.run.issues import visible_rows

UPDATE_IS_OLD_AFTER = timedelta(minutes=90)  # by then an hourly site has missed one update
_INTERVAL_KEPT = timedelta(days=30)  # a site without a forecast still sets its total's interval for this long


def day_ahead_members(total: SiteRun, sites: list[SiteRun], day: date) -> list[Member]:
    """Return each site's rows for the total's horizon, from `day` on."""
    eve, start, end = (total.site.market_at(day + timedelta(days=days)) for days in (-1, 0, total.site.horizon_days))
    return [_within(_read(total, site, day, day_ahead=True), start, end, eve) for site in sites]


def intraday_members(total: SiteRun, sites: list[SiteRun]) -> list[Member]:
    """Return each site's rows from now on. They include tomorrow once it is due and all sites with today have it."""
    now = total.now()
    today = total.site.market_date(now)
    members = [_read(total, site, today, day_ahead=False) for site in sites]
    due_day = total.site.due_day(now)
    staying = [member for member in members if len(member.rows) and due_day in member.site.supply]
    last_days = [member.rows["target_date"].max().date() for member in staying]
    last_day = min([due_day, *(day for day in last_days if day >= today)])
    end = total.site.market_at(last_day + timedelta(days=1))
    return [_within(member, now, end, now - UPDATE_IS_OLD_AFTER) for member in members]


def _read(total: SiteRun, site: SiteRun, day: date, *, day_ahead: bool) -> Member:
    store, now = replace(total.store, name=site.name), total.now()
    since = site.site.market_at(day - timedelta(days=site.site.horizon_days))
    if site.result.issued_at and day_ahead == site.flow.has_gate:  # this run's issue replaces all older ones
        since = site.result.issued_at
    rows = latest_intervals(visible_rows(total, store.versions(FORECASTS, since, day_ahead=day_ahead)))
    if rows.empty:
        return Member(site.name, site.site, rows, None, _usual_minutes(site, now))
    # After a change of resolution or market, older days do not fit the newest issue.
    rows = rows.sort_values("issued_at", kind="stable")
    minutes = int(rows["interval_minutes"].iloc[-1])
    rows = rows[rows["interval_minutes"] == minutes].drop_duplicates("target_start", keep="last")
    fitted = newest_fit(store, site.site.model, now)
    rows = rows.sort_values("target_start", ignore_index=True)
    return Member(site.name, site.site, rows, fitted.hindcast if fitted else None, minutes)


def _usual_minutes(site: SiteRun, now: pd.Timestamp) -> int:
    if site.site.resolution:
        return site.site.resolution // timedelta(minutes=1)
    rows = site.store.versions(FORECASTS, now - _INTERVAL_KEPT, ("interval_minutes",))
    minutes = rows["interval_minutes"][rows["issued_at"] <= now]
    return int(minutes.iloc[-1]) if len(minutes) else 0


def _within(member: Member, start: pd.Timestamp, end: pd.Timestamp, fresh_from: pd.Timestamp) -> Member:
    """Keep the rows in a time span, and mark those issued before `fresh_from` as degraded."""
    rows = member.rows[member.rows["target_start"].between(start, end, inclusive="left")]
    if (old := rows["issued_at"] < fresh_from).any():
        issued = rows["issued_at"].dt.tz_convert(member.site.timezone).dt.strftime("%Y-%m-%d %H:%M")
        note = "its forecast of " + issued + " is used, because there is no newer one"
        rows = rows.assign(
            status=rows["status"].mask(old & (rows["status"] == "ok"), "degraded"),
            reason=rows["reason"].mask(old, (note + "; " + rows["reason"]).fillna(note)),
        )
    return replace(member, rows=rows)
