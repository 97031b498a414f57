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

    def create(self, table, rows):
        """Make a table from a frame."""
        columns = ", ".join(f'"{name}" {_sql_type(rows[name])}' for name in rows)
        self.execute(f"CREATE TABLE {table} ({columns})")
        texts = (", ".join("'" + str(value).replace("'", "''") + "'" for value in row) for row in rows.to_numpy(object))
        self.execute(f"INSERT INTO {table} VALUES ({'), ('.join(texts)})")


def _sql_type(column):
    if column.dtype.kind == "M":
        return "timestamptz" if column.dt.tz else "timestamp"
    return "float8" if column.dtype.kind in "if" else "date" if column.name == "date" else "text"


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
