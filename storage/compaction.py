"""Merging small files, so that reads stay fast after years of intraday runs."""

import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from storage.files import PARTIAL_SUFFIX, StoreError
from storage.parquet import new_parquet_path, write_parquet
from storage.store import SiteStore, Store
from storage.tables import TABLES, Table

_SMALL_BYTES = 1_000_000
_LARGEST_MERGE_BYTES = 64_000_000
# A client that is listing a folder as the merged file arrives must still find the files that it replaces.
READER_GRACE_SECONDS = 3.0
_ABANDONED_AFTER_SECONDS = 3600


def merge_small_files(store: SiteStore, min_files: int = 2) -> list[Path]:
    """Merge each table's small files, if it has `min_files`. Returns the files to pass to `remove_merged`."""
    merged: list[Path] = []
    try:
        for table in TABLES:
            if len(store.files(table)) >= min_files:
                with store.lock("compaction"), suppress(FileNotFoundError):  # another run has merged them
                    merged += _merge(store, table)
    except StoreError:
        remove_merged(merged)  # or they would be merged again every night
        raise
    return merged


def remove_merged(paths: Iterable[Path], grace_seconds: float = READER_GRACE_SECONDS) -> None:
    """Until they are removed, their rows are stored twice, which every reader allows for."""
    if paths := list(paths):
        time.sleep(grace_seconds)
    for path in paths:
        path.unlink(missing_ok=True)


def remove_abandoned(store: Store) -> None:
    """Remove what killed runs were writing."""
    for pattern in (".*", "data/*/*/.*", "state/*/.*"):
        for path in store.folder.glob(pattern + PARTIAL_SUFFIX + "*"):
            with suppress(FileNotFoundError):
                if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                    path.unlink()


def _merge(store: SiteStore, table: Table) -> list[Path]:
    paths = _worth_merging(store.files(table))
    if len(paths) < 2:
        return []
    parts = [part for path in paths if (part := store.read(path, table)) is not None]
    rows = pa.concat_tables(parts or [table.schema.empty_table()])
    identity = [*table.key, table.version]
    rows = rows.sort_by([(name, "ascending") for name in identity])
    repeated = rows.select(identity).to_pandas(date_as_object=False).duplicated().to_numpy()
    write_parquet(new_parquet_path(store.folder(table)), rows.filter(~repeated))
    return paths


def _worth_merging(paths: list[Path]) -> list[Path]:
    """The small files, and each larger one that the smaller ones outweigh: so a row is rewritten only a few times."""
    by_size = sorted((path.stat().st_size, path) for path in paths)
    sizes = np.array([size for size, _ in by_size])
    totals = sizes.cumsum()
    worth = (sizes <= np.maximum(totals - sizes, _SMALL_BYTES)) & (totals <= _LARGEST_MERGE_BYTES)
    return [path for _, path in by_size[: np.flatnonzero(worth).max(initial=-1) + 1]]
