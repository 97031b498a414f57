import sqlite3
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import duckdb
import pytest


@dataclass
class UsersDatabase:
    kind: str
    url: str
    execute: Callable[[str], list[tuple]]


def open_database(kind, request, folder):
    if kind == "postgres":
        server = request.getfixturevalue("postgres")
        return UsersDatabase(kind, server.url, server.execute)

    def execute(sql):
        path = folder / "meter data.db"
        with closing(sqlite3.connect(path, isolation_level=None) if kind == "sqlite" else duckdb.connect(path)) as own:
            return own.execute(sql).fetchall()

    return UsersDatabase(kind, f"{kind}:///meter data.db", execute)


@pytest.fixture(params=["sqlite", "duckdb", pytest.param("postgres", marks=pytest.mark.slow)])
def database(request, tmp_path):
    """An empty database of each kind. A file is in `tmp_path`."""
    return open_database(request.param, request, tmp_path)
