"""A source that changes, a store that is damaged, and an import that is killed or slow."""

import os
import signal
import time

import pandas as pd
import pytest

from storage.records.meters import append_rows, meters_folder
from storage.records.revisions import WholesaleRevisionError
from storage.tables import CONTRACTS as CONTRACTS_TABLE
from storage.tables import METER_LOADS
from tasks.run.flow_kinds import DAY_AHEAD, INTRADAY, RETUNE, WATCHDOG
from tasks.settings.settings_file import read_settings
from tests.tasks.meters.supplier import CONTRACTS, DEFAULTS, FILE, as_list, readings

GLOB = FILE.replace("meters.csv", "*.csv")
ROWS, LONGER = readings("abc", days=8), readings("abcd", days=9)


def scaled(rows, factor):
    return rows.assign(load=(rows["load"] * factor).round(6))


@pytest.fixture
def imported(supplier):
    supplier.write(ROWS)
    supplier.read()
    return supplier


@pytest.mark.parametrize(
    "changed", [scaled(LONGER, 1000), LONGER.assign(timestamp=LONGER["timestamp"] + pd.Timedelta("1h"))]
)
def test_a_source_that_changes_its_unit_or_zone_is_refused_until_that_is_accepted(imported, small_pieces, changed):
    imported.write(changed)
    for flow in (DAY_AHEAD, INTRADAY):
        assert isinstance(imported.read(flow=flow).error, WholesaleRevisionError)
    assert as_list(imported.stored()) == as_list(ROWS)
    imported.configure(defaults=f"{DEFAULTS}accept_until.load = 2099-01-01").read()
    assert set(as_list(imported.stored())) >= set(as_list(changed))


def test_a_changed_unit_can_be_set(imported):
    imported.write(scaled(LONGER, 1000))
    assert imported.configure(FILE.replace("kWh", "Wh")).read().error is None
    assert as_list(imported.stored()) == as_list(LONGER)


def test_one_meter_that_changes_its_unit_costs_only_itself(imported):
    imported.write(scaled(LONGER, LONGER["meter"].map({"a": 1000}).fillna(1)))
    outcome = imported.read()
    assert (outcome.error, list(outcome.faults), "accept_until" in outcome.faults["a"]) == (None, ["a"], True)
    assert as_list(imported.stored()) == as_list(pd.concat([ROWS.query("meter == 'a'"), LONGER.query("meter != 'a'")]))


def test_settling_estimates_and_correcting_a_wrong_week_are_not_refused(supplier):
    rows = readings(days=30).assign(quality="A")
    week = rows[rows["timestamp"].dt.day > 23]
    wrong = scaled(week, 1000).assign(quality=week["meter"].map({"a": "A", "b": "E"}))
    supplier.configure(f'{FILE}estimated = ["E"]').write(pd.concat([rows.drop(week.index), wrong]))
    supplier.read()
    supplier.write(week)
    assert (supplier.read().faults, as_list(supplier.stored())) == ({}, as_list(rows))


@pytest.mark.parametrize("is_one_read", [False, True])
def test_hourly_readings_are_not_taken_for_the_quarters_that_they_would_replace(supplier, is_one_read):
    quarters, hours = readings("a", step="15min"), scaled(readings("a", days=4), 4)
    supplier.configure(GLOB).write(quarters, "1.csv")
    if not is_one_read:
        supplier.read()
    supplier.write(hours, "2.csv")
    assert "several shorter ones" in supplier.read().faults["a"]
    assert as_list(supplier.stored()) == as_list(pd.concat([quarters, hours[72:]]))
    assert list(supplier.stored()["interval_minutes"]) == [15] * len(quarters) + [60] * 24


def test_the_second_pass_of_a_repeated_hour_does_not_replace_the_first(supplier):
    rows = readings("a", "2024-10-26", days=2)
    local = rows.assign(timestamp=rows["timestamp"].dt.tz_localize(None))
    supplier.configure(GLOB).write(local[:27], "1.csv")
    supplier.read()
    supplier.write(local[27:], "2.csv")
    assert "2024-10-27 02:00 occurs twice" in supplier.read().faults["a"]
    assert as_list(supplier.stored()) == as_list(rows.drop(index=27))
    supplier.write(local[26:], "2.csv")
    assert (supplier.read().faults, as_list(supplier.stored())) == ({}, as_list(rows))


def test_a_fault_does_not_make_each_run_read_all_of_a_large_source(supplier, monkeypatch):
    monkeypatch.setattr("tasks.fetch.meters.stage._MOST_REREAD_DAILY", 100)
    supplier.configure(GLOB).write(ROWS, "1.csv")
    supplier.write(ROWS[:1].assign(load="broken"), "2.csv")
    supplier.read()
    (supplier.folder / "2.csv").unlink()
    assert (list(supplier.read().faults), supplier.read(flow=RETUNE).faults) == (["a"], {})


def test_an_empty_file_in_a_glob_is_skipped_and_an_unreadable_one_is_named(supplier):
    supplier.configure(GLOB).write(ROWS, "1.csv")
    (supplier.folder / "0.csv").touch()
    assert supplier.read().error is None
    (supplier.folder / "2.csv").write_bytes(b"PAR1 cut off")
    supplier.write(LONGER, "3.csv")
    assert "2.csv" in str(supplier.read().error)
    (supplier.folder / "2.csv").unlink()
    assert (supplier.read().error, as_list(supplier.stored())) == (None, as_list(LONGER))


@pytest.mark.parametrize(
    ("table", "place", "flow"),
    [(CONTRACTS_TABLE, 40, DAY_AHEAD), (METER_LOADS, -20, DAY_AHEAD), (METER_LOADS, 400, WATCHDOG)],
)
def test_a_damaged_file_is_set_aside_and_its_rows_are_read_again(supplier, cli, table, place, flow):
    supplier.configure(more=CONTRACTS).write(ROWS)
    supplier.write_contracts("a,2024-01-01,,north")
    supplier.read()
    [path] = meters_folder(supplier.root, table).glob("2*.parquet")
    data = bytearray(path.read_bytes())
    data[place : place + 19] = b"\xff" * 19
    path.write_bytes(data)
    if table is CONTRACTS_TABLE:
        status, printed = cli("status", "--config", supplier.config)
        assert (status, path.name in printed) == (1, True)
    outcome = supplier.read(flow=flow)
    assert (outcome.error, list(read_settings(supplier.config).sites)) == (None, ["north"])
    assert as_list(supplier.stored()) == as_list(ROWS)
    assert [each.name for each in supplier.root.glob("damaged/*/*/*")] == [path.name]


def test_an_import_that_is_killed_is_finished_by_the_next(supplier, small_pieces, monkeypatch):
    test_process = os.getpid()

    def append_and_die(*arguments):
        append_rows(*arguments)
        assert os.getpid() != test_process
        os.kill(os.getpid(), signal.SIGKILL)

    supplier.write(LONGER)
    with monkeypatch.context() as patched:
        patched.setattr("tasks.fetch.meters.readings.append_rows", append_and_die)
        assert supplier.read().error
    assert 0 < supplier.read().rows_added < len(LONGER)
    assert (as_list(supplier.stored()), len(supplier.contracts())) == (as_list(LONGER), 4)


def test_a_first_import_that_hangs_does_not_hold_up_a_site_with_its_own_source(supplier, monkeypatch):
    monkeypatch.setattr("tasks.fetch.meters.stage._READINGS_SHARE", 0)
    monkeypatch.setattr("tasks.fetch.meters.stage.SHORTEST_TIMEOUT_SECONDS", 0.2)
    monkeypatch.setattr("tasks.fetch.meters.readings.scan_source", lambda *arguments: time.sleep(20))
    supplier.configure(more='[sites.plant]\nload = { source = "file", path = "plant.csv" }')
    assert "could not be read within" in str(supplier.read().error)


@pytest.mark.parametrize("was_misread", [True, False])
def test_a_corrected_unit_converts_what_a_rolling_export_has_dropped_only_if_it_was_misread(supplier, was_misread):
    is_recent = ROWS["timestamp"].dt.day > 6
    in_wh = scaled(ROWS, (is_recent | was_misread) * 999 + 1)
    supplier.write(in_wh)
    supplier.read()
    supplier.write(in_wh[is_recent])
    supplier.configure(FILE.replace("kWh", "Wh")).read()
    assert as_list(supplier.stored()) == as_list(ROWS)
