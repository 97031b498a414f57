"""The list of the data files that the store should have, which reveals a lost file or an incomplete copy.

Each entry is an empty file, `manifest/TABLE/FOLDER,STEM`, so writers need no lock. An entry is added after its data
file and removed before it. A kill can therefore leave a file without an entry, but no entry without its file.
Code that deletes or moves a data file on purpose must do so inside `removing`.
"""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from loadfc.errors import LoadfcError
from storage.files.atomic import StoreError, explained_write, sync_folder, write_whole
from storage.files.layout import EMPTY_FOLDER, parquet_files, parquet_names
from storage.files.metadata import read_metadata, update_metadata

FOLDER = "manifest"
SEPARATOR = ","  # folder names spell it as %2C
# Written once every file has an entry. If `store.json` promises a manifest, a copy without this file was cut short.
COMPLETE_MARKER = f"{FOLDER}/complete"
REMEDY = "Restore the store from a backup, or run `loadfc upkeep --accept-missing` to continue without the lost rows."
_log = logging.getLogger(__name__)


class IncompleteStoreError(LoadfcError):
    """Files that the store should have are missing."""

    def __init__(self, message: str, table_names: frozenset[str] = frozenset()) -> None:
        super().__init__(message)
        self.table_names = table_names


def is_kept(root: Path) -> bool:
    """Return False for a store of an older release, until a run of this one opens it."""
    return bool(read_metadata(root).get("has_manifest"))


def data_files(root: Path) -> Iterator[Path]:
    folders = (folder for folder in root.glob("data/*/*") if folder.name != EMPTY_FOLDER)
    return (path for folder in folders for path in parquet_files(folder))


def add(paths: Iterable[Path]) -> None:
    """List data files that have been written. Their rows are already stored, so a failure is only logged."""
    for path in paths:
        entry = _entry(path)
        try:
            entry.parent.mkdir(parents=True, exist_ok=True)
            entry.touch()
            if path.is_symlink() or not path.exists():  # another run has merged it meanwhile
                entry.unlink(missing_ok=True)
        except OSError as error:
            _log.warning("Cannot write %s: %s. A loss of %s would not be noticed.", entry, error.strerror, path.name)


def remove(paths: Iterable[Path]) -> None:
    entries = [_entry(path) for path in paths]
    for entry in entries:
        with explained_write(entry):
            entry.unlink(missing_ok=True)
    for folder in {entry.parent for entry in entries}:
        with explained_write(folder), suppress(FileNotFoundError):
            sync_folder(folder)


@contextmanager
def removing(paths: Sequence[Path]) -> Iterator[None]:
    """Wrap the deletion of data files, so that they are not reported as missing."""
    remove(paths)
    yield
    remove(paths)  # a slow writer may have added its entry only now


def rebuild(root: Path) -> None:
    """List exactly the files that the store has now."""
    remove(_absent_files(root))
    add(data_files(root))
    write_whole(root / COMPLETE_MARKER, b"")
    update_metadata(root, has_manifest=True)


def missing_files(root: Path) -> list[Path]:
    """Return the files that the store should have and does not. This is safe while runs change the store."""
    if not is_kept(root):
        return []
    return _absent_files(root) + [marker for marker in [root / COMPLETE_MARKER] if not marker.exists()]


def check_complete(root: Path) -> None:
    """Raise `IncompleteStoreError` if a file is missing."""
    if missing := missing_files(root):
        raise IncompleteStoreError(
            f"The store {root} is incomplete: {len(missing):,} file(s) are missing, such as "
            f"{missing[0].relative_to(root)}. It was copied while in use or only in part, or files were deleted. "
            f"{REMEDY}",
            frozenset(path.parents[1].name for path in missing if path.suffix == ".parquet"),
        )


def _absent_files(root: Path) -> list[Path]:
    absent = []
    for table in root.glob(f"{FOLDER}/*/"):
        expected = defaultdict(set)
        for entry in _entry_names(table):
            folder_name, _, stem = entry.partition(SEPARATOR)
            expected[folder_name].add(f"{stem}.parquet")
        for folder_name, names in expected.items():
            folder = root / "data" / table.name / folder_name
            absent += [folder / name for name in names.difference(parquet_names(folder))]
    return sorted(path for path in absent if _entry(path).exists())  # the others were merged meanwhile


def _entry_names(folder: Path) -> list[str]:
    try:
        return [name for name in os.listdir(folder) if SEPARATOR in name and not name.startswith(".")]  # noqa: PTH208
    except OSError as error:
        raise StoreError(f"Cannot list {folder}: {error.strerror}. Run as the user who owns the store.") from None


def _entry(path: Path) -> Path:
    return path.parents[3] / FOLDER / path.parents[1].name / f"{path.parent.name}{SEPARATOR}{path.stem}"
