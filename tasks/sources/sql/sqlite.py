"""Reads an SQLite file. Its columns have no fixed types, so every value is returned as text."""

import sqlite3
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from loadfc.errors import InputError, LoadfcError
from tasks.secrets import redact
from tasks.sources.errors import SourceError
from tasks.sources.sql.database import BATCH_ROWS, Database, first_line, unix_seconds
from tasks.sources.sql.statement import Statement


class Sqlite(Database):
    marker = "?"
    driver_errors = (sqlite3.Error,)

    def __init__(self, path: Path, timeout_seconds: float) -> None:
        super().__init__(redact(str(path)), timeout_seconds)
        try:
            self._connection = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", timeout_seconds, uri=True)
        except sqlite3.Error as error:
            raise self._explained(error) from None
        self._connection.setlimit(sqlite3.SQLITE_LIMIT_ATTACHED, 0)  # `mode` would not apply to an attached file
        self._connection.execute("BEGIN")  # all queries see the same rows
        self._connection.text_factory = lambda data: data.decode(errors="replace")

    def can_compare(self, kind: pa.DataType) -> bool:
        return True

    def close(self) -> None:
        self._connection.close()

    def _as_time(self, expression: str, kind: pa.DataType) -> str:
        # Compared as text, "T" and " " or two offsets would sort wrongly. Adding 0 converts a number stored as text.
        of_number = f"julianday({unix_seconds(f'({expression} + 0)')}, 'unixepoch')"
        return f"CASE WHEN {expression} GLOB '????-??-??*' THEN julianday({expression}) ELSE {of_number} END"

    def _fetch(self, statement: Statement) -> Iterator[pa.RecordBatch]:
        cursor = self._connection.execute(statement.text, statement.values)
        names = [column[0] for column in cursor.description]
        while True:
            rows = cursor.fetchmany(BATCH_ROWS)
            texts = ([None if row[at] is None else str(row[at]) for row in rows] for at in range(len(names)))
            yield pa.record_batch([pa.array(column, pa.string()) for column in texts], names=names)
            if len(rows) < BATCH_ROWS:
                return

    def _interrupt(self) -> None:
        self._connection.interrupt()

    def _explained(self, error: Exception) -> LoadfcError:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
        if code == sqlite3.SQLITE_BUSY:
            return SourceError(f"{self.name} is locked by a program that writes to it.", code="database_locked")
        if code == sqlite3.SQLITE_ERROR:
            return self._query_failed(error)
        return InputError(f"{self.name} cannot be read: {first_line(error)}. Check the file.", code="bad_database")
