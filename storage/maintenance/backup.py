"""Copies the store while runs and upkeep change it. It takes none of their locks, so it delays none of them.

Data files never change, so only the order matters. Rows are copied from where upkeep takes them before they are copied
from where it puts them, and a record is copied before the records that it was made from. The copy therefore has every
row that was stored when it began, and looks to the next run like a store whose last run was killed.
"""

import os
import shutil
import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from loadfc.errors import InputError
from storage import tables, views
from storage.files import layout, manifest, parquet
from storage.files.atomic import PARTIAL_SUFFIX, StoreError, explained_write, sync_folder, vanishing, write_whole
from storage.files.locks import held, is_held
from storage.files.metadata import METADATA_NAME, read_metadata, update_metadata
from storage.store import Store

_UNFINISHED = ".unfinished-backup"
_PREFECT_DATABASE = "prefect/prefect.db"
# These are copied in their own way, made anew, or of use only to the processes that are running.
_NOT_PLAIN = {"data", "prefect", METADATA_NAME, manifest.FOLDER, views.DIGEST_NAME, "retired", "locks", "serve.json"}
_OF_FILE_SYSTEM = ("lost+found", ".")  # at the top of a disk; ".snapshot" and ".zfs" have whole copies of the store
# In the order in which a run writes them. Any other table is copied before these.
_WRITE_ORDER = (
    tables.CONTRACTS,
    tables.METER_LOADS,
    *tables.INPUT_TABLES.values(),
    tables.LOAD_FLAGS,
    tables.FETCHES,
    tables.SITES,
    tables.WEATHER_WEIGHTS,
    tables.TUNINGS,
    tables.SECOND_OPINIONS,
    tables.WEATHER_EFFECTS,
    tables.MODELS,
    tables.FORECASTS,
    tables.DAILY_FORECASTS,
    tables.TOTAL_FORECASTS,
    tables.DAILY_TOTALS,
    tables.DELIVERIES,
)
_LISTING_TRIES = 20
_SPARE_BYTES = 200_000_000  # left free on the store's own disk, so that runs can still write


@dataclass
class Backup:
    """A copy of the store in `source`, which is being written to `folder`."""

    source: Path
    folder: Path
    spare_bytes: int  # how much of the disk must stay free
    file_count: int = 0
    size_bytes: int = 0
    warnings: list[str] = field(default_factory=list)

    def copy_plain_files(self) -> None:
        for top in self.source.iterdir():
            if top.name not in _NOT_PLAIN and not top.name.startswith((views.DATABASE_NAME, *_OF_FILE_SYSTEM)):
                for path in _files_under(top):
                    with suppress(FileNotFoundError):  # it has expired, or is being replaced
                        self._copy(path)

    def copy_table(self, table: tables.Table) -> None:
        root = self.source / "data" / table.name
        for folder in (*root.glob(layout.FORMAT_1_FOLDERS), root / layout.RUNS_FOLDER):
            if folder.name != layout.EMPTY_FOLDER:
                self._copy_data_folder(folder)
        for folder in root.glob(f"[{layout.NAMED}{layout.UNNAMED}]*"):
            if folder.name != layout.RUNS_FOLDER:
                self._copy_data_folder(folder)

    def copy_prefect_database(self) -> None:
        """Copy one snapshot. Prefect uses SQLite's write-ahead log, with which a reader blocks no writer."""
        path, target = self.source / _PREFECT_DATABASE, self.folder / _PREFECT_DATABASE
        if not path.exists():
            return
        self._check_room(path.stat().st_size)
        write_whole(target, b"")
        _copy_mode(path.stat(), target)
        try:
            with (
                closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True, timeout=60)) as original,
                closing(sqlite3.connect(target)) as copy,
            ):
                original.backup(copy)
                is_intact = copy.execute("PRAGMA quick_check(1)").fetchone() == ("ok",)
        except sqlite3.OperationalError as error:
            raise StoreError(f"Cannot copy {path}: {error}. Check both disks and their permissions.") from None
        except sqlite3.DatabaseError:
            is_intact = False
        if is_intact:
            self._count(target.stat().st_size)
        else:
            shutil.rmtree(target.parent)
            self.warnings.append(f"{path} is damaged, and was left out. It holds only the history of runs.")

    def _copy_data_folder(self, folder: Path) -> None:
        copied: set[Path] = set()
        for _ in range(_LISTING_TRIES):
            with suppress(FileNotFoundError):  # merged into a file that a later listing shows
                for path in sorted(set(layout.parquet_files(folder)) - copied):
                    parquet.check_pages(path)
                    self._copy(path)
                    copied.add(path)
                return
        raise vanishing(folder)

    def _copy(self, path: Path) -> None:
        """A link to a retired file is followed. Runs use modification times, so those are kept."""
        target = self.folder / path.relative_to(self.source)
        status, content = path.stat(), path.read_bytes()
        self._check_room(len(content))
        write_whole(target, content)
        _copy_mode(status, target)
        os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))
        if _read_from_disk(target) != content:
            raise StoreError(f"{target} did not read back as it was written. Check the disk.")
        self._count(len(content))

    def _check_room(self, size_bytes: int) -> None:
        if self.spare_bytes and shutil.disk_usage(self.folder).free < size_bytes + self.spare_bytes:
            raise StoreError(
                f"The backup would leave less than {self.spare_bytes / 1e6:.0f} MB free on the store's own disk. "
                "Free some space, or choose another disk."
            )

    def _count(self, size_bytes: int) -> None:
        self.file_count += 1
        self.size_bytes += size_bytes


def back_up(source: Path, destination: Path) -> Backup:
    """Copy the store to `destination`, which appears only once the copy is complete and verified."""
    source, destination = Path(os.path.realpath(source)), Path(os.path.realpath(destination))
    if not (metadata := read_metadata(source)):
        raise InputError(f"There is no store in {source}: it has no {METADATA_NAME}. Check `store` in the settings.")
    _check_destination(source, destination)
    _check_source(source)
    with _unfinished(destination) as folder:
        is_same_disk = folder.stat().st_dev == source.stat().st_dev
        backup = Backup(source, folder, _SPARE_BYTES if is_same_disk else 0)
        _copy_mode((destination if destination.exists() else source).stat(), folder)
        update_metadata(folder, **metadata | {"has_manifest": True})  # so a part of a backup counts as incomplete
        backup.copy_prefect_database()
        backup.copy_plain_files()
        for table in reversed(dict.fromkeys((*_WRITE_ORDER, *tables.TABLES))):
            backup.copy_table(table)
        _check_source(source)
        update_metadata(folder, format_version=read_metadata(source)["format_version"])  # a run may have raised it
        Store(folder).ensure_empty_files()
        manifest.rebuild(folder)
        views.build_database(folder / views.DATABASE_NAME, views.view_definitions(destination, True, is_backup=True))
    return backup


def _check_destination(source: Path, destination: Path) -> None:
    remedy = "Give a folder that does not exist yet, such as one named after today's date."
    with explained_write(destination):
        if any(folder.exists() and folder.samefile(source) for folder in (destination, *destination.parents)):
            raise InputError(f"{destination} is inside the store. Give a folder outside {source}.")
        if destination.is_mount():
            raise InputError(f"{destination} is the top of a disk, which cannot be renamed. Give a new folder in it.")
        if destination.exists() and (not destination.is_dir() or any(destination.iterdir())):
            raise InputError(f"{destination} is already in use, and a backup replaces nothing. {remedy}")


def _check_source(source: Path) -> None:
    if not views.was_opened_by_older_release(source):
        manifest.check_complete(source)


@contextmanager
def _unfinished(destination: Path) -> Iterator[Path]:
    """Yield a hidden folder beside `destination`. Rename it on success, and delete it on failure."""
    folder = destination.with_name(f".{uuid.uuid4().hex[:8]}{_UNFINISHED}")
    try:
        with held(_lock_of(folder), 0):
            _remove_killed_backups(destination.parent)
            folder.mkdir()
            yield folder
            folder.rename(destination)
        sync_folder(destination.parent)
    except OSError as error:
        raise StoreError(f"The backup to {destination} failed: {error}. Check that path, then run again.") from None
    except StoreError as error:
        raise StoreError(f"No backup was made in {destination}. {error}", code=error.code) from None
    finally:
        _discard(folder)


def _remove_killed_backups(parent: Path) -> None:
    for folder in parent.glob(f".*{_UNFINISHED}"):
        with suppress(StoreError):  # it is another user's
            if not is_held(_lock_of(folder)):
                _discard(folder)


def _discard(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        _lock_of(folder).unlink()


def _lock_of(folder: Path) -> Path:
    """The lock is outside the folder, because a Windows share cannot rename a folder that has an open file."""
    return folder.with_name(f"{folder.name}.lock")


def _files_under(top: Path) -> Iterator[Path]:
    def stop_unless_expired(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError | NotADirectoryError):
            raise error

    below = (Path(folder, name) for folder, _, names in os.walk(top, onerror=stop_unless_expired) for name in names)
    return (
        path for path in (top, *below) if path.is_file() and not (PARTIAL_SUFFIX in path.name or path.suffix == ".lock")
    )


def _copy_mode(status: os.stat_result, target: Path) -> None:
    with suppress(OSError):  # some file systems have no modes
        target.chmod(status.st_mode)


def _read_from_disk(path: Path) -> bytes:
    with path.open("rb") as file:
        if hasattr(os, "posix_fadvise"):  # or the system would answer from its cache
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()
