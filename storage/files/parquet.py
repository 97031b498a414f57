"""Writes and reads single Parquet files. Checksums detect a damaged file, and the error names it."""

import uuid
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from storage.files import manifest
from storage.files.atomic import StoreError, write_whole
from storage.tables import Table

_GROUP_ROWS = 32_768
_INPUT_GROUP_ROWS = 8192  # an intraday update reads only the last of these
_LARGEST_CACHED_BYTES = 2_000_000
_FileVersion = tuple[Path, int, int]
Time: TypeAlias = datetime | date | None  # a bound on a table's first key, if any
Rows: TypeAlias = pd.DataFrame | list[dict[str, Any]]


class RowGroup(NamedTuple):
    """The metadata of one Parquet row group, which is a part of a file that can be read alone."""

    path: Path
    number: int
    row_count: int
    first_site: str  # or meter, if meters own the table's rows
    last_site: str
    start: datetime | date  # the earliest value of the table's first key
    end: datetime | date  # the latest

    def overlaps(self, since: Time, until: Time) -> bool:
        return (since is None or self.end >= since) and (until is None or self.start < until)


def new_parquet_path(folder: Path) -> Path:
    return folder / f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:12]}.parquet"


def add_file(folder: Path, table: Table, *parts: pa.Table) -> Path:
    """Write a new data file, and list it in the manifest."""
    return add_file_in_parts(folder, table, parts)


def add_file_in_parts(folder: Path, table: Table, parts: Iterable[pa.Table]) -> Path:
    """Like `add_file`. Only one of the parts, and the compressed file, are in memory at a time."""
    _write(path := new_parquet_path(folder), table, parts)
    manifest.add([path])
    return path


def to_arrow(table: Table, site: str, rows: Rows) -> pa.Table:
    """Convert one site's rows to the table's schema. Optional columns that the rows lack get their default."""
    if isinstance(rows, list):
        records = [{**table.stand_ins, **row, "site": site} for row in rows]
        return pa.Table.from_struct_array(pa.array(records, pa.struct(table.schema), from_pandas=True))  # NaN is null
    constants = {"site": site} | {name: value for name, value in table.stand_ins.items() if name not in rows}

    def column(field: pa.Field) -> pa.Array:
        if field.name in constants:
            return pa.repeat(pa.scalar(constants[field.name], field.type), len(rows))
        values = pa.array(rows[field.name], from_pandas=True)
        return pa.nulls(len(values), field.type) if values.null_count == len(values) else values.cast(field.type)

    return pa.table([column(field) for field in table.schema], schema=table.schema)


def write_parquet(path: Path, table: Table, *parts: pa.Table) -> None:
    """Write a file atomically. Each of the `parts` begins a new row group."""
    _write(path, table, parts)


def _write(path: Path, table: Table, parts: Iterable[pa.Table]) -> None:
    buffer = pa.BufferOutputStream()
    is_read_from_end = "available_at" in table.columns and table.owner == "site"
    with pq.ParquetWriter(buffer, table.schema, **_options(table)) as writer:
        for rows in parts:
            writer.write_table(rows, row_group_size=_INPUT_GROUP_ROWS if is_read_from_end else _GROUP_ROWS)
    write_whole(path, memoryview(buffer.getvalue()))


@cache
def _options(table: Table) -> dict[str, object]:
    encodings = {field.name: "DELTA_BINARY_PACKED" for field in table.schema if pa.types.is_timestamp(field.type)}
    # Readers use statistics to skip by site and by time. On the float columns they would only lengthen the footer.
    figures = [field.name for field in table.schema if pa.types.is_floating(field.type)]
    has_updates = "intraday_mw" in table.columns
    if has_updates:  # rounded values end in zero bytes, which compress well when they are stored together
        encodings |= dict.fromkeys(figures, "BYTE_STREAM_SPLIT")
    return {
        "use_dictionary": [field.name for field in table.schema if field.type in (pa.string(), pa.int64())],
        "column_encoding": encodings,
        "write_statistics": [name for name in table.schema.names if name not in figures],
        "compression": "zstd",
        "compression_level": 9 if has_updates else None,
        "write_page_checksum": True,
        "store_schema": False,
    }


def read_parquet(
    path: Path, table: Table, columns: Sequence[str] = (), since: Time = None, until: Time = None
) -> pa.Table:
    """Read the row groups that overlap a span. Raises `FileNotFoundError` if the file was just merged."""
    names = tuple(table.schema.field(name).name for name in columns or table.schema.names)
    with _explained_read(path):
        status = path.stat()
        version = (path, status.st_mtime_ns, status.st_size)
        groups = _row_groups_once(version, table)
    numbers = tuple(group.number for group in groups if group.overlaps(since, until))
    if not numbers:
        return no_rows(table, names)
    with _explained_read(path):
        decode = _decode if status.st_size > _LARGEST_CACHED_BYTES else _decode_once
        return decode(version, numbers, table, names)


def row_groups(path: Path, table: Table) -> tuple[RowGroup, ...]:
    with _explained_read(path):
        return _row_groups((path, 0, 0), table)


def read_row_group(group: RowGroup, table: Table, columns: tuple[str, ...]) -> pa.Table:
    with _explained_read(group.path):
        return _decode((group.path, 0, 0), (group.number,), table, columns)


def each_row_group(path: Path, table: Table, columns: Sequence[str] = ()) -> Iterator[pa.Table]:
    """Read a file of any size, one row group at a time."""
    with _explained_read(path), pq.ParquetFile(path, page_checksum_verification=True, pre_buffer=False) as file:
        for number in range(file.num_row_groups):
            yield _decode_from(file, (number,), table, tuple(columns or table.schema.names))


def read_owners(path: Path, table: Table, owners: Sequence[str], since: datetime | date | None = None) -> pa.Table:
    """Read the rows of some `owners`, given in sorted order, from `since` on. The file must be sorted by owner.

    The owner's column is returned as positions in `owners`, which takes far less memory than the names.
    """
    with _explained_read(path):
        status = path.stat()
        groups = _row_groups_once((path, status.st_mtime_ns, status.st_size), table)
        numbers = [
            group.number
            for group in groups
            if bisect_left(owners, group.first_site) < bisect_right(owners, group.last_site)
            and (since is None or group.end >= since)
        ]
        wanted, parts = pa.array(owners, pa.string()), []
        if numbers:
            with pq.ParquetFile(
                path, page_checksum_verification=True, pre_buffer=False, read_dictionary=[table.owner]
            ) as file:
                for rows in file.iter_batches(_GROUP_ROWS * 8, numbers, use_threads=False):
                    places = pc.index_in(rows[0].dictionary, wanted).take(rows[0].indices)
                    rows = rows.set_column(0, table.owner, places)
                    kept = places.is_valid()
                    if since is not None:  # a row group may hold years, which must not pile up for thousands of owners
                        times = rows[table.key[0]]
                        kept = pc.and_(kept, pc.greater_equal(times, pa.scalar(since, times.type)))
                    parts.append(rows if kept.true_count == len(kept) else rows.filter(kept))
    return pa.Table.from_batches(parts, table.schema.set(0, pa.field(table.owner, pa.int32())))


def owner_counts(path: Path, table: Table) -> dict[str, int]:
    """Return how many rows each owner has in the file."""
    counts: Counter[str] = Counter()
    with _explained_read(path), pq.ParquetFile(path, pre_buffer=False, read_dictionary=[table.owner]) as file:
        for rows in file.iter_batches(_GROUP_ROWS * 8, columns=[table.owner], use_threads=False):
            names, numbers = pc.value_counts(rows[0]).flatten()
            counts.update(dict(zip(names.to_pylist(), numbers.to_pylist(), strict=True)))
    return counts


def row_count(path: Path) -> int:
    with _explained_read(path):
        return int(pq.read_metadata(path).num_rows)


def has_nulls(path: Path, column: str) -> bool:
    """Return True if the footer shows nulls in the column, or if the file lacks the column."""
    with _explained_read(path):
        metadata = pq.read_metadata(path)
        if column not in metadata.schema.names:
            return True
        place, groups = metadata.schema.names.index(column), map(metadata.row_group, range(metadata.num_row_groups))
        return any(group.column(place).statistics.null_count for group in groups if group.num_rows)


def check_footer(path: Path) -> None:
    """Raise `DamagedFileError` if DuckDB would be unable to open the file."""
    with suppress(FileNotFoundError), _explained_read(path):
        pq.read_metadata(path)


def check_pages(path: Path) -> None:
    """Decode the whole file, and raise `DamagedFileError` unless every checksum agrees."""
    with _explained_read(path), pq.ParquetFile(path, page_checksum_verification=True, pre_buffer=False) as file:
        for number in range(file.num_row_groups):
            file.read_row_group(number, use_threads=False)


@contextmanager
def _explained_read(path: Path) -> Iterator[None]:
    """Convert read errors to `StoreError`. Wrap only the read, or a caller's bug would be reported as damage."""
    try:
        yield
    except FileNotFoundError:
        raise
    except PermissionError:
        raise StoreError(f"Cannot read {path}: permission denied. Run as the user who owns the store.") from None
    except (OSError, ValueError, KeyError, AttributeError, TypeError, pa.ArrowException) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):  # the file itself may be intact
            raise StoreError(f"Cannot read {path}: {error}. Check the machine and its disk, then run again.") from None
        with suppress(StoreError):  # the message advises moving the file away, which must not count as a loss
            manifest.remove([path])
        raise damaged(path) from None


def _row_groups(version: _FileVersion, table: Table) -> tuple[RowGroup, ...]:
    metadata, groups = pq.read_metadata(version[0]), []
    places = [metadata.schema.names.index(name) for name in (table.owner, table.key[0])]
    for number in range(metadata.num_row_groups):
        if (group := metadata.row_group(number)).num_rows:
            sites, times = (group.column(place).statistics for place in places)
            if not (sites.has_min_max and times.has_min_max):
                raise ValueError("a row group has no statistics")
            groups.append(RowGroup(version[0], number, group.num_rows, sites.min, sites.max, times.min, times.max))
    return tuple(groups)


_row_groups_once = lru_cache(maxsize=256)(_row_groups)


@cache
def no_rows(table: Table, columns: tuple[str, ...]) -> pa.Table:
    return table.schema.empty_table().select(columns)


def _decode(version: _FileVersion, groups: tuple[int, ...], table: Table, columns: tuple[str, ...]) -> pa.Table:
    with pq.ParquetFile(version[0], page_checksum_verification=True, pre_buffer=False) as file:
        return _decode_from(file, groups, table, columns)


def _decode_from(file: pq.ParquetFile, groups: tuple[int, ...], table: Table, columns: tuple[str, ...]) -> pa.Table:
    rows = file.read_row_groups(groups, list(columns), use_threads=False)
    for name, default in table.stand_ins.items():
        if name in columns and name not in rows.column_names:
            field = table.schema.field(name)
            rows = rows.append_column(field, pa.repeat(pa.scalar(default, field.type), len(rows)))
    rows, wanted = rows.select(columns), no_rows(table, columns).schema
    return rows if rows.schema == wanted else rows.cast(wanted)  # Parquet renames a list's item field


# A process may read a file several times, for example to find the new rows and then to forecast.
_decode_once = lru_cache(maxsize=16)(_decode)


class DamagedFileError(StoreError):
    """A stored file is truncated or corrupt."""


def damaged(path: Path | str) -> DamagedFileError:
    return DamagedFileError(
        f"{path} is damaged. Restore it from a backup, or move it out of the store to continue without its rows. "
        "The other files are untouched."
    )
