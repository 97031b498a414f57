"""Finds where a query's new and revised rows begin."""

import logging
from collections.abc import Mapping
from datetime import datetime, timedelta

import pandas as pd
import pyarrow as pa

from loadfc.io.cells.column_names import role_of, words
from tasks.sources.sql.database import UNIX_SECONDS, is_number

# A row is stamped when it is written, but is seen only when its transaction commits. A day also covers a local
# `updated_at` that goes back with the clocks.
LATE_COMMIT = timedelta(days=1)
_NEVER = pd.Timestamp("2200-01-01", tz="UTC")
_log = logging.getLogger(__name__)


def instants(column: pa.Array | pa.ChunkedArray) -> pd.Series:
    """Return the times in a column as `Since` compares them, with NaT for anything else."""
    if is_number(column.type):
        return _from_unix(column.cast(pa.float64(), safe=False).to_pandas())
    if not pa.types.is_string(column.type):
        return column.cast(pa.timestamp("us", "UTC"), safe=False).to_pandas()
    text = column.to_pandas()
    is_dated = text.str.match(r"\d{4}-\d\d-\d\d", na=False)
    times = pd.to_datetime(text.where(is_dated), format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    return times.fillna(_from_unix(pd.to_numeric(text[~is_dated], errors="coerce").astype(float)))


def _from_unix(numbers: pd.Series) -> pd.Series:
    """Fractions of a second are dropped, so that rounding never puts a row before its own time."""
    seconds = numbers.where(numbers <= UNIX_SECONDS[1], numbers / 1000)
    return pd.to_datetime(seconds.where(seconds.between(*UNIX_SECONDS)) // 1, unit="s", utc=True).dt.as_unit("us")


def look_back_from(times: pd.Series, margin: timedelta, now: datetime) -> pd.Timestamp:
    """Return where the next fetch starts. A time in the future does not move it."""
    return min(times.max(), pd.Timestamp(now).tz_convert("UTC")) - margin


def count_by_time(values: pa.Array | pa.ChunkedArray, numbers: pa.Array | pa.ChunkedArray) -> pd.Series:
    """Return the number of rows with each time, or NaT, in order of time."""
    counts = pd.Series(numbers.cast(pa.int64()).to_numpy(), pd.DatetimeIndex(instants(values)))
    return counts.groupby(level=0, dropna=False).sum()


def first_update(counts: pd.Series, before: pd.Series) -> pd.Timestamp:
    """Return the earliest `updated_at` that has more rows than before, so that a bulk load is fetched only once."""
    counts = counts[counts.index.notna()]
    # A date does not change when a row is revised again on the same day.
    are_dates = (counts.index == counts.index.normalize()).all()
    has_grown = counts > before.reindex(counts.index, fill_value=0)
    return min([_NEVER, *counts.index[has_grown | are_dates]])


def updated_column(schema: pa.Schema, columns: Mapping[str, object]) -> str | None:
    """Return the name of the `updated_at` column. `columns` is the setting."""
    wanted = words(str(columns.get("updated_at", "updated_at")))
    return next((name for name in schema.names if words(name) == wanted), None)


def time_column(schema: pa.Schema, columns: Mapping[str, object]) -> str | None:
    """Return the name of the column that says which time or day a row describes."""
    if given := columns.get("timestamp", columns.get("date")):
        return next((name for name in schema.names if words(name) == words(str(given))), None)
    ranks = {
        field.name: (not pa.types.is_timestamp(field.type) and not pa.types.is_date(field.type), role[1])
        for field in schema
        if (role := role_of(field.name)) and role[0] == "timestamp"
    }
    return min(ranks, key=ranks.__getitem__, default=None)


def warn_of_full_fetch(column: str | None) -> None:
    _log.warning(
        "The query is fetched in full by every run, because %s. CAST it to a timestamp in `query`.",
        f"the database cannot compare the times in its column {column!r}" if column else "no column has its rows' time",
    )
