"""What the three kinds of database share: a query's result as Arrow record batches, within a timeout."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Timer
from typing import ClassVar, TypeVar

import pandas as pd
import pyarrow as pa

from loadfc.errors import InputError, LoadfcError
from tasks.secrets import redact
from tasks.sources.errors import SourceError
from tasks.sources.sql.statement import Statement, parse_query, quoted

BATCH_ROWS = 50_000
Result = TypeVar("Result")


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
        (empty,) = self._run(self._select(query, site, "LIMIT 0"))
        return empty.schema

    def batches(self, query: str, site: str | None = None, since: Since | None = None) -> Iterator[pa.RecordBatch]:
        """Yield the query's result in one or more batches with the same schema. `site` is the value of `{site}`.

        The result is complete only if the iteration ends without an error.
        """
        statement = self._select(query, site)
        if since and self.can_compare(kind := self.schema(query, site).field(since.column).type):
            at = since.at.tz_convert("UTC") if since.at.tz else since.at
            value = statement.parameter(f"{at:%Y-%m-%d %H:%M:%S.%f}+00:00")
            statement.text += f"WHERE {self._not_before(quoted(since.column), kind, value)}"
        return self._run(statement)

    def can_compare(self, kind: pa.DataType) -> bool:
        """Return whether `Since` has any effect on a column of this type."""
        return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))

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

    def _not_before(self, column: str, kind: pa.DataType, value: str) -> str:
        name = "date" if pa.types.is_date(kind) else "timestamptz" if kind.tz else "timestamp"
        return f"{column} >= CAST({value} AS {name}) OR {column} IS NULL"

    def _select(self, query: str, site: str | None, clause: str = "") -> Statement:
        statement = parse_query(query, site, self.marker)
        statement.text = f"SELECT * FROM ({statement.text}\n) AS query {clause}"
        return statement

    def _run(self, statement: Statement) -> Iterator[pa.RecordBatch]:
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
        message = f"{self.name} could not run the query: {first_line(cause)}. Check `query` and the account's rights."
        return InputError(message, code="bad_query")


def first_line(cause: object) -> str:
    """Return the start of a driver's message. Its later lines quote the statement."""
    return redact(str(cause)).strip().partition("\n")[0][:300].rstrip(".!")


def database_file(location: str, folder: Path) -> Path:
    """Return the file that the part of a URL after `://` names. As in SQLAlchemy, `/a.db` is a relative path."""
    relative = folder / Path(location.removeprefix("/")).expanduser()
    for path in (relative, folder / location):
        if path.is_file():
            return path
    raise InputError(
        redact(f"{relative}: There is no such database file. Check `url`; a relative path starts from the settings."),
        code="file_missing",
    )
