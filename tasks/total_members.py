"""Reads from the store the forecasts that stand for a total's sites, and their past errors."""

from dataclasses import replace
from datetime import date, timedelta

import pandas as pd

from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.totals import Member
from loadfc.site import Site
from storage.records.forecasts import standing_rows
from storage.records.models import newest_fit
from storage.store import SiteStore
from storage.tables import FORECASTS
from tasks.run.context import SiteResult, SiteRun
from tasks.settings.settings import Settings

OLD_UPDATE = timedelta(minutes=90)  # an hourly site has then missed one
_INTERVAL_KEPT = timedelta(days=30)  # for so long, a site that has no forecast still sets its total's interval


def counted_by(run: SiteRun, rows: pd.DataFrame) -> pd.DataFrame:
    """A live run leaves out what replays stored, as its deliveries do."""
    return rows if run.replay_at else rows[~rows["replayed"]]


def day_ahead_members(
    run: SiteRun, settings: Settings, ran: dict[str, SiteResult], day: date, now: pd.Timestamp
) -> list[Member]:
    """For the total's horizon from `day` on. `ran` has the results of the sites that are in this run."""
    eve, start, end = (run.site.market_at(day + timedelta(days=days)) for days in (-1, 0, run.site.horizon_days))
    members = [_read(run, settings, name, ran.get(name), day, now, "day_ahead") for name in run.members]
    return [_within(member, start, end, eve) for member in members]


def intraday_members(run: SiteRun, settings: Settings, ran: dict[str, SiteResult], now: pd.Timestamp) -> list[Member]:
    """From now to the end of the day that is due; or of today, until every site that has today has tomorrow too."""
    today = run.site.market_date(now)
    members = [_read(run, settings, name, ran.get(name), today, now, None) for name in run.members]
    reaches = [member.rows["target_date"].max().date() for member in members if len(member.rows)]
    last_day = min([run.site.due_day(now), *(day for day in reaches if day >= today)])
    end = run.site.market_at(last_day + timedelta(days=1))
    return [_within(member, now, end, now - OLD_UPDATE) for member in members]


def _read(
    run: SiteRun,
    settings: Settings,
    name: str,
    result: SiteResult | None,
    day: date,
    now: pd.Timestamp,
    kind: ForecastKind | None,
) -> Member:
    site, store = settings.sites[name].site, replace(run.store, name=name)
    since = (result and result.issued_at) or site.market_at(day - timedelta(days=site.horizon_days))
    rows = standing_rows(store, since, now, kind, with_replays=bool(run.replay_at))
    fitted = newest_fit(store, site.model, now) if len(rows) else None
    minutes = int(rows["interval_minutes"].iloc[0]) if len(rows) else _usual_minutes(store, site, now)
    return Member(name, site, rows, fitted.hindcast if fitted else None, minutes)


def _usual_minutes(store: SiteStore, site: Site, now: pd.Timestamp) -> int:
    if site.resolution:
        return site.resolution // timedelta(minutes=1)
    rows = store.versions(FORECASTS, now - _INTERVAL_KEPT, ("interval_minutes",))
    minutes = rows["interval_minutes"][rows["issued_at"] <= now]
    return int(minutes.iloc[-1]) if len(minutes) else 0


def _within(member: Member, start: pd.Timestamp, end: pd.Timestamp, fresh_from: pd.Timestamp) -> Member:
    """Its rows in a span. Those that were issued before `fresh_from` say so."""
    rows = member.rows[member.rows["target_start"].between(start, end, inclusive="left")]
    if (old := rows["issued_at"] < fresh_from).any():
        issued = rows["issued_at"].dt.tz_convert(member.site.timezone).dt.strftime("%Y-%m-%d %H:%M")
        note = "its forecast of " + issued + " is used, for want of a newer one"
        rows = rows.assign(
            status=rows["status"].mask(old & (rows["status"] == "ok"), "degraded"),
            reason=rows["reason"].mask(old, (note + "; " + rows["reason"]).fillna(note)),
        )
    return replace(member, rows=rows)
