"""Deletes the history that mentions a name from the Prefect database in the store.

Prefect's API can neither delete events nor clear the pages that deleted rows leave behind, so this uses SQLite.
"""

import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass

from deployments.service.prefect_server.connection import is_served
from storage.files.atomic import StoreError, explained_write
from storage.maintenance.mentions import Mentions
from storage.store import Store

_OF_RUNS = ("task_run", "flow_run_state", "log", "artifact", "artifact_collection")  # each has a `flow_run_id`
_OTHERS = ("task_run_state", "events", "event_resources")
_HAS_ENDED = "state_type IN ('COMPLETED', 'FAILED', 'CRASHED', 'CANCELLED')"
_NAMES_IT = "(mentions(name) OR mentions(parameters))"
_WAIT_SECONDS = 60
_FLUSH_SECONDS = 4.0  # a process sends its logs and events each second, and the server stores them each second


@dataclass(frozen=True)
class PrefectHistory:
    store: Store
    mentions: Mentions

    def run_count(self) -> int:
        """Return how many runs mention the name, in their parameters, logs or charts."""
        with self._connected() as database:
            return len(_runs(database, "true")) if database else 0

    def has_deployments(self) -> bool:
        with self._connected() as database:
            return bool(database and database.execute(f"SELECT 1 FROM deployment WHERE {_NAMES_IT}").fetchone())

    def await_schedules(self) -> None:
        """Wait for a running service to follow settings that no longer have the name. Its events then name it."""
        deadline = time.monotonic() + _WAIT_SECONDS
        while is_served(self.store) and self.has_deployments() and time.monotonic() < deadline:
            time.sleep(0.5)

    def sweep(self) -> bool:
        """Delete what no run or schedule still needs. Return True if there was anything."""
        # The write-ahead log exists while any server has the database open.
        if is_in_use := is_served(self.store) or (self.store.folder / "prefect" / "prefect.db-wal").exists():
            time.sleep(_FLUSH_SECONDS)
        with self._connected() as database:
            if not database:
                return False
            # Searching takes far longer than deleting, so it is done before the server's writes are locked out.
            runs = _runs(database, _HAS_ENDED if is_in_use else "true")
            rows = {table: database.execute(_search(database, table, "id")).fetchall() for table in _OTHERS}
            rows |= {
                table: database.execute(f"{_search(database, table, 'id')} AND {_has_no_run(table)}").fetchall()
                for table in _OF_RUNS
            }
            if not is_in_use:  # `serve` registers its own again when it starts
                served = f"SELECT id FROM deployment WHERE {_NAMES_IT} AND work_queue_id IS NULL"
                rows["deployment"] = database.execute(served).fetchall()
            with database:
                for table in _OF_RUNS:
                    database.executemany(f"DELETE FROM {table} WHERE flow_run_id = ?", runs)
                for table, ids in (rows | {"flow_run": runs}).items():
                    database.executemany(f"DELETE FROM {table} WHERE id = ?", ids)
            return database.total_changes > 0

    def clear_remains(self) -> None:
        """Rewrite the database without its free pages, and empty its write-ahead log and the server's log."""
        with self._connected() as database:
            if database:
                database.execute("VACUUM")
                if database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                    raise sqlite3.OperationalError("it is busy")
        with explained_write(log := self.store.folder / "prefect" / "server.log"), suppress(FileNotFoundError):
            if self.mentions.are_in(log.read_text(errors="replace")):
                os.truncate(log, 0)  # a running server keeps writing to this file

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection | None]:
        """Yield None if no server has set up a database in the store."""
        path = self.store.folder / "prefect" / "prefect.db"
        if not path.exists():
            yield None
            return
        try:
            with closing(sqlite3.connect(path, timeout=_WAIT_SECONDS)) as database:
                database.create_function("mentions", 1, lambda text: bool(text) and self.mentions.are_in(str(text)))
                database.execute("PRAGMA foreign_keys = ON")
                yield database if database.execute("PRAGMA table_info(event_resources)").fetchall() else None
        except sqlite3.Error as error:
            raise StoreError(
                f"Cannot clear {path}: {error}. Repeat the command. If that fails too, stop the service and delete "
                f"{path}*, which holds only the history of runs."
            ) from None


def _runs(database: sqlite3.Connection, condition: str) -> list[tuple[str]]:
    searches = [_search(database, "flow_run", "id"), *(_search(database, table, "flow_run_id") for table in _OF_RUNS)]
    return database.execute(
        f"SELECT id FROM flow_run WHERE {condition} AND id IN ({' UNION '.join(searches)})"
    ).fetchall()


def _search(database: sqlite3.Connection, table: str, column: str) -> str:
    """Return the query for one column of the rows that have the name in any text."""
    columns = database.execute(f"PRAGMA table_info({table})")
    texts = [f'mentions("{name}")' for _, name, kind, *_ in columns if kind.startswith(("TEXT", "VARCHAR", "JSON"))]
    return f"SELECT {column} FROM {table} WHERE ({' OR '.join(texts)})"


def _has_no_run(table: str) -> str:
    return f"NOT EXISTS (SELECT 1 FROM flow_run WHERE flow_run.id = {table}.flow_run_id)"
