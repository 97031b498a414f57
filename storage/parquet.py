"""Writing and reading one Parquet file, with checksums, so that damage is found and named."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime
from functools import lru_cache
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from storage.files import StoreError, write_whole
from storage.tables import Table

_ROW_GROUP_ROWS = 32_768
_LARGEST_CACHED_BYTES = 2_000_000
_FileVersion = tuple[Path, int, int]


def new_parquet_path(folder: Path) -> Path:
    return folder / f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:12]}.parquet"


def write_parquet(path: Path, rows: pa.Table) -> None:
    buffer = pa.BufferOutputStream()
    texts = [field.name for field in rows.schema if pa.types.is_string(field.type)]
    pq.write_table(
        rows, buffer, row_group_size=_ROW_GROUP_ROWS, use_dictionary=texts, compression="zstd", write_page_checksum=True
    )
    write_whole(path, memoryview(buffer.getvalue()))


def read_parquet(
    path: Path, table: Table, columns: Sequence[str] = (), since: datetime | date | None = None
) -> pa.Table:
    """The file's row groups that reach `since`. Raises `FileNotFoundError` if it has just been merged away."""
    names = tuple(table.schema.field(name).name for name in columns or table.schema.names)
    with _explained_read(path):
        status = path.stat()
        version = (path, status.st_mtime_ns, status.st_size)
        ends = _row_group_ends(version, table.key[0])
    groups = tuple(group for group, end in enumerate(ends) if since is None or end >= since)
    with _explained_read(path):
        decode = _decode if status.st_size > _LARGEST_CACHED_BYTES else _decode_once
        return decode(version, groups, table, names)


def check_footer(path: Path) -> None:
    """Raises `DamagedFileError` for a file that DuckDB could not open."""
    with suppress(FileNotFoundError), _explained_read(path):
        pq.read_metadata(path)


@contextmanager
def _explained_read(path: Path) -> Iterator[None]:
    """Only around what depends on the file alone, so that a caller's mistake is never taken for damage."""
    try:
        yield
    except FileNotFoundError:
        raise
    except PermissionError:
        raise StoreError(f"Cannot read {path}: permission denied. Run as the user who owns the store.") from None
    except (OSError, ValueError, KeyError, AttributeError, TypeError, pa.ArrowException) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):  # the machine's fault, and not the file's
            raise StoreError(f"Cannot read {path}: {error}. Check the machine and its disk, then run again.") from None
        raise damaged(path) from None


@lru_cache(maxsize=256)
def _row_group_ends(version: _FileVersion, time_column: str) -> list[datetime | date]:
    metadata = pq.read_metadata(version[0])
    place = metadata.schema.names.index(time_column)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    ends = [group.column(place).statistics.max for group in groups if group.num_rows]
    if None in ends:
        raise ValueError("a row group has no statistics")
    return ends


def _decode(version: _FileVersion, groups: tuple[int, ...], table: Table, columns: tuple[str, ...]) -> pa.Table:
    with pq.ParquetFile(version[0], page_checksum_verification=True) as file:
        rows = file.read_row_groups(groups, list(columns), use_threads=False)
    for name, stand_in in table.added:
        if name in columns and name not in rows.column_names:
            field = table.schema.field(name)
            rows = rows.append_column(field, pa.repeat(pa.scalar(stand_in, field.type), len(rows)))
    return rows.select(columns)


# A run reads each input twice: to tell what is new, and to forecast from it.
_decode_once = lru_cache(maxsize=16)(_decode)


class DamagedFileError(StoreError):
    """A stored file is not what was written."""


def damaged(path: Path | str) -> DamagedFileError:
    return DamagedFileError(
        f"{path} is damaged. Restore it from a backup, or move it out of the store to go on without its rows. "
        "The other files are untouched."
    )
