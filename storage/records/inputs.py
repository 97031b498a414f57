"""Input series: each new or corrected value is added as a version, and any past state can be read back."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from loadfc.data import schema
from loadfc.data.input_kinds import InputKind, kind_name, kind_of, own_name
from loadfc.data.inputs import HISTORY_DAYS
from loadfc.errors import LoadfcError
from loadfc.numerics.arrays import Bools, Ints
from loadfc.quality import impossible_weather
from loadfc.timekeeping.clock import DATE, instant_us, local_dates
from storage.files.atomic import StoreError
from storage.files.batch import Batch
from storage.files.parquet import has_nulls
from storage.records.withdrawals import Spans, covered_readings, removed_rows, too_many_removed, without_withdrawn
from storage.store import SiteStore
from storage.tables import FORECASTS, INPUT_TABLES

# A row that turns up later than this is history being filled in, not a feed running late.
_LONGEST_LATENESS = timedelta(days=35)
# Retuning looks back from the start of the month, and a dead feed's history ends earlier still.
_SPAN = timedelta(days=HISTORY_DAYS + 400)

_MOST_BATCHED_ROWS = 4096  # more than this is history, which belongs in the site's own folder

BACKUP = "backup"  # how the label of a backup source begins

Known = dict[InputKind, pd.DataFrame]
# Each series that was asked for, with its error if it had one.
Failures = dict[InputKind, LoadfcError | None]


def read_series(
    store: SiteStore, series: InputKind, since: pd.Timestamp | None = None, more: tuple[str, ...] = ()
) -> pd.DataFrame:
    """Every stored version, with `available_at` and `fetched_at`, oldest first."""
    columns = (*kind_of(series).columns, "available_at", "fetched_at", *more)
    start = since.date() if since is not None and kind_of(series).by_date else since
    rows = store.versions(INPUT_TABLES[kind_name(series)], start, columns)
    return rows[rows["name"] == own_name(series)].reset_index(drop=True) if own_name(series) else rows


def count_versions(store: SiteStore, series: InputKind, fetched_by: pd.Timestamp) -> int | None:
    """How many rows of the series' table were stored then, to tell later if some have gone. None if it is damaged."""
    try:
        stored = store.arrow_versions(INPUT_TABLES[kind_name(series)], None, ("fetched_at",))
    except StoreError:
        return None  # reading the rows tells of it
    return int((stored["fetched_at"].cast("int64").to_numpy() <= instant_us(fetched_by)).sum())


def is_inherited(store: SiteStore, series: InputKind) -> bool:
    """Whether some rows were stored by the first release, which alone left `source` empty."""
    table = INPUT_TABLES[kind_name(series)]
    try:
        return any(has_nulls(path, "source") for path in store.files(table))
    except FileNotFoundError:  # merged meanwhile
        return bool(store.versions(table, None, ("source",))["source"].isna().any())


def read_known(
    store: SiteStore,
    kinds: Iterable[InputKind],
    as_of: pd.Timestamp,
    damage: Failures | None = None,
    span: timedelta = _SPAN,
) -> Known:
    """Every version that was known at `as_of`, for each of these kinds of input, as far back as `span`.

    Given `damage`, a series that is not required and whose files are damaged is noted there, and taken as empty.
    """
    stored = {}
    for series in kinds:
        try:
            stored[series] = read_series(store, series, as_of - span)
        except StoreError as error:
            if damage is None or kind_of(series).required:
                raise
            stored[series], damage[series] = schema.empty(series), error
    return {
        series: without_withdrawn(rows if (known := rows["available_at"] <= as_of).all() else rows[known], series)
        for series, rows in stored.items()
    }


@dataclass(frozen=True)
class Origin:
    """Where rows come from, and what their absence says."""

    label: str | None = None  # for the column `source`
    is_backup: bool = False  # it only carries on from where the other sources end
    is_whole: bool = False  # the rows are all that the source holds, as a file's are
    spans: Spans = ()
    # Set if the rows are only the end of a file, all of whose rows that were known by this time have been stored.
    stored_by: pd.Timestamp | None = None
    warnings: list[str] = field(default_factory=list)


class NoContinuationError(Exception):
    """The end of a file does not simply carry on from what is stored, so the whole must be read."""


def add_series(
    store: SiteStore,
    series: InputKind,
    rows: pd.DataFrame,
    timezone: str,
    as_of: pd.Timestamp,
    asked_at: datetime | None,
    origin: Origin | None = None,
    batch: Batch | None = None,
) -> int:
    """Store those of the conformed `rows` that were known at `as_of` and are new or changed. Returns how many.

    A correction is known from `as_of`, not from when its interval ended. So is a row that had not come
    when the source was last asked, at `asked_at`, and the withdrawal of a row that has gone from its file.
    Given a `batch`, a small number of rows is added to that instead of being written at once.
    """
    kind, origin = kind_of(series), origin or Origin()
    if not (origin.is_whole or (rows["available_at"] <= as_of).any()):
        return 0
    with store.lock("inputs"):
        stored = read_series(store, series, _first_time(rows, series, origin), ("source",))
        if origin.is_backup:
            rows = _beyond(rows, stored[stored["source"] != origin.label], series, timezone)
        places = _newest_places(rows, stored, kind.key)
        known = (rows["available_at"] <= as_of).to_numpy()
        new = known & (places < 0)
        differ = _differ(rows, stored, places, _compared(series))
        if not origin.is_backup and (spare := stored["source"].str.startswith(BACKUP, na=False).to_numpy(bool)).any():
            differ |= spare[places]  # the main source takes its rows back, also where the values agree
        changed = known & ~new & differ
        if origin.stored_by is not None:
            old = (rows["available_at"] <= origin.stored_by).to_numpy()
            if changed.any() or (new & old).any() or not old.any():
                raise NoContinuationError
        added, late = rows[new | changed], changed[new | changed]
        if asked_at is not None and (len(stored) or kind.usual_issue):
            overdue = added["available_at"].between(asked_at - _LONGEST_LATENESS, asked_at)
            # A plan or an event is about the future, so its first row can come late too.
            among_stored = kind.usual_issue is not None or added[kind.time_column] > stored[kind.time_column].min()
            late |= (overdue & among_stored).to_numpy()
        if late.any():
            added.loc[late, "available_at"] = _known_from(store, as_of, stored.iloc[places[changed]])
        gone = covered_readings(added, stored) if series == "load" and changed.any() else stored[:0]
        if origin.is_whole:
            # A list is all that there is, so what only its backup had goes too.
            own = stored[kind.is_list | stored["source"].isna() | (stored["source"] == origin.label)]
            removed = removed_rows(series, rows, stored, own.index.difference(gone.index), places, origin.spans)
            removed = removed[removed["available_at"] <= as_of]
            if len(removed) and origin.stored_by is not None:
                raise NoContinuationError
            if doubt := too_many_removed(series, removed, rows, timezone):
                origin.warnings.append(doubt)
            elif len(removed):
                gone = pd.concat([gone, removed.assign(available_at=_known_from(store, as_of, removed))])
        if len(gone):
            gone = gone.drop_duplicates(list(kind.key)).assign(**dict.fromkeys(kind.values, np.nan))
            added = pd.concat([added, gone], ignore_index=True)
        if len(added):
            added = added.assign(fetched_at=pd.Timestamp.now("UTC"), source=origin.label)
            table, added = INPUT_TABLES[kind_name(series)], _with_derived_columns(added, series, timezone)
            if batch and len(added) <= _MOST_BATCHED_ROWS:
                batch.append(store.name, table, added)
            else:
                store.append(table, added)
    return len(added)


def _first_time(rows: pd.DataFrame, series: InputKind, origin: Origin) -> pd.Timestamp | None:
    """From when stored rows must be compared with these; None for all."""
    kind = kind_of(series)
    if rows.empty or (origin.is_whole and kind.is_list):
        return None
    first = min(origin.spans)[0] if origin.spans else rows[kind.time_column].iloc[0]
    return first - timedelta(days=1) if origin.is_backup else first  # another source's reading may reach into it


def _beyond(rows: pd.DataFrame, others: pd.DataFrame, series: InputKind, timezone: str) -> pd.DataFrame:
    """The rows that are newer than all the others, so that two sources never overwrite each other by turns."""
    kind, others = kind_of(series), without_withdrawn(others, series)
    others = others[schema.has_value(others, series)]
    if others.empty:
        return rows
    if series == "load":
        return rows[rows["interval_start"] >= kind.complete_at(others, timezone).max()]
    return rows[rows[kind.freshness_column] > others[kind.freshness_column].max()]


def _known_from(store: SiteStore, as_of: pd.Timestamp, replaced: pd.DataFrame) -> pd.Timestamp:
    """Never earlier than a version that is replaced, which a later replay may have stored."""
    return max([_after_published(store, as_of), *replaced["available_at"].nlargest(1)])


def _after_published(store: SiteStore, as_of: pd.Timestamp) -> pd.Timestamp:
    """`as_of`, unless that would rewrite what a published forecast knew."""
    issued = store.versions(FORECASTS, as_of, ("issued_at",))["issued_at"]
    issued = issued[issued <= pd.Timestamp.now("UTC")]  # a replay of the future must not hide what comes in now
    return (issued.max() + timedelta(seconds=1) if len(issued) else as_of).tz_convert("UTC")


def _newest_places(rows: pd.DataFrame, stored: pd.DataFrame, keys: tuple[str, ...]) -> Ints:
    """For each row, the place in `stored` of the newest version with its key; -1 if there is none."""
    own, others = ([_plain(frame[key]) for key in keys] for frame in (rows, stored))
    count = len(stored)
    # A file that has only grown at its end lines up with what is stored.
    if count <= len(rows) and all((a[:count] == b).all() for a, b in zip(own, others, strict=True)):
        return np.concatenate([np.arange(count), np.full(len(rows) - count, -1)])
    columns = [np.concatenate([b, a]) for a, b in zip(own, others, strict=True)]
    order = np.lexsort(columns[::-1])
    # The sort is stable, so a row comes straight after the newest stored version of its key.
    same = np.all([column[order][1:] == column[order][:-1] for column in columns], axis=0) & (order[1:] >= count)
    places = np.full(len(rows), -1)
    places[order[1:][same] - count] = order[:-1][same]
    return places


def _plain(column: pd.Series) -> np.ndarray:
    return column.to_numpy({"M": DATE, "b": bool}.get(column.dtype.kind, str))


def _compared(series: InputKind) -> list[str]:
    return [*kind_of(series).values, *(["interval_minutes"] if series == "load" else [])]


def _differ(rows: pd.DataFrame, stored: pd.DataFrame, places: Ints, columns: Iterable[str]) -> Bools:
    differ = np.zeros(len(rows), bool)
    for name in columns if len(stored) else ():
        values, before = rows[name].to_numpy(), stored[name].to_numpy()[places]
        # The same file saved in another unit gives values that differ in their last digits.
        differ |= (np.abs(values - before) > 1e-9 * np.abs(before)) | (np.isnan(values) != np.isnan(before))
    return differ


def _with_derived_columns(rows: pd.DataFrame, series: InputKind, timezone: str) -> pd.DataFrame:
    if not kind_of(series).is_weather:
        return rows
    impossible = np.any([impossible_weather(name, rows[name].to_numpy()) for name in kind_of(series).values], axis=0)
    return rows.assign(
        date=local_dates(rows["valid_at"], timezone), flag=["impossible" if bad else None for bad in impossible]
    )
