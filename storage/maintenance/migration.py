"""Migrates format 1 by rewriting each site's files, with every column, in a folder named after the site.

Runs and views read every format, so nothing waits for the migration, and it can be stopped at any point. Files of
format 2 stay as they are: format 3 only adds tables, and columns that have a default (`Table.added`).
"""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from storage.files.atomic import StoreError
from storage.files.layout import EMPTY_FOLDER, FORMAT_1_FOLDERS, parquet_files
from storage.files.locks import LockedError, held
from storage.files.parquet import row_groups
from storage.maintenance import retirement
from storage.maintenance.compaction import LARGEST_MERGE_BYTES, merge
from storage.store import Store
from storage.tables import TABLES, Table

_REMOVING_EVERY_SECONDS = 30.0  # so that little data is on the disk twice


def migrate(store: Store, progress: Callable[[list[str]], Iterable[str]] = iter) -> list[str]:
    """Migrate every site that still has files of format 1. `progress` wraps the folder names, as `tqdm` does.

    Return a message for each problem that left files unmigrated.
    """
    problems: list[str] = []
    if not (names := unmigrated(store)):
        return problems
    with suppress(LockedError), held(store.folder / "locks" / "_migration.lock", 0):
        copied: list[Path] = []
        removed_at = time.monotonic()
        try:
            for name in progress(names):
                for table in TABLES:
                    copied += _copy(store, table, store.folder / "data" / table.name / name, problems)
                if time.monotonic() - removed_at > _REMOVING_EVERY_SECONDS:
                    _remove(copied)
                    copied, removed_at = [], time.monotonic()
        finally:
            _remove(copied)
    return problems


def unmigrated(store: Store) -> list[str]:
    """Return the names of the site folders that hold files of format 1."""
    folders = store.folder.glob(f"data/*/{FORMAT_1_FOLDERS}")
    return sorted({each.name for each in folders if each.name != EMPTY_FOLDER and parquet_files(each)})


def _copy(store: Store, table: Table, folder: Path, problems: list[str]) -> list[Path]:
    """Rewrite a folder's files in the new format. Return those whose rows were copied and verified."""
    by_site: dict[str, list[Path]] = {}
    copied, sizes = [], {}
    for path in parquet_files(folder):
        try:
            sizes[path] = path.stat().st_size
            by_site.setdefault(next((each.first_site for each in row_groups(path, table)), ""), []).append(path)
        except StoreError as error:
            problems.append(str(error))
        except FileNotFoundError:
            continue  # a run has set it aside
    for name, paths in by_site.items():
        chunks = np.cumsum([sizes[path] for path in paths]) // LARGEST_MERGE_BYTES
        for chunk in np.unique(chunks):
            own = [path for path, number in zip(paths, chunks, strict=True) if number == chunk]
            try:
                merge(replace(store.site(name), sets_aside=True), table, own)
                copied += own
            except (StoreError, FileNotFoundError) as error:
                problems.append(str(error))
    return copied


def _remove(paths: list[Path]) -> None:
    retirement.delete(paths)
    for folder in {path.parent for path in paths}:
        with suppress(OSError):  # the folder is not empty
            folder.rmdir()
