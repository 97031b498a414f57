import pytest

from tests.tasks.meters.supplier import Supplier


@pytest.fixture
def supplier(tmp_path):
    return Supplier(tmp_path).configure()


@pytest.fixture
def small_pieces(monkeypatch):
    """Make a test's small table take the path of a large one: many pieces, and several batches."""
    monkeypatch.setattr("loadfc.io.formats.pieces.PIECE_CHARS", 6000)
    monkeypatch.setattr("loadfc.io.formats.pieces.PIECE_CELLS", 900)
    monkeypatch.setattr("tasks.fetch.meters.readings.BATCH_ROWS", 200)
