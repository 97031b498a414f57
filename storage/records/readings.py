"""The stored readings against which published forecasts are scored."""

import json
from collections.abc import Sequence

import pandas as pd

from storage.store import SiteStore
from storage.tables import LOAD_FLAGS, LOADS


def accepted_readings(
    store: SiteStore, since: pd.Timestamp | None = None, as_of: pd.Timestamp | None = None
) -> pd.DataFrame:
    """Return the rows of `loads` that have no flag, from `since` on and without those that came after `as_of`."""
    loads, flags = store.current(LOADS, since), store.current(LOAD_FLAGS, since)
    flagged = loads["interval_start"].isin(flags["interval_start"][flags["flag"].notna()])
    loads = loads[~flagged & loads["load_mw"].notna()]
    return loads if as_of is None else loads[loads["available_at"] <= as_of]


def summed_sites(rows: pd.DataFrame) -> Sequence[tuple[str, ...]]:
    """Return the sites in each of a total's day-ahead rows. The first releases recorded none."""
    lists = {text: tuple(json.loads(text)) for text in rows["member_names"].dropna().unique()}
    return [lists.get(text, ()) for text in rows["member_names"]]
