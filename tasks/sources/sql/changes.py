"""Finds where a query's new and revised rows begin."""

from collections.abc import Mapping
from datetime import timedelta

import pandas as pd
import pyarrow as pa

from loadfc.io.cells.column_names import role_of, words
from tasks.sources.sql.database import Database

# A row is stamped when it is written, but is seen only when its transaction commits. A day also covers a local
# `updated_at` that goes back with the clocks.
LATE_COMMIT = timedelta(days=1)


def instants(column: pa.Array | pa.ChunkedArray) -> pd.Series:
    """Return the times in a column as `Since` compares them, with NaT for anything else."""
    if pa.types.is_string(column.type):
        text = column.to_pandas()
        dated = text.where(text.str.match(r"\d{4}-\d\d-\d\d"))
        return pd.to_datetime(dated, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    return column.cast(pa.timestamp("us", "UTC"), safe=False).to_pandas()


def look_back_from(times: pd.Series, margin: timedelta) -> pd.Timestamp | None:
    """Return where the next fetch starts, or None if there is no time. A time in the future does not move it."""
    return min(times.max(), pd.Timestamp.now("UTC")) - margin if times.notna().any() else None


def updated_column(database: Database, schema: pa.Schema, columns: Mapping[str, object]) -> str | None:
    """Return the name of the `updated_at` column, if it holds times. `columns` is the setting."""
    names = [field.name for field in schema if database.can_compare(field.type)]
    return next((name for name in names if words(name) == words(str(columns.get("updated_at", "updated_at")))), None)


def time_column(database: Database, schema: pa.Schema, columns: Mapping[str, object]) -> str | None:
    """Return the name of the column that says which time or day a row describes, if it holds times."""
    names = [field.name for field in schema if database.can_compare(field.type)]
    if given := columns.get("timestamp", columns.get("date")):
        return next((name for name in names if words(name) == words(str(given))), None)
    ranks = {name: role[1] for name in names if (role := role_of(name)) and role[0] == "timestamp"}
    return min(ranks, key=ranks.__getitem__, default=None)
