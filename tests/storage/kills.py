"""Kills at random moments of writing and of migrating."""

import random
import shutil
import time
from unittest.mock import patch

import duckdb

from storage.files.run_files import Batch
from storage.maintenance import retirement
from storage.maintenance.compaction import fold_run_files, merge_small_files
from storage.maintenance.migration import migrate, unmigrated
from storage.maintenance.retirement import retire
from storage.store import Store
from storage.tables import FORECASTS
from tests.forkserver import PROCESSES
from tests.storage.writer import ROWS_PER_FORECAST, forecast_rows

TALLY = "SELECT load_mw::INTEGER, count(*) FROM forecasts GROUP BY 1 ORDER BY 1"


def is_batched(number):
    return number % 3 > 0


def write_and_compact(folder, first, last, confirmed, grace_seconds=0):
    """Some forecasts go to one site's folder, and the others to a file that two sites share."""
    store, retirement.READER_GRACE_SECONDS = Store(folder), grace_seconds
    for number in range(first, last):
        batch = Batch(folder)
        with store.site("a").lock("forecasts"):
            if is_batched(number):
                for name in "ab":
                    batch.append(name, FORECASTS, forecast_rows(number))
                batch.write()
            else:
                store.site("a").append(FORECASTS, forecast_rows(number))
        confirmed.value = number
        if number % 2:
            fold_run_files(store)
            retire(merge_small_files(store.site("a")))


def whole_forecasts(count):
    return [(number, ROWS_PER_FORECAST * (1 + is_batched(number))) for number in range(count)]


def kill_writers(folder, kills, seed=1):
    """Returns how many forecasts were stored."""
    store, dice, stored = Store.open(folder), random.Random(seed), 0
    confirmed = PROCESSES.RawValue("i", -1)
    with duckdb.connect(store.database, read_only=True) as client:
        for _ in range(kills):
            writer = PROCESSES.Process(target=write_and_compact, args=(store.folder, stored, 10**5, confirmed))
            writer.start()
            while confirmed.value < stored:  # which also shows that the writer before left no lock
                assert writer.is_alive()
                time.sleep(0.002)
            time.sleep(dice.uniform(0, 0.08))
            writer.kill()
            writer.join()
            tally = client.sql(TALLY).fetchall()
            stored = len(tally)
            assert tally == whole_forecasts(stored)
            assert stored > confirmed.value
    return stored


def _migrate(folder, began):
    began.value, retirement.READER_GRACE_SECONDS = 1, 0
    assert migrate(Store.open(folder)) == []


def _migrating(folder):
    began = PROCESSES.RawValue("i", 0)
    process = PROCESSES.Process(target=_migrate, args=(folder, began))
    process.start()
    while not began.value:
        time.sleep(0.001)
    return process


def kill_migrations(release, folder, kills, seed=1):
    """Each kill meets a fresh copy of the release's store. Returns how many left it part-way."""
    dice, original, folder = random.Random(seed), release.unpack(folder) / "store", folder / "copy"
    tables = [table for table in release.offered["tables"] if table != "accuracy"]  # which only sums the others up

    def contents(store):
        sums = (f"SELECT '{table}', count(*), sum(hash(each)) FROM {table} each" for table in tables)
        with duckdb.connect(store / "loadfc.duckdb", read_only=True) as client:
            return sorted(client.sql(" UNION ALL ".join(sums)).fetchall())

    expected, seconds, part_way = contents(Store.open(original).folder), None, 0
    for _ in range(kills + 1):
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(original, folder)
        Store.open(folder)
        process, began = _migrating(folder), time.monotonic()
        process.join(seconds and dice.uniform(0, seconds))  # the first runs to its end, and gives the time
        seconds = seconds or time.monotonic() - began
        process.kill()
        process.join()
        part_way += bool(unmigrated(Store(folder)))
        assert contents(folder) == expected
        with patch.object(retirement, "READER_GRACE_SECONDS", 0):
            assert (migrate(Store(folder)), unmigrated(Store(folder))) == ([], [])
        assert contents(folder) == expected
    return part_way
