"""Everything that the page shows of one site, read from the store."""

from dataclasses import dataclass, field

import pandas as pd

from loadfc.data.history import History
from loadfc.data.input_kinds import INPUT_KINDS
from loadfc.data.inputs import assemble, known_history
from loadfc.site import Site
from storage.inputs import read_series
from storage.store import SiteStore
from storage.tables import ALERTS, FORECASTS
from tasks.reports.briefing import Briefing, Review, brief, review_yesterday, unit_of
from tasks.reports.health import data_health
from tasks.reports.model_card import ModelCard, model_card
from tasks.reports.plot import CHART_SIZE
from tasks.reports.track_record import TrackRecord, track_record
from tasks.reports.wording import time_text

_CLEARED_ALERTS_SHOWN = 10
_SERIES = [name for name, kind in INPUT_KINDS.items() if kind.required or kind.is_weather]  # what the page shows


@dataclass(frozen=True)
class AlertLine:
    severity: str
    code: str
    message: str
    opened: str
    cleared: str | None


@dataclass(frozen=True)
class SiteSection:
    name: str
    timezone: str
    alerts: list[AlertLine]  # the open ones first
    # The newest day-ahead forecast, then the newest intraday one if it is newer still.
    briefings: list[Briefing] = field(default_factory=list)
    expired: bool = False  # the first of them has no interval still ahead
    yesterday: Review | None = None
    health: dict[str, str] = field(default_factory=dict)
    record: TrackRecord | None = None
    model: ModelCard | None = None

    @property
    def open_alerts(self) -> list[AlertLine]:
        return [alert for alert in self.alerts if alert.cleared is None]


def site_section(store: SiteStore, site: Site, daily_scores: pd.DataFrame, now: pd.Timestamp) -> SiteSection:
    alerts, forecasts = _alerts(store, site.timezone), _newest_forecasts(store)
    history = _newest_history(store, site, forecasts)
    if history is None:
        return SiteSection(store.name, site.timezone, alerts)
    unit, health = unit_of(history), data_health(store, history, max(now, history.as_of))
    if not forecasts:
        return SiteSection(store.name, site.timezone, alerts, health=health)
    return SiteSection(
        store.name,
        site.timezone,
        alerts,
        briefings=[brief(history, rows, CHART_SIZE) for rows in forecasts],
        expired=forecasts[0]["target_start"].iloc[-1] < now,
        yesterday=review_yesterday(store, history, CHART_SIZE),
        health=health,
        record=track_record(daily_scores, unit, CHART_SIZE) if len(daily_scores) else None,
        model=model_card(store, forecasts[0]["model_id"].iloc[0], site.timezone, unit, CHART_SIZE),
    )


def _newest_forecasts(store: SiteStore) -> list[pd.DataFrame]:
    issues = store.versions(FORECASTS, columns=("kind",)).groupby("kind")["issued_at"].max()
    if issues.empty:
        return []
    rows = store.current(FORECASTS, issues.get("day_ahead", issues.max()))
    newest = [rows[(rows["kind"] == kind) & (rows["issued_at"] == issued_at)] for kind, issued_at in issues.items()]
    return [rows for rows in newest if len(rows)]


def _newest_history(store: SiteStore, site: Site, forecasts: list[pd.DataFrame]) -> History | None:
    """As of the last time at which the store learnt or published anything; None if it has no load."""
    series = {name: read_series(store, name) for name in _SERIES}
    if series["load"].empty:
        return None
    times = [rows["available_at"].max() for rows in series.values() if len(rows)]
    as_of = max(times + [rows["issued_at"].iloc[0] for rows in forecasts])
    return known_history(assemble(site, series), as_of)


def _alerts(store: SiteStore, timezone: str) -> list[AlertLine]:
    alerts = store.current(ALERTS)[::-1]
    is_open = alerts["resolved_at"].isna()
    return [
        AlertLine(
            alert.severity,
            alert.code,
            alert.message,
            time_text(alert.opened_at, timezone),
            None if pd.isna(alert.resolved_at) else time_text(alert.resolved_at, timezone),
        )
        for alert in pd.concat([alerts[is_open], alerts[~is_open][:_CLEARED_ALERTS_SHOWN]]).itertuples()
    ]
