"""Kills, simultaneous writers, and clients that stay connected."""

import duckdb
import pytest

from storage.store import Store
from tests.storage.kills import PROCESSES, TALLY, kill_writers, whole_forecasts, write_and_compact


@pytest.mark.slow
def test_killed_writers_lose_nothing_and_leave_no_partial_forecast(tmp_path):
    """`tests.benchmarks.kills` is the long form."""
    assert kill_writers(tmp_path, 15) >= 15


@pytest.mark.parametrize("read_only", [True, False])
@pytest.mark.slow
def test_a_connected_client_neither_blocks_nor_fails_nor_gets_a_wrong_answer(store, read_only):
    answers = 0
    confirmed = PROCESSES.RawValue("i", -1)
    with duckdb.connect(store.database, read_only=read_only) as client:
        (store.folder / "views.sha256").unlink()
        Store.open(store.folder)  # replaces the database under the client
        writer = PROCESSES.Process(target=write_and_compact, args=(store.folder, 0, 12, confirmed, 0.05))
        writer.start()
        while writer.is_alive():
            at_least = confirmed.value + 1
            tally = client.sql(TALLY).fetchall()
            assert len(tally) >= at_least
            assert tally == whole_forecasts(len(tally))
            answers += 1
        assert (writer.exitcode, client.sql(TALLY).fetchall()) == (0, whole_forecasts(12))
    assert answers > 0
