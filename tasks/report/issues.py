"""Published forecasts, read back: which issue stood at a day's gate, and its figures."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.status import STATUSES, Status
from loadfc.numerics.arrays import Ints
from loadfc.site import Site
from loadfc.timekeeping.clock import instant_us, microseconds
from storage.store import SiteStore
from storage.tables import Table
from tasks.report.daily_figures import DailyByIssue, DailyFigures
from tasks.report.wording import Unit, counted

_COLUMNS = ("kind", "target_date", "target_start", "interval_minutes", "load_mw")
_LABELS = ("model", "status", "reason", "before_gate", "replayed", "sites_missing")


@dataclass(frozen=True)
class Issue:
    """What one forecast says of one delivery day. Times are in the site's zone."""

    kind: ForecastKind
    day: date
    issued_at: pd.Timestamp
    published_at: pd.Timestamp
    model: str
    status: Status  # the worst of its intervals
    reason: str | None
    before_gate: bool
    peak_mw: float
    peak_start: pd.Timestamp
    energy_mwh: float
    unit: Unit
    sites_missing: int  # of a total
    daily: DailyFigures | None  # None for an intraday forecast, and for one that is older than the daily tables

    @classmethod
    def of(cls, rows: pd.DataFrame, site: Site, daily: DailyByIssue | None = None) -> "Issue":
        """From the rows of one issue for one day."""
        load_mw = rows["load_mw"].to_numpy()
        worst = rows.iloc[int(np.argmax([STATUSES.index(status) for status in rows["status"].tolist()]))]
        return cls(
            kind=worst["kind"],
            day=worst["target_date"].date(),
            issued_at=site.instant(worst["issued_at"]),
            published_at=worst["published_at"],
            model=worst["model"],
            status=worst["status"],
            reason=None if pd.isna(worst["reason"]) else worst["reason"],
            before_gate=bool(worst["before_gate"]),
            peak_mw=float(load_mw.max()),
            peak_start=site.instant(rows["target_start"].iloc[load_mw.argmax()]),
            energy_mwh=float(load_mw @ rows["interval_minutes"].to_numpy()) / 60,
            unit=Unit.suiting(float(np.abs(load_mw).mean())),
            sites_missing=int(rows["sites_missing"].max()) if "sites_missing" in rows else 0,
            daily=(daily or {}).get((worst["issued_at"], worst["target_date"].date())),
        )

    @property
    def figures(self) -> str:
        """Such as "peak 612 MW at 18:00, 12,300 MWh". A total's never pass as complete if they are not."""
        peak = f"peak {self.unit.power(self.peak_mw)} at {self.peak_start:%H:%M}"
        lacking = f", without {counted(self.sites_missing, 'site')}" if self.sites_missing else ""
        return f"{peak}, {self.unit.energy(self.energy_mwh)}{lacking}"

    @property
    def label(self) -> str:
        """Such as "issued 2025-01-16 09:00 (adaptive, ok)"."""
        reason = f": {self.reason}" if self.reason else ""
        return f"issued {self.issued_at:%Y-%m-%d %H:%M} ({self.model}, {self.status}{reason})"


@dataclass(frozen=True)
class DeliveryDay:
    day: date
    at_gate: Issue | None  # what `gate_forecasts` holds
    after_gate: Issue | None  # the newest day-ahead forecast that came too late for it

    @classmethod
    def of(cls, rows: pd.DataFrame, site: Site, day: date, daily: DailyByIssue | None = None) -> "DeliveryDay":
        """From `read_issues` and `read_daily`."""
        places = (_newest_places(rows, "day_ahead", day, before_gate) for before_gate in (True, False))
        return cls(day, *(Issue.of(rows.take(own), site, daily) if len(own) else None for own in places))

    @property
    def standing(self) -> Issue | None:
        """The forecast by which the day is judged."""
        return self.at_gate or self.after_gate


def read_issues(store: SiteStore, table: Table, since: pd.Timestamp | None, more: tuple[str, ...] = ()) -> pd.DataFrame:
    """The rows issued from `since` on, with the columns that an `Issue` needs, and `more`."""
    return store.versions(table, since, tuple(name for name in (*_COLUMNS, *_LABELS, *more) if name in table.columns))


def newest_issue(
    rows: pd.DataFrame, kind: ForecastKind, day: date | None = None, before_gate: bool | None = None
) -> pd.DataFrame:
    """Among the rows that match, those of the newest issue: each interval once, in time order."""
    return rows.take(_newest_places(rows, kind, day, before_gate))


def _newest_places(rows: pd.DataFrame, kind: ForecastKind, day: date | None, before_gate: bool | None) -> Ints:
    matches = (rows["kind"] == kind).to_numpy()
    if day is not None:
        matches = matches & (rows["target_date"].to_numpy() == np.datetime64(day))
    if before_gate is not None:
        matches = matches & (rows["before_gate"].to_numpy() == before_gate)
    issued_us = microseconds(rows["issued_at"])
    # Backwards, since a total that is published again can keep its issue time, and the newest version comes last.
    places = np.flatnonzero(matches & (issued_us == issued_us[matches].max(initial=0)))[::-1]
    return places[np.unique(microseconds(rows["target_start"])[places], return_index=True)[1]]


def standing_rows(rows: pd.DataFrame, day: date) -> pd.DataFrame:
    """The day-ahead forecast that stood at the gate, else the newest: the same that the `accuracy` view scores."""
    on_time = newest_issue(rows, "day_ahead", day, before_gate=True)
    return on_time if len(on_time) else newest_issue(rows, "day_ahead", day)


def whole_issue(store: SiteStore, table: Table, kind: ForecastKind, issued_at: pd.Timestamp) -> pd.DataFrame:
    """Every day and column of one forecast, in time order."""
    rows = store.versions(table, issued_at)
    return newest_issue(rows[microseconds(rows["issued_at"]) == instant_us(issued_at)], kind)
