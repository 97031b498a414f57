"""Reads from the store everything that the report shows for one site or total."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date, timedelta

import pandas as pd

from deployments.pages.explain import Explanation
from deployments.pages.explanation import change_sentences, miss_sentences
from deployments.pages.model_card import ModelCard, model_card
from deployments.pages.track_record import TrackRecord, track_record
from loadfc.errors import LoadfcError
from storage.published import newest_issue
from storage.tables import ALERTS
from tasks.report.forecast_summary import ForecastSummary, Review, review_yesterday, stored_history, summarize, unit_of
from tasks.report.health import data_health
from tasks.report.issues import ISSUE_COLUMNS, DeliveryDay, rows_of
from tasks.report.plot import CHART_SIZE
from tasks.report.site_state import SiteState, Subject
from tasks.report.wording import day_text, time_text
from tasks.secrets import redact

_CLEARED_ALERTS_SHOWN = 10
_MAX_EXPLAINED = 50  # explaining a total makes the forecast of each of its sites again

Explain = Callable[[Subject, date], Explanation | None]


@dataclass(frozen=True)
class AlertLine:
    severity: str
    code: str
    message: str
    opened: str
    cleared: str | None


@dataclass
class SiteSection:
    state: SiteState
    errors: list[str]
    alerts: list[AlertLine] = field(default_factory=list)  # the open ones first
    # For the newest day: the gate forecast, any forecast issued after the gate, then any newer intraday update.
    summaries: list[ForecastSummary] = field(default_factory=list)
    expired: bool = False  # True if all intervals of the first of these are in the past
    why_it_changed: list[str] = field(default_factory=list)
    yesterday: Review | None = None
    why_it_missed: tuple[str, list[str]] | None = None  # the day, and the sentences
    health: dict[str, str] = field(default_factory=dict)
    record: TrackRecord | None = None
    model: ModelCard | None = None

    @contextmanager
    def catch_errors(self, part: str) -> Iterator[None]:
        try:
            yield
        except LoadfcError as error:
            self.errors += [str(error)] * (str(error) not in self.errors)
        except Exception as error:  # a bug in one part must not hide the rest of the page
            self.errors.append(f"The {part} could not be shown: {redact(repr(error))}.")


def site_section(
    state: SiteState, daily_scores: pd.DataFrame | None, now: pd.Timestamp, explain: Explain
) -> SiteSection:
    """Build a site's section. A part that cannot be read or drawn is named in `errors`, and the rest is shown."""
    subject, store, section = state.subject, state.subject.store, SiteSection(state, list(state.errors))
    forecasts, history = [], None
    with section.catch_errors("alerts"):
        section.alerts = _alerts(subject)
    with section.catch_errors("data health"):
        if history := stored_history(subject, state.last_issued_at, or_later=True):
            section.health = data_health(store, history, max(now, history.as_of))
    with section.catch_errors("forecasts"):
        forecasts = _newest_forecasts(subject)
        section.summaries = [summarize(subject, rows, history, CHART_SIZE) for rows in forecasts]
    if not forecasts:
        return section
    first = forecasts[0].iloc[0]
    section.expired = forecasts[0]["target_start"].iloc[-1] < now
    if history:
        with section.catch_errors("accuracy"):
            section.yesterday = review_yesterday(subject, history, CHART_SIZE)
            if daily_scores is not None:
                section.record = track_record(daily_scores, unit_of(history), CHART_SIZE)
        with section.catch_errors("model"):
            section.model = model_card(store, first["model_id"], subject.site.timezone, unit_of(history), CHART_SIZE)
    if len(subject.members) > _MAX_EXPLAINED:
        section.why_it_changed = [f"For a total of over {_MAX_EXPLAINED} sites, use `loadfc explain`."]
    elif history or subject.is_total:
        with section.catch_errors("explanation"):
            if first["kind"] == "day_ahead" and (found := explain(subject, first["target_date"].date())):
                section.why_it_changed = change_sentences(found)[1:]  # the first sentence repeats the figures
            past_day = subject.site.market_date(history.as_of if history else state.last_issued_at) - timedelta(days=1)
            if (found := explain(subject, past_day)) and found.miss:
                section.why_it_missed = day_text(past_day), miss_sentences(found)
    return section


def _newest_forecasts(subject: Subject) -> list[pd.DataFrame]:
    newest = subject.store.versions(subject.table, columns=("kind",)).groupby("kind")["issued_at"].max()
    site, forecasts = subject.site, []
    if "day_ahead" in newest:
        rows = subject.read_forecasts(newest["day_ahead"] - pd.Timedelta(days=site.horizon_days + 1), ISSUE_COLUMNS)
        day = DeliveryDay.of(rows, site, newest_issue(rows_of(rows, "day_ahead"))["target_date"].iloc[0].date())
        for issue in filter(None, (day.at_gate, day.after_gate)):
            whole = subject.read_issue("day_ahead", issue.issued_at, issue.published_at)
            forecasts.append(whole[whole["target_date"] >= pd.Timestamp(day.day)])
    if "intraday" in newest and newest["intraday"] == newest.max():
        forecasts.append(subject.read_issue("intraday", newest["intraday"]))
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
