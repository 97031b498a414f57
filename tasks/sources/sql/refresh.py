"""Brings the last result of a query up to date, by fetching only the blocks of time that have new or revised rows.

All the rows of such a block are replaced together, so it need not be known which columns identify a row.
"""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.errors import InputError
from loadfc.io.errors import naming
from loadfc.io.limits import MAX_UNPACKED_BYTES, check_limit, check_shape
from tasks.sources.sql.changes import (
    LATE_COMMIT,
    count_by_time,
    first_update,
    instants,
    look_back_from,
    time_column,
    updated_column,
    warn_of_full_fetch,
)
from tasks.sources.sql.database import Database, Since, Spans

RESULT_NAME = "The query's result"
# Only their order shows which rows belong to which of the two hours when local clocks go back. Such an hour lies
# within one block, and a block is always fetched whole.
_BLOCK = pd.Timedelta(hours=6)
_MOST_SPANS = 100  # in one statement
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Query:
    database: Database
    text: str
    site: str | None
    columns: Mapping[str, object]  # the setting

    def whole(self) -> pa.Table:
        return _collected(self.database.batches(self.text, self.site))

    def refreshed(self, last: pa.Table, revision_days: int, now: datetime) -> pa.Table:
        """Return the query's current result. Without `updated_at`, only the last `revision_days` are fetched again."""
        database = self.database
        schema = database.schema(self.text, self.site)
        if schema != last.schema:
            _log.info("The query is fetched in full, because its columns have changed.")
            return self.whole()
        time, updated = time_column(schema, self.columns), updated_column(schema, self.columns)
        if time is None or (times := self._times(last, time)).count() < max(len(last) - last[time].null_count, 1):
            warn_of_full_fetch(time)
            return self.whole()
        blocks = times.dt.floor(_BLOCK)
        if not updated:
            spans: Spans = [(look_back_from(times, timedelta(days=revision_days), now).floor(_BLOCK), None)]
        elif (stamps := self._times(last, updated)).count():
            spans = _spans(self._changed_times(stamps, time, updated, now).dt.floor(_BLOCK), blocks)
        else:
            warn_of_full_fetch(updated)
            return self.whole()
        fetched = _collected(database.batches_during(self.text, self.site, time, spans))
        rows = pa.concat_tables([last.filter(pc.invert(pc.is_in(last[time], fetched[time].combine_chunks()))), fetched])
        if len(rows) != database.count(self.text, self.site):
            _log.info("The query is fetched in full, because rows were deleted, or were added far in the past.")
            return self.whole()
        if (ascending := blocks.is_monotonic_increasing) or blocks.is_monotonic_decreasing:
            order = instants(rows[time]).dt.floor(_BLOCK).sort_values(ascending=ascending, kind="stable")
            rows = rows.take(order.index.to_numpy())
        return rows

    def _times(self, rows: pa.Table, column: str) -> pd.Series:
        """Return the times that the database can compare."""
        is_usable = self.database.can_compare(rows[column].type)
        return instants(rows[column] if is_usable else pa.nulls(len(rows), pa.timestamp("us")))

    def _changed_times(self, stamps: pd.Series, time: str, updated: str, now: datetime) -> pd.Series:
        recent = Since(updated, look_back_from(stamps, LATE_COMMIT, now))
        counts = count_by_time(*_collected(self.database.counts(self.text, self.site, recent)).columns)
        since = Since(updated, first_update(counts, stamps.value_counts()))
        return instants(_collected(self.database.batches(self.text, self.site, since, only=time))[time])


def _spans(changed: pd.Series, known: pd.Series) -> Spans:
    """Return ranges of time that cover the `changed` blocks, and as few of the other `known` blocks as possible."""
    times = pd.DatetimeIndex(changed.dropna().unique()).sort_values()
    if times.empty:
        return []
    unchanged = pd.DatetimeIndex(known.dropna().unique()).difference(times).sort_values()
    skipped = np.diff(unchanged.searchsorted(times))
    cuts = np.sort(np.argsort(-skipped, kind="stable")[: min(np.count_nonzero(skipped), _MOST_SPANS - 1)])
    ends = times[np.append(cuts, -1)] + _BLOCK - timedelta(milliseconds=1)  # SQLite compares nothing finer
    return list(zip(times[np.append(0, cuts + 1)], ends, strict=True))


def _collected(batches: Iterable[pa.RecordBatch]) -> pa.Table:
    """Join the batches, and stop as soon as they pass a limit of the file reader."""
    kept, row_count, byte_count = [], 0, 0
    for batch in batches:
        row_count, byte_count = row_count + len(batch), byte_count + batch.nbytes
        with naming(RESULT_NAME):
            check_shape(row_count, batch.num_columns, row_count * batch.num_columns)
            check_limit(byte_count, MAX_UNPACKED_BYTES, "bytes")
        kept.append(batch)
    table = pa.Table.from_batches(kept)
    if len(set(table.column_names)) < table.num_columns:
        raise InputError("Two columns of the query have the same name. Rename one with AS.", code="bad_query")
    return table
