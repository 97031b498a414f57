"""Shared files, which hold one run's rows for many sites, sorted by site, until upkeep moves them to site folders.

A process decodes each file once, and gives every site its own rows.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import accumulate
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from storage.files import parquet
from storage.files.layout import is_settled, modified_ns, parquet_names, runs_folder
from storage.tables import Table

GROUP_ROWS = 4096  # a query for one site decodes about this many rows of each file
SMALL_GROUP_ROWS = 512
_CACHED_LARGE_GROUPS = 256

OnDamage = Callable[[Path, parquet.DamagedFileError], None]


@dataclass(frozen=True)
class RunFiles:
    """A snapshot of one table's shared files."""

    table: Table
    groups: dict[str, tuple[parquet.RowGroup, ...]]  # by the file's name
    _by_site: dict[str, list[parquet.RowGroup]] = field(default_factory=dict)

    def reaching(self, site: str) -> list[parquet.RowGroup]:
        """Return the row groups whose range of site names includes this one."""
        if (found := self._by_site.get(site)) is None:
            near = (own for (first, last), own in self._by_range.items() if first <= site <= last)
            found = sorted(each for own in near for each in own if each.first_site <= site <= each.last_site)
            self._by_site.clear()  # sites are processed one at a time
            self._by_site[site] = found
        return found

    def in_passes(self) -> Iterator["RunFiles"]:
        """Split the files into parts that fit the cache, so that each row group is decoded only once."""
        part: dict[str, tuple[parquet.RowGroup, ...]] = {}
        runs: Counter[str] = Counter()
        for name, own in self.groups.items():
            part[name] = own
            runs.update(each.first_site for each in own[:1])
            if own and runs[own[0].first_site] == _CACHED_LARGE_GROUPS // 2:
                yield RunFiles(self.table, part)
                part, runs = {}, Counter()
        if part:
            yield RunFiles(self.table, part)

    @cached_property
    def _by_range(self) -> dict[tuple[str, str], list[parquet.RowGroup]]:
        """The row groups by their file's first and last site. The same pairs recur from run to run."""
        ranges: dict[tuple[str, str], list[parquet.RowGroup]] = defaultdict(list)
        for own in filter(None, self.groups.values()):
            ranges[own[0].first_site, own[-1].last_site].extend(own)
        return ranges

    def rows(
        self, site: str, names: tuple[str, ...], since: parquet.Time, until: parquet.Time, on_damage: OnDamage
    ) -> list[pa.Table]:
        """Return a site's rows in groups that overlap a span. Raises `FileNotFoundError` if a file is gone."""
        parts = []
        for group in self.reaching(site):
            if group.overlaps(since, until):
                rows, spans = self._read(group, names, on_damage)
                if site in spans:
                    parts.append(rows.slice(*spans[site]))
        return [pa.concat_tables(parts).combine_chunks()] if parts else []

    def sites(self, on_damage: OnDamage) -> list[str]:
        return sorted(
            {site for own in self.groups.values() for each in own for site in self._read(each, (), on_damage)[1]}
        )

    def _read(
        self, group: parquet.RowGroup, names: tuple[str, ...], on_damage: OnDamage
    ) -> tuple[pa.Table, dict[str, tuple[int, int]]]:
        try:
            is_small = group.row_count <= SMALL_GROUP_ROWS
            read, columns = (
                (_small_group, (*self.table.columns, *self.table.internal)) if is_small else (_large_group, names)
            )
            rows, spans = read(group, self.table, columns)
            return rows.select(names), spans
        except parquet.DamagedFileError as error:
            on_damage(group.path, error)
        return pa.table({}), {}


_listed: dict[Path, tuple[int | None, RunFiles]] = {}


def run_files(folder: Path, table: Table, on_damage: OnDamage) -> RunFiles:
    """List the shared files in a folder. Raises `FileNotFoundError` if one is removed meanwhile."""
    changed_ns = modified_ns(folder)
    listed_ns, files = _listed.get(folder) or (None, RunFiles(table, {}))
    if changed_ns and listed_ns == changed_ns:
        return files
    settled_ns = changed_ns if is_settled(changed_ns) else None
    if (names := parquet_names(folder)) != list(files.groups):
        groups = {}
        for name in names:
            try:
                groups[name] = files.groups.get(name) or parquet.row_groups(folder / name, table)
            except parquet.DamagedFileError as error:
                on_damage(folder / name, error)
        files = RunFiles(table, groups)
    _listed[folder] = settled_ns, files
    return files


def write_run_file(folder: Path, table: Table, by_site: dict[str, list[pa.Table]]) -> None:
    """Write one shared file. Each site's rows stay within one row group."""
    groups: list[list[pa.Table]] = []
    row_count = GROUP_ROWS
    for site in sorted(by_site):
        if row_count >= GROUP_ROWS:
            groups.append([])
            row_count = 0
        groups[-1] += by_site[site]
        row_count += sum(map(len, by_site[site]))
    parquet.add_file(folder, table, *(pa.concat_tables(each).combine_chunks() for each in groups))


def _with_spans(
    group: parquet.RowGroup, table: Table, names: tuple[str, ...]
) -> tuple[pa.Table, dict[str, tuple[int, int]]]:
    """Return the group's rows, and each site's offset and row count within them."""
    rows = parquet.read_row_group(group, table, tuple(dict.fromkeys(("site", *names))))
    sites, counts = (column.to_pylist() for column in pc.value_counts(rows["site"]).flatten())
    return rows, dict(zip(sites, zip(accumulate([0, *counts]), counts, strict=False), strict=True))


# The caches hold a day of 15-minute runs, for every table and every selection of columns that a run reads.
_small_group = lru_cache(maxsize=2048)(_with_spans)
_large_group = lru_cache(maxsize=_CACHED_LARGE_GROUPS)(_with_spans)


@dataclass
class Batch:
    """No reader sees the rows before `write` is called."""

    root: Path
    _rows: dict[Table, dict[str, list[pa.Table]]] = field(default_factory=dict)  # by table and site

    def append(self, site: str, table: Table, rows: parquet.Rows) -> None:
        if len(rows):
            self._rows.setdefault(table, {}).setdefault(site, []).append(parquet.to_arrow(table, site, rows))

    def write(self) -> None:
        for table, by_site in self._rows.items():
            write_run_file(runs_folder(self.root, table.name), table, by_site)
        self._rows.clear()
