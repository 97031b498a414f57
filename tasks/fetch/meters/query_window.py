"""Finds where the new and revised rows of a query of meters begin, without keeping its last result."""

from dataclasses import dataclass
from datetime import timedelta

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tasks.fetch.meters.progress import QueryMark
from tasks.sources.sql.changes import LATE_COMMIT, instants, time_column, updated_column
from tasks.sources.sql.database import Database, Since
from tasks.sources.sql.source import SqlSource

_MOST_COUNTS = 10_000  # the rows with any rarer `updated_at` are simply fetched again
_NEVER = pd.Timestamp("2200-01-01", tz="UTC")
_EPOCH = pd.Timestamp(0, tz="UTC")


@dataclass
class QueryWindow:
    """The recent rows of a query: by `updated_at` if it has one, and otherwise by the time of the reading."""

    column: str
    is_update_time: bool
    margin: timedelta
    latest: pd.Timestamp  # a later time in the column does not move the window
    counts: pd.Series  # the rows for each time, or NaT, in the window
    start: pd.Timestamp = _EPOCH
    older_count: int = 0

    @classmethod
    def of(cls, database: Database, source: SqlSource, look_back: timedelta, now: pd.Timestamp) -> "QueryWindow | None":
        schema = database.schema(source.query, source.site)
        updated = updated_column(database, schema, source.columns)
        column = updated or time_column(database, schema, source.columns)
        counts = pd.Series([], pd.DatetimeIndex([], dtype="datetime64[us, UTC]"), "int64")
        return cls(column, bool(updated), LATE_COMMIT if updated else look_back, now, counts) if column else None

    def changes_since(self, mark: QueryMark, database: Database, source: SqlSource) -> Since | None:
        """Count the rows in the database, and return which to fetch. Return None if older rows were added."""
        start = pd.Timestamp(mark.start_us, unit="us", tz="UTC")
        batches = database.counts(source.query, source.site, Since(self.column, start))
        values, numbers = pa.Table.from_batches(batches).columns
        counts = _by_time(values, numbers)
        older_count = database.count(source.query, source.site) - int(counts.sum())
        if older_count > mark.older_count:
            return None
        self.start, self.older_count = start, older_count
        self._add(counts)
        times = counts[counts.index.notna()]
        # A date does not change when a row is revised again on the same day.
        if not self.is_update_time or (times.index == times.index.normalize()).all():
            return Since(self.column, start)
        has_grown = times.to_numpy() > [mark.counts.get(time_us, 0) for time_us in times.index.asi8.tolist()]
        return Since(self.column, min([_NEVER, *times.index[has_grown][:1]]))

    def count_rows(self, batch: pa.RecordBatch) -> None:
        """Call this with each batch of a full fetch."""
        self._add(_by_time(*pc.value_counts(batch[self.column]).flatten()))

    def mark(self) -> QueryMark:
        kept = self.counts[self.counts.index.notna()].nlargest(_MOST_COUNTS)
        counts = dict(zip(kept.index.asi8.tolist(), kept.tolist(), strict=True))
        return QueryMark(
            column=self.column, start_us=self.start.value // 1000, older_count=self.older_count, counts=counts
        )

    def _add(self, counts: pd.Series) -> None:
        counts = pd.concat([self.counts, counts]).groupby(level=0, dropna=False).sum()
        if counts.index.notna().any():
            self.start = max(self.start, min(counts.index.max(), self.latest) - self.margin)
        is_older = counts.index < self.start
        self.counts, self.older_count = counts[~is_older], self.older_count + int(counts[is_older].sum())


def _by_time(values: pa.Array, numbers: pa.Array) -> pd.Series:
    counts = pd.Series(numbers.cast(pa.int64()).to_numpy(), pd.DatetimeIndex(instants(values)))
    return counts.groupby(level=0, dropna=False).sum()
