import errno
import json
import os
import shutil

import duckdb
import pandas as pd
import pytest

from loadfc import InputError
from storage.files.atomic import StoreError
from storage.files.layout import site_folder_name, slug
from storage.files.parquet import to_arrow
from storage.maintenance.compaction import merge_small_files
from storage.maintenance.retirement import retire
from storage.query import query
from storage.records.inputs import add_series, read_series
from storage.store import Store
from storage.tables import FORECASTS, LOAD_FLAGS, LOADS, MODELS
from tests.storage.writer import START, forecast_rows, readings

HOUR = pd.Timedelta(hours=1)
PARTS = "baseline_mw weather_mw calendar_mw infections_mw intraday_mw"
FORECAST_COLUMNS = (
    "site kind issued_at target_start target_date load_mw lower_50_mw upper_50_mw lower_80_mw upper_80_mw "
    f"lower_95_mw upper_95_mw {PARTS} model model_id status reason run_id"
)
PROMISED = {
    **dict.fromkeys(["forecasts", "latest_forecasts", "gate_forecasts"], FORECAST_COLUMNS),
    "loads": "site interval_start load_mw flag available_at fetched_at",
    "weather": "site valid_at temp_c temp_max_c available_at fetched_at",
    "weather_forecasts": "site issued_at valid_at available_at fetched_at",
    "infections": "site date cases available_at fetched_at",
    "models": "site model_id settings training_start training_end score_mape_pct",
    "accuracy": "site target_date kind model mape_pct coverage_80_pct",
    "alerts": "site code severity message opened_at resolved_at",
}


def fetch(database, sql):
    with duckdb.connect(database, read_only=True) as connection:
        return connection.sql(sql).fetchall()


def add(store, values, as_of, asked_at=None):
    return add_series(store.site("a"), "load", readings(values), "UTC", as_of, asked_at)


def test_an_empty_store_has_every_table_with_its_columns(store):
    for table, columns in PROMISED.items():
        types = {name: kind for name, kind, *_ in fetch(store.database, f"DESCRIBE {table}")}
        assert set(columns.split()) <= set(types), table
        assert {kind for name, kind in types.items() if name.endswith("_at")} <= {"TIMESTAMP WITH TIME ZONE"}
        assert fetch(store.database, f"FROM {table}") == []


def test_only_what_is_known_and_new_is_stored(store):
    assert add(store, [1.0, 2.0, 3.0], START + 3 * HOUR) == 2
    assert add(store, [1.0, 2.0 + 1e-13, 3.0], START + 3 * HOUR) == 0
    assert add(store, [1.0, 2.0, 3.0], START + 4 * HOUR) == 1


def test_a_correction_is_a_new_version_known_from_when_it_was_seen(store):
    add(store, [1.0, 2.0], START + 5 * HOUR)
    add(store, [1.0, 9.0], START + 8 * HOUR)
    add(store, [1.0, 2.0], START + 9 * HOUR)
    versions = read_series(store.site("a"), "load")
    assert versions["load_mw"].tolist() == [1, 2, 9, 2]
    assert ((versions["available_at"] - START) / HOUR).tolist() == [2, 3, 8, 9]
    assert fetch(store.database, "SELECT load_mw FROM loads ORDER BY interval_start") == [(1,), (2,)]


def test_a_late_reading_is_known_from_when_it_came_and_never_before_a_published_forecast(store):
    add(store, [1.0], START + 9 * HOUR)
    store.site("a").append(FORECASTS, forecast_rows(0))
    add(store, [1.0, 2.0], START + 9 * HOUR, asked_at=START + 9 * HOUR)
    assert read_series(store.site("a"), "load")["available_at"].iloc[-1] > START + 9 * HOUR


def test_latest_gate_and_accuracy_pick_the_right_rows(store):
    site, issued_at = store.site("a"), START + 9 * HOUR
    site.append(FORECASTS, forecast_rows(0, load_mw=90.0))
    site.append(FORECASTS, forecast_rows(0, load_mw=110.0, upper_80_mw=120.0, issued_at=issued_at + HOUR / 2))
    site.append(FORECASTS, forecast_rows(0, load_mw=130.0, issued_at=issued_at + 2 * HOUR, before_gate=False))
    site.append(
        FORECASTS, forecast_rows(0, load_mw=105.0, issued_at=issued_at + 5 * HOUR, kind="intraday", before_gate=False)
    )
    starts = pd.date_range(START + 24 * HOUR, periods=6, freq="30min")
    halves = pd.DataFrame({"interval_start": starts, "interval_minutes": 30, "load_mw": [80, 120, 100, 100, 100, 5e3]})
    site.append(LOADS, halves.assign(available_at=START, fetched_at=START))
    site.append(LOAD_FLAGS, halves.tail(1).assign(flag="spike", written_at=START))
    assert fetch(store.database, "SELECT load_mw, count(*) FROM latest_forecasts GROUP BY 1") == [(105, 24)]
    assert fetch(store.database, "SELECT load_mw, count(*) FROM gate_forecasts GROUP BY 1") == [(110, 24)]
    scores = fetch(store.database, "SELECT kind, intervals, round(mape_pct), coverage_80_pct FROM accuracy ORDER BY 1")
    assert scores == [("day_ahead", 2, 10, 100), ("intraday", 2, 5, 0)]


def test_a_copied_store_answers_from_its_own_files(store, tmp_path):
    store.site("a").append(FORECASTS, forecast_rows(1))
    copy = shutil.copytree(store.folder, tmp_path / "copy")
    store.site("a").append(FORECASTS, forecast_rows(2))
    assert fetch(copy / "loadfc.duckdb", "SELECT max(load_mw) FROM forecasts") == [(1,)]

    def attached():
        with duckdb.connect() as connection:
            connection.execute(f"ATTACH '{copy / 'loadfc.duckdb'}' AS other (READ_ONLY)")
            return connection.sql("SELECT max(load_mw) FROM other.forecasts").fetchall()

    with pytest.raises(duckdb.Error, match="copied or moved"):
        attached()
    Store.open(copy)
    assert attached() == [(1,)]


def test_compaction_changes_no_answer_at_any_stage(store):
    site = store.site("a")
    for day in range(8):
        site.append(FORECASTS, forecast_rows(day))
        add(store, [float(day)] * 3, START + (day + 9) * HOUR)

    def answers():
        return [
            fetch(store.database, f"SELECT COLUMNS(*)::VARCHAR FROM {view} ORDER BY ALL")
            for view in (*PROMISED, "load_versions")
        ]

    before = answers()
    merge_small_files(site)
    assert answers() == before
    retire(merge_small_files(site))
    assert answers() == before
    assert (len(site.files(FORECASTS)), len(site.versions(FORECASTS)), len(site.versions(LOADS))) == (1, 192, 24)


@pytest.mark.parametrize(
    "spoil", [lambda data: data[:-40], lambda data: b"", lambda data: data[:60] + b"\xff" * 40 + data[100:]]
)
def test_a_damaged_file_is_named_and_the_rest_stays_whole(store, spoil):
    store.site("a").append(FORECASTS, forecast_rows(1))
    store.site("b").append(FORECASTS, forecast_rows(2))
    (path,) = store.site("a").files(FORECASTS)
    path.write_bytes(spoil(path.read_bytes()))
    for read in (lambda: store.site("a").versions(FORECASTS), lambda: query(store, "FROM forecasts")):
        with pytest.raises(StoreError, match=f"{path.name} is damaged"):
            read()
    assert len(store.site("b").versions(FORECASTS)) == 24
    path.unlink()
    assert query(store, "FROM forecasts").num_rows == 24


def test_a_damaged_database_of_views_is_made_again(store):
    store.database.write_bytes(b"garbage" * 100)
    assert fetch(Store.open(store.folder).database, "SELECT count(*) FROM loads") == [(0,)]


def test_views_that_cannot_be_written_are_reported_and_stop_no_run(store):
    store.database.unlink()
    (store.database / "in the way").mkdir(parents=True)
    assert (store.views_fault, str(store.database) in Store.open(store.folder).views_fault) == (None, True)


def test_a_new_file_outlasts_a_power_cut_and_so_does_its_new_folder(store, monkeypatch):
    def fsync(descriptor):
        synced.append((os.fstat(descriptor).st_ino, len(site.files(FORECASTS))))

    site, synced = store.site("a"), []
    monkeypatch.setattr(os, "fsync", fsync)
    site.append(FORECASTS, forecast_rows(1))
    (file,) = site.files(FORECASTS)
    assert synced == [(file.parent.parent.stat().st_ino, 0), (file.stat().st_ino, 0), (file.parent.stat().st_ino, 1)]


def test_a_full_disk_leaves_no_trace(store, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    store.site("a").append(FORECASTS, forecast_rows(1))
    before = sorted(store.folder.rglob("*"))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StoreError, match="the disk is full"):
        store.site("a").append(FORECASTS, forecast_rows(2))
    assert sorted(store.folder.rglob("*")) == before


def test_a_newer_format_is_refused_untouched(tmp_path):
    (tmp_path / "store.json").write_text(json.dumps({"format_version": 4}))
    with pytest.raises(StoreError, match=r"format version 4.*Upgrade"):
        Store.open(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["store.json"]


@pytest.mark.parametrize(
    "sql",
    [
        "DROP VIEW forecasts",
        "COPY loads TO '{outside}'",
        "SELECT 1; SELECT 2",
        "FROM read_text('{outside}')",
        "SET enable_external_access = true",
        "FROM nowhere",
        "",
    ],
)
def test_a_query_only_reads_and_only_the_store(store, tmp_path, sql):
    outside = tmp_path / "private.txt"
    outside.write_text("private")
    with pytest.raises(InputError):
        query(store, sql.format(outside=outside))
    assert outside.read_text() == "private"


def test_a_site_name_stays_text(store):
    names = ["../../up", "Town", "town", "東京", "a'b\"*", "_empty"]
    for name in names:
        store.site(name).append(FORECASTS, forecast_rows(1))
    for spelling in (site_folder_name, slug):
        assert len({spelling(name).lower() for name in names}) == len(names)
    assert sorted(query(store, "SELECT DISTINCT site FROM forecasts")["site"].to_pylist()) == sorted(names)


def test_a_missing_number_in_a_list_of_rows_is_stored_as_null():
    assert to_arrow(MODELS, "a", [{"score_mape_pct": float("nan")}])["score_mape_pct"].null_count == 1
