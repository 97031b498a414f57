"""Kills, simultaneous writers, and clients that stay connected."""

import multiprocessing
import random
import time

import duckdb
import pytest

from storage.compaction import merge_small_files
from storage.retirement import retire
from storage.store import Store
from storage.tables import FORECASTS
from tests.storage.writer import ROWS_PER_FORECAST, forecast_rows

PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload([__name__])
TALLY = "SELECT load_mw::INTEGER, count(*) FROM forecasts GROUP BY 1 ORDER BY 1"


def write_and_compact(folder, first, last, confirmed, grace_seconds=0):
    site = Store(folder).site("a")
    for number in range(first, last):
        with site.lock("forecasts"):
            site.append(FORECASTS, forecast_rows(number))
        confirmed.value = number
        if number % 2:
            retire(merge_small_files(site), grace_seconds)


def whole_forecasts(count):
    return [(number, ROWS_PER_FORECAST) for number in range(count)]


@pytest.mark.slow
def test_a_hundred_kills_lose_nothing_and_show_no_partial_forecast(tmp_path):
    store, dice, stored = Store.open(tmp_path), random.Random(1), 0
    confirmed = PROCESSES.RawValue("i", -1)
    with duckdb.connect(store.database, read_only=True) as client:
        for _ in range(100):
            writer = PROCESSES.Process(target=write_and_compact, args=(store.folder, stored, 10**5, confirmed))
            writer.start()
            while confirmed.value < stored:  # which also shows that the writer before left no lock
                assert writer.is_alive()
                time.sleep(0.002)
            time.sleep(dice.uniform(0, 0.04))
            writer.kill()
            writer.join()
            tally = client.sql(TALLY).fetchall()
            stored = len(tally)
            assert tally == whole_forecasts(stored)
            assert stored > confirmed.value


@pytest.mark.parametrize("read_only", [True, False])
@pytest.mark.slow
def test_a_connected_client_neither_blocks_nor_gets_a_wrong_answer(tmp_path, read_only):
    store, answers = Store.open(tmp_path), 0
    confirmed = PROCESSES.RawValue("i", -1)
    with duckdb.connect(store.database, read_only=read_only) as client:
        (store.folder / "views.sha256").unlink()
        Store.open(tmp_path)  # replaces the database under the client
        writer = PROCESSES.Process(target=write_and_compact, args=(store.folder, 0, 30, confirmed, 0.05))
        writer.start()
        while writer.is_alive():
            at_least = confirmed.value + 1
            try:
                tally = client.sql(TALLY).fetchall()
            except duckdb.IOException:
                continue  # a file was merged away in mid-query: an error, never a wrong answer
            assert len(tally) >= at_least
            assert tally == whole_forecasts(len(tally))
            answers += 1
        assert (writer.exitcode, client.sql(TALLY).fetchall()) == (0, whole_forecasts(30))
    assert answers > 0
