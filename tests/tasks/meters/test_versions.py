"""What a second read adds, and from when it counts as known."""

import sqlite3
from contextlib import closing
from unittest.mock import patch

import pandas as pd
import pytest

from loadfc.io.series.meter_rows import MeterReader
from storage.files import manifest
from storage.maintenance.meter_compaction import merge_meter_files
from storage.records.meters import meters_folder
from storage.tables import METER_LOADS
from tasks.run.flow_kinds import BACKFILL, INTRADAY, RETUNE
from tests.tasks.meters.supplier import CONTRACTS, FILE, as_list, local, readings

MARKED = f'{FILE}estimated = ["E"]\n'


@pytest.fixture
def parsed():
    """The number of rows in each piece that is parsed."""
    counts, read = [], MeterReader.read

    def counting(self, piece):
        records = read(self, piece)
        counts.append(len(records.rows) if records else 0)
        return records

    with patch.object(MeterReader, "read", counting):
        yield counts


def test_a_first_import_is_known_as_if_it_had_arrived_in_time(supplier):
    supplier.configure(f'{FILE}delay = "1d"', CONTRACTS).write(readings())
    supplier.write_contracts("a,2024-01-01,,north")
    supplier.read()
    assert supplier.stored("2024-03-03 09:00")["timestamp"].max() == local("2024-03-02 08:00")
    assert supplier.contracts("2024-01-01") == ["a,2024-01-01,,north"]


def test_a_live_run_has_every_complete_reading_whatever_the_delay(supplier):
    now = pd.Timestamp.now("UTC")
    rows = readings(first=f"{now - pd.Timedelta(days=2):%Y-%m-%d}", days=5)
    supplier.configure(f'{FILE}delay = "5d"').write(rows)
    supplier.read()
    stored = supplier.stored()
    assert stored["available_at"].max() <= pd.Timestamp.now("UTC")
    assert pd.Timedelta("59min") < now - stored["timestamp"].max() < pd.Timedelta("2h")


def test_what_is_first_seen_after_a_forecast_is_not_known_at_its_issue_time(supplier):
    rows, issue = readings("abc"), "2024-03-04 09:00"
    supplier.configure(more=CONTRACTS).write(rows.drop(index=[5, 6]).query("meter != 'c'"))
    supplier.write_contracts("a,2024-01-01,,north", "b,2024-01-01,,north")
    supplier.read(issue)
    supplier.note_forecast("north", issue)
    before = as_list(supplier.stored(issue)), supplier.contracts(issue)

    rows.loc[20, "load"] = 1.0
    supplier.write(rows)
    supplier.write_contracts("a,2024-01-01,2024-03-04,north", "c,2024-02-01,,north")
    assert supplier.read(issue).rows_added == 2 + 1 + 72  # a replay at the very same time
    assert (as_list(supplier.stored(issue).query("meter != 'c'")), supplier.contracts(issue)) == before
    assert as_list(supplier.stored("2024-03-04 09:01")) == as_list(rows)
    assert supplier.contracts("2024-03-04 09:01") == ["a,2024-01-01,2024-03-04,north", "c,2024-02-01,,north"]


def test_a_settled_reading_beats_an_estimate_in_either_order(supplier):
    settled = readings().assign(quality="A")
    estimates = settled.assign(quality="e", load=1.0)
    supplier.configure(MARKED).write(pd.concat([settled[:100], estimates[50:]]))
    supplier.read()
    assert list(supplier.stored()["estimated"]) == [False] * 100 + [True] * 44
    supplier.write(pd.concat([estimates[:100], settled[100:]]))
    assert supplier.read().rows_added == 44
    assert (as_list(supplier.stored()), supplier.stored()["estimated"].any()) == (as_list(settled), False)


def test_updated_at_dates_each_version_unless_it_only_shows_a_bulk_load(supplier):
    rows = readings()
    estimates = rows.assign(quality="E", load=1.0, updated_at=rows["timestamp"] + pd.Timedelta("1D"))
    settled = rows.assign(quality="A", updated_at=rows["timestamp"] + pd.Timedelta("3D 0.25s"))
    copied = readings(["copied"]).assign(quality="A", updated_at=local("2024-03-09"))
    supplier.configure(MARKED).write(pd.concat([settled, estimates, copied]))
    supplier.read()
    known = supplier.stored("2024-03-04 11:30").groupby("meter")["estimated"].agg(["size", "sum"])
    assert known.to_numpy().tolist() == [[60, 48], [60, 48], [72, 0]]


def test_correcting_the_unit_corrects_the_past_too(supplier):
    supplier.configure(FILE.replace("kWh", "MWh")).write(readings())
    supplier.read("2024-03-04 09:00")
    supplier.note_forecast("a", "2024-03-04 09:00")
    supplier.configure().read("2024-03-05 09:00")
    assert as_list(supplier.stored("2024-03-04 09:00")) == as_list(readings())


def test_only_new_files_and_the_end_of_a_growing_one_are_parsed(supplier, small_pieces, parsed):
    rows = readings(days=30).sort_values("timestamp", kind="stable")
    supplier.configure(FILE.replace("meters.csv", "*.csv"))
    supplier.write(rows[:480], "1.csv")
    supplier.write(rows[480:-48], "2.csv")
    supplier.read()
    parsed.clear()
    assert (supplier.read().rows_added, parsed) == (0, [])
    supplier.write(rows[480:], "2.csv")
    assert (supplier.read().rows_added, len(parsed) <= 3) == (48, True)
    supplier.write(rows[:1].assign(load=7.0), "3.csv")
    supplier.read()
    supplier.write(rows[:480].assign(load=lambda rows: rows["load"] + 1), "1.csv")
    assert supplier.read().rows_added == 479  # the later file's correction stays
    assert supplier.stored()["load"][0] == 7


def test_a_lost_file_is_made_up_for_from_the_source(supplier):
    supplier.write(readings())
    supplier.read()
    next(meters_folder(supplier.root, METER_LOADS).iterdir()).unlink()
    assert supplier.read().rows_added == 144


def test_merging_keeps_every_version(supplier, monkeypatch):
    monkeypatch.setattr("storage.maintenance.meter_compaction._BATCH_ROWS", 100)
    for day in range(1, 5):
        supplier.write(readings("abc", f"2024-03-0{day}"))  # each read revises two days
        supplier.read(f"2024-03-0{day + 3} 09:00")
        supplier.note_forecast("a", f"2024-03-0{day + 3} 09:00")
    before = [supplier.stored(f"2024-03-0{day} 09:00") for day in range(4, 8)]
    merge_meter_files(supplier.root)
    assert len([path for path in meters_folder(supplier.root, METER_LOADS).iterdir() if not path.is_symlink()]) == 1
    assert all(supplier.stored(f"2024-03-0{day} 09:00").equals(rows) for day, rows in enumerate(before, 4))
    assert manifest.missing_files(supplier.root) == []


@pytest.fixture(params=["sqlite", "postgres"])
def database(request, tmp_path):
    """The address of a database with an empty table of readings, and a function that runs a statement in it."""
    if request.param == "postgres":
        server = request.getfixturevalue("postgres")
        url, execute = server.url, server.execute
    else:
        url = "sqlite:///meters.db"

        def execute(sql):
            with closing(sqlite3.connect(tmp_path / "meters.db", isolation_level=None)) as connection:
                connection.execute(sql)

    execute("CREATE TABLE r (meter text, timestamp timestamptz, load float8, updated_at timestamp)")
    return url, execute


def insert(rows, updated_at):
    names = rows["meter"].str.replace("'", "''")
    values = zip(names, rows["timestamp"], rows["load"], strict=True)
    return "INSERT INTO r VALUES " + ", ".join(f"('{a}', '{b}', {c}, '{updated_at}')" for a, b, c in values)


def test_a_query_is_fetched_again_only_from_its_first_change(supplier, database, parsed):
    (url, execute), rows = database, readings(["o'brien", "007", "=1+1"], days=20)
    supplier.configure(f'source = "sql"\nurl = "{url}"\nquery = "SELECT * FROM r"\nunit = "kWh"')

    def fetched(statement):
        execute(statement)
        parsed.clear()
        assert supplier.read(flow=INTRADAY).error is None
        return sum(parsed)

    assert fetched(insert(rows[10:-4], "2024-03-21 06:00")) == len(rows) - 14
    assert fetched("SELECT 1") == 0
    assert fetched(insert(rows[-2:], "2024-03-21 08:00")) == 2
    assert fetched(insert(rows[-4:-2], "2024-03-21 07:00")) == 4  # committed late
    rows.loc[100, "load"] = 3.0
    change = f"UPDATE r SET load = 3, updated_at = '2024-03-21 09:00' WHERE timestamp = '{rows['timestamp'][100]}'"
    assert fetched(f"{change} AND meter = 'o''brien'") == 1
    assert fetched(insert(rows[:10], "2020-01-01 00:00")) == len(rows)  # history that arrives with its old stamps
    assert as_list(supplier.stored()) == as_list(rows)


def test_a_query_without_updated_at_is_fetched_again_for_its_last_days(supplier, database, parsed):
    (url, execute), rows = database, readings(days=30)
    supplier.configure(f'source = "sql"\nurl = "{url}"\nquery = "SELECT meter, timestamp, load FROM r"\nunit = "kWh"')
    execute(insert(rows[:-24], "2024-01-01"))
    supplier.read()
    execute(insert(rows[-24:], "2024-01-01"))
    parsed.clear()
    assert (supplier.read().rows_added, sum(parsed)) == (24, 2 * (7 * 24 + 1))


@pytest.mark.parametrize(("database", "flow"), [("sqlite", BACKFILL), ("postgres", RETUNE)], indirect=["database"])
def test_a_revision_that_updated_at_does_not_show_is_found_by_a_full_read(supplier, database, flow):
    (url, execute), rows = database, readings()
    supplier.configure(f'source = "sql"\nurl = "{url}"\nquery = "SELECT * FROM r"\nunit = "kWh"')
    execute(insert(rows, "2024-03-04 06:00"))
    supplier.read()
    execute(f"UPDATE r SET load = 3 WHERE timestamp = '{rows['timestamp'][5]}'")
    assert (supplier.read().rows_added, supplier.read(flow=flow).rows_added) == (0, 2)


@pytest.mark.parametrize("stamp", ["1709532000", "'2024-03-04T06:00:00Z'"])
def test_an_updated_at_may_be_unix_time_or_text(supplier, database, parsed, caplog, stamp):
    (url, execute), rows = database, readings()
    query = f"SELECT meter, timestamp, load, {stamp} AS updated_at FROM r"
    supplier.configure(f'source = "sql"\nurl = "{url}"\nquery = "{query}"\nunit = "kWh"')
    execute(insert(rows, "2024-03-04 06:00"))
    assert supplier.read().rows_added == len(rows)
    parsed.clear()
    supplier.read()
    is_full = not stamp.isdigit() and url.startswith("postgres")
    assert (sum(parsed), "fetched in full" in caplog.text) == (len(rows) * is_full, is_full)
