"""Reads and writes the meters' readings and contracts. Every version is kept, so any past state can be read back.

These rows belong to meters, not to sites, so nothing moves when a meter changes its site. Each table has one folder,
whose files are sorted by meter. A reader skips the row groups that hold none of its meters.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from datetime import date
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.numerics.arrays import Bools, Ints
from loadfc.timekeeping.clock import microseconds
from loadfc.timekeeping.supply import Span, Supply
from storage.files import parquet
from storage.files.atomic import vanishing
from storage.files.layout import UNNAMED, parquet_files
from storage.files.locks import LONGEST_WAIT_SECONDS, held
from storage.tables import CONTRACTS, METER_LOADS, Table

READING_COLUMNS = ("meter", "interval_start", "interval_minutes", "load_mw", "estimated", "available_at")
_LISTING_TRIES = 5
_SMALLEST_GROUP_ROWS = 4096
Part = TypeVar("Part")


def meters_folder(root: Path, table: Table) -> Path:
    return root / "data" / table.name / f"{UNNAMED}meters"


def meters_lock(root: Path, wait_seconds: float = LONGEST_WAIT_SECONDS) -> AbstractContextManager[None]:
    """Whoever writes, merges or deletes the files of either table holds this lock."""
    return held(root / "locks" / "_meters.lock", wait_seconds)


def read_meter_loads(
    root: Path,
    meters: Sequence[str],
    as_of: pd.Timestamp | None = None,
    since: pd.Timestamp | None = None,
    fetched_by: pd.Timestamp | None = None,
) -> pd.DataFrame:
    """Return each version of these meters' readings that was known at `as_of`, for the intervals from `since` on.

    The columns are `READING_COLUMNS`. `meter` is categorical, and its categories are all of `meters`, sorted. The rows
    are sorted by meter, interval and `available_at`, so the last version of an interval is the one that counts. An
    estimate never follows a settled reading.
    """
    names = sorted(set(meters))
    parts = _read_files(root, METER_LOADS, lambda path: parquet.read_owners(path, METER_LOADS, names, since))
    rows = pa.concat_tables(parts or [METER_LOADS.schema.set(0, pa.field("meter", pa.int32())).empty_table()])
    codes, starts_us, known_us, fetched_us = (
        rows[name].to_numpy().view(kind)
        for name, kind in (("meter", "i4"), ("interval_start", "i8"), ("available_at", "i8"), ("fetched_at", "i8"))
    )
    wanted = np.ones(len(codes), bool)
    if as_of is not None:
        wanted &= known_us <= as_of.value // 1000
    if fetched_by is not None:
        wanted &= fetched_us <= fetched_by.value // 1000
    keys = reading_keys(codes, starts_us)
    order = np.flatnonzero(wanted)
    order = order[np.argsort(keys[order], kind="stable")]  # fast, because each file is sorted already
    tied = np.flatnonzero(_is_repeated(keys[order]) | _is_repeated(keys[order][::-1])[::-1])
    own = order[tied]
    order[tied] = own[np.lexsort((fetched_us[own], known_us[own], keys[own]))]
    # A row is in two files while they are merged, and a correction may keep the time of the row that it replaces.
    order = order[~(_is_repeated(keys[order]) & _is_repeated(known_us[order]))]
    frame = rows.select(READING_COLUMNS[1:]).take(order).to_pandas(use_threads=False, split_blocks=True)
    frame.insert(0, "meter", pd.Categorical.from_codes(codes[order], pd.Index(names, dtype="str")))
    return frame


def newest_readings(versions: pd.DataFrame) -> pd.DataFrame:
    """Keep the version that counts of each reading, from any selection of the rows of `read_meter_loads`."""
    keys = reading_keys(versions["meter"].cat.codes.to_numpy(), microseconds(versions["interval_start"]))
    replaced = _is_repeated(keys)
    return versions[~replaced].reset_index(drop=True) if replaced.any() else versions


def reading_keys(meter_codes: Ints, starts_us: Ints) -> Ints:
    """Return one number for each meter and interval, which sorts by meter and then by time."""
    return (meter_codes.astype(np.int64) << 40) + starts_us // 1_000_000


def read_contracts(root: Path, as_of: pd.Timestamp | None = None, *, skips_damaged: bool = False) -> pd.DataFrame:
    """Return the contracts as they were known at `as_of`, or else as last read, sorted by meter and start.

    `start` and `end` are naive midnights, and `end` is NaT for an open contract. `site` is never empty. Without
    `[contracts]` in the settings, each meter has an `implied` one, for a site of its name, from its first reading on.
    """
    versions = read_contract_versions(root, skips_damaged=skips_damaged)
    if as_of is not None:
        versions = versions[versions["available_at"] <= as_of]
    newest = versions.drop_duplicates(["meter", "start"], keep="last")
    return newest[~newest["withdrawn"]].drop(columns="withdrawn").reset_index(drop=True)


def site_supplies(contracts: pd.DataFrame) -> dict[str, Supply]:
    """Return the days on which each site has one of these contracts."""
    spans: dict[str, list[Span]] = defaultdict(list)
    for site, start, end in contracts[["site", "start", "end"]].drop_duplicates().itertuples(False):
        spans[site].append((start.date(), date.max if pd.isna(end) else end.date()))
    return {site: Supply.of(own) for site, own in spans.items()}


def read_contract_versions(root: Path, *, skips_damaged: bool = False) -> pd.DataFrame:
    """Return every version, with those that withdraw a contract, sorted by meter, start and `available_at`."""
    skipped = damaged_files(root, CONTRACTS) if skips_damaged else []
    parts = _read_files(root, CONTRACTS, lambda path: parquet.read_parquet(path, CONTRACTS), skipped)
    rows = pa.concat_tables(parts or [CONTRACTS.schema.empty_table()])
    rows = rows.sort_by([(name, "ascending") for name in ("meter", *CONTRACTS.key, CONTRACTS.version)])
    frame = rows.to_pandas(date_as_object=False, use_threads=False)
    return frame.astype({"start": "datetime64[us]", "end": "datetime64[us]"})


def append_rows(root: Path, table: Table, rows: pd.DataFrame) -> None:
    """Add the rows to `METER_LOADS` or `CONTRACTS` as one file, with the present time as their `fetched_at`."""
    if len(rows):
        rows = rows.assign(fetched_at=pd.Timestamp.now("UTC")).sort_values("meter", kind="stable", key=_name_order)
        columns = [pa.array(rows[field.name], from_pandas=True).cast(field.type) for field in table.schema]
        parquet.add_file(meters_folder(root, table), table, *row_groups_of(pa.table(columns, schema=table.schema)))


def row_groups_of(rows: pa.Table) -> Iterator[pa.Table]:
    """Cut rows that are sorted by meter between meters, so that a meter with much history is read without others."""
    first = 0
    for end in pc.run_end_encode(rows["meter"].combine_chunks()).run_ends.to_pylist():
        if end - first >= _SMALLEST_GROUP_ROWS or end == len(rows):
            yield rows.slice(first, end - first)
            first = end


def count_readings(root: Path) -> int:
    """Count every stored version. A lower count than before shows that files were lost or rows were removed."""
    return sum(_read_files(root, METER_LOADS, parquet.row_count))


def damaged_files(root: Path, table: Table, decodes: bool = True) -> list[Path]:
    """Return the table's damaged files. Without `decodes`, look only at their footers, which is much faster."""
    found = []
    for path in parquet_files(meters_folder(root, table)):
        try:
            with suppress(FileNotFoundError):
                (parquet.check_pages if decodes else parquet.check_footer)(path)
        except parquet.DamagedFileError:
            found.append(path)
    return found


def _name_order(meters: pd.Series) -> pd.Series:
    meters = meters.astype("category")
    return meters.cat.reorder_categories(sorted(meters.cat.categories))


def _is_repeated(values: Ints) -> Bools:
    """Mark each value that equals the next one."""
    return np.append(values[:-1] == values[1:], False)[: len(values)]


def _read_files(root: Path, table: Table, read: Callable[[Path], Part], skipped: Sequence[Path] = ()) -> list[Part]:
    for _ in range(_LISTING_TRIES):
        with suppress(FileNotFoundError):  # merged into a file that the next listing shows
            return [read(path) for path in parquet_files(meters_folder(root, table)) if path not in skipped]
    raise vanishing(meters_folder(root, table))
