"""Queries on what a site has published."""

from datetime import timedelta

import pandas as pd

from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.site import Site
from loadfc.timekeeping.clock import instant_us, microseconds
from storage.store import SiteStore
from storage.tables import FORECASTS, SITES, Table

# A site that has published nothing for this long is treated as newly set up.
_IN_SERVICE_WITHIN = timedelta(days=60)


def has_published(store: SiteStore) -> bool:
    return store.has_rows(FORECASTS)


def record_site(store: SiteStore, site: Site) -> None:
    """Update the site's row in `sites` if its settings have changed."""
    row = {"timezone": site.timezone, "country": site.country, "gate": site.gate, "market_timezone": site.market_zone}
    stored = store.arrow_versions(SITES).to_pylist()
    if not stored or any(stored[-1][name] != value for name, value in row.items()):
        store.append(SITES, [row | {"written_at": pd.Timestamp.now("UTC")}])


def find_issue(
    store: SiteStore, kind: ForecastKind, since: pd.Timestamp, at: pd.Timestamp, run_id: str
) -> pd.DataFrame:
    """Return the labels of a forecast that was issued exactly `at`, or by this run at any time `since`."""
    columns = ("kind", "run_id", "status", "target_date")
    rows = store.versions(FORECASTS, since, columns, day_ahead=kind == "day_ahead")
    if rows.empty:
        return rows
    is_same = (microseconds(rows["issued_at"]) == instant_us(at)) | (rows["run_id"] == run_id)
    return rows[is_same & (rows["kind"] == kind)]


def was_live(store: SiteStore, at: pd.Timestamp, *, day_ahead_only: bool = False) -> bool:
    """Return True if a run on the real clock had published shortly before that time, or did so within a day."""
    rows = store.arrow_versions(FORECASTS, at - _IN_SERVICE_WITHIN, ("replayed",), day_ahead=day_ahead_only)
    issued_us = rows["issued_at"].cast("int64").to_numpy()
    return bool((~rows["replayed"].to_numpy() & (issued_us < instant_us(at + timedelta(days=1)))).any())


def has_issued_before(store: SiteStore, before: pd.Timestamp, *, also_replayed: bool) -> bool:
    """Return True if a forecast of any kind was issued before this time, however long ago."""
    stored = store.versions(FORECASTS, None, ("replayed",))
    return bool(((stored["issued_at"] < before) & (~stored["replayed"] | also_replayed)).any())


def recent_issues_before(store: SiteStore, table: Table, before: pd.Timestamp) -> pd.DataFrame:
    """Return `issued_at` and `replayed` of the day-ahead rows that show a site to be in service at this time."""
    rows = store.versions(table, before - _IN_SERVICE_WITHIN, ("replayed",), day_ahead=True)
    return rows[rows["issued_at"] < before]
