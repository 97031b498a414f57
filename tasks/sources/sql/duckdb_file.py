"""Reads a DuckDB file. No extension is downloaded or loaded."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import duckdb
import pyarrow as pa

from loadfc.errors import LoadfcError
from tasks.secrets import redact
from tasks.sources.errors import UnreachableError
from tasks.sources.sql.database import BATCH_ROWS, Database, first_line
from tasks.sources.sql.statement import NotReadOnlyError, Statement

_SETTINGS: dict = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "temp_directory": "",  # or a large sort would write beside the file
    "lock_configuration": True,
}


class DuckdbFile(Database):
    driver_errors = (duckdb.Error, pa.ArrowException, OSError)  # a streamed result reports errors through Arrow

    def __init__(self, path: Path, timeout_seconds: float) -> None:
        super().__init__(redact(str(path)), timeout_seconds)
        try:
            self._connection = duckdb.connect(path, read_only=True, config=_SETTINGS)
        except duckdb.Error as error:
            raise UnreachableError(
                f"{self.name} cannot be opened: {first_line(error)}. It must be a DuckDB file that no other program "
                "has open for writing.",
                code="unreachable",
            ) from None

    def close(self) -> None:
        self._connection.close()

    def _fetch(self, statement: Statement) -> Iterator[pa.RecordBatch]:
        # A read-only connection would still run COPY ... TO.
        if [each.type for each in self._connection.extract_statements(statement.text)] != [duckdb.StatementType.SELECT]:
            raise NotReadOnlyError("it is not a single SELECT")
        reader: pa.RecordBatchReader
        reader = self._connection.sql(statement.text, params=statement.values).to_arrow_reader(BATCH_ROWS)
        first = next(reader, None) or pa.RecordBatch.from_pylist([], reader.schema)
        kept = [at for at, field in enumerate(reader.schema) if not pa.types.is_interval(field.type)]  # not in Parquet
        for batch in chain([first], reader):
            yield batch.select(kept)

    def _interrupt(self) -> None:
        self._connection.interrupt()

    def _explained(self, error: Exception) -> LoadfcError:
        return self._query_failed(error)
