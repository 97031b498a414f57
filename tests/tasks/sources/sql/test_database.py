"""Queries on real databases of the three kinds."""

import traceback

import pandas as pd
import pyarrow as pa
import pytest

from loadfc.errors import InputError, LoadfcError
from tasks.sources.http.fetch_settings import FetchPolicy
from tasks.sources.sql.connection import connect
from tasks.sources.sql.database import BATCH_ROWS, Since
from tests.postgres import PASSWORD, USER

NAMES = ["O'Brien\"; DROP TABLE readings; --", "a/b 100%?", "=1+1"]
COUNTING = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {}) "


@pytest.fixture
def fetch(database, tmp_path):
    database.execute("CREATE TABLE readings (meter text, ts timestamptz, naive timestamp, day date, kwh float8)")
    for day, name in enumerate(NAMES, 1):
        text, at = name.replace("'", "''"), f"2026-01-0{day}"
        database.execute(f"INSERT INTO readings VALUES ('{text}', '{at}T12:00:00+02:00', '{at} 10:00', '{at}', {day})")

    def run(query, site=None, since=None, timeout="30s"):
        with connect(database.url, tmp_path, FetchPolicy(timeout=timeout)) as opened:
            return pa.Table.from_batches(list(opened.batches(query, site, since)))

    return run


def test_a_site_is_a_parameter_and_other_marks_stay_as_written(fetch):
    for name in NAMES:
        query = "SELECT meter, '5% ?; $1 %s' AS mark, '<{site}>' AS tag FROM readings WHERE meter = "
        for ending in ("{site}", "'{site}'; -- of {site}, isn't it?"):
            assert fetch(query + ending, name).to_pylist() == [
                {"meter": name, "mark": "5% ?; $1 %s", "tag": f"<{name}>"}
            ]
    assert fetch("SELECT meter FROM readings WHERE kwh = {site}", "3")["meter"].to_pylist() == NAMES[2:]
    with pytest.raises(InputError, match="cannot be part of a table's"):
        fetch("SELECT * FROM readings_{site}", "a")


def test_since_keeps_later_rows_and_those_without_a_time(fetch, database):
    database.execute("INSERT INTO readings (meter) VALUES ('unknown')")
    for column, at in {
        "ts": "2026-01-02 11:00+01:00",
        "naive": "2026-01-02 10:00Z",
        "day": "2026-01-02 00:00Z",
    }.items():
        rows = fetch("SELECT * FROM readings", since=Since(column, pd.Timestamp(at)))
        assert rows["meter"].to_pylist() == [*NAMES[1:], "unknown"]
    assert len(fetch("SELECT * FROM readings", since=Since("ts", pd.Timestamp("2026-01-02 10:01Z")))) == 2
    assert len(fetch("SELECT * FROM readings", since=Since("kwh", pd.Timestamp("2026-01-02 10:01Z")))) == 4


def test_a_result_may_be_empty_or_longer_than_a_batch(fetch):
    assert fetch("SELECT meter, kwh FROM readings WHERE kwh < 0").column_names == ["meter", "kwh"]
    rows = fetch(COUNTING.format(250) + "SELECT a.i FROM n AS a, n AS b")
    assert len(rows) == 250**2 > BATCH_ROWS >= max(map(len, rows.to_batches()))


def test_a_query_that_writes_is_refused(fetch, database, tmp_path):
    if database.kind != "sqlite":
        database.execute("CREATE SEQUENCE counter")
    if database.kind == "postgres":
        database.execute("CREATE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM readings RETURNING 1'")
    before = sorted(tmp_path.iterdir())
    # A nested comment hides these semicolons from the check that is made before the database sees the query.
    hidden = [
        f"SELECT 1 /* /* */ ' */) AS a; COMMIT; {write}; SELECT * FROM (SELECT 1 -- '"
        for write in ("DELETE FROM readings", f"COPY readings TO '{tmp_path}/out.csv'")
        if database.kind != "sqlite"  # it has no nested comments
    ]
    for query in (
        *hidden,
        "DELETE FROM readings RETURNING *",
        "SELECT 1; DELETE FROM readings",
        "SELECT 1) AS a; COMMIT; DELETE FROM readings; SELECT * FROM (SELECT 1",
        "WITH gone AS (DELETE FROM readings RETURNING *) SELECT * FROM gone",
        "WITH one AS (SELECT 1) DELETE FROM readings RETURNING *",
        "SELECT * INTO other FROM readings",
        "SET transaction_read_only = off",
        "SELECT set_config('transaction_read_only', 'off', false), wipe()",
        "SELECT wipe()",
        "SELECT nextval('counter')",
        "PRAGMA user_version = 3",
        f"ATTACH '{tmp_path}/other.db' AS other",
        f"COPY readings TO '{tmp_path}/out.csv'",
        f"WITH a AS (COPY readings TO '{tmp_path}/out.csv') SELECT * FROM a",
        f"VACUUM INTO '{tmp_path}/copy.db'",
    ):
        with pytest.raises(InputError) as refusal:
            fetch(query)
        assert refusal.value.code in ("query_refused", "bad_query"), query
    with pytest.raises(InputError, match="read-only: it has the statement UPDATE"):
        fetch("WITH new AS (UPDATE readings SET kwh = 0 RETURNING *) SELECT * FROM new")
    assert len(fetch("SELECT ('(delete from x ') AS a, replace(meter, 'a', 'b') AS b FROM readings")) == 3
    assert database.execute("SELECT count(*) FROM readings") == [(3,)]
    assert sorted(tmp_path.iterdir()) == before


def test_an_endless_query_times_out(fetch):
    with pytest.raises(LoadfcError, match=r"did not answer the query within 0\.3 s") as failure:
        fetch(COUNTING.format(10**12) + "SELECT max(i) FROM n", timeout="0.3s")
    assert failure.value.code == "timeout"


def test_a_wrong_login_or_url_is_named_without_the_credentials(postgres, tmp_path):
    for password, code in {
        "wrong": "login_refused",
        "wr@ong": "bad_url",
        "wr/ong": "bad_url",
        "%ong": "bad_url",
    }.items():
        url = postgres.url.replace(PASSWORD, password)
        with pytest.raises(LoadfcError) as failure, connect(url, tmp_path, FetchPolicy()):
            pass
        shown = "".join(traceback.format_exception(failure.value.with_traceback(None)))
        assert (failure.value.code, "ong" in shown, USER in shown) == (code, False, False), shown


def test_a_password_from_the_environment_may_hold_any_character(postgres, tmp_path, monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", password := "p@ss/w%rd?:#")
    postgres.execute(f"CREATE USER odd PASSWORD '{password}'")
    url = postgres.url.replace(f"{USER}:{PASSWORD}", "odd:${DB_PASSWORD}")
    with connect(url, tmp_path, FetchPolicy()) as opened:
        assert opened.count("SELECT 1", None) == 1


def test_postgresql_s_types_arrive_whatever_the_servers_style(postgres, tmp_path):
    for setting in ("DateStyle = 'German'", "TimeZone = 'Asia/Kolkata'"):
        postgres.execute(f"ALTER DATABASE {postgres.name} SET {setting}")
    query = """SELECT timestamptz '2026-02-01 10:00Z' AS ts, date 'infinity' AS until, 1.5::numeric AS kwh, true AS ok,
        871687120052440179::numeric(18) AS ean, '{"a": 1}'::jsonb ? 'a' AS has, '{1}'::int[] AS list, 7 % 4 AS rest"""
    with connect(postgres.url, tmp_path, FetchPolicy()) as opened:
        (batch,) = opened.batches(query)
    expected = [pd.Timestamp("2026-02-01 10:00Z"), None, 1.5, True, "871687120052440179", True, "{1}", 3]
    assert list(batch.to_pylist()[0].values()) == expected
    query = "SELECT timestamptz '1900-01-01 00:00Z' AS always, timestamptz '0001-06-01 BC' AS earlier"
    with connect(postgres.url, tmp_path, FetchPolicy()) as opened:
        ((always, earlier),) = (batch.to_pylist()[0].values() for batch in opened.batches(query))
    assert (f"{always:%Y-%m-%d %H:%M}", earlier) == ("1900-01-01 00:00", None)


def test_a_missing_file_is_not_created(tmp_path):
    for scheme in ("sqlite", "duckdb"):
        with pytest.raises(InputError, match="no such database"), connect(f"{scheme}:///a.db", tmp_path, FetchPolicy()):
            pass
    assert not list(tmp_path.iterdir())
