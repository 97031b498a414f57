"""A temporary store for each of two set-ups, so that comparing them changes no real store and mixes no feeds."""

from dataclasses import dataclass, replace
from pathlib import Path

from loadfc.data.input_kinds import InputKind, kind_name
from loadfc.errors import InputError
from storage.records.inputs import name_filter, read_series
from storage.store import Store
from storage.tables import FETCHES, INPUT_TABLES
from tasks.fetch.meters.stage import with_meters_read
from tasks.run.context import SiteRun
from tasks.settings.ownership import check_feeds
from tasks.settings.settings import Settings


@dataclass(frozen=True)
class Scratch:
    settings: Settings  # with the temporary store, into which any meters have been read
    origins: list[Settings]  # whose stores may already have a feed's history, the best first

    def copy_history(self, run: SiteRun, series: InputKind) -> None:
        """Start from what is stored of the same feed. That saves requests, and a feed may have no archive."""
        table = INPUT_TABLES[kind_name(series)]
        for origin in self.origins:
            own, store = origin.sites.get(run.name), Store(origin.store.resolve()).site(run.name)
            is_same = own and (own.sources.get(series), own.site.timezone) == (run.sources[series], run.site.timezone)
            if is_same and read_series(run.store, series).empty:
                log = store.versions(FETCHES)
                run.store.append(table, store.versions(table, having=name_filter(series)))
                run.store.append(FETCHES, log[log["series"] == series])


def scratch_stores(own: Settings, other: Settings, folder: Path) -> tuple[Scratch, Scratch]:
    """A store that both set-ups name holds the feeds of only one: the file that uses it, or else the first."""
    first = Scratch(with_meters_read(replace(own, store=folder / "own")), [own] * _may_use_feeds(own))
    is_taken = first.origins and own.store.resolve() == other.store.resolve()
    origins = [other] * (_may_use_feeds(other) and not is_taken)
    return first, Scratch(with_meters_read(replace(other, store=folder / "other")), [*origins, first.settings])


def _may_use_feeds(settings: Settings) -> bool:
    try:
        check_feeds(settings, None)
    except InputError:
        return False
    return True
