"""`[meters]` and `[contracts]` on a server that is down, silent or cut off."""

import pandas as pd
import pytest

from flows.daily import day_ahead
from tests import postgres as pg
from tests.sites import run_flow, select
from tests.tasks.deliver.servers import Line
from tests.tasks.meters.supplier import Supplier, readings

QUERY = "source = 'sql'\nurl = '${METER_DB}'\nquery = '%s'\n"
METERS = QUERY % "SELECT * FROM readings"
CONTRACTS = "[contracts]\n" + QUERY % "SELECT * FROM contracts"


@pytest.fixture
def line(postgres, monkeypatch):
    line = Line()
    line.target = postgres.port
    monkeypatch.setenv("METER_DB", pg.PostgresDatabase(line.port, postgres.name).url)
    rows = readings(days=20)
    postgres.execute(
        "CREATE TABLE readings AS SELECT *, now() AS updated_at "
        "FROM unnest(%s::text[], %s::timestamptz[], %s::float8[]) AS given (meter, timestamp, load)",
        [list(rows["meter"]), list(map(str, rows["timestamp"])), list(rows["load"])],
    )
    postgres.execute(
        "CREATE TABLE contracts AS SELECT DISTINCT meter, date '2024-01-01' AS start, date 'infinity' AS end, "
        "'north' AS site, NULL::numeric AS annual_mwh FROM readings"
    )
    yield line
    line.close()


def source_errors(supplier):
    rows = select(supplier.config, "FROM alerts WHERE code = 'source_error' AND resolved_at IS NULL")
    return dict(zip(rows["subject"], rows["message"], strict=True))


def test_a_failing_database_costs_no_forecast_is_named_and_leaves_nothing_partial(
    tmp_path, postgres, line, monkeypatch
):
    monkeypatch.setattr("tasks.sources.sql.postgres.BATCH_ROWS", 50)
    monkeypatch.setattr("loadfc.io.formats.pieces.PIECE_CELLS", 200)  # so that pieces are parsed before the fault
    supplier = Supplier(tmp_path).configure(METERS, f"{CONTRACTS}[fetch]\nretries = 0\ntimeout = '1h'")
    assert run_flow(day_ahead, supplier.config, "2024-03-15T09:00").is_completed()
    before = supplier.stored()
    postgres.execute("UPDATE readings SET load = load + 1, updated_at = now()")
    line.whole_bytes = 20_000
    for day, fault, cause in ((16, "down", "connect"), (17, "cut", "was lost"), (18, "silent", "the run could wait")):
        line.replies = fault
        if fault == "down":
            line.down()
        if fault == "silent":
            monkeypatch.setattr("tasks.fetch.meters.stage._READINGS_SHARE", 0)
            monkeypatch.setattr("tasks.fetch.meters.stage.SHORTEST_TIMEOUT_SECONDS", 2)
        assert run_flow(day_ahead, supplier.config, f"2024-03-{day}T09:00").is_completed()
        assert len(select(supplier.config, f"FROM gate_forecasts WHERE target_date = '2024-03-{day + 1}'")) == 24
        errors = source_errors(supplier)
        assert (cause in errors["load"], "contracts" in errors) == (True, fault == "down"), errors
        pd.testing.assert_frame_equal(supplier.stored(), before)
        if fault == "down":
            line.up()
    line.replies = None
    monkeypatch.setattr("tasks.fetch.meters.stage._READINGS_SHARE", 0.4)
    run_flow(day_ahead, supplier.config, "2024-03-19T09:00")
    assert source_errors(supplier) == {}
    assert list(supplier.stored()["load_mw"]) == pytest.approx(list(before["load_mw"] + 1))
    written = b"".join(path.read_bytes() for path in supplier.root.rglob("*") if path.is_file())
    assert pg.PASSWORD.encode() not in written


def test_a_query_that_writes_is_refused(tmp_path, postgres, line):
    query = QUERY % "WITH gone AS (DELETE FROM readings RETURNING *) SELECT * FROM gone"
    assert run_flow(day_ahead, Supplier(tmp_path).configure(query).config, "2024-03-15T09:00").is_failed()
    assert postgres.execute("SELECT count(*) FROM readings") == [(960,)]


def test_meters_come_from_an_address_too(tmp_path, webhook):
    supplier = Supplier(tmp_path).configure(f"source = 'file'\npath = 'http://{webhook.address}/m.csv'")
    added = []
    for days in (3, 3, 4):
        webhook.body = readings(days=days)[lambda rows: rows["meter"] == "a"].to_csv(index=False).encode()
        added.append(supplier.read().rows_added)
    assert added == [72, 0, 24]
