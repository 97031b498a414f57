"""Stops a settings file from writing to a site or total that another one keeps in the same store.

The JSON file `owners` in the store lists the names that each settings file has written to. An entry counts only
while its file still exists, uses this store and has the name. So a move, a rename or a restore needs no further step.
"""

import json
import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from pydantic import BaseModel

from loadfc.errors import InputError, some_names
from storage.files.atomic import StoreError, write_whole
from storage.files.layout import slug
from storage.files.locks import SHORTEST_WAIT_SECONDS, held
from storage.files.manifest import data_files
from storage.files.metadata import read_metadata
from tasks.secrets import expand
from tasks.settings.meters import METERS_NAME
from tasks.settings.settings import Settings, SiteSettings
from tasks.settings.settings_file import read_settings
from tasks.sources.base import Source
from tasks.sources.files.source import FileSource
from tasks.sources.sql.connection import parse_url
from tasks.sources.sql.database import database_file
from tasks.sources.sql.source import SqlSource

_FILE_NAME = "owners"
_log = logging.getLogger(__name__)


class OwnedError(InputError):
    """Another settings file has a different site or total of the same name in this store."""


class Owner(BaseModel):
    path: Path  # finds the settings file if only the store was moved
    path_from_store: Path  # finds it if the whole project was moved
    names: set[str]


class Owners(BaseModel):
    # Older releases recorded no owners. A settings file that is unchanged since their last write may be one.
    unrecorded_until: datetime | None = None
    owners: list[Owner] = []


def claim_names(settings: Settings, sites: list[str] | None, *, is_service: bool = False) -> None:
    """Call this before writing to these sites and their totals. Raises `OwnedError` if one belongs to another file.

    The store's one service takes over the names that another file defines in the same way. Otherwise an edit of that
    file would stop the service.
    """
    chosen = {each.name for each in settings.select(sites)}
    names = chosen | {name for name, total in settings.totals.items() if chosen.intersection(total.sites)}
    _claim(settings, names, is_service)


def claim_meters(settings: Settings) -> None:
    """Like `claim_names`, for the meters' readings and contracts, of which a store has one set."""
    _claim(settings, {METERS_NAME}, is_service=False)


def _claim(settings: Settings, names: set[str], is_service: bool) -> None:
    store, record = settings.store.resolve(), _read(settings.store)
    if settings.share_sites or (record and any(_is_current(each, settings, names) for each in record.owners)):
        return
    try:
        read_metadata(store)  # a store of a newer format stays untouched
        with held(store / "locks" / "_owners.lock", SHORTEST_WAIT_SECONDS):
            record = _read(store) or Owners(unrecorded_until=_last_write(store))
            if (updated := _with_claim(record, settings, names, is_service)) != record:
                _write(store, updated)
    except StoreError as error:  # this must not cost a forecast, and the next run tries again
        _log.warning("The store could not record which settings file its sites belong to. %s", error)


def check_feeds(settings: Settings, sites: list[str] | None) -> None:
    """Like `claim_names`, for a command that stores only the history of feeds, and so claims nothing."""
    store = settings.store.resolve()
    record = _read(store) or Owners()
    if settings.share_sites or _predates(settings, record.unrecorded_until):
        return
    chosen = {each.name: each for each in settings.select(sites)}
    names = set(chosen).difference(*(each.names for each in record.owners if _is_this_file(each, settings)))
    for owner in (each for each in record.owners if each.names & names):
        other = None
        with suppress(InputError):
            other = _settings_of(owner, store)
        if other:
            shared = owner.names & names & set(other.sites)
            _refuse(settings, other, [name for name in shared if _has_other_feeds(chosen[name], other.sites[name])])


def refuse_others_names(settings: Settings, names: set[str]) -> None:
    """Raise `OwnedError` if another settings file keeps one of these names in the store."""
    store = settings.store.resolve()
    for owner in (_read(store) or Owners()).owners:
        if owner.names & names and not _is_this_file(owner, settings) and (other := _settings_of(owner, store)):
            for name in owner.names & names & {*other.sites, *other.totals}:
                raise OwnedError(f"{name!r} belongs to {other.path}, which shares the store. Give that as --config.")


def replace_names(store: Path, new_names: Mapping[str, str | None]) -> None:
    """Change names in the record of owners, and remove those whose new name is None."""
    with held(store / "locks" / "_owners.lock", SHORTEST_WAIT_SECONDS):
        if record := _read(store):
            for owner in record.owners:
                owner.names = {new for name in owner.names if (new := new_names.get(name, name))}
            _write(store, record)


def _has_other_feeds(own: SiteSettings, other: SiteSettings) -> bool:
    return any(
        (source, own.site.timezone) != (other.sources.get(series), other.site.timezone)
        for series, source in own.sources.items()
        if source.windowed
    )


def _with_claim(record: Owners, settings: Settings, names: set[str], is_service: bool) -> Owners:
    store = settings.store.resolve()
    own = [each for each in record.owners if _is_this_file(each, settings)]
    held_names = {name for each in own for name in each.names}
    new_names, kept = names - held_names, []
    for owner in (each for each in record.owners if each not in own):
        try:
            other = _settings_of(owner, store)
        except InputError:  # it may be in the middle of an edit, so it keeps its names
            if unchecked := new_names & owner.names:
                _log.warning(
                    "%s cannot be read, so it is not known whether it defines %s differently. Correct or delete it.",
                    owner.path,
                    some_names(map(repr, sorted(unchecked))),
                )
            new_names -= unchecked
            kept.append(owner)
            continue
        if other is None:
            continue
        defined = {*other.sites, *other.totals, *[METERS_NAME] * bool(other.meters)}
        kept.append(owner.model_copy(update={"names": owner.names & defined}))
        if (taken := new_names & kept[-1].names) and not _predates(settings, record.unrecorded_until):
            _refuse(
                settings, other, [name for name in taken if _definition(settings, name) != _definition(other, name)]
            )
            if is_service:
                kept[-1].names -= taken
            else:
                new_names -= taken
    claim = Owner(path=settings.path, path_from_store=_path_from_store(settings), names=held_names | new_names)
    return Owners(unrecorded_until=record.unrecorded_until, owners=[each for each in (*kept, claim) if each.names])


def _refuse(settings: Settings, other: Settings, differing: list[str]) -> None:
    if differing:
        raise OwnedError(
            f"{other.path} defines {some_names(map(repr, sorted(differing)))} differently and uses the same store, so "
            f"{settings.path} would overwrite its history and forecasts. Nothing was written. Give this file a store "
            f'of its own, such as `store = "store-{slug(settings.path.stem)}"`, or use another name. If it replaces '
            "the other file, delete that one. If both should write to the same site, put `share_sites = true` at the "
            "top of this one."
        )


def _definition(settings: Settings, name: str) -> object:
    """Return everything in the settings that determines a site's or a total's rows."""
    if name == METERS_NAME and (meters := settings.meters):
        sources = (located(each, settings.path.parent) for each in (meters.readings, meters.contracts) if each)
        return *sources, meters.estimated, meters.template.site.timezone
    if name in settings.totals:
        return set(settings.totals[name].sites), settings.totals[name].site
    site = settings.sites[name]
    return site.site, [(series, located(source, settings.path.parent)) for series, source in site.all_sources()]


def located(source: Source, folder: Path) -> Source:
    """The same relative path names different files in settings files in different folders."""
    with suppress(InputError):  # an unset variable is reported when the source is read
        if isinstance(source, FileSource) and "://" not in (path := expand(source.path)):
            return source.model_copy(update={"path": os.path.realpath(folder / os.path.expanduser(path))})  # noqa: PTH111
        if isinstance(source, SqlSource) and not source.is_remote:
            _, location = parse_url(expand(source.url))
            return source.model_copy(update={"url": os.path.realpath(database_file(location, folder))})
    return source


def _settings_of(owner: Owner, store: Path) -> Settings | None:
    """Return None if the file is gone, uses another store or has given up its claim."""
    for path in filter(os.path.isfile, _places(owner, store)):
        other = read_settings(path)
        if _is_same_file(other.store, store) and not other.share_sites:
            return other
    return None


def _is_current(owner: Owner, settings: Settings, names: set[str]) -> bool:
    return (owner.path, owner.path_from_store) == (settings.path, _path_from_store(settings)) and names <= owner.names


def _is_this_file(owner: Owner, settings: Settings) -> bool:
    return any(_is_same_file(path, settings.path) for path in _places(owner, settings.store.resolve()))


def _places(owner: Owner, store: Path) -> tuple[Path, Path]:
    return owner.path, Path(os.path.normpath(store / owner.path_from_store))


def _path_from_store(settings: Settings) -> Path:
    return Path(os.path.relpath(settings.path.parent.resolve() / settings.path.name, settings.store.resolve()))


def _is_same_file(path: Path, other: Path) -> bool:
    try:
        return path.samefile(other)
    except OSError:
        return False


def _predates(settings: Settings, moment: datetime | None) -> bool:
    return moment is not None and settings.path.stat().st_mtime < moment.timestamp()


def _last_write(store: Path) -> datetime | None:
    """A data file's name begins with the time at which it was written, which survives copying."""
    with suppress(ValueError):
        newest = max(path.name for path in data_files(store) if path.name[0].isdigit())
        return datetime.fromisoformat(newest.partition("-")[0]).replace(tzinfo=UTC)
    return None


def _write(store: Path, record: Owners) -> None:
    """Unlike Pydantic's encoder, `json` accepts a path that is not valid UTF-8."""
    text = json.dumps(
        record.model_dump(), default=lambda value: sorted(value) if isinstance(value, set) else str(value)
    )
    write_whole(store / _FILE_NAME, text.encode())


def _read(store: Path) -> Owners | None:
    try:
        return Owners.model_validate(json.loads((store / _FILE_NAME).read_bytes()))
    except (OSError, ValueError):
        return None
