"""Reads from PostgreSQL through a server-side cursor, in a read-only transaction that is never committed."""

import logging
import math
import os
import socket
from collections.abc import Iterator
from contextlib import suppress

import psycopg
import pyarrow as pa
import pyarrow.compute as pc
from psycopg.conninfo import conninfo_to_dict

from loadfc.errors import InputError, LoadfcError
from tasks.secrets import MASK, protect
from tasks.sources.errors import SourceError, UnreachableError
from tasks.sources.sql.database import BATCH_ROWS, Database, first_line
from tasks.sources.sql.statement import NotReadOnlyError, Statement

_NAME = "The PostgreSQL database"
_ARROW_TYPES = {
    psycopg.postgres.types[name].oid: kind
    for names, kind in {
        ("int2", "int4", "int8"): pa.int64(),
        ("float4", "float8", "numeric"): pa.float64(),
        ("bool",): pa.bool_(),
        ("date",): pa.date32(),
        ("timestamp",): pa.timestamp("us"),
        ("timestamptz",): pa.timestamp("us", "UTC"),
    }.items()
    for name in names
}
_NUMERIC, _TEXT = (psycopg.postgres.types[name].oid for name in ("numeric", "text"))
# They last for the transaction only, so they also work through a connection pooler.
_SETTINGS = """SELECT set_config('statement_timeout', %s, true), set_config('DateStyle', 'ISO', true),
    set_config('cursor_tuple_fraction', '1', true)"""


class Postgres(Database):
    driver_errors = (psycopg.Error, pa.ArrowInvalid)

    def __init__(self, url: str, connect_seconds: float, timeout_seconds: float) -> None:
        super().__init__(_NAME, timeout_seconds)
        self._connection = connection = _connect(url, connect_seconds)
        self._socket = socket.socket(fileno=os.dup(connection.fileno()))
        connection.read_only = True
        connection.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ  # all queries see the same rows
        self._cursor_count = 0

    def close(self) -> None:
        self._connection.close()
        self._socket.close()

    def _fetch(self, statement: Statement) -> Iterator[pa.RecordBatch]:
        connection = self._connection
        if not self._cursor_count:
            connection.execute(_SETTINGS, [str(math.ceil(self.timeout_seconds * 1000))])
        self._cursor_count += 1
        name = f"loadfc_{self._cursor_count}"
        cursor = psycopg.RawCursor(connection)  # it leaves % and ? in the query alone
        # A binary result needs the extended protocol, in which the server refuses a second statement.
        cursor.execute(f"DECLARE {name} NO SCROLL CURSOR FOR {statement.text}", statement.values, binary=True)
        # Arrow parses a column of text much faster than it converts Python's own times and decimals.
        as_text = connection.adapters.get_loader(_TEXT, psycopg.pq.Format.TEXT)
        for kind in connection.adapters.types:
            for oid in (kind.oid, kind.array_oid):
                cursor.adapters.register_loader(oid, as_text)  # type: ignore[arg-type]
        while True:
            rows = cursor.execute(f"FETCH {BATCH_ROWS} FROM {name}").fetchall()
            columns = cursor.description or []
            arrays = [_typed([row[at] for row in rows], column) for at, column in enumerate(columns)]
            yield pa.record_batch(arrays, names=[column.name for column in columns])
            if len(rows) < BATCH_ROWS:
                return

    def _interrupt(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _explained(self, error: Exception) -> LoadfcError:
        if isinstance(error, psycopg.errors.QueryCanceled):
            return self._timed_out()
        if isinstance(error, psycopg.errors.ReadOnlySqlTransaction):
            return NotReadOnlyError(first_line(error))
        if self._connection.broken:
            message = f"The connection to PostgreSQL was lost before the reply was complete: {first_line(error)}."
            return SourceError(f"{message} Check the server and the network.", code="connection_lost")
        return self._query_failed(error)


def _connect(url: str, seconds: float) -> psycopg.Connection:
    logging.getLogger("psycopg").setLevel(logging.WARNING)  # its other records name the user
    try:
        given: dict = conninfo_to_dict(url)
    except (psycopg.Error, ValueError):  # the message would quote the URL
        given = {}
    # With an unescaped "@" or "/" in the password, a part of it is taken for one of these, and would be shown.
    if not given or any("@" in given.get(key, "") for key in ("host", "port", "dbname")):
        raise InputError(
            "`url` is not a valid PostgreSQL address. Write it as postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with "
            "%40 for an @ in the password, %2F for a / and %25 for a %.",
            code="bad_url",
        )
    protect(given.get("password") or os.environ.get("PGPASSWORD", ""))
    given["client_encoding"] = "utf8"
    defaults: dict = {"connect_timeout": math.ceil(seconds), "application_name": "loadfc"}
    try:
        return psycopg.connect(**defaults | given, prepare_threshold=None)
    except psycopg.Error as error:
        cause = first_line(str(error).replace(f'"{given.get("user")}"', MASK)).removeprefix("connection failed: ")
        was_refused = error.pgconn and (error.pgconn.used_password or error.pgconn.needs_password)
        is_slow = isinstance(error, psycopg.errors.ConnectionTimeout)
        code = "login_refused" if was_refused else "timeout" if is_slow else "unreachable"
    raise UnreachableError(f"Could not connect to PostgreSQL: {cause}. Check `url` and the server.", code=code)


def _typed(values: list[str | None], column: psycopg.Column) -> pa.Array:
    text, kind = pa.array(values, pa.string()), _ARROW_TYPES.get(column.type_code, pa.string())
    if column.type_code == _NUMERIC and (column.precision or 0) > 15 and not column.scale:
        return text  # a long identifier, which a float would round
    if pa.types.is_boolean(kind):
        return pc.equal(text, "t")
    with suppress(pa.ArrowInvalid):
        return text.cast(kind)
    # Programs write such times for "always" and "never". Before standard time, a UTC offset has seconds.
    text = pc.if_else(pc.match_substring_regex(text, "(infinity|BC)$"), None, text)
    return pc.replace_substring_regex(text, r"([+-]\d\d:\d\d):\d\d$", r"\1").cast(kind)
