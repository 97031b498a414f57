"""The store's folder, and one site's tables in it."""

import hashlib
import json
import re
import uuid
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from datetime import date, datetime
from functools import cache
from math import inf
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from storage.files import StoreError, explained_write, write_whole
from storage.locks import held, patience_seconds
from storage.parquet import DamagedFileError, check_footer, new_parquet_path, read_parquet, write_parquet
from storage.tables import INPUT_TABLES, TABLES, Table
from storage.views import DATABASE_NAME, keep_database_current

FORMAT_VERSION = 1
_LISTING_TRIES = 5
_NO_SITE = "_store"  # no slug begins so


@dataclass(frozen=True)
class Store:
    folder: Path
    views_fault: str | None = None  # no forecast needs them, so a run goes on

    @classmethod
    def open(cls, folder: Path) -> "Store":
        """Check the format, and make whatever is missing: the folder, the empty tables, the database of views."""
        store = cls(folder.resolve())
        store._check_format()
        try:
            for table in TABLES:
                store._keep_columns(table)
            keep_database_current(store.folder)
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
        """Tells this store's runs and deployments from others' on a shared Prefect server."""
        return str(json.loads((self.folder / "store.json").read_bytes()).get("identity", "store"))

    def site(self, name: str) -> "SiteStore":
        return SiteStore(self.folder, name)

    def move_aside(self, path: Path, kind: str) -> None:
        """Keep a damaged file that is no site's where nothing reads it."""
        _move(path, self.folder / "damaged" / _NO_SITE / kind / path.name)

    def _keep_columns(self, table: Table) -> None:
        """A view needs a sound file with each of its columns. An older file stays, for the release that wrote it."""
        folder = self.folder / "data" / table.name / "_empty"
        for path in folder.glob("*.parquet"):
            try:
                check_footer(path)
            except DamagedFileError:
                self.move_aside(path, table.name)
        if not (path := folder / f"columns{len(table.added) or ''}.parquet").exists():
            write_parquet(path, table.schema.empty_table())

    def _check_format(self) -> None:
        path = self.folder / "store.json"
        try:
            version = int(json.loads(path.read_bytes())["format_version"])
        except (FileNotFoundError, NotADirectoryError):
            write_whole(path, json.dumps({"format_version": FORMAT_VERSION, "identity": uuid.uuid4().hex[:8]}).encode())
            return
        except (OSError, ValueError, KeyError, TypeError):
            raise StoreError(f"{path} is damaged or unreadable. Restore it from a backup.") from None
        if version > FORMAT_VERSION:
            raise StoreError(
                f"{self.folder} has format version {version}, and this loadfc reads up to {FORMAT_VERSION}. "
                "Upgrade loadfc. The store is untouched."
            )


@dataclass(frozen=True)
class SiteStore:
    root: Path
    name: str
    sets_aside: bool = False  # in a run: a damaged file that no forecast needs is moved to `damaged/`, and not read
    due_at: float = inf  # when the run must be done, in seconds since the epoch

    def folder(self, table: Table) -> Path:
        return self.root / "data" / table.name / slug(self.name)

    @property
    def state_folder(self) -> Path:
        return self.root / "state" / slug(self.name)

    def files(self, table: Table) -> list[Path]:
        return sorted(self.folder(table).glob("*.parquet"))

    def append(self, table: Table, rows: pd.DataFrame) -> None:
        """Add rows as one new file."""
        if len(rows):
            given = {"site": pa.repeat(self.name, len(rows))}
            rows = rows.assign(**{name: value for name, value in table.added if name not in rows})
            arrays = [
                given[field.name] if field.name in given else _array(rows[field.name], field.type)
                for field in table.schema
            ]
            write_parquet(new_parquet_path(self.folder(table)), pa.table(arrays, schema=table.schema))

    def versions(
        self, table: Table, since: datetime | date | None = None, columns: tuple[str, ...] = ()
    ) -> pd.DataFrame:
        """Every version of the rows whose first key column is at or after `since`, oldest version first.

        A row may come twice while its file is being merged. Dates come as naive midnights.
        """
        time_column = table.key[0]
        names = tuple(dict.fromkeys([*(columns or table.columns), time_column, table.version]))
        parts = self._read_files(table, names, since)
        if not parts:
            return _no_rows(table, names).copy(deep=False)
        rows = pa.concat_tables(parts)
        if since is not None:
            wanted = pc.greater_equal(rows[time_column], pa.scalar(since, rows[time_column].type))
            rows = rows if pc.all(wanted).as_py() else rows.filter(wanted)
        if (np.diff(rows[table.version].cast(pa.int64()).to_numpy()) < 0).any():
            rows = rows.sort_by(table.version)
        return _frame(rows)

    def current(self, table: Table, since: datetime | date | None = None) -> pd.DataFrame:
        """The newest version of each row, in order of key."""
        key, rows = list(table.key), self.versions(table, since)
        return rows.drop_duplicates(key, keep="last").sort_values(key, ignore_index=True) if len(rows) else rows

    def read(
        self, path: Path, table: Table, names: tuple[str, ...] = (), since: datetime | date | None = None
    ) -> pa.Table | None:
        """One of the table's files; None if it was damaged, and has been set aside."""
        try:
            return read_parquet(path, table, names, since)
        except DamagedFileError:
            if not self.sets_aside or table in INPUT_TABLES.values():
                raise
        self.move_aside(path, table.name)
        return None

    def move_aside(self, path: Path, kind: str) -> None:
        """Keep a damaged file where nothing reads it."""
        _move(path, self.root / "damaged" / slug(self.name) / kind / path.name)

    def set_aside(self) -> list[Path]:
        """The damaged files that runs have moved out of the site's tables and state, or of what sites share."""
        return [
            path for name in (slug(self.name), _NO_SITE) for path in sorted((self.root / "damaged" / name).glob("*/*"))
        ]

    def lock(self, purpose: str) -> AbstractContextManager[None]:
        """Take turns with other runs."""
        path = self.root / "locks" / f"{slug(self.name)}.{purpose}.lock"
        seconds = patience_seconds(self.due_at)
        return held(path, seconds, f"Another run has held {path} for {seconds:.0f} s. Stop it, then run again.")

    def _read_files(self, table: Table, names: tuple[str, ...], since: datetime | date | None) -> list[pa.Table]:
        for _ in range(_LISTING_TRIES):
            try:
                parts = [self.read(path, table, names, since) for path in self.files(table)]
                return [part for part in parts if part is not None]
            except FileNotFoundError:
                continue  # merged into a file that the next listing shows
        raise StoreError(f"Files in {self.folder(table)} keep vanishing. Check for broken links there.")


def slug(name: str) -> str:
    """A name that is safe in paths and in Prefect, and distinct even where case is ignored."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,59}", name):
        return name
    readable = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40] or "site"
    return f"{readable}.{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _move(path: Path, target: Path) -> None:
    with explained_write(target), suppress(FileNotFoundError):  # another run has moved it
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target.with_stem(f"{target.stem}.{uuid.uuid4().hex[:8]}") if target.exists() else target)


def _frame(rows: pa.Table) -> pd.DataFrame:
    for place, field in enumerate(rows.schema):
        if pa.types.is_date(field.type):
            rows = rows.set_column(place, field.name, rows[place].cast(pa.timestamp("us")))
    return rows.to_pandas(use_threads=False, split_blocks=True)


@cache
def _no_rows(table: Table, names: tuple[str, ...]) -> pd.DataFrame:
    return _frame(table.schema.empty_table().select(names))


def _array(column: pd.Series, dtype: pa.DataType) -> pa.Array:
    values = pa.array(column, from_pandas=True)
    return pa.nulls(len(values), dtype) if values.null_count == len(values) else values.cast(dtype)
