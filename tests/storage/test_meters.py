"""The tables of meters' readings and contracts."""

import numpy as np
import pandas as pd

from storage.query import query
from storage.records.meters import append_rows, newest_readings, read_contracts, read_meter_loads
from storage.store import Store
from storage.tables import CONTRACTS, METER_LOADS

START = pd.Timestamp("2025-01-01", tz="UTC")
NAMES = ["007", "=1+1", "a/b", "o'brien", "Ünï"]


def hours(counts):
    return START + pd.to_timedelta(counts, unit="h")


def test_a_read_gives_the_newest_version_that_was_known_and_agrees_with_the_view(tmp_path):
    store, random, written = Store.open(tmp_path), np.random.default_rng(0), []
    assert read_meter_loads(store.folder, NAMES).empty
    for _ in range(4):
        rows = pd.DataFrame(
            {"meter": random.choice(NAMES, 30_000), "interval_start": hours(random.integers(9000, size=30_000))}
        )
        rows = rows.drop_duplicates()
        known = hours(random.integers(3, size=len(rows)))
        written.append(
            rows.assign(interval_minutes=60, load_mw=random.random(len(rows)), estimated=False, available_at=known)
        )
        append_rows(store.folder, METER_LOADS, written[-1])
    everything, key = pd.concat(written).sort_values("available_at", kind="stable"), ["meter", "interval_start"]

    def expected(rows):
        return rows.drop_duplicates(key, keep="last").sort_values(key)[["meter", "load_mw"]].to_numpy().tolist()

    some = everything[everything["meter"].isin(NAMES[1::3]) & (everything["interval_start"] >= hours(5000))]
    read = newest_readings(read_meter_loads(store.folder, [*NAMES[1::3], "absent"], hours(1), hours(5000)))
    assert read[["meter", "load_mw"]].to_numpy().tolist() == expected(some[some["available_at"] <= hours(1)])
    shown = query(store, "SELECT meter, load_mw FROM meter_loads ORDER BY meter, interval_start").to_pandas()
    assert shown.to_numpy().tolist() == expected(everything)


def test_a_withdrawn_contract_still_counts_at_an_earlier_time(tmp_path):
    store = Store.open(tmp_path)
    assert read_contracts(store.folder).empty
    rows = pd.DataFrame({"meter": ["a", "b"], "start": pd.Timestamp("2025-01-01"), "end": pd.NaT, "site": "north"})
    rows = rows.assign(annual_mwh=np.nan, withdrawn=False, implied=False, available_at=START)
    append_rows(store.folder, CONTRACTS, rows)
    append_rows(store.folder, CONTRACTS, rows[:1].assign(withdrawn=True, available_at=hours(2)))
    assert list(read_contracts(store.folder, hours(1))["meter"]) == ["a", "b"]
    assert list(read_contracts(store.folder)["meter"]) == ["b"]
    assert query(store, "SELECT meter, site FROM contracts").to_pylist() == [{"meter": "b", "site": "north"}]
