"""What the three kinds of database share: a query's result as Arrow record batches, within a timeout."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Timer
from typing import ClassVar, TypeVar
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from loadfc.errors import InputError, LoadfcError
from tasks.secrets import redact
from tasks.sources.errors import SourceError
from tasks.sources.sql.statement import Statement, parse_query, quoted

BATCH_ROWS = 50_000
UNIX_SECONDS = 10**9, 3 * 10**9  # a number in this range is a time, and so is a thousand times as much
Result = TypeVar("Result")
Spans = list[tuple[pd.Timestamp, pd.Timestamp | None]]  # each is a first and a last time, which may be open


@dataclass(frozen=True)
class Since:
    """Selects the rows in which `column` is at or after `at`, or is not a time. A time with no zone counts as UTC."""

    column: str
    at: pd.Timestamp


class Database(ABC):
    """A read-only connection. Every failure is a `SourceError` or an `InputError`, with no credentials in it."""

    marker: ClassVar[str] = "$"
    driver_errors: ClassVar[tuple[type[Exception], ...]]

    def __init__(self, name: str, timeout_seconds: float) -> None:
        self.name = name  # for messages
        self.timeout_seconds = timeout_seconds  # for each batch of rows

    def schema(self, query: str, site: str | None = None) -> pa.Schema:
        """Return the columns of the query's result, without fetching a row."""
        (empty,) = self._run(self._select("*", query, site), "LIMIT 0")
        return empty.schema

    def batches(
        self, query: str, site: str | None = None, since: Since | None = None, only: str | None = None
    ) -> Iterator[pa.RecordBatch]:
        """Yield the query's result in one or more batches with the same schema. `site` is the value of `{site}`.

        The result is complete only if the iteration ends without an error. `only` selects one column.
        """
        statement = self._select(quoted(only) if only else "*", query, site)
        kind = self.schema(query, site).field(since.column).type if since else None
        return self._run(statement, self._where(statement, since.column, kind, [(since.at, None)]) if since else "")

    def batches_during(self, query: str, site: str | None, column: str, spans: Spans) -> Iterator[pa.RecordBatch]:
        """Like `batches`, for the rows in which `column` is within one of the spans, or is not a time."""
        statement, kind = self._select("*", query, site), self.schema(query, site).field(column).type
        return self._run(statement, self._where(statement, column, kind, spans))

    def count(self, query: str, site: str | None) -> int:
        """Return the number of rows in the query's result."""
        (batch,) = self._run(self._select("count(*)", query, site))
        return int(batch[0][0].as_py())

    def counts(self, query: str, site: str | None, since: Since) -> Iterator[pa.RecordBatch]:
        """Yield each value of the column that `since` selects, with its number of rows."""
        statement = self._select(f"{quoted(since.column)} AS value, count(*) AS row_count", query, site)
        kind = self.schema(query, site).field(since.column).type
        return self._run(statement, self._where(statement, since.column, kind, [(since.at, None)]) + " GROUP BY 1")

    def can_compare(self, kind: pa.DataType) -> bool:
        """Return whether `Since` has any effect on a column of this type."""
        return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind) or is_number(kind))

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _fetch(self, statement: Statement) -> Iterator[pa.RecordBatch]:
        """Yield at least one batch, of at most `BATCH_ROWS` rows."""

    @abstractmethod
    def _interrupt(self) -> None:
        """Make the call that another thread is waiting in raise one of `driver_errors`."""

    @abstractmethod
    def _explained(self, error: Exception) -> LoadfcError: ...

    def _as_time(self, expression: str, kind: pa.DataType) -> str:
        """Return SQL that converts a column of this type, or a parameter, to something that compares as a time."""
        if is_number(kind):
            return f"to_timestamp({unix_seconds(expression)})"
        name = "date" if pa.types.is_date(kind) else "timestamptz" if kind.tz else "timestamp"
        return f"CAST({expression} AS {name})"

    def _select(self, columns: str, query: str, site: str | None) -> Statement:
        statement = parse_query(query, site, self.marker)
        statement.text = f"SELECT {columns} FROM ({statement.text}\n) AS query"
        return statement

    def _where(self, statement: Statement, column: str, kind: pa.DataType, spans: Spans) -> str:
        if not self.can_compare(kind):
            return ""

        def bound(at: pd.Timestamp) -> str:
            utc = at.tz_convert("UTC") if at.tz else at
            text = statement.parameter(f"{utc:%Y-%m-%d %H:%M:%S.%f}+00:00")
            return self._as_time(text, pa.timestamp("us", "UTC") if is_number(kind) else kind)

        time = self._as_time(quoted(column), kind)
        tests = [
            f"{time} >= {bound(first)}" + (f" AND {time} <= {bound(last)}" if last else "") for first, last in spans
        ]
        return "WHERE " + " OR ".join([*tests, f"{time} IS NULL"])

    def _run(self, statement: Statement, clause: str = "") -> Iterator[pa.RecordBatch]:
        statement.text += f" {clause}"
        batches = self._fetch(statement)
        while (batch := self._within_timeout(lambda: next(batches, None))) is not None:
            yield batch

    def _within_timeout(self, call: Callable[[], Result]) -> Result:
        """A timer ends the wait, because a server that has gone silent cannot enforce a timeout of its own."""
        expired = Event()

        def expire() -> None:
            expired.set()
            self._interrupt()

        timer = Timer(self.timeout_seconds, expire)
        timer.daemon = True
        timer.start()
        try:
            return call()
        except self.driver_errors as error:
            failure = self._timed_out() if expired.is_set() else self._explained(error)
        finally:
            timer.cancel()
        raise failure  # outside the handler, so that the driver's error is not chained to it

    def _timed_out(self) -> SourceError:
        return SourceError(
            f"{self.name} timed out: it did not answer the query within {self.timeout_seconds:g} s. Check the "
            "database and the query's indexes, or raise `timeout` in [fetch].",
            code="timeout",
        )

    def _query_failed(self, cause: object) -> InputError:
        remedy = "Check `query`, which must be read-only, and the account's rights."
        return InputError(f"{self.name} could not run the query: {first_line(cause)}. {remedy}", code="bad_query")


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def unix_seconds(number: str) -> str:
    """Return SQL that converts Unix time in seconds or milliseconds to seconds, and any other number to NULL."""
    first, last = UNIX_SECONDS
    return (
        f"CASE WHEN {number} BETWEEN {first} AND {last} THEN {number} "
        f"WHEN {number} BETWEEN {first}000 AND {last}000 THEN {number} / 1000.0 END"
    )


def first_line(cause: object) -> str:
    """Return the start of a driver's message. Its later lines quote the statement."""
    return redact(str(cause)).strip().partition("\n")[0][:300].rstrip(".!")


def database_file(location: str, folder: Path) -> Path:
    """Return the file that the part of a URL after `://` names. As in SQLAlchemy, `/a.db` is a relative path."""
    location = unquote(location)
    relative = folder / Path(location.removeprefix("/")).expanduser()
    for path in (relative, folder / location):
        if path.is_file():
            return path
    raise InputError(
        redact(f"{relative}: There is no such database file. Check `url`; a relative path starts from the settings."),
        code="file_missing",
    )
