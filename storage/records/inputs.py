"""Stores input series. Each new or corrected value is a new version, so any past state can be read back."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from loadfc.data import schema
from loadfc.data.input_kinds import InputKind, kind_name, kind_of, own_name
from loadfc.data.inputs import HISTORY_DAYS
from loadfc.errors import LoadfcError
from loadfc.numerics.arrays import Bools, Ints
from loadfc.quality import impossible_weather
from loadfc.timekeeping.clock import DATE, instant_us, local_dates, microseconds
from storage.files.atomic import StoreError
from storage.files.parquet import has_nulls
from storage.files.run_files import Batch
from storage.records.revisions import (
    EVERY_ASPECT,
    Aspect,
    StationRevisionError,
    WholesaleRevisionError,
    wholesale_change,
)
from storage.records.stations import by_station, superseded_rows
from storage.records.withdrawals import Spans, covered_readings, removed_rows, too_many_removed, without_withdrawn
from storage.store import SiteStore
from storage.tables import FORECASTS, INPUT_TABLES

# A row that arrives later than this counts as backfilled history, and not as a late row.
LONGEST_LATENESS = timedelta(days=35)
# The margin covers a retuning as of the start of the month, and a feed whose history ended some time ago.
STORED_SPAN = timedelta(days=HISTORY_DAYS + 400)

_MOST_BATCHED_ROWS = 4096  # more than this is history, which belongs in the site's own folder

BACKUP = "backup"  # the prefix of a backup source's label

Known = dict[InputKind, pd.DataFrame]
# Each series that was asked for, with its error if it had one.
Failures = dict[InputKind, LoadfcError | None]


def read_series(
    store: SiteStore, series: InputKind, since: pd.Timestamp | None = None, more: tuple[str, ...] = ()
) -> pd.DataFrame:
    """Return every stored version, oldest first, with `available_at` and `fetched_at`."""
    kind = kind_of(series)
    columns = (*kind.columns, "available_at", "fetched_at", *more)
    start = since.date() if since is not None and kind.by_date else since
    return store.versions(INPUT_TABLES[kind_name(series)], start, columns, having=name_filter(series))


def name_filter(series: InputKind) -> tuple[str, str] | None:
    """Return the column and the text that mark the series' rows, if other series share its table."""
    column = kind_of(series).name_column
    return (column, own_name(series)) if column else None


def count_versions(store: SiteStore, series: InputKind, fetched_by: pd.Timestamp) -> int | None:
    """Count the table's rows fetched by this time, to detect lost files later. Return None if it is unreadable."""
    try:
        stored = store.arrow_versions(INPUT_TABLES[kind_name(series)], None, ("fetched_at",))
    except StoreError:
        return None  # the error is reported when the rows are read
    return int((stored["fetched_at"].cast("int64").to_numpy() <= instant_us(fetched_by)).sum())


def is_inherited(store: SiteStore, series: InputKind) -> bool:
    """Return True if the first release stored some of the rows. Only that release left `source` empty."""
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
    span: timedelta = STORED_SPAN,
) -> Known:
    """Return every version that was known at `as_of` for each of these inputs, going back `span`.

    If `damage` is given, an optional series with damaged files is recorded in it and returned empty.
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
    """The source of some rows, and whether a stored row that is absent from them has been withdrawn."""

    label: str | None = None  # for the column `source`
    is_backup: bool = False  # a backup adds only rows that are newer than those of the other sources
    is_whole: bool = False  # the rows are the source's complete content, as for a file
    spans: Spans = ()
    # Set if the rows are only the end of a file. All of its rows that were available by this time are stored.
    stored_by: pd.Timestamp | None = None
    may_change: frozenset[Aspect] = EVERY_ASPECT  # any other wholesale revision is refused, and nothing is stored
    warnings: dict[str, str] = field(default_factory=dict)  # the code of each message

    def of(self, station: str) -> "Origin":
        """Return the origin of one station's rows. It shares the `warnings`."""
        return replace(self, spans=tuple(span for span in self.spans if span.station == station))


class NoContinuationError(Exception):
    """The end of a file does not continue the stored rows, so the file must be parsed in full."""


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
    """Store the conformed `rows` that were available at `as_of` and are new or changed. Return their number.

    A correction counts as available from `as_of`, not from the end of its interval. So does a row that was overdue
    at the previous fetch (`asked_at`), and so does the withdrawal of a row that was removed from its file.
    Given a `batch`, a small number of rows is added to that instead of being written at once.
    If one station's rows are refused as a wholesale revision, the other stations' rows are stored before the error.
    """
    kind, origin = kind_of(series), origin or Origin()
    if not (origin.is_whole or (rows["available_at"] <= as_of).any()):
        return 0
    with store.lock("inputs"):
        stored = read_series(store, series, _first_time(rows, series, origin), ("source",))
        if origin.is_backup:
            rows = rows_beyond(rows, stored[stored["source"] != origin.label], series, timezone)
        parts, refused = [], []
        for station, own, before in by_station(rows, stored):
            try:
                parts.append(_new_versions(store, series, own, before, timezone, as_of, asked_at, origin.of(station)))
            except WholesaleRevisionError as error:
                refused.append(f"at the station {station!r}, {error}" if station else str(error))
        added = pd.concat(parts, ignore_index=True) if parts else rows[:0]
        if len(gone := superseded_rows(series, added, stored)):
            added = _with_withdrawals(added, gone.assign(available_at=_known_from(store, as_of, gone)), series)
        if len(parts) > 1:  # readers skip the parts of a file by time
            added = added.sort_values(kind.time_column, kind="stable", ignore_index=True)
        append_versions(store, series, added, timezone, origin.label, batch)
    if refused:
        refusal = StationRevisionError if len(parts) >= len(refused) else WholesaleRevisionError
        raise refusal(refused[0] + f" (and likewise at {len(refused) - 1} more)" * (len(refused) > 1))
    return len(added)


def _new_versions(
    store: SiteStore,
    series: InputKind,
    rows: pd.DataFrame,
    stored: pd.DataFrame,
    timezone: str,
    as_of: pd.Timestamp,
    asked_at: datetime | None,
    origin: Origin,
) -> pd.DataFrame:
    """Return the versions that bring the `stored` rows up to date with `rows`, as `add_series` describes."""
    kind = kind_of(series)
    # The rows are those of one station and one series, and comparing their names would be slow.
    places = newest_places(rows, stored, tuple(key for key in kind.key if key not in ("station", kind.name_column)))
    known = (rows["available_at"] <= as_of).to_numpy()
    new = known & (places < 0)
    differ = differing(rows, stored, places, series)
    from_backup = stored["source"].str.startswith(BACKUP, na=False).to_numpy(bool)
    if not origin.is_backup and from_backup.any():
        differ |= from_backup[places]  # the main source replaces a backup's rows, even if the values agree
    changed = known & ~new & differ
    if origin.stored_by is not None:
        old = (rows["available_at"] <= origin.stored_by).to_numpy()
        if "station" in rows and rows["station"].iloc[0]:  # a station may lag behind the others
            old = old & (rows[kind.freshness_column] <= stored[kind.freshness_column].max()).to_numpy()
        if changed.any() or (new & old).any() or not old.any():
            raise NoContinuationError
    if changed.any():
        # A plan for the future may change freely, and a backup's rows may be on another basis.
        past = known & ~new & ~from_backup[places] & (microseconds(rows[kind.time_column]) < instant_us(as_of))
        refuse_wholesale_revision(store, series, rows, stored, places, past, origin.may_change)
    added, late = rows[new | changed], changed[new | changed]
    if asked_at is not None and (len(stored) or kind.usual_issue):
        overdue = added["available_at"].between(asked_at - LONGEST_LATENESS, asked_at)
        # A plan or an event is about the future, so its first row can come late too.
        among_stored = kind.usual_issue is not None or added[kind.time_column] > stored[kind.time_column].min()
        late |= (overdue & among_stored).to_numpy()
    if late.any():
        added.loc[late, "available_at"] = _known_from(store, as_of, stored.iloc[places[changed]])
    gone = covered_readings(added, stored) if series == "load" and changed.any() else stored[:0]
    if origin.is_whole:
        # A list such as the events is complete, so rows that only its backup had are withdrawn too.
        own = kind.is_list | stored["source"].array.isna() | (stored["source"].array == origin.label)
        own[gone.index] = False
        removed = removed_rows(series, rows, stored, own, places, origin.spans)
        removed = removed[removed["available_at"] <= as_of] if len(removed) else removed
        if len(removed) and origin.stored_by is not None:
            raise NoContinuationError
        if warning := too_many_removed(series, removed, rows, timezone):
            origin.warnings[warning] = "partial_export"
        elif len(removed):
            gone = pd.concat([gone, removed.assign(available_at=_known_from(store, as_of, removed))])
    return _with_withdrawals(added, gone, series)


def _with_withdrawals(added: pd.DataFrame, gone: pd.DataFrame, series: InputKind) -> pd.DataFrame:
    if gone.empty:
        return added
    kind = kind_of(series)
    gone = gone.drop_duplicates(list(kind.key)).assign(**dict.fromkeys(kind.values, np.nan))
    return pd.concat([added, gone], ignore_index=True)


def append_versions(
    store: SiteStore,
    series: InputKind,
    rows: pd.DataFrame,
    timezone: str,
    label: str | None,
    batch: Batch | None = None,
) -> None:
    """Write the rows as new versions. The caller holds the lock on the site's inputs."""
    if rows.empty:
        return
    # A row that is withdrawn and added again, under another local date, must end with the version that has a value.
    fetched_at = pd.Timestamp.now("UTC") - pd.to_timedelta(1 - schema.has_value(rows, series), unit="us")
    rows = _with_derived_columns(rows.assign(fetched_at=fetched_at, source=label), series, timezone)
    if batch and len(rows) <= _MOST_BATCHED_ROWS:
        batch.append(store.name, INPUT_TABLES[kind_name(series)], rows)
    else:
        store.append(INPUT_TABLES[kind_name(series)], rows)


def refuse_wholesale_revision(
    store: SiteStore,
    series: InputKind,
    rows: pd.DataFrame,
    stored: pd.DataFrame,
    places: Ints,
    compared: Bools,
    may_change: frozenset[Aspect],
) -> None:
    """Raise `WholesaleRevisionError` if the `compared` rows differ too much from the stored ones at `places`."""
    changed = differing(rows, stored, places, series)[compared]
    if may_change == EVERY_ASPECT or not changed.any():
        return
    rows, before = rows[compared], stored.take(places[compared])
    if wholesale_change(series, rows, before, changed, before):
        # The rest of the history may show that this is a correction. A feed's rows cover only the last days.
        history = read_series(store, series).drop_duplicates(list(kind_of(series).key), keep="last")
        if (change := wholesale_change(series, rows, before, changed, history)) and change.aspect not in may_change:
            raise WholesaleRevisionError(change.description)


def _first_time(rows: pd.DataFrame, series: InputKind, origin: Origin) -> pd.Timestamp | None:
    """Return the time from which stored rows must be compared with these, or None to compare all."""
    kind = kind_of(series)
    if rows.empty or (origin.is_whole and kind.is_list):
        return None
    first = min(origin.spans).first if origin.spans else rows[kind.time_column].iloc[0]
    return first - timedelta(days=1) if origin.is_backup else first  # another source's reading may overlap it


def rows_beyond(rows: pd.DataFrame, others: pd.DataFrame, series: InputKind, timezone: str) -> pd.DataFrame:
    """Return the rows that are newer than all `others`, so that two sources never keep overwriting each other."""
    kind, others = kind_of(series), without_withdrawn(others, series)
    others = others[schema.has_value(others, series)]
    if others.empty:
        return rows
    if series == "load":
        return rows[rows["interval_start"] >= kind.complete_at(others, timezone).max()]
    return rows[rows[kind.freshness_column] > others[kind.freshness_column].max()]


def _known_from(store: SiteStore, as_of: pd.Timestamp, replaced: pd.DataFrame) -> pd.Timestamp:
    """Return when a correction became available. That is never before the version that it replaces."""
    return max([_after_published(store, as_of), *replaced["available_at"].nlargest(1)])


def _after_published(store: SiteStore, as_of: pd.Timestamp) -> pd.Timestamp:
    """Return `as_of`, or a later time if `as_of` would change the inputs of a published forecast."""
    issued = store.versions(FORECASTS, as_of, ("issued_at",))["issued_at"]
    issued = issued[issued <= pd.Timestamp.now("UTC")]  # a replay of the future must not hide what comes in now
    return (issued.max() + timedelta(seconds=1) if len(issued) else as_of).tz_convert("UTC")


def newest_places(rows: pd.DataFrame, stored: pd.DataFrame, keys: tuple[str, ...]) -> Ints:
    """Return the position in `stored` of the newest version of each row, or -1 if there is none."""
    own, others = zip(*(_comparable(rows[key], stored[key]) for key in keys), strict=True)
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


def _comparable(one: pd.Series, other: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return two columns as arrays that sort quickly, with text replaced by codes."""
    if dtype := {"M": DATE, "b": "bool"}.get(one.dtype.kind):
        return one.to_numpy(dtype), other.to_numpy(dtype)
    codes, _ = pd.concat([one, other], ignore_index=True).factorize()
    return codes[: len(one)], codes[len(one) :]


def differing(rows: pd.DataFrame, stored: pd.DataFrame, places: Ints, series: InputKind) -> Bools:
    """Mark the rows whose values differ from those of the stored rows at `places`."""
    columns = [*kind_of(series).values, *(["interval_minutes"] if series == "load" else [])]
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
    dates = local_dates(rows["valid_at"], timezone)
    return rows.assign(
        date=rows["date"].fillna(dates) if "date" in rows else dates,
        flag=["impossible" if bad else None for bad in impossible],
    )
