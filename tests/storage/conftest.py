import shutil

import pytest

from storage.store import Store


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    return Store.open(tmp_path_factory.mktemp("empty") / "it's [a] store").folder


@pytest.fixture
def store(empty_store, tmp_path):
    """A copy of an empty store, which is quicker than a new one. Its path has characters that patterns must escape."""
    return Store(shutil.copytree(empty_store, tmp_path / "me@home.org" / "it's [a] site=x store").resolve())
