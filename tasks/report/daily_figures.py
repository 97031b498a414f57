"""A day's energy and peak with their prediction intervals, as stored in `daily_forecasts` and `daily_totals`."""

from dataclasses import dataclass, fields
from datetime import date

import pandas as pd

from loadfc.site import Site
from storage.store import SiteStore
from storage.tables import Table
from tasks.report.wording import Unit, percent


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
        return f"{percent(self.over_limit_pct, 0)} chance above {unit.power(self.limit_mw)}"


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
