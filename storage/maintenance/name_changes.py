"""Takes a name out of the tables, for `forget` and `rename`. The tables' declarations say where a name can be.

Rows that stay are written to a new file before the old one is deleted, so a kill leaves at worst a duplicate row.
A reworded row would not be a duplicate of its original. Its file is therefore replaced under the same name and with
the same row groups, which a reader that has listed the file or read its footer does not notice.
"""

import hashlib
import json
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.errors import InputError
from loadfc.numerics.arrays import Bools
from storage.files import layout, manifest, parquet
from storage.files.atomic import StoreError, explained_write
from storage.files.locks import held, wait_for_runs
from storage.maintenance.compaction import merge
from storage.maintenance.retirement import delete
from storage.records.meters import meters_lock
from storage.store import Store
from storage.tables import CONTRACTS, TABLES, Table

RENAMING_FILE = "renaming"  # holds the two names until a rename is complete
_MOST_SWEEPS = 6
_START = "interval_start"  # only the readings and their flags have this column

Reword = Callable[[str], str]


class Tally(NamedTuple):
    """Numbers of rows, by table."""

    leaving: Counter[str]
    reworded: Counter[str]


class _RowCounts(NamedTuple):
    """Of one file."""

    leaving: int
    staying: int
    reworded: int  # of those that stay


@dataclass
class TableEdit:
    """Deletes or moves some rows, and rewords the others. A file that needs no edit is read only once."""

    store: Store
    leaving: Mapping[str, Collection[str]]  # the names whose rows go, by column
    rewording: Callable[[Table, str], Reword | None]  # for a table's text column
    new_name: str | None = None  # where the rows go; None deletes them
    leaving_readings: Mapping[str, Callable[[pd.Series], Bools]] = field(default_factory=dict)  # by site, by start
    errors: dict[Path, StoreError] = field(default_factory=dict)  # of the damaged files, which are left as they are
    _done: set[Path] = field(default_factory=set)

    def survey(self) -> Tally:
        """Count the rows that `sweep` would change."""
        tally = Tally(Counter(), Counter())
        for table in TABLES:
            for path in self._new_files(table):
                with suppress(FileNotFoundError):  # it has just been merged
                    if counts := self._count(path, table):
                        tally.leaving.update(+Counter({table.name: counts.leaving}))
                        tally.reworded.update(+Counter({table.name: counts.reworded}))
        return tally

    def sweep(self) -> bool:
        """Edit the files that are new since the last sweep. Return True if there was anything to do."""
        has_found = self._sweep([table for table in TABLES if table.owner == "site"])
        self._remove_own_folders()
        # The contracts go last, because a repeated command learns from them what belongs to a name.
        with meters_lock(self.store.folder):
            others = (table for table in TABLES if table.owner != "site" and table is not CONTRACTS)
            return self._sweep([*others, CONTRACTS]) or has_found

    def _sweep(self, tables: list[Table]) -> bool:
        has_found, obsolete = False, []
        for table in tables:
            for path in self._new_files(table):
                with suppress(FileNotFoundError):  # merged into a file that the next sweep finds
                    if counts := self._count(path, table):
                        if counts.staying or self.new_name:
                            self._rewrite(path, table, counts)
                        obsolete += [path] * bool(counts.leaving or not counts.staying)
                has_found |= path not in self._done and path not in self.errors
        delete(obsolete)
        return has_found

    def _own_folders(self, table: Table) -> set[Path]:
        return self._folders(table, self.leaving["site"])

    def _folders(self, table: Table, sites: Collection[str]) -> set[Path]:
        spellings = (spell(name) for name in sites for spell in (layout.slug, layout.site_folder_name))
        return {self.store.folder / "data" / table.name / spelling for spelling in spellings}

    def _rewordings(self, table: Table) -> dict[str, Reword]:
        """A row keeps its owner and its key, which say what it replaces."""
        texts = (each.name for each in table.schema if each.type == pa.string())
        chosen = {name: self.rewording(table, name) for name in texts if name not in (table.owner, *table.key)}
        return {name: reword for name, reword in chosen.items() if reword}

    def _new_files(self, table: Table) -> list[Path]:
        own, has_text = self._folders(table, [*self.leaving["site"], *self.leaving_readings]), self._rewordings(table)
        return [
            path
            for folder in sorted((self.store.folder / "data" / table.name).glob("*"))
            if has_text or folder in own or not folder.name.startswith(layout.NAMED)
            for path in layout.parquet_files(folder)
            if path not in self._done
        ]

    def _count(self, path: Path, table: Table) -> _RowCounts | None:
        """Return None if the file is to be left as it is."""
        rewordings, is_own = self._rewordings(table), path.parent in self._own_folders(table)
        deciding = {*self.leaving, *[_START] * bool(self.leaving_readings)}
        columns = dict.fromkeys([table.owner, *rewordings, *deciding.intersection(table.schema.names)])
        counts = np.zeros(3, int)
        try:
            for before in parquet.each_row_group(path, table, tuple(columns)):
                after = _reworded(before, rewordings)
                leaves = self._leaves(after)
                differs = reduce(np.logical_or, (_as_mask(pc.not_equal(before[name], after[name])) for name in columns))
                counts += leaves.sum(), (~leaves).sum(), (differs & ~leaves).sum()
        except parquet.DamagedFileError as error:
            if self.new_name or not is_own:
                self.errors[path] = error
                return None
        found = _RowCounts(*counts.tolist())
        if is_own or found.leaving or found.reworded:
            return found
        self._done.add(path)
        return None

    def _rewrite(self, path: Path, table: Table, counts: _RowCounts) -> None:
        """Reword a file, and copy its rows to where they belong if it is to be deleted."""
        rewordings = self._rewordings(table)

        def groups() -> Iterator[pa.Table]:
            return (_reworded(rows, rewordings) for rows in parquet.each_row_group(path, table))

        if counts.reworded:
            parquet.write_parquet(path, table, *groups())
        if counts.leaving and self.new_name:
            rows = pa.concat_tables(rows.filter(self._leaves(rows)) for rows in groups())
            rows = rows.set_column(0, table.owner, pa.repeat(self.new_name, len(rows)))
            if table.owner == "site":
                merge(self.store.site(self.new_name), table, [], [rows])
            else:
                parquet.add_file(path.parent, table, rows)
        if counts.leaving and counts.staying:
            staying = (rows.filter(~self._leaves(rows)) for rows in groups())
            parquet.add_file_in_parts(path.parent, table, filter(len, staying))

    def _leaves(self, rows: pa.Table) -> Bools:
        wanted = ((name, pa.array(list(own), pa.string())) for name, own in self.leaving.items())
        matches = [_as_mask(pc.is_in(rows[name], own)) for name, own in wanted if name in rows.column_names]
        if {"site", _START} <= set(rows.column_names):
            for site, leaves in self.leaving_readings.items():
                matches.append(_as_mask(pc.equal(rows["site"], pa.scalar(site))) & leaves(rows[_START].to_pandas()))
        return reduce(np.logical_or, matches, np.zeros(len(rows), bool))

    def _remove_own_folders(self) -> None:
        folders = {folder for table in TABLES for folder in self._own_folders(table)}
        manifest.remove(path for path in manifest.missing_files(self.store.folder) if path.parent in folders)
        for folder in folders:
            with explained_write(folder):
                for path in folder.glob("*"):
                    if path.is_symlink() or path.suffix != ".parquet":
                        path.unlink(missing_ok=True)
            with suppress(OSError):  # a run has just added a file
                folder.rmdir()


def _as_mask(values: pa.ChunkedArray) -> Bools:
    return np.asarray(values.fill_null(False))


def _reworded(rows: pa.Table, rewordings: Mapping[str, Reword]) -> pa.Table:
    for name, reword in rewordings.items():
        texts = pc.unique(rows[name]).drop_null()
        if (new := list(map(reword, texts.to_pylist()))) != texts.to_pylist():
            column = pa.array(new, pa.string()).take(pc.index_in(rows[name], texts))
            rows = rows.set_column(rows.column_names.index(name), name, column)
    return rows


def in_name_list(new_names: Mapping[str, str]) -> Reword:
    """Return the rewording of a column whose name ends in `_names`, which holds a list of names as JSON."""

    def reword(text: str) -> str:
        names = json.loads(text)
        replaced = [new_names.get(name, name) for name in names]
        return text if replaced == names else json.dumps(replaced, ensure_ascii=False)

    return reword


def receipt(store: Store, name: str) -> Path:
    """Return the empty file that distinguishes a name which was forgotten or replaced from a mistyped one."""
    return store.folder / "forgotten" / hashlib.sha256(f"{store.identity} {name}".encode()).hexdigest()[:6]


@contextmanager
def sole_change(store: Store, renaming: tuple[str, str] | None = None) -> Iterator[bool]:
    """Let one command change names at a time. Yield True if it continues a rename that was interrupted."""
    with held(store.folder / "locks" / "_names.lock", 1, "Another `forget` or `rename` is in progress. Wait for it."):
        path = store.folder / RENAMING_FILE
        unfinished = tuple(json.loads(path.read_bytes())) if path.exists() else None
        if unfinished and unfinished != renaming:
            raise InputError(f"The rename of {unfinished[0]!r} to {unfinished[1]!r} was interrupted. Repeat it first.")
        yield bool(unfinished)


def sweep_until_clean(store: Store, sweep: Callable[[float], bool], on_wait: Callable[[], None]) -> None:
    """Repeat `sweep` until it finds nothing to do, each time after the runs that were in progress have ended.

    No run waits for this: whatever one writes or merges meanwhile is found by the next sweep. `sweep` is given a time
    before which no run that is still in progress has written anything.
    """
    for _ in range(_MOST_SWEEPS):
        before = time.time()
        wait_for_runs(store.folder, on_wait)
        if not sweep(before):
            return
    raise StoreError("Runs keep writing under this name. Take it out of the settings, then repeat the command.")
