"""The key figures of published forecasts. An issue is one forecast, as published by one run."""

from dataclasses import dataclass, fields
from datetime import date

import numpy as np
import pandas as pd

from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.status import Status
from loadfc.site import Site
from storage.published import PRECEDENCE_COLUMNS, counted_issue
from storage.store import SiteStore
from storage.tables import Table
from tasks.report.wording import Unit, counted, percent, worst_row

# The stored columns from which an `Issue` is built.
ISSUE_COLUMNS = (
    *("kind", "target_date", "target_start", "interval_minutes", "load_mw", "model", "status", "reason"),
    *("override_mw", "sites_missing", "causes", *PRECEDENCE_COLUMNS),
)


@dataclass(frozen=True)
class DailyFigures:
    """Each field holds the column of the same name, or None if that is null or the table lacks it."""

    energy_lower_80_mwh: float | None = None
    energy_upper_80_mwh: float | None = None
    peak_lower_80_mw: float | None = None
    peak_upper_80_mw: float | None = None
    peak_start: pd.Timestamp | None = None  # in the site's zone
    peak_start_pct: float | None = None
    limit_mw: float | None = None
    over_limit_pct: float | None = None
    mw_per_c: float | None = None

    def texts(self, unit: Unit) -> dict[str, str]:
        """Format the figures that are known, by table heading."""
        texts = {}
        if self.peak_lower_80_mw is not None and self.peak_upper_80_mw is not None:
            texts["Peak, 80%"] = f"{unit.number(self.peak_lower_80_mw)} to {unit.power(self.peak_upper_80_mw)}"
        if self.peak_start is not None:
            texts["Likeliest peak hour"] = f"{self.peak_start:%H:%M} ({percent(self.peak_start_pct, 0)})"
        if self.energy_lower_80_mwh is not None and self.energy_upper_80_mwh is not None:
            lower = unit.energy(self.energy_lower_80_mwh).removesuffix(f" {unit.name}h")
            texts["Energy, 80%"] = f"{lower} to {unit.energy(self.energy_upper_80_mwh)}"
        if risk := self.risk(unit):
            texts["Over the limit"] = risk
        if self.mw_per_c is not None:
            texts["Peak if 1 °C warmer"] = "+" * (self.mw_per_c > 0) + unit.error(self.mw_per_c)
        return texts

    def risk(self, unit: Unit) -> str | None:
        """Format the risk of passing the limit, such as "12% chance above 620 MW"."""
        if self.limit_mw is None or self.over_limit_pct is None:
            return None
        pct = self.over_limit_pct  # it counts scenarios, so it cannot show that anything is impossible or certain
        chance = "under 1%" if pct < 1 else "over 99%" if pct > 99 else percent(pct, 0)
        return f"{chance} chance above {unit.power(self.limit_mw)}"


DailyByIssue = dict[tuple[pd.Timestamp, date], DailyFigures]  # by issue time and delivery day


def read_daily(store: SiteStore, table: Table, site: Site, since: pd.Timestamp) -> DailyByIssue:
    """Read the daily figures of the day-ahead forecasts issued from `since` on."""
    names = [field.name for field in fields(DailyFigures) if field.name in table.columns]
    found = {}
    # The oldest version comes first, so the newest version of a total overwrites the others.
    for row in store.versions(table, since, ("kind", "target_date", *names)).to_dict("records"):
        known = {name: row[name] for name in names if pd.notna(row[name])}
        if "peak_start" in known:
            known["peak_start"] = site.instant(known["peak_start"])
        if row["kind"] == "day_ahead":
            found[row["issued_at"], row["target_date"].date()] = DailyFigures(**known)
    return found


@dataclass(frozen=True)
class Issue:
    """The key figures of one forecast for one delivery day. Times are in the site's time zone."""

    kind: ForecastKind
    day: date
    issued_at: pd.Timestamp
    published_at: pd.Timestamp
    model: str
    status: Status  # the worst status of any interval
    reason: str | None
    causes: str | None  # the codes behind `reason`; None in older rows and in totals
    before_gate: bool
    replayed: bool
    peak_mw: float
    peak_start: pd.Timestamp
    energy_mwh: float
    unit: Unit
    is_overridden: bool
    sites_missing: int  # how many sites a total lacks
    has_other_sites: bool  # True if a total was made for other sites than the settings now list
    daily: DailyFigures | None  # None for an intraday forecast, or if no daily figures are stored

    @classmethod
    def of(cls, rows: pd.DataFrame, site: Site, daily: DailyByIssue | None = None) -> "Issue":
        """Build it from the rows of one issue for one day."""
        load_mw = rows["load_mw"].to_numpy()
        worst = worst_row(rows)
        return cls(
            kind=worst["kind"],
            day=worst["target_date"].date(),
            issued_at=site.instant(worst["issued_at"]),
            published_at=worst["published_at"],
            model=worst["model"],
            status=worst["status"],
            reason=None if pd.isna(worst["reason"]) else worst["reason"],
            causes=None if pd.isna(worst.get("causes")) else worst["causes"],
            before_gate=bool(worst["before_gate"]),
            replayed=bool(worst["replayed"]),
            peak_mw=float(load_mw.max()),
            peak_start=site.instant(rows["target_start"].iloc[load_mw.argmax()]),
            energy_mwh=float(load_mw @ rows["interval_minutes"].to_numpy()) / 60,
            unit=Unit.for_load(float(np.abs(load_mw).mean())),
            is_overridden=bool(rows["override_mw"].any()),
            sites_missing=int(rows["sites_missing"].max()) if "sites_missing" in rows else 0,
            has_other_sites=bool(worst.get("has_other_sites")),
            daily=(daily or {}).get((worst["issued_at"], worst["target_date"].date())),
        )

    @property
    def figures(self) -> str:
        """Such as "peak 612 MW at 18:00, 12,300 MWh", with marks for a replay, overrides or missing sites."""
        peak = f"peak {self.unit.power(self.peak_mw)} at {self.peak_start:%H:%M}"
        lacking = f", without {counted(self.sites_missing, 'site')}" if self.sites_missing else ""
        marks = lacking + ", made for other sites" * self.has_other_sites + ", overridden" * self.is_overridden
        marks += " (replay)" * self.replayed
        return f"{peak}, {self.unit.energy(self.energy_mwh)}{marks}"

    @property
    def label(self) -> str:
        """Such as "issued 2025-01-16 09:00 (adaptive, ok)"."""
        reason = f": {self.reason}" if self.reason else ""
        return f"issued {self.issued_at:%Y-%m-%d %H:%M} ({self.model}, {self.status}{reason})"


@dataclass(frozen=True)
class DeliveryDay:
    """The day-ahead forecasts that the pages show for one delivery day."""

    day: date
    at_gate: Issue | None  # the forecast in `gate_forecasts`
    after_gate: Issue | None  # a forecast that was issued after the gate

    @classmethod
    def of(cls, rows: pd.DataFrame, site: Site, day: date, daily: DailyByIssue | None = None) -> "DeliveryDay":
        """Build it from the results of `Subject.read_forecasts` and `read_daily`."""
        rows = rows_of(rows, "day_ahead", day)
        counted_rows, late_rows = counted_issue(rows), counted_issue(rows[~rows["before_gate"]])
        at_gate = Issue.of(counted_rows, site, daily) if counted_rows["before_gate"].any() else None
        return cls(day, at_gate, Issue.of(late_rows, site, daily) if len(late_rows) else None)

    @property
    def counted(self) -> Issue | None:
        """The forecast that is delivered and scored."""
        return self.at_gate or self.after_gate


def rows_of(rows: pd.DataFrame, kind: ForecastKind, day: date | None = None) -> pd.DataFrame:
    """Select the rows of one kind of forecast and, if `day` is given, of one delivery day."""
    matches = (rows["kind"] == kind).to_numpy()
    return rows[matches if day is None else matches & (rows["target_date"].to_numpy() == np.datetime64(day))]
