"""A site of meters in the store: reads its meters and contracts, and writes its rows in `loads`."""

from collections.abc import Collection
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from loadfc.data.portfolio.contracts import Contracts, Members
from loadfc.data.portfolio.versions import Portfolio
from loadfc.numerics.versioned import VersionedSeries
from loadfc.timekeeping.clock import day_number, instant_us, microseconds, stamps
from storage.files.atomic import write_whole
from storage.records.inputs import STORED_SPAN, append_versions, read_series
from storage.records.meters import read_contract_versions, read_contracts, read_meter_loads
from storage.store import SiteStore
from storage.tables import LOAD_FLAGS, LOADS

_SOURCE = "meters"
_KEPT_UNTIL = "loads_kept_until.txt"
_NEVER = pd.Timestamp("2200-01-01", tz="UTC")
# A site whose meters have less history than this is estimated from some of the longest-standing meters of other sites.
_SHORTEST_HISTORY, _BORROWED_METERS = timedelta(days=15), 20
# Our estimates move a little with each run. A row is stored again only if they move by this share.
_ESTIMATE_TOLERANCE = 0.02


def is_of_meters(store: SiteStore) -> bool:
    """Return True if the site's load comes from meters. This is for a caller that does not have its settings."""
    sources = store.arrow_versions(LOADS, None, ("source",))["source"]
    if len(sources):
        return bool(sources[-1].as_py() == _SOURCE)
    return bool((read_contract_versions(store.root)["site"] == store.name).any())


def read_portfolio(
    store: SiteStore,
    as_of: pd.Timestamp,
    span: timedelta = STORED_SPAN,
    fetched_by: pd.Timestamp | None = None,
    first_issue: pd.Timestamp | None = None,
) -> Portfolio:
    """Return each version that was known at `as_of` of the contracts and readings of the meters in the last `span`.

    Other sites' meters are added if those that stay after `first_issue`, by default `as_of`, had too little history.
    """
    versions, since = read_contract_versions(store.root), as_of - span
    versions = versions[(versions["available_at"] <= as_of) & (versions["fetched_at"] <= (fetched_by or _NEVER))]
    contracts = _of_site(versions, store.name)
    names = set(contracts["meter"][~contracts["withdrawn"] & ~(contracts["end"] < since.tz_localize(None))])
    readings = read_meter_loads(store.root, list(names), as_of, since, fetched_by)
    first_issue, newest = first_issue or as_of, contracts.drop_duplicates(["meter", "start"], keep="last")
    today = first_issue.tz_localize(None).normalize()
    staying = newest["meter"][~newest["withdrawn"] & ~(newest["end"] <= today)]
    starts = readings["interval_start"][readings["meter"].isin(staying if len(staying) else names)]
    if names and not (min(starts.max(), first_issue) - starts.min() >= _SHORTEST_HISTORY or contracts["implied"].all()):
        others = versions.drop_duplicates("meter", keep="last").sort_values("start", kind="stable", na_position="first")
        others = others[~others["withdrawn"] & ~others["meter"].isin(contracts["meter"]) & ~(others["end"] < today)]
        readings = read_meter_loads(store.root, [*names, *others["meter"][:_BORROWED_METERS]], as_of, since, fetched_by)
    return Portfolio.of(readings, contracts[contracts["meter"].isin(names)])


def read_whole_portfolio(store: SiteStore, first_issue: pd.Timestamp) -> Portfolio:
    """Return everything that forecasts from `first_issue` on could use, whenever it became known."""
    return read_portfolio(store, _NEVER, _NEVER - first_issue + STORED_SPAN, first_issue=first_issue)


def stored_members(store: SiteStore, day: date, as_of: pd.Timestamp) -> Members:
    """Return the site's meters on a day, by the contracts that were known at `as_of`."""
    contracts = Contracts.of(_of_site(read_contract_versions(store.root), store.name))
    return contracts.known_at(instant_us(as_of)).members(day_number(day))


def with_stored_flags(store: SiteStore, load: pd.DataFrame) -> pd.DataFrame:
    """Give a site of meters' `load` its flags. They cannot be recomputed from a sum that steps with each contract."""
    if not is_of_meters(store):
        return load
    return load.assign(flag=load["interval_start"].map(store.current(LOAD_FLAGS).set_index("interval_start")["flag"]))


def store_supplied_load(store: SiteStore, supplied: VersionedSeries, since: pd.Timestamp, as_of: pd.Timestamp) -> None:
    """Make the site's rows in `loads` from `since` on those of `MeterGrid.supplied`. The caller holds its lock."""
    supplied = supplied.take(supplied.time_us >= instant_us(since))
    stored = read_series(store, "load", since).drop_duplicates("interval_start", keep="last")
    places = pd.Index(microseconds(stored["interval_start"])).get_indexer(pd.Index(supplied.time_us))
    before_mw, before_minutes = (np.append(stored[name], np.nan)[places] for name in ("load_mw", "interval_minutes"))
    tolerance_mw = 1e-9 * np.abs(before_mw) + _ESTIMATE_TOLERANCE * supplied["estimated_mw"]
    is_same = (np.abs(supplied["load_mw"] - before_mw) <= tolerance_mw) & (supplied["minutes"] == before_minutes)
    rows = pd.DataFrame(
        {
            "interval_start": stamps(supplied.time_us, "UTC"),
            "interval_minutes": supplied["minutes"],
            "load_mw": supplied["load_mw"],
            "available_at": stamps(np.where(places < 0, supplied.available_us, instant_us(as_of)), "UTC"),
        }
    )
    gone = stored[stored["load_mw"].notna() & ~stored["interval_start"].isin(rows["interval_start"])]
    gone = gone[rows.columns].assign(load_mw=np.nan, available_at=as_of.tz_convert("UTC"))
    append_versions(store, "load", pd.concat([rows[~is_same], gone], ignore_index=True), "UTC", _SOURCE)


def keep_supplied_load(root: Path, meters: Collection[str]) -> None:
    """Call this before these meters are forgotten. Later runs then leave the rows in `loads` that include them.

    Those rows could not be added up again, and the forecasts for them must keep their score.
    """
    contracts = read_contracts(root)
    contracts = contracts[contracts["meter"].isin(meters)].fillna({"end": _NEVER.tz_localize(None)})
    for name, last_day in contracts.groupby("site")["end"].max().items():
        store = SiteStore(root, str(name))
        if len(starts := store.versions(LOADS, None, ("interval_start",))["interval_start"]):
            # A contract's last day is over by then in any time zone.
            until = min(starts.max() + timedelta(seconds=1), last_day.tz_localize("UTC") + timedelta(hours=36))
            write_whole(store.state_folder / _KEPT_UNTIL, first_open_time(store, until).isoformat().encode())


def first_open_time(store: SiteStore, since: pd.Timestamp) -> pd.Timestamp:
    """Return `since`, or the later time up to which `keep_supplied_load` has fixed the site's rows."""
    try:
        return max(since, pd.Timestamp((store.state_folder / _KEPT_UNTIL).read_text()))
    except FileNotFoundError:
        return since


def _of_site(versions: pd.DataFrame, name: str) -> pd.DataFrame:
    """Keep the versions of the site's meters. One that gives a meter to another site withdraws it from this one."""
    own = versions[versions["meter"].isin(versions["meter"][versions["site"] == name])]
    return own.assign(withdrawn=own["withdrawn"] | (own["site"] != name))
