"""`source = "sql"` on real databases: what it reads, and what it fetches again."""

import random
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from functools import partial

import pandas as pd
import pytest

from deployments.demo.synthetic import synthetic_series
from loadfc.data.schema import conform
from loadfc.errors import InputError
from loadfc.site import Site
from tasks.sources.base import Request
from tasks.sources.files.source import FileSource
from tasks.sources.http.client import Client
from tasks.sources.http.fetch_settings import FetchPolicy
from tasks.sources.sql.refresh import Query
from tasks.sources.sql.source import SqlSource

SITE = Site(timezone="Europe/Berlin", country="DE")
HOURS = pd.date_range("2024-01-01", periods=20 * 24, freq="h", tz="UTC")
WITH_UPDATES = "SELECT ts, load_mw, updated_at FROM readings"


@pytest.fixture
def read(tmp_path):
    def run(source, series="load", **more):
        now = datetime.now(UTC)
        request = replace(Request(series, SITE, now, start=now, end=now, folder=tmp_path), **more)
        rows = source.read(request, Client(FetchPolicy(retries=0), tmp_path / "raw"))
        return conform(rows, series, SITE, timedelta(0))

    return run


@pytest.fixture
def loads(database, read):
    """Twenty days of readings that were loaded at once. Returns a function that reads them by hour."""
    database.create("readings", pd.DataFrame({"ts": HOURS, "load_mw": range(100, 580), "updated_at": HOURS[-1]}))
    source = partial(SqlSource, url=database.url, running_total=False)
    return lambda query, **more: read(source(query=query), **more)["load_mw"].tolist()


def revise(execute, hour, load_mw, updated_at=None):
    stamp = f", updated_at = '{updated_at}'" if updated_at else ""
    execute(f"UPDATE readings SET load_mw = {load_mw}{stamp} WHERE ts = '{HOURS[hour]}'")


def test_every_kind_of_input_is_read_as_from_a_file(database, read, tmp_path):
    tables = synthetic_series(SITE, date(2024, 3, 29), date(2024, 4, 2))
    days = pd.date_range("2024-03-01", periods=20).date
    tables |= {
        "reference": tables["load"],
        "drivers": pd.DataFrame({"date": days, "value": range(20)}),
        "infections": pd.DataFrame({"date": days, "cases": range(20, 40)}),
        "events": pd.DataFrame({"start": HOURS[:2], "end": HOURS[5:7], "name": ["=1+1", 'Jo\'s / "day"'], "mw": 2.5}),
    }
    for series, rows in tables.items():
        rows.to_csv(tmp_path / "same.csv", index=False)
        times = {name: pd.to_datetime(rows[name], utc=True) for name in ("timestamp", "issued_at") if name in rows}
        database.create(f"t_{series}", rows.assign(**times, updated_at=HOURS[0] + pd.to_timedelta(rows.index, "s")))
        expected = read(FileSource(path="same.csv"), series)
        for _ in ("in full", "the changes"):
            found = read(SqlSource(url=database.url, query=f"SELECT * FROM t_{series}"), series)
            pd.testing.assert_frame_equal(found, expected, obj=series)


def test_only_rows_with_a_later_updated_at_are_fetched_again(database, loads):
    expected = loads(WITH_UPDATES)
    revise(database.execute, 100, 1)  # with no new `updated_at`, so it shows whether the row is fetched
    for hour, updated_at in ((10, HOURS[-1] + timedelta(hours=1)), (300, HOURS[-1] + timedelta(hours=2))):
        revise(database.execute, hour, 200, updated_at)
        expected[hour] = 200
    database.execute(f"INSERT INTO readings VALUES ('{HOURS[-1] + timedelta(hours=1)}', 581, '2099-01-01 00:00:00Z')")
    assert loads(WITH_UPDATES) == [*expected, 581]
    revise(database.execute, 20, 222, pd.Timestamp.now("UTC"))  # the row from the future must not hide it
    assert (loads(WITH_UPDATES)[20], loads(WITH_UPDATES)[100]) == (222, 200)
    assert (loads(WITH_UPDATES, refetch=True)[100], loads(WITH_UPDATES)[100]) == (1, 1)


@pytest.mark.parametrize("database", ["postgres"], indirect=True)
def test_a_transaction_that_commits_after_a_later_one_is_not_missed(postgres, loads):
    with postgres.connect() as slow, slow.transaction():
        slow.execute(f"UPDATE readings SET load_mw = 7, updated_at = now() WHERE ts = '{HOURS[7]}'")
        postgres.execute(f"UPDATE readings SET load_mw = 99, updated_at = now() WHERE ts = '{HOURS[99]}'")
        assert [loads(WITH_UPDATES)[hour] for hour in (7, 99)] == [107, 99]
    assert loads(WITH_UPDATES)[7] == 7


def test_a_row_that_is_revised_twice_on_one_updated_at_date_is_fetched_again(database, loads):
    query = "SELECT ts, load_mw, date(updated_at) AS updated_at FROM readings"
    loads(query)
    revise(database.execute, 5, 55)
    assert loads(query)[5] == 55


@pytest.mark.parametrize("per_second", [1, 1000])
def test_unix_times_select_the_changes_too(database, read, per_second):
    times = HOURS.as_unit("s").asi8 * per_second
    database.execute("CREATE TABLE readings (ts bigint, load_mw float8, updated_at float8)")
    database.execute("INSERT INTO readings VALUES " + ", ".join(f"({at}, 100, {at}.25)" for at in times))
    read(source := SqlSource(url=database.url, query=WITH_UPDATES))
    database.execute(f"UPDATE readings SET load_mw = 101, updated_at = {times[-1] + 9}.9999 WHERE ts = {times[5]}")
    database.execute(f"UPDATE readings SET load_mw = 102 WHERE ts = {times[200]}")  # shows whether it is fetched
    assert read(source)["load_mw"][[5, 200]].tolist() == [101, 100]


def test_an_updated_at_that_cannot_be_compared_means_a_full_fetch_and_a_warning(database, loads, caplog):
    loads(query := "SELECT ts, load_mw, '20.01.2024 23:00' AS updated_at FROM readings")
    revise(database.execute, 5, 55)
    assert (loads(query)[5], "cannot compare the times in its column 'updated_at'" in caplog.text) == (55, True)


@pytest.mark.parametrize("query", [WITH_UPDATES, "SELECT ts, load_mw FROM readings"])
@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_a_replay_looks_back_from_its_own_time(database, loads, query):
    loads(query, replay_at=HOURS[48])
    revise(database.execute, 40, 55, HOURS[60])
    assert loads(query, replay_at=HOURS[72])[40] == 55


def test_without_updated_at_the_last_week_is_fetched_again_and_a_deletion_is_noticed(database, loads):
    query = "SELECT ts, load_mw FROM readings"
    loads(query)
    revise(database.execute, -8 * 24, 1)
    revise(database.execute, -7 * 24, 2)
    assert [loads(query)[-days * 24] for days in (8, 7)] == [388, 2]
    database.execute(f"DELETE FROM readings WHERE ts = '{HOURS[0]}'")
    assert (len(loads(query)), loads(query)[-8 * 24]) == (479, 1)


@pytest.mark.parametrize("order", ["ASC", "DESC"])
def test_the_changes_add_up_to_the_whole_result_when_local_clocks_go_back(database, read, order, monkeypatch):
    times = pd.date_range("2024-10-26 18:00", "2024-10-27 12:00", freq="15min", tz=SITE.timezone)
    rows = pd.DataFrame({"ts": times.tz_localize(None), "load_mw": 100.0 + pd.RangeIndex(len(times))})
    database.create("readings", rows.assign(id=rows.index, updated_at=HOURS[0]))
    source = SqlSource(url=database.url, query=f"{WITH_UPDATES} ORDER BY id {order}", sense_check=False)
    expected, chance = read(source)["load_mw"].tolist(), random.Random(1)
    monkeypatch.delattr(Query, "whole")
    for step in range(1, 4):
        for row in (32 + 2 * step, chance.randrange(len(rows))):  # the first is in the repeated hour
            expected[row] += 0.5
            change = f"load_mw = load_mw + 0.5, updated_at = '{HOURS[step]}'"
            database.execute(f"UPDATE readings SET {change} WHERE id = {row}")
        assert read(source)["load_mw"].tolist() == expected


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_a_damaged_cache_or_a_new_column_means_a_full_fetch(database, loads, tmp_path):
    loads("SELECT * FROM readings")
    (cache,) = (tmp_path / "raw" / "cache").iterdir()
    for hour, spoil in enumerate(
        (lambda: cache.write_bytes(b"PAR1"), lambda: database.execute("ALTER TABLE readings ADD note text"))
    ):
        revise(database.execute, hour, 50)
        spoil()
        assert loads("SELECT * FROM readings")[hour] == 50


@pytest.mark.parametrize("database", ["duckdb"], indirect=True)
def test_an_endless_result_is_refused_at_the_limit(loads):
    with pytest.raises(InputError, match="The query's result: There are more than 3,000,000 rows"):
        loads("SELECT range AS load FROM range(1000000000000)")


@pytest.mark.parametrize("database", ["duckdb"], indirect=True)
def test_other_columns_of_any_type_do_not_change_what_is_read(database, read):
    database.create("weather", pd.DataFrame({"ts": HOURS, "temp": 20.0}))
    others = "'12345678-1f23-4567-8901-234567890123'::uuid AS row_key, INTERVAL 1 HOUR AS span, [1] AS list"
    rows = read(SqlSource(url=database.url, query=f"SELECT *, {others} FROM weather"), "weather")
    assert set(rows["temp_c"]) == {20.0}


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_no_rows_is_an_error_except_for_events(database, read):
    database.execute('CREATE TABLE plan (site, start, "end", name)')
    source = SqlSource(url=database.url, query='SELECT start, "end", name FROM plan WHERE site = {site}', site="a")
    assert read(source, "events").empty
    with pytest.raises(InputError, match="no rows for the site 'a'"):
        read(source)


def test_a_station_column_gives_stations(database, read):
    table = pd.DataFrame({"ts": HOURS[:3].repeat(2), "station": [7, 12] * 3, "temp": [1.5, 4.5] * 3})
    database.create("observations", table)
    rows = read(SqlSource(url=database.url, query="SELECT ts AS timestamp, station, temp FROM observations"), "weather")
    assert rows.groupby("station")["temp_c"].agg(list).to_dict() == {"7": [1.5] * 3, "12": [4.5] * 3}
