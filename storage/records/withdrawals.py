"""Finds stored rows that their source has withdrawn. Each gets a new version with no value, so nothing is deleted."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.data.schema import has_value
from loadfc.numerics.arrays import Bools, Ints
from loadfc.timekeeping.clock import MINUTE_US, microseconds

# A file that lacks more than this share of its own length is probably a partial export, such as a list of corrections.
_LARGEST_REMOVED_SHARE = 0.25


class Span(NamedTuple):
    first: pd.Timestamp
    last: pd.Timestamp
    station: str = ""


Spans = tuple[Span, ...]


def spans_of(rows: pd.DataFrame, series: InputKind) -> Spans:
    """Return the first and last time in each of a source's files, for each station, including rows without a value."""
    if rows.empty:
        return ()
    times = rows[kind_of(series).time_column]
    if "station" not in rows and ("file" not in rows or rows["file"].nunique() == 1):
        return (Span(times.min(), times.max()),)
    groups = times.groupby([rows[name] for name in ("station", "file") if name in rows], observed=True)
    edges = groups.agg(first="min", last="max").reset_index()
    return tuple(Span(**edge) for edge in edges.filter(Span._fields).to_dict("records"))


def covered_readings(rows: pd.DataFrame, stored: pd.DataFrame) -> pd.DataFrame:
    """Return the `stored` readings that a longer reading in `rows` replaces, each dated like its replacement."""
    starts_us, stored_us = microseconds(rows["interval_start"]), microseconds(stored["interval_start"])
    covering = np.searchsorted(starts_us, stored_us) - 1
    ends_us = starts_us + rows["interval_minutes"].to_numpy() * MINUTE_US
    inside = (covering >= 0) & (stored_us < ends_us[covering]) & ~np.isin(stored_us, starts_us)
    return stored[inside].assign(available_at=rows["available_at"].array[covering[inside]])


def removed_rows(
    series: InputKind, rows: pd.DataFrame, stored: pd.DataFrame, own: Bools, places: Ints, spans: Spans
) -> pd.DataFrame:
    """Return the current rows that came from a file (`own` marks them in `stored`) and are now blank or missing in it.

    `rows` are the file's rows, and `places` their newest versions in `stored`. A file often holds only recent data,
    so it withdraws rows only within its own range of times and issues. A list, such as the events, covers all time.
    """
    kind, missing = kind_of(series), own.copy()
    missing[places[places >= 0]] = False
    if kind.issue_column and not kind.is_list and missing.any():
        issues, stored_issues = rows[kind.issue_column].array, stored[kind.issue_column].array
        missing &= (stored_issues >= issues.min()) & (stored_issues <= issues.max())
    if not kind.is_list and missing.any():
        missing &= np.any([stored[kind.time_column].between(span.first, span.last) for span in spans], axis=0)
        if "daily" in rows:  # an hourly file does not withdraw daily rows
            missing &= np.isin(stored["daily"], rows["daily"].unique())
    if not missing.any():
        return stored[:0]
    return stored[missing & ~stored.duplicated(list(kind.key), keep="last") & has_value(stored, series)]


def too_many_removed(series: InputKind, removed: pd.DataFrame, rows: pd.DataFrame, timezone: str) -> str | None:
    """Return a warning if so many rows are missing that none of them should be withdrawn."""
    kind = kind_of(series)
    if kind.is_list or len(removed) <= max(_LARGEST_REMOVED_SHARE * len(rows), 1):
        return None
    first = removed[kind.time_column].min()
    return (
        f"{len(removed):,} stored {kind.noun}s, from {first if kind.by_date else first.tz_convert(timezone):%Y-%m-%d} "
        f"on, are missing from the file, which now has {len(rows):,}. This looks like a partial export, so they "
        "stay in use. Supply the whole file. To withdraw them, remove only some of them before each run."
    )


def without_withdrawn(rows: pd.DataFrame, series: InputKind) -> pd.DataFrame:
    """Drop all versions of withdrawn rows. Load keeps them, because it is later read as of earlier times."""
    if series == "load" or (valued := has_value(rows, series)).all():
        return rows
    keys = [rows[name] for name in kind_of(series).key]
    return rows[valued & pd.Series(valued, rows.index).groupby(keys).transform("last")]
