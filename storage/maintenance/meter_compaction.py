"""Merges the small files of the meters' tables.

A run's file has a few rows of every meter, so every site must decode all of it. After merging, a meter's rows are
together. As in `compaction`, the originals are retired only once the merged file is written and verified.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from storage.files import manifest, parquet
from storage.files.atomic import StoreError
from storage.files.layout import parquet_files
from storage.files.locks import LockedError
from storage.maintenance.compaction import worth_merging
from storage.maintenance.retirement import retire
from storage.records.meters import meters_folder, meters_lock, row_groups_of
from storage.tables import CONTRACTS, METER_LOADS, Table

_LARGEST_MERGE_BYTES = 400_000_000
_SMALL_BYTES = 1_000_000
_BATCH_ROWS = 2_000_000


def merge_meter_files(root: Path, min_files: int = 2) -> None:
    """Merge each table's small files if it has at least `min_files`. Do nothing while a run is adding rows."""
    for table in (METER_LOADS, CONTRACTS):
        if len(parquet_files(meters_folder(root, table))) >= max(min_files, 2):
            with suppress(LockedError), meters_lock(root, 0):
                mixed = [path for path in parquet_files(meters_folder(root, table)) if _gains_by_merging(path, table)]
                if len(paths := worth_merging(mixed, _LARGEST_MERGE_BYTES)) >= max(min_files, 2):
                    _merge(paths, table)
                    retire(paths)


def _gains_by_merging(path: Path, table: Table) -> bool:
    if path.stat().st_size < _SMALL_BYTES:
        return True
    groups = parquet.row_groups(path, table)
    return 2 * sum(group.first_site != group.last_site for group in groups) > len(groups)


def _merge(paths: list[Path], table: Table) -> None:
    written: Counter[str] = Counter()

    def parts() -> Iterator[pa.Table]:
        for names in _batches(paths, table):
            rows = pa.concat_tables(parquet.read_owners(path, table, names) for path in paths)
            identity = [table.owner, *table.key, table.version]
            rows = rows.sort_by([(name, "ascending") for name in identity])
            rows = rows.filter(~rows.select(identity).to_pandas(date_as_object=False).duplicated().to_numpy())
            written["rows"] += len(rows)
            yield from row_groups_of(rows.set_column(0, table.owner, pa.array(names).take(rows[0])))

    path = parquet.add_file_in_parts(paths[0].parent, table, parts())
    with suppress(StoreError):
        parquet.check_pages(path)
        if parquet.row_count(path) == written["rows"]:
            return
    with manifest.removing([path]):
        path.unlink()
    raise StoreError(f"{path} did not read back as it was written. Nothing stored was lost. Check the disk.")


def _batches(paths: list[Path], table: Table) -> Iterator[list[str]]:
    counts: Counter[str] = Counter()
    for path in paths:
        counts.update(parquet.owner_counts(path, table))
    names, row_count = [], 0
    for name in sorted(counts):
        names.append(name)
        if (row_count := row_count + counts[name]) >= _BATCH_ROWS:
            yield names
            names, row_count = [], 0
    if names:
        yield names
