"""Finds where the new and revised rows of a query of meters begin, without keeping its last result."""

from dataclasses import dataclass
from datetime import timedelta

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tasks.fetch.meters.progress import QueryMark
from tasks.sources.sql.changes import (
    LATE_COMMIT,
    count_by_time,
    first_update,
    time_column,
    updated_column,
    warn_of_full_fetch,
)
from tasks.sources.sql.database import Database, Since
from tasks.sources.sql.source import SqlSource

_MOST_COUNTS = 10_000  # the rows with any rarer `updated_at` are simply fetched again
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
        updated = updated_column(schema, source.columns)
        column = updated or time_column(schema, source.columns)
        if not (column and database.can_compare(schema.field(column).type)):
            warn_of_full_fetch(column)
            return None
        counts = pd.Series([], pd.DatetimeIndex([], dtype="datetime64[us, UTC]"), "int64")
        return cls(column, bool(updated), LATE_COMMIT if updated else look_back, now, counts)

    def changes_since(self, mark: QueryMark, database: Database, source: SqlSource) -> Since | None:
        """Count the rows in the database, and return which to fetch. Return None if older rows were added."""
        start = pd.Timestamp(mark.start_us, unit="us", tz="UTC")
        batches = database.counts(source.query, source.site, Since(self.column, start))
        counts = count_by_time(*pa.Table.from_batches(batches).columns)
        older_count = database.count(source.query, source.site) - int(counts.sum())
        if older_count > mark.older_count:
            return None
        self.start, self.older_count = start, older_count
        self._add(counts)
        before = pd.Series(mark.counts.values(), pd.to_datetime(list(mark.counts), unit="us", utc=True), "int64")
        return Since(self.column, first_update(counts, before) if self.is_update_time else start)

    def count_rows(self, batch: pa.RecordBatch) -> None:
        """Call this with each batch of a full fetch."""
        self._add(count_by_time(*pc.value_counts(batch[self.column]).flatten()))

    def mark(self) -> QueryMark:
        kept = self.counts[self.counts.index.notna()].nlargest(_MOST_COUNTS)
        if kept.empty and len(self.counts):
            warn_of_full_fetch(self.column)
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
