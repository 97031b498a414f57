"""Files that sites share, views that skip, and files that leave without failing a query."""

import glob
import json
import os
import random
import time
from dataclasses import replace
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow.parquet as pq
import pytest

from storage.files.atomic import StoreError
from storage.files.layout import parquet_files
from storage.files.run_files import Batch
from storage.maintenance.compaction import fold_run_files, merge_small_files
from storage.maintenance.retirement import remove_leftovers, retire
from storage.query import query
from storage.store import Store
from storage.tables import FORECASTS, LOADS
from tests.storage.writer import START, forecast_rows, readings

ODD_NAMES = ["Plant A", "plant a", "a.b", "100%", "a%41", "@b", "+runs", "東京", "東京" * 50, "a\\b/c", "NULL", "x=1"]


def fetch(store, sql, *parameters):
    with duckdb.connect(store.database, read_only=True) as connection:
        return connection.execute(sql, parameters).fetchall()


def in_a_batch(store, rows_by_site, table=FORECASTS):
    batch = Batch(store.folder)
    for name, rows in rows_by_site.items():
        batch.append(name, table, rows)
    batch.write()


def run_files(store, table=FORECASTS):
    return parquet_files(store.folder / "data" / table.name / "+runs")


def test_each_site_reads_back_its_own_rows_wherever_they_are_stored(store, monkeypatch):
    def check():
        for name, numbers in stored.items():
            rows = store.site(name).current(FORECASTS)
            assert rows["load_mw"].tolist() == [number for number in numbers for _ in range(24)], name
        counts = {name: 24 * len(numbers) for name, numbers in stored.items() if numbers}
        assert dict(fetch(store, "SELECT site, count(*) FROM forecasts GROUP BY 1")) == counts

    monkeypatch.setattr("storage.files.run_files.GROUP_ROWS", 60)
    monkeypatch.setattr("storage.files.run_files.SMALL_GROUP_ROWS", 50)
    dice, stored = random.Random(0), {name: [] for name in ["a", "b", *ODD_NAMES]}
    for number in range(6):
        names = dice.sample(sorted(stored), 9)
        in_a_batch(store, dict.fromkeys(names[1:], forecast_rows(number)))
        store.site(names[0]).append(FORECASTS, forecast_rows(number))
        for name in names:
            stored[name].append(number)
        if number == 3:
            assert len(run_files(store)) == 4
            check()
            assert (fold_run_files(store), run_files(store)) == (4, [])
    check()


def test_a_batch_is_invisible_until_it_is_written_and_is_written_once(store):
    batch = Batch(store.folder)
    batch.append("a", FORECASTS, forecast_rows(1))
    assert not store.site("a").has_rows(FORECASTS)
    batch.write()
    batch.write()
    assert len(store.site("a").versions(FORECASTS)) == 24


@pytest.mark.parametrize("view", ["forecasts", "latest_forecasts", "gate_forecasts", "accuracy"])
def test_a_query_for_one_site_opens_no_other_sites_files(store, view):
    for name in ("a", "b", "Plant A"):
        store.site(name).append(FORECASTS, forecast_rows(1))
        store.site(name).append(LOADS, readings([1.0] * 72).assign(fetched_at=START))
    store.site("a").files(LOADS)[0].write_bytes(b"spoilt")
    store.site("a").files(FORECASTS)[0].write_bytes(b"spoilt")
    (store.site("b").folder(FORECASTS) / ".DS_Store").write_bytes(b"no table")
    for name in ("b", "Plant A"):
        assert fetch(store, f"SELECT count(*) FROM {view} WHERE site = ?", name) == [(1 if view == "accuracy" else 24,)]
    with pytest.raises(duckdb.Error):
        fetch(store, f"SELECT count(*) FROM {view}")


def test_files_that_lack_an_added_column_are_read_and_merged_with_newer_ones(store):
    site = store.site("a")
    site.append(FORECASTS, forecast_rows(1))
    in_a_batch(store, {"a": forecast_rows(2)})
    for path in store.folder.glob("data/forecasts/**/*.parquet"):  # as format 2 wrote them
        pq.write_table(pq.ParquetFile(path).read().drop_columns("override_mw"), path)
    site.append(FORECASTS, forecast_rows(3))
    for _ in range(2):
        assert fetch(store, "SELECT DISTINCT load_mw, override_mw FROM forecasts ORDER BY 1") == [
            (1, 0),
            (2, 0),
            (3, 3),
        ]
        assert fetch(store, "SELECT count(*) FROM forecasts WHERE site = 'a' AND override_mw = 0") == [(48,)]
        assert site.current(FORECASTS)["override_mw"].tolist() == [0] * 48 + [3] * 24
        fold_run_files(store)
        retire(merge_small_files(site))
    assert len(site.files(FORECASTS)) == 1


def test_a_merged_file_leaves_the_listing_but_opens_for_another_hour(store, monkeypatch):
    site = store.site("a")
    for number in range(3):
        site.append(FORECASTS, forecast_rows(number))
    listed = site.files(FORECASTS)
    retire(merge_small_files(site))
    remove_leftovers(store)
    pattern = f"{glob.escape(str(site.folder(FORECASTS)))}/**"
    assert len(site.files(FORECASTS)) == len(fetch(store, "FROM glob(?)", pattern)) == 1
    assert fetch(store, "SELECT count(*) FROM read_parquet(?)", list(map(str, listed))) == [(72,)]
    later = time.time() + 3700
    monkeypatch.setattr("storage.maintenance.retirement.time.time", lambda: later)
    remove_leftovers(store)
    assert (list(site.folder(FORECASTS).iterdir()), list(store.folder.glob("retired/*"))) == (site.files(FORECASTS), [])


def test_without_links_a_merged_file_is_simply_removed(store, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(Path, "symlink_to", refuse)
    for number in range(2):
        store.site("a").append(FORECASTS, forecast_rows(number))
    retire(merge_small_files(store.site("a")))
    assert len(list(store.site("a").folder(FORECASTS).iterdir())) == 1


def test_a_merged_file_that_reads_back_wrong_replaces_nothing(store, monkeypatch):
    def write_less(self, rows, **options):
        write(self, rows.slice(1), **options)

    in_a_batch(store, {"a": forecast_rows(1), "b": forecast_rows(2)})
    write = pq.ParquetWriter.write_table
    monkeypatch.setattr(pq.ParquetWriter, "write_table", write_less)
    with pytest.raises(StoreError, match="did not read back"):
        fold_run_files(store)
    assert (len(run_files(store)), store.site("a").files(FORECASTS)) == (1, [])


def test_a_damaged_file_that_sites_share_is_named_and_stops_no_run(store):
    for hours in (0, 1):
        rows = readings([1.0], START + pd.Timedelta(hours=hours)).assign(fetched_at=START)
        in_a_batch(store, {"a": rows, "b": rows}, LOADS)
    os.truncate(spoilt := run_files(store, LOADS)[0], 40)
    with pytest.raises(StoreError, match=f"{spoilt.name} is damaged"):
        store.site("a").versions(LOADS)
    assert len(replace(store.site("a"), sets_aside=True).versions(LOADS)) == 1
    assert [path.name for path in store.site("b").set_aside()] == [spoilt.name]


def test_a_damaged_page_or_an_unwritable_folder_does_not_stop_other_rows_from_being_folded(store):
    for number in range(3):
        in_a_batch(store, dict.fromkeys("abc", forecast_rows(number)))
    spoilt = run_files(store)[0]
    spoilt.write_bytes((data := spoilt.read_bytes())[:30] + b"\xff" * 30 + data[60:])
    store.site("b").folder(FORECASTS).write_text("in the folder's way")
    for _ in range(2):
        with pytest.raises(StoreError, match="Cannot write"):
            fold_run_files(store)
    assert [len(files) for files in (run_files(store), *(store.site(name).files(FORECASTS) for name in "ac"))] == [
        1
    ] * 3
    assert [len(store.site(name).versions(FORECASTS)) for name in "abc"] == [48] * 3


def test_our_own_query_can_open_a_file_that_is_retired_under_it(store):
    for number in range(2):
        store.site("a").append(FORECASTS, forecast_rows(number))
    listed = [str(path) for path in store.site("a").files(FORECASTS)]
    retire(merge_small_files(store.site("a")))
    assert query(store, "FROM read_parquet(?)", [listed]).num_rows == 48


def test_only_a_writer_raises_the_format_version(tmp_path):
    (tmp_path / "store.json").write_text('{"format_version": 1, "identity": "abc"}')
    for to_read, version in ((True, 1), (False, 3)):
        Store.open(tmp_path, to_read=to_read)
        added = {} if to_read else {"has_manifest": True}
        stored = json.loads((tmp_path / "store.json").read_text())
        assert stored == {"format_version": version, "identity": "abc", **added}
    assert {path.parent.name for path in tmp_path.glob("data/*/*/*.parquet")} == {"_empty"}  # all that format 1 lists


def test_a_writer_stops_if_it_cannot_raise_the_format_version(tmp_path, monkeypatch):
    def refuse(path, content):
        raise StoreError(f"Cannot write {path}")

    (tmp_path / "store.json").write_text('{"format_version": 1}')
    monkeypatch.setattr("storage.files.metadata.write_whole", refuse)
    with pytest.raises(StoreError, match=r"store\.json"):
        Store.open(tmp_path)


def test_files_that_keep_vanishing_are_an_error_and_do_not_count_as_folded(store, monkeypatch):
    def vanish(*arguments, **options):
        raise FileNotFoundError

    in_a_batch(store, {"a": forecast_rows(1)})
    monkeypatch.setattr(pq, "read_metadata", vanish)
    with pytest.raises(StoreError, match="keep vanishing"):
        fold_run_files(store)


def test_large_files_do_not_count_towards_a_merge(store, monkeypatch):
    site = store.site("a")
    for number in range(4):
        site.append(FORECASTS, forecast_rows(number))
    monkeypatch.setattr(
        "storage.maintenance.compaction.LARGEST_MERGE_BYTES", 2.5 * site.files(FORECASTS)[0].stat().st_size
    )
    assert [len(merge_small_files(site, min_files)) for min_files in (3, 2)] == [0, 2]
