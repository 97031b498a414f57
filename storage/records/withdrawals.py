"""Stored rows that their source no longer stands by. Each gets a version without a value, so that nothing is lost."""

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.data.schema import has_value
from loadfc.numerics.arrays import Ints
from loadfc.timekeeping.clock import MINUTE_US, microseconds

# Chosen by hand. A file that lacks more than this, beside what it has, holds only some rows: corrections, say.
_LARGEST_REMOVED_SHARE = 0.25

Spans = tuple[tuple[pd.Timestamp, pd.Timestamp], ...]


def spans_of(rows: pd.DataFrame, series: InputKind) -> Spans:
    """The first and the last time that each of a source's files names, with or without a value."""
    if rows.empty:
        return ()
    times = rows[kind_of(series).time_column]
    if "file" not in rows or rows["file"].nunique() == 1:
        return ((times.min(), times.max()),)
    by_file = times.groupby(rows["file"], observed=True)
    return tuple(zip(by_file.min(), by_file.max(), strict=True))


def covered_readings(rows: pd.DataFrame, stored: pd.DataFrame) -> pd.DataFrame:
    """The stored readings that start inside one of these longer ones, as known when that one is."""
    starts_us, stored_us = microseconds(rows["interval_start"]), microseconds(stored["interval_start"])
    covering = np.searchsorted(starts_us, stored_us) - 1
    ends_us = starts_us + rows["interval_minutes"].to_numpy() * MINUTE_US
    inside = (covering >= 0) & (stored_us < ends_us[covering]) & ~np.isin(stored_us, starts_us)
    return stored[inside].assign(available_at=rows["available_at"].array[covering[inside]])


def removed_rows(
    series: InputKind,
    rows: pd.DataFrame,
    stored: pd.DataFrame,
    own: pd.Index,
    places: Ints,
    spans: Spans,
) -> pd.DataFrame:
    """The standing rows that a file gave, at the places `own` of `stored`, and that are now blank or gone.

    `rows` are the file's, and `places` their newest versions in `stored`. A file often holds only the last days or the
    last issue, so it speaks only for its span of times, and the issues, that it has. A list speaks for all time.
    """
    kind = kind_of(series)
    unmatched = own.difference(pd.Index(places))
    if unmatched.empty or not (spans or kind.is_list):
        return stored[:0]
    newest = stored.drop_duplicates(list(kind.key), keep="last")
    removed = newest[newest.index.isin(unmatched) & has_value(newest, series)]
    if kind.is_list:
        return removed
    removed = removed[np.any([removed[kind.time_column].between(*span) for span in spans], axis=0)]
    if kind.issue_column:
        removed = removed[removed[kind.issue_column].between(*rows[kind.issue_column].agg(["min", "max"]))]
    if "daily" in rows:  # a file of hours says nothing of days
        removed = removed[removed["daily"].isin(rows["daily"].unique())]
    return removed


def too_many_removed(series: InputKind, removed: pd.DataFrame, rows: pd.DataFrame, timezone: str) -> str | None:
    """A warning if so many rows are missing that they are kept after all."""
    kind = kind_of(series)
    if kind.is_list or len(removed) <= max(_LARGEST_REMOVED_SHARE * len(rows), 1):
        return None
    first = removed[kind.time_column].min()
    return (
        f"{len(removed):,} stored {kind.noun}s, from {first if kind.by_date else first.tz_convert(timezone):%Y-%m-%d} "
        f"on, are missing between the {len(rows):,} that the file has now. So many are taken for a partial export, "
        "and stay in use. Supply the whole file; to withdraw them, remove a part in each run."
    )


def without_withdrawn(rows: pd.DataFrame, series: InputKind) -> pd.DataFrame:
    """Without any version of a row whose newest version withdraws it. Load keeps them: it is read as of a time."""
    if series == "load" or (valued := has_value(rows, series)).all():
        return rows
    keys = [rows[name] for name in kind_of(series).key]
    return rows[valued & pd.Series(valued, rows.index).groupby(keys).transform("last")]
