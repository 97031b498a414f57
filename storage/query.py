"""Read-only SQL on the store."""

import glob
import re
from collections.abc import Sequence

import duckdb
import pyarrow as pa

from loadfc.errors import InputError
from storage.files.atomic import StoreError
from storage.files.layout import parquet_files
from storage.files.parquet import read_parquet
from storage.store import Store
from storage.tables import TABLES
from storage.views import direct_definitions

_TRIES = 4
# Compaction can remove a file after DuckDB has listed it, so these are retried. DuckDB raises the second type when
# the read fails on one of its worker threads.
_FILE_ERRORS = (duckdb.IOException, duckdb.InvalidInputException)


def query(
    store: Store, sql: str, parameters: Sequence[object] = (), timezone: str = "UTC", sites: Sequence[str] = ()
) -> pa.Table:
    """Run one SELECT statement, which can read the store's tables and no other file.

    Timestamps are returned in `timezone`. If `sites` is given, the tables hold only those sites' rows.
    """
    for _ in range(_TRIES):
        try:
            return _run(store, sql, parameters, timezone, sites)
        except duckdb.PermissionException:
            raise InputError("A query can read only the store's tables. Use a DuckDB client for other files.") from None
        except duckdb.Error as error:
            failure = error
        if not isinstance(failure, _FILE_ERRORS):
            break
    if not isinstance(failure, duckdb.ParserException | duckdb.BinderException | duckdb.CatalogException):
        _find_damage(store)
    if isinstance(failure, duckdb.IOException):
        raise StoreError(f"Cannot read the store: {failure}")
    raise InputError(
        f"{failure}\nCorrect the query. `SHOW TABLES` and `DESCRIBE forecasts` list the tables and columns."
    )


def _run(store: Store, sql: str, parameters: Sequence[object], timezone: str, sites: Sequence[str]) -> pa.Table:
    config: dict = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    with duckdb.connect(config=config) as connection:
        statements = connection.extract_statements(sql)
        if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
            raise InputError("The store is read-only here. Give exactly one SELECT statement.")
        definitions = direct_definitions(store.folder, sites)
        # Creating a view lists its files, so create only the views that the query names, if it names any.
        named = [name for name in definitions if re.search(rf"\b{name}\b", sql, re.IGNORECASE)]
        for name in named or definitions:
            connection.execute(f"CREATE VIEW {name} AS {definitions[name]}")
        folders = [f"{store.folder / name}/" for name in ("data", "retired")]
        connection.execute("SET TimeZone = ?", [timezone])
        connection.execute("SET allowed_directories = ?", [[*folders, *map(glob.escape, folders)]])
        connection.execute("SET enable_external_access = false; SET lock_configuration = true")
        return connection.sql(sql, params=list(parameters) or None).to_arrow_table()


def _find_damage(store: Store) -> None:
    """Raise an error that names the first damaged file, because DuckDB's own error does not always name it."""
    for table in TABLES:
        for path in (each for folder in store.folder.glob(f"data/{table.name}/*") for each in parquet_files(folder)):
            try:
                read_parquet(path, table)
            except FileNotFoundError:
                continue
