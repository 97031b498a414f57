"""Deletes what the store holds about a site or a meter. docs/renaming.md lists what goes and what stays."""

import shutil
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import pandas as pd

from loadfc.numerics.arrays import Bools
from loadfc.timekeeping.clock import local_dates
from loadfc.timekeeping.supply import Supply
from storage import views
from storage.files import manifest
from storage.files.atomic import StoreError, explained_write, write_whole
from storage.files.layout import parquet_files, slug
from storage.files.parquet import owner_counts
from storage.maintenance.mentions import FORGOTTEN, Mentions
from storage.maintenance.name_changes import Reword, TableEdit, in_name_list, receipt
from storage.maintenance.retirement import remove_leftovers
from storage.records.meters import meters_folder, meters_lock, read_contract_versions, read_contracts, site_supplies
from storage.records.portfolios import keep_supplied_load
from storage.store import NO_SITE, Store
from storage.tables import TABLES, Table

# These text columns hold loadfc's own words, on which its logic depends. Any other may have a name in it.
_CODES = frozenset(
    "site kind action status model code subject severity flag result unit series source measure settings day_type "  # noqa: SIM905
    "time_of_day timezone country market_timezone".split()
)
# No record says whose readings are in these, or they cannot be read. Runs need none of them.
_UNSEARCHABLE = ("retired/*", "raw/????-??-??", "raw/cache/*", "raw/runs", f"damaged/{NO_SITE}")


class Erasure:
    """The erasure of one name, with the sites that had no other meter and the meters that had no other site."""

    def __init__(self, store: Store, name: str, timezones: Mapping[str, str]) -> None:
        """`timezones` has each site and total in the settings."""
        self.store, self.name = store, name
        contracts = read_contract_versions(store.folder)
        pairs = contracts[["meter", "site"]].drop_duplicates()
        alone = {column: pairs.drop_duplicates(column, keep=False) for column in pairs}
        self.sites = {name, *alone["site"].loc[lambda rows: rows["meter"] == name, "site"]}
        self.meters = {name, *alone["meter"].loc[lambda rows: rows["site"] == name, "meter"]}
        self.names = self.sites | self.meters
        self.mentions = Mentions(self.names, {*timezones, *_owners(store), *pairs["site"]})
        current = read_contracts(store.folder)
        others = site_supplies(current[~current["meter"].isin(self.meters)])
        readings = {
            site: partial(_has_only, own, others.get(site, Supply(())), timezones.get(site, "UTC"))
            for site, own in site_supplies(contracts[contracts["meter"].isin(self.meters)]).items()
            if site not in self.sites
        }
        self.tables = TableEdit(store, {"site": self.sites, "meter": self.meters}, self._rewording, None, readings)

    def own_files(self) -> list[Path]:
        """Return the files and folders outside the tables that are named after one of the sites."""
        return [path for name in self.sites for path in self.store.site(name).other_files()]

    def other_files(self) -> list[Path]:
        """Return the other files that have or may have the name or the readings, and that nothing depends on."""
        root = self.store.folder
        found = [path for pattern in _UNSEARCHABLE for path in root.glob(pattern) if path.suffix != ".lock"]
        for path in (*root.glob("state/*/*.json"), *root.glob("locks/runs/*")):
            with suppress(FileNotFoundError):
                found += [path] * self.mentions.are_in_json(path.read_text(errors="replace"))
        return found

    def begin(self) -> None:
        write_whole(receipt(self.store, self.name), b"")
        keep_supplied_load(self.store.folder, self.meters)

    def sweep(self, before: float) -> bool:
        """Delete what is there now. Return True if anything of this name was found."""
        own = self.own_files()
        with meters_lock(self.store.folder):  # a run reads the meters before it shows itself to be in progress
            remove_leftovers(self.store, before)
            for path in (*own, *self.other_files()):
                with explained_write(path), suppress(FileNotFoundError):
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
        return self.tables.sweep() or bool(own)

    def rebuild_database(self) -> None:
        """A client may have copied rows into a table of its own there."""
        root = self.store.folder
        views.build_database(self.store.database, views.view_definitions(root, manifest.is_kept(root)))

    def unsearched_damaged_files(self) -> list[Path]:
        """Return the damaged files that were set aside for other sites."""
        gone = {NO_SITE, *map(slug, self.sites)}
        return sorted(path for path in self.store.folder.glob("damaged/*/*/*") if path.parents[1].name not in gone)

    def _rewording(self, table: Table, column: str) -> Reword | None:
        if column.endswith("_names"):
            return in_name_list(dict.fromkeys(self.names, FORGOTTEN))
        return None if column in _CODES or column.endswith("_id") else self.mentions.masked


def _has_only(own: Supply, others: Supply, timezone: str, starts: pd.Series) -> Bools:
    """Mark the intervals in which a site had only the erased meters, so that its load is theirs and no sum."""
    days = local_dates(starts, timezone)
    return own.mask(days) & ~others.mask(days)


def _owners(store: Store) -> set[str]:
    """Return the sites that have a folder, and all meters."""
    names = set[str]()
    for table in TABLES:
        if table.owner == "site":
            names.update(store.site_names(table, besides=names))
        for path in parquet_files(meters_folder(store.folder, table)):
            with suppress(FileNotFoundError, StoreError):  # a sweep reports a damaged file
                names.update(owner_counts(path, table))
    return names
