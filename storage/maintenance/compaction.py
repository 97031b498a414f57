"""Merges small files, so that reads stay fast after years of intraday runs.

The merged file is written and verified first. Until the originals are retired, their rows are stored twice. Every
reader removes such duplicates, so the process can be killed at any point without loss.
"""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from storage.files import manifest
from storage.files.atomic import StoreError, vanishing
from storage.files.layout import parquet_files, runs_folder
from storage.files.locks import LockedError, held
from storage.files.parquet import add_file, read_parquet
from storage.files.run_files import OnDamage, RunFiles, run_files, write_run_file
from storage.maintenance.retirement import retire
from storage.store import SiteStore, Store
from storage.tables import TABLES, Table

_TRIES = 5
_MOST_SITES_LEFT = 20
_SMALL_BYTES = 250_000
LARGEST_MERGE_BYTES = 16_000_000  # the decoded rows need about thirty times as much memory


def merge_small_files(store: SiteStore, min_files: int = 2) -> list[Path]:
    """Merge each table's small files if it has at least `min_files`. Return the originals, to pass to `retire`."""
    merged: list[Path] = []
    try:
        for table in TABLES:
            if len(parquet_files(store.folder(table))) >= max(min_files, 2):
                with store.lock("compaction"), suppress(FileNotFoundError):  # another run has merged them
                    paths = worth_merging(parquet_files(store.folder(table)), LARGEST_MERGE_BYTES)
                    if len(paths) >= max(min_files, 2):
                        merge(store, table, paths)
                        merged += paths
    except StoreError:
        retire(merged)  # or they would be merged again every night
        raise
    return merged


def fold_run_files(store: Store, min_files: int = 1, also_retire: Sequence[Path] = ()) -> int:
    """Move the rows in the runs' shared files to their sites' folders. Return the number of files that were retired.

    If one site's folder cannot be written, the other sites continue and the error is raised at the end.
    The merged files in `also_retire` share the same wait for readers.
    """
    folded: list[Path] = []
    errors: list[StoreError] = []
    with ExitStack() as stack, suppress(LockedError):  # another run is already doing this
        stack.callback(lambda: retire([*also_retire, *folded]))
        with held(store.folder / "locks" / "_folding.lock", 0):
            for table in TABLES:
                on_damage = partial(replace(store.site(""), sets_aside=True).on_shared_damage, table)
                for _ in range(_TRIES):
                    with suppress(FileNotFoundError):  # a damaged file has been set aside meanwhile
                        files = run_files(runs_folder(store.folder, table.name), table, on_damage)
                        for part in files.in_passes() if len(files.groups) >= min_files else ():
                            if _fold(store, part, on_damage, errors):
                                folded += [runs_folder(store.folder, table.name) / name for name in part.groups]
                        break
                else:
                    errors.append(vanishing(runs_folder(store.folder, table.name)))
    if errors:
        raise errors[0]
    return len(folded)


def _fold(store: Store, files: RunFiles, on_damage: OnDamage, errors: list[StoreError]) -> bool:
    """Return True if the files can be retired. If a few sites fail, their rows go to a new shared file."""
    table, names, left = files.table, files.sites(on_damage), {}
    for name in names:
        rows = files.rows(name, tuple(table.schema.names), None, None, on_damage)
        try:
            merge(store.site(name), table, [], rows)
        except StoreError as error:
            errors.append(error)
            left[name] = rows
        if len(left) >= min(len(names), _MOST_SITES_LEFT):
            return False
    if left:
        write_run_file(runs_folder(store.folder, table.name), table, left)
    return True


def merge(store: SiteStore, table: Table, paths: Sequence[Path], more: Sequence[pa.Table] = ()) -> None:
    """Write the rows of `paths` and `more` as one file. Raise `StoreError` unless it reads back unchanged."""
    parts = [part for path in paths if (part := store.read(path, table)) is not None]
    rows = pa.concat_tables([table.schema.empty_table(), *parts, *more])
    identity = [*table.key, table.version]
    rows = rows.sort_by([(name, "ascending") for name in identity])
    rows = rows.filter(~rows.select(identity).to_pandas(date_as_object=False).duplicated().to_numpy())
    if not len(rows):
        return
    path = add_file(store.folder(table), table, rows)
    try:
        is_same = all(map(_is_same, read_parquet(path, table).columns, rows.columns))
    except StoreError:
        is_same = False
    if not is_same:
        with manifest.removing([path]):
            path.unlink()
        raise StoreError(f"{path} did not read back as it was written. Nothing stored was lost. Check the disk.")


def _is_same(column: pa.ChunkedArray, other: pa.ChunkedArray) -> bool:
    if column.equals(other):
        return True
    return pa.types.is_floating(column.type) and np.array_equal(column.to_numpy(), other.to_numpy(), equal_nan=True)


def worth_merging(paths: list[Path], largest_bytes: int) -> list[Path]:
    """Select small files, and any file that all smaller ones together outweigh, so a row is rarely rewritten."""
    by_size = sorted((path.stat().st_size, path) for path in paths)
    sizes = np.array([size for size, _ in by_size])
    totals = sizes.cumsum()
    worth = (sizes <= np.maximum(totals - sizes, _SMALL_BYTES)) & (totals <= largest_bytes)
    return [path for _, path in by_size[: np.flatnonzero(worth).max(initial=-1) + 1]]
