"""Everything that the page shows of one site or total, read from the store."""

from dataclasses import dataclass, field, replace
from datetime import date

import pandas as pd

from loadfc.errors import LoadfcError
from storage.tables import ALERTS
from tasks.explain import explain_day
from tasks.reports.briefing import Briefing, Review, brief, review_yesterday, stored_history, unit_of
from tasks.reports.explanation import change_sentences, miss_sentences
from tasks.reports.health import data_health
from tasks.reports.issues import DeliveryDay, newest_issue, read_issues, whole_issue
from tasks.reports.model_card import ModelCard, model_card
from tasks.reports.plot import CHART_SIZE
from tasks.reports.site_state import SiteState, Subject
from tasks.reports.track_record import TrackRecord, track_record
from tasks.reports.wording import time_text

_CLEARED_ALERTS_SHOWN = 10


@dataclass(frozen=True)
class AlertLine:
    severity: str
    code: str
    message: str
    opened: str
    cleared: str | None


@dataclass(frozen=True)
class SiteSection:
    state: SiteState
    errors: tuple[str, ...] = ()
    alerts: list[AlertLine] = field(default_factory=list)  # the open ones first
    # For the newest day: the forecast that stood at the gate, any that came after it, then any newer intraday one.
    briefings: list[Briefing] = field(default_factory=list)
    expired: bool = False  # the first of them has no interval still ahead
    why_it_changed: list[str] = field(default_factory=list)
    yesterday: Review | None = None
    why_it_missed: list[str] = field(default_factory=list)
    health: dict[str, str] = field(default_factory=dict)
    record: TrackRecord | None = None
    model: ModelCard | None = None


def site_section(state: SiteState, daily_scores: pd.DataFrame | None, now: pd.Timestamp) -> SiteSection:
    """What cannot be read is named in `errors`, so that the other sites are still shown."""
    section = SiteSection(state, state.errors)
    try:
        section = replace(section, alerts=_alerts(state.subject))
        return _filled(section, daily_scores, now)
    except LoadfcError as error:
        return replace(section, errors=tuple(dict.fromkeys([*state.errors, str(error)])))


def _filled(section: SiteSection, daily_scores: pd.DataFrame | None, now: pd.Timestamp) -> SiteSection:
    subject, last_issued_at = section.state.subject, section.state.last_issued_at
    store, forecasts = subject.store, _newest_forecasts(subject)
    history = stored_history(subject, last_issued_at, or_later=True)
    if history:
        section = replace(section, health=data_health(store, history, max(now, history.as_of)))
    if not forecasts:
        return section
    first = forecasts[0]
    section = replace(
        section,
        briefings=[brief(subject, rows, history, CHART_SIZE) for rows in forecasts],
        expired=first["target_start"].iloc[-1] < now,
    )
    if history is None:
        return section
    unit, yesterday = unit_of(history), review_yesterday(store, history, CHART_SIZE)
    day = first["target_date"].iloc[0].date()
    change = explain_day(store, subject.site, subject.kinds, day) if first["kind"].iloc[0] == "day_ahead" else None
    return replace(
        section,
        why_it_changed=change_sentences(change)[1:] if change else [],  # the first repeats the figures
        yesterday=yesterday,
        why_it_missed=_why_it_missed(subject, yesterday.date) if yesterday.picture else [],
        record=None if daily_scores is None else track_record(daily_scores, unit, CHART_SIZE),
        model=model_card(store, first["model_id"].iloc[0], subject.site.timezone, unit, CHART_SIZE),
    )


def _why_it_missed(subject: Subject, day: date) -> list[str]:
    found = explain_day(subject.store, subject.site, subject.kinds, day)
    return miss_sentences(found) if found and found.miss else []


def _newest_forecasts(subject: Subject) -> list[pd.DataFrame]:
    store, table, site = subject.store, subject.table, subject.site
    newest = store.versions(table, columns=("kind",)).groupby("kind")["issued_at"].max()
    forecasts = []
    if "day_ahead" in newest:
        rows = read_issues(store, table, newest["day_ahead"] - pd.Timedelta(days=site.horizon_days + 1))
        day = DeliveryDay.of(rows, site, newest_issue(rows, "day_ahead")["target_date"].iloc[0].date())
        for issue in filter(None, (day.at_gate, day.after_gate)):
            whole = whole_issue(store, table, "day_ahead", issue.issued_at)
            forecasts.append(whole[whole["target_date"] >= pd.Timestamp(day.day)])
    if "intraday" in newest and newest["intraday"] == newest.max():
        forecasts.append(whole_issue(store, table, "intraday", newest["intraday"]))
    return forecasts


def _alerts(subject: Subject) -> list[AlertLine]:
    alerts, timezone = subject.store.current(ALERTS)[::-1], subject.site.timezone
    is_open = alerts["resolved_at"].isna()
    still_open = alerts[is_open].sort_values("severity", kind="stable")
    return [
        AlertLine(
            alert.severity,
            alert.code,
            alert.message,
            time_text(alert.opened_at, timezone),
            None if pd.isna(alert.resolved_at) else time_text(alert.resolved_at, timezone),
        )
        for alert in pd.concat([still_open, alerts[~is_open][:_CLEARED_ALERTS_SHOWN]]).itertuples()
    ]
