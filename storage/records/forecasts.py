"""What has been published for a site."""

from datetime import date, timedelta
from typing import Literal

import numpy as np
import pandas as pd

from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.site import Site
from loadfc.timekeeping.clock import instant_us, microseconds
from storage.store import SiteStore
from storage.tables import FORECASTS, SITES, TOTAL_FORECASTS

# A site that has published nothing for this long is being set up anew.
_IN_SERVICE_WITHIN = timedelta(days=60)


def has_published(store: SiteStore) -> bool:
    """Whether the site has ever had a forecast."""
    return store.has_rows(FORECASTS)


def record_site(store: SiteStore, site: Site) -> None:
    """Keep the site's row in `sites` as its settings have it."""
    row = {"timezone": site.timezone, "country": site.country, "gate": site.gate, "market_timezone": site.market_zone}
    stored = store.versions(SITES)
    if stored.empty or any(stored[name].iat[-1] != value for name, value in row.items()):
        store.append(SITES, pd.DataFrame([row | {"written_at": pd.Timestamp.now("UTC")}]))


def is_published(store: SiteStore, kind: ForecastKind, issued_at: pd.Timestamp) -> bool:
    stored = store.versions(FORECASTS, issued_at, ("kind",))
    return len(stored) > 0 and bool(((stored["issued_at"] == issued_at) & (stored["kind"] == kind)).any())


def was_live(store: SiteStore, at: pd.Timestamp, kind: Literal["day_ahead"] | None = None) -> bool:
    """Whether the site was in live service then: a run on the real clock had lately published, or did that day."""
    stored = store.versions(FORECASTS, at - _IN_SERVICE_WITHIN, ("replayed",), day_ahead=kind == "day_ahead")
    live = ~stored["replayed"] & (stored["issued_at"] < at + timedelta(days=1))
    return bool(live.any())


def has_issued_before(store: SiteStore, before: pd.Timestamp, *, also_replayed: bool) -> bool:
    """Whether a forecast of any kind was issued before this time, however long ago."""
    stored = store.versions(FORECASTS, None, ("replayed",))
    return bool(((stored["issued_at"] < before) & (~stored["replayed"] | also_replayed)).any())


def last_issue_before(store: SiteStore, before: pd.Timestamp) -> pd.Timestamp | None:
    """When the last day-ahead forecast before this time was issued; None unless that was lately."""
    stored = store.versions(FORECASTS, before - _IN_SERVICE_WITHIN, ("issued_at",), day_ahead=True)
    issued = stored["issued_at"][stored["issued_at"] < before]
    return issued.max() if len(issued) else None


def day_ahead_issues(store: SiteStore, site: Site, delivery_day: date, as_of: pd.Timestamp) -> pd.DataFrame:
    """The day-ahead rows for a day that were issued on the day before it, up to `as_of`."""
    since = site.market_at(delivery_day - timedelta(days=1))
    stored = store.versions(
        FORECASTS, since, ("target_date", "before_gate", "status", "reason", "replayed"), day_ahead=True
    )
    own = stored["target_date"].to_numpy() == np.datetime64(delivery_day)
    return stored[own & (microseconds(stored["issued_at"]) <= instant_us(as_of))]


def standing_rows(
    store: SiteStore, since: pd.Timestamp, as_of: pd.Timestamp, kind: ForecastKind | None, *, with_replays: bool
) -> pd.DataFrame:
    """Each interval's newest row, of one kind or of any, among the issues from `since` up to `as_of`."""
    rows = store.versions(FORECASTS, since, day_ahead=kind == "day_ahead")
    rows = rows[(rows["issued_at"] <= as_of) & (rows["kind"] == kind if kind else True)]
    rows = rows if with_replays else rows[~rows["replayed"]]
    if rows.empty:
        return rows
    rows = rows.sort_values(["issued_at", "kind"])
    rows = rows[rows["interval_minutes"] == rows["interval_minutes"].iloc[-1]]
    return rows.drop_duplicates("target_start", keep="last").sort_values("target_start", ignore_index=True)


def total_issues(store: SiteStore, kind: ForecastKind, since: pd.Timestamp, as_of: pd.Timestamp) -> pd.DataFrame:
    """A total's rows that were issued from `since` up to `as_of`, the newest issue's newest version last."""
    rows = store.versions(TOTAL_FORECASTS, since)
    rows = rows[(rows["issued_at"] <= as_of) & (rows["kind"] == kind)]
    order = ["issued_at", "published_at", "target_start"]
    return rows.drop_duplicates(order).sort_values(order, ignore_index=True)


def as_published(days: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """Daily figures, with what their day's intervals say of how they were published."""
    firsts = rows.drop_duplicates("target_date")
    return days.assign(**{name: firsts[name].array for name in ("run_id", "published_at", "replayed", "before_gate")})
