"""`loadfc rename`."""

from argparse import Namespace

from deployments.cli.console import say_waiting, warn
from deployments.service.prefect_server.connection import is_served
from loadfc.errors import InputError
from storage.files import manifest
from storage.files.atomic import StoreError
from storage.maintenance.name_changes import sole_change, sweep_until_clean
from storage.maintenance.renaming import Renaming, began_after, has_history, stored_member_lists
from storage.store import Store
from tasks.report.wording import counted
from tasks.settings.keys import check_name
from tasks.settings.ownership import refuse_others_names, replace_names
from tasks.settings.settings import Settings
from tasks.settings.settings_file import read_settings
from tasks.settings.totals import members_id


def rename(arguments: Namespace) -> int:
    settings, old, new = read_settings(arguments.config), arguments.old, arguments.new
    for name in (old, new):
        check_name(name, "site")
    if old == new:
        raise InputError("The two names are the same. Give the old name, then the new one.")
    store = Store.open(settings.store)
    with sole_change(store, (old, new)) as is_resumed:
        if not (is_resumed or has_history(store.site(old))):
            if not has_history(store.site(new)):
                raise InputError(f"The store has no site or total {old!r}. Names are case-sensitive.")
            print(f"There is nothing to move: nothing is stored under {old}, and {new} has a history.")
            return 0
        if not is_resumed:
            _check(settings, store, old, new)
        renaming = Renaming(store, old, new, _members_ids(settings, store, old, new))
        row_count = renaming.tables.survey().leaving.total()
        renaming.begin()
        sweep_until_clean(store, lambda _: renaming.sweep(), say_waiting)
        replace_names(store.folder, {old: new})
        warn(*(f"error: {error}" for error in renaming.tables.errors.values()))
        if renaming.tables.errors:
            raise StoreError("The rename is not complete. Deal with those files, then repeat the command.")
        renaming.finish()
    print(f"Moved {counted(row_count, 'row')} from {old} to {new}.")
    if old in (*settings.sites, *settings.totals):
        print(f"Now change the name in {settings.path}, or in the source that names it, before the next run.")
    return 0


def _check(settings: Settings, store: Store, old: str, new: str) -> None:
    names = {*settings.sites, *settings.totals}
    refuse_others_names(settings, {old, new})
    manifest.check_complete(store.folder)
    if old in names and is_served(store):
        raise InputError(
            f"The service is still forecasting {old!r}. Change the name in {settings.path}, or in the source that "
            "names it, then repeat the command."
        )
    # A service forecasts the new name as soon as the settings have it. Any other history is that of another site.
    is_successor = new in names and old not in names and began_after(store.site(new), store.site(old))
    if {old, new} <= names or (has_history(store.site(new)) and not is_successor):
        raise InputError(
            f"{new!r} is another site or total, and the two histories would be mixed. Choose another name, or first "
            "take that one out of the settings and delete it with `loadfc forget`."
        )


def _members_ids(settings: Settings, store: Store, old: str, new: str) -> dict[str, str]:
    """Map the digest of each known list of a total's members to the digest of that list with the new name."""
    lists = [*(total.sites for total in settings.totals.values()), *stored_member_lists(store)]
    others = [set(names) - {old, new} for names in lists if old in names or new in names]
    return {members_id({*names, old}): members_id({*names, new}) for names in others}
