"""Queries that skip `loadfc.duckdb`. Building it takes half a second for each store, which most tests can save."""

import re
from pathlib import Path

import duckdb
import pytest

from storage.views import direct_definitions


@pytest.fixture(autouse=True)
def no_database(monkeypatch):
    monkeypatch.setattr("storage.store.keep_database_current", lambda folder: None)


def select(config, sql):
    """Query the store beside a settings file, creating only the views that the query names."""
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute("SET TimeZone = 'UTC'")
        for name, view in direct_definitions(Path(config).parent / "store").items():
            if re.search(rf"(FROM|JOIN) {name}\b", sql):
                connection.execute(f"CREATE VIEW {name} AS {view}")
        return connection.sql(sql).df()
