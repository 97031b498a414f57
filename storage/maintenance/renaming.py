"""Moves a site's or a total's rows and files to a new name."""

import json
from collections.abc import Mapping
from pathlib import Path

from storage.files.atomic import explained_write, write_whole
from storage.files.layout import slug
from storage.maintenance.name_changes import RENAMING_FILE, Reword, TableEdit, in_name_list, receipt
from storage.records.meters import meters_lock, read_contract_versions
from storage.store import SiteStore, Store
from storage.tables import FORECASTS, TABLES, TOTAL_FORECASTS, Table


def has_history(site: SiteStore) -> bool:
    return any(site.has_rows(table) for table in TABLES if table.owner == "site")


def began_after(new: SiteStore, old: SiteStore) -> bool:
    """Return True if the two were never forecast side by side, as when a name was changed in the settings."""
    for table in (FORECASTS, TOTAL_FORECASTS):
        later, earlier = (site.versions(table, None, ("run_id",)) for site in (new, old))
        if later["published_at"].min() < earlier["published_at"].max() or later["run_id"].isin(earlier["run_id"]).any():
            return False
    return True


def stored_member_lists(store: Store) -> list[list[str]]:
    """Return each list of sites that a total has added up."""
    totals = map(store.site, store.site_names(TOTAL_FORECASTS, besides=()))
    columns = (total.arrow_versions(TOTAL_FORECASTS, None, ("member_names",))["member_names"] for total in totals)
    return [json.loads(text) for column in columns for text in column.unique().drop_null().to_pylist()]


class Renaming:
    """Past messages keep the old name. `members_ids` has the new digest for each total that includes the site."""

    def __init__(self, store: Store, old: str, new: str, members_ids: Mapping[str, str]) -> None:
        self.store, self.old, self.new = store, old, new
        self._replacements = {"site": {old: new}, "members_id": members_ids}
        # Without contracts, a site has its meter's name, so the meter is renamed too.
        contracts = read_contract_versions(store.folder)
        implied = contracts["implied"][contracts["meter"] == old]
        self._is_meter = bool(len(implied) and implied.all())
        self.tables = TableEdit(store, {"site": {old}, "meter": {old} if self._is_meter else ()}, self._rewording, new)

    def begin(self) -> None:
        write_whole(receipt(self.store, self.old), b"")  # so that `forget` accepts it
        write_whole(self.store.folder / RENAMING_FILE, json.dumps([self.old, self.new]).encode())

    def sweep(self) -> bool:
        """Move what is there now. Return True if there was anything."""
        if self._is_meter:  # the bookmark lists the meters, and the next run would make a site of each
            with meters_lock(self.store.folder):
                for path in self.store.folder.glob("state/_meters/*.json"):
                    with explained_write(path):
                        path.unlink()
        has_rows, paths = self.tables.sweep(), self.store.site(self.old).other_files()
        for path in paths:
            with explained_write(path):
                _merge_into(path, path.with_name(slug(self.new))) if path.is_dir() else path.unlink(missing_ok=True)
        return has_rows or bool(paths)

    def finish(self) -> None:
        with explained_write(path := self.store.folder / RENAMING_FILE):
            path.unlink()

    def _rewording(self, table: Table, column: str) -> Reword | None:
        if column.endswith("_names"):
            return in_name_list({self.old: self.new})
        replacements = self._replacements.get(column)
        return (lambda text: replacements.get(text, text)) if replacements else None


def _merge_into(folder: Path, target: Path) -> None:
    """A file that a run has already written under the new name is the newer one, and stays."""
    target.mkdir(exist_ok=True)
    for path in folder.iterdir():
        if path.is_dir():
            _merge_into(path, target / path.name)
        elif (target / path.name).exists():
            path.unlink()
        else:
            path.rename(target / path.name)
    folder.rmdir()
