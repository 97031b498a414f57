"""The store's folder, and one site's tables in it."""

import logging
import uuid
from collections.abc import Iterable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from math import inf
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from storage.files import layout, manifest, parquet
from storage.files.atomic import StoreError, explained_write, vanishing
from storage.files.locks import held, lock_timeout_seconds
from storage.files.metadata import FORMAT_VERSION, read_metadata, update_metadata
from storage.files.run_files import RunFiles, run_files
from storage.tables import INPUT_TABLES, TABLES, Table
from storage.views import DATABASE_NAME, keep_database_current, was_opened_by_older_release

_LISTING_TRIES = 5
NO_SITE = "_store"  # the folder in `damaged/` for files of no single site; no slug begins with "_"
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Store:
    folder: Path
    views_fault: str | None = None  # why the views could not be rebuilt; a run continues without them
    is_incomplete: bool = False  # found by `open` with `to_read`

    @classmethod
    def open(cls, folder: Path, *, to_read: bool = False) -> "Store":
        """Check the format version, and create the folder, the empty tables and the views if they are missing.

        With `to_read`, the format version is left as it is, so that an older release can keep using the store, and a
        warning is logged if files are missing. A run looks for missing files only once it has published.
        """
        store = cls(folder.resolve())
        store._update_metadata(to_read)
        try:
            if to_read:
                manifest.check_complete(store.folder)
            store.ensure_empty_files()
            keep_database_current(store.folder)
        except manifest.IncompleteStoreError as error:
            # The views stay as they are, so that those of a copy keep refusing queries.
            _log.warning("%s", error)
            store = replace(store, is_incomplete=True)
            with suppress(StoreError):
                store.ensure_empty_files()
        except StoreError as error:
            return cls(store.folder, f"The views in {DATABASE_NAME} could not be brought up to date. {error}")
        return store

    @property
    def database(self) -> Path:
        return self.folder / DATABASE_NAME

    @property
    def raw_folder(self) -> Path:
        return self.folder / "raw"

    @property
    def identity(self) -> str:
        """An id that distinguishes this store's runs and deployments on a shared Prefect server."""
        return str(read_metadata(self.folder).get("identity", "store"))

    def site(self, name: str) -> "SiteStore":
        return SiteStore(self.folder, name)

    def site_names(self, table: Table, besides: Iterable[str]) -> list[str]:
        """Return the other sites that have a folder in this table. A folder that cannot be read is skipped."""
        known = {name for site in besides for name in (layout.slug(site), layout.site_folder_name(site))}
        names: set[str] = set()
        for folder in (self.folder / "data" / table.name).glob("*"):
            if folder.name not in known:
                with suppress(StoreError, FileNotFoundError):
                    names.update(
                        each.first_site
                        for path in layout.parquet_files(folder)[:1]
                        for each in parquet.row_groups(path, table)
                    )
        return sorted(names)

    def move_aside(self, path: Path, kind: str) -> None:
        """Move a damaged file that belongs to no single site to `damaged/`."""
        _move(path, self.folder / "damaged" / NO_SITE / kind / path.name)

    def ensure_empty_files(self) -> None:
        for table in TABLES:
            self._ensure_empty_files(table)

    def _ensure_empty_files(self, table: Table) -> None:
        """Give each file pattern in the views a readable, empty file with all columns. Older releases' files stay."""
        folder = self.folder / "data" / table.name
        wanted = [folder / name / layout.COLUMNS_FILE for name in (layout.NAMED, layout.UNNAMED)]
        wanted.append(folder / layout.EMPTY_FOLDER / f"columns{len(table.added) or ''}.parquet")
        for path in {*wanted, *layout.parquet_files(folder / layout.EMPTY_FOLDER)}:
            try:
                parquet.check_footer(path)
            except parquet.DamagedFileError:
                self.move_aside(path, table.name)
        for path in wanted:
            if not path.exists():
                parquet.write_parquet(path, table)

    def _update_metadata(self, to_read: bool) -> None:
        metadata = read_metadata(self.folder)
        if is_new := not metadata:
            # Rows without `store.json` are what is left of an interrupted copy, so they get no new manifest.
            has_rows, identity = any(manifest.data_files(self.folder)), uuid.uuid4().hex[:8]
            update_metadata(self.folder, format_version=FORMAT_VERSION, identity=identity, has_manifest=has_rows)
        elif metadata["format_version"] != FORMAT_VERSION and not to_read:
            # Before any row is written, because an older release would miss it.
            update_metadata(self.folder, format_version=FORMAT_VERSION)
        try:
            if manifest.is_kept(self.folder) and was_opened_by_older_release(self.folder):
                update_metadata(self.folder, has_manifest=False)  # that release merges files without updating it
            if (is_new or not to_read) and not manifest.is_kept(self.folder):
                manifest.rebuild(self.folder)
        except StoreError as error:
            _log.warning("The store's manifest is not up to date. %s", error)


@dataclass(frozen=True)
class SiteStore:
    root: Path
    name: str
    sets_aside: bool = False  # True in a run, which moves damaged files to `damaged/` unless they hold inputs
    due_at: float = inf  # when the run must be done, in seconds since the epoch
    warnings: list[str] = field(default_factory=list, compare=False)  # about files that could not be read

    def folder(self, table: Table) -> Path:
        return _site_folders(self.root, self.name, table)[1]

    @property
    def state_folder(self) -> Path:
        return self.root / "state" / layout.slug(self.name)

    def files(self, table: Table) -> list[Path]:
        """Return the files in the site's own folders, with those of format 1 first."""
        return [path for folder in _site_folders(self.root, self.name, table) for path in layout.parquet_files(folder)]

    def has_rows(self, table: Table) -> bool:
        return bool(self.files(table) or self._read_files(table, (table.version,), None, None))

    def changed_ns(self, table: Table) -> int:
        """Return when the site may last have gained rows. Files never change, so modification times show this."""
        places = list(_site_folders(self.root, self.name, table))
        with suppress(StoreError, FileNotFoundError):  # the error is reported when the rows are read
            places += [group.path for group in self._run_files(table).reaching(self.name)[-1:]]
        return max(map(layout.modified_ns, places))

    def append(self, table: Table, rows: parquet.Rows) -> None:
        """Add the rows as one new file."""
        if len(rows):
            parquet.add_file(self.folder(table), table, parquet.to_arrow(table, self.name, rows))

    def versions(
        self,
        table: Table,
        since: parquet.Time = None,
        columns: tuple[str, ...] = (),
        *,
        until: parquet.Time = None,
        day_ahead: bool = False,
        having: tuple[str, str] | None = None,
    ) -> pd.DataFrame:
        """Return every version of the rows whose first key column is from `since` to before `until`, oldest first.

        A row may appear twice while its file is being merged. Dates are returned as naive midnights.
        `day_ahead` keeps only that kind of forecast, which is never in the files that sites share.
        `having` keeps only the rows in which one of the `columns` has this text.
        """
        rows = self.arrow_versions(table, since, columns, until=until, day_ahead=day_ahead)
        if having and not pc.all(wanted := pc.equal(rows[having[0]], having[1])).as_py():
            rows = rows.filter(wanted)
        return _frame(rows) if len(rows) else _no_rows(table, tuple(rows.column_names)).copy(deep=False)

    def arrow_versions(
        self,
        table: Table,
        since: parquet.Time = None,
        columns: tuple[str, ...] = (),
        *,
        until: parquet.Time = None,
        day_ahead: bool = False,
    ) -> pa.Table:
        """Like `versions`, without the cost of converting to pandas."""
        time_column = table.key[0]
        names = tuple(dict.fromkeys([*(columns or table.columns), time_column, table.version, *["kind"] * day_ahead]))
        parts = [part for part in self._read_files(table, names, since, until, not day_ahead) if len(part)]
        if not parts:
            return parquet.no_rows(table, names)
        rows = pa.concat_tables(parts)
        if day_ahead:
            rows = rows.filter(pc.equal(rows["kind"], "day_ahead"))
        for bound, compare in ((since, pc.greater_equal), (until, pc.less)):
            if bound is not None:
                wanted = compare(rows[time_column], pa.scalar(bound, rows[time_column].type))
                rows = rows if pc.all(wanted).as_py() else rows.filter(wanted)
        if (np.diff(rows[table.version].cast(pa.int64()).to_numpy()) < 0).any():
            rows = rows.sort_by(table.version)
        return rows

    def current(self, table: Table, since: parquet.Time = None, until: parquet.Time = None) -> pd.DataFrame:
        """Return the newest version of each row, sorted by key."""
        key, rows = list(table.key), self.versions(table, since, until=until)
        return rows.drop_duplicates(key, keep="last").sort_values(key, ignore_index=True) if len(rows) else rows

    def read(
        self,
        path: Path,
        table: Table,
        names: tuple[str, ...] = (),
        since: parquet.Time = None,
        until: parquet.Time = None,
    ) -> pa.Table | None:
        """Read one of the table's files. Return None if it was damaged and has been set aside."""
        try:
            return parquet.read_parquet(path, table, names, since, until)
        except parquet.DamagedFileError:
            if not self.sets_aside or table in INPUT_TABLES.values():
                raise
        self.move_aside(path, table.name)
        return None

    def move_aside(self, path: Path, kind: str) -> None:
        """Move one of the site's damaged files to `damaged/`."""
        _move(path, self.root / "damaged" / layout.slug(self.name) / kind / path.name)

    def set_aside(self) -> list[Path]:
        """Return the files in `damaged/` that were this site's or were shared between sites."""
        return [
            path
            for name in (layout.slug(self.name), NO_SITE)
            for path in sorted((self.root / "damaged" / name).glob("*/*"))
        ]

    def other_files(self) -> list[Path]:
        """Return the folders and lock files outside the tables that are named after this site."""
        own = layout.slug(self.name)
        locks = (path for path in self.root.glob(f"locks/{own}.*.lock") if path.name.rsplit(".", 2)[0] == own)
        return [*filter(Path.exists, (self.state_folder, self.root / "damaged" / own)), *locks]

    def lock(self, purpose: str, longest_wait_seconds: float = inf) -> AbstractContextManager[None]:
        """Hold the site's lock for one purpose, such as "inputs"."""
        seconds = min(lock_timeout_seconds(self.due_at), longest_wait_seconds)
        return held(self.root / "locks" / f"{layout.slug(self.name)}.{purpose}.lock", seconds)

    def _read_files(
        self, table: Table, names: tuple[str, ...], since: parquet.Time, until: parquet.Time, with_runs: bool = True
    ) -> list[pa.Table]:
        for _ in range(_LISTING_TRIES):
            try:
                # Rows move from shared files to the site's folder, so reading in this order misses none.
                runs = self._run_files(table) if with_runs else RunFiles(table, {})
                shared = runs.rows(self.name, names, since, until, partial(self.on_shared_damage, table))
                own = [self.read(path, table, names, since, until) for path in self.files(table)]
                return [*(part for part in own if part is not None), *shared]
            except FileNotFoundError:
                continue  # merged into a file that the next listing shows
        raise vanishing(self.folder(table).parent)

    def _run_files(self, table: Table) -> RunFiles:
        return run_files(layout.runs_folder(self.root, table.name), table, partial(self.on_shared_damage, table))

    def on_shared_damage(self, table: Table, path: Path, error: parquet.DamagedFileError) -> None:
        """Set aside even a shared input file, or it would stop every site. Its recent rows can be fetched again."""
        if not self.sets_aside:
            raise error
        Store(self.root).move_aside(path, table.name)


@lru_cache(maxsize=256)
def _site_folders(root: Path, name: str, table: Table) -> tuple[Path, Path]:
    """Return the site's folder in format 1 and in the current format."""
    folder = root / "data" / table.name
    return folder / layout.slug(name), folder / layout.site_folder_name(name)


def _move(path: Path, target: Path) -> None:
    with explained_write(target), suppress(FileNotFoundError):  # another run has moved it
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target.with_stem(f"{target.stem}.{uuid.uuid4().hex[:8]}") if target.exists() else target)


def _frame(rows: pa.Table) -> pd.DataFrame:
    for place, column in enumerate(rows.schema):
        if pa.types.is_date(column.type):
            rows = rows.set_column(place, column.name, rows[place].cast(pa.timestamp("us")))
    return rows.to_pandas(use_threads=False, split_blocks=True)


@cache
def _no_rows(table: Table, names: tuple[str, ...]) -> pd.DataFrame:
    return _frame(parquet.no_rows(table, names))
