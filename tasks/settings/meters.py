"""The `[meters]` and `[contracts]` tables, and the sites that follow from the contracts in the store."""

import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from pydantic import StrictBool, StrictInt, StrictStr

from loadfc.errors import InputError, some_names
from loadfc.io.limits import check_limit
from loadfc.timekeeping.supply import Supply
from storage.records.meters import read_contracts, site_supplies
from tasks.settings.keys import Keys, Table, checked, refuse_unknown, suggestion
from tasks.settings.settings import FileKeys, FileOrQuery, MeterSettings, Settings, SiteSettings
from tasks.sources.base import Source
from tasks.sources.files.source import FileSource
from tasks.sources.meter_load import MeterLoad
from tasks.sources.sql.source import SqlSource

MAX_SITES = 10_000
METERS_NAME = "[meters]"  # stands for all sites of meters
_NO_SUPPLY = Supply(())
# Called with a site's name, its own table, the table's name for messages, and its load if that comes from meters.
ParseSite = Callable[[str, Table, str, Source | None], SiteSettings]
_SOURCES: dict[str, type[FileOrQuery]] = {"file": FileSource, "sql": SqlSource}
_NOT_FOR_METERS = ("running_total", "sense_check", "site")
_TIMING = ("delay", "stale_after")


class MeterKeys(Keys):
    """The keys that `[meters]` has besides those of its source."""

    estimated: tuple[StrictStr | StrictInt | StrictBool, ...] = ()


def parse_sites(
    top: FileKeys, store: Path, as_of: datetime | None, parse_site: ParseSite
) -> tuple[MeterSettings | None, dict[str, SiteSettings], list[str]]:
    """Return the meters' settings, all sites, and the names of those sites that no contract has yet.

    The settings must be valid before the contracts can be read. So a name that no contract has is validated as a site,
    and is then to be removed with `without_sites`.
    """
    if top.meters is None:
        if top.contracts is not None:
            raise InputError("[contracts] needs the meters' readings. Add a [meters] table.")
        if not top.sites:
            raise InputError("There is no site. Add a [sites.NAME] table, or start from `loadfc init`.")
        return None, {name: parse_site(name, table, f"sites.{name}", None) for name, table in top.sites.items()}, []
    readings = _source(top.meters, "meters", MeterKeys.model_fields)
    own_keys = checked(
        MeterKeys, {key: top.meters[key] for key in MeterKeys.model_fields if key in top.meters}, "meters"
    )
    contracts = None if top.contracts is None else _source(top.contracts, "contracts")

    def site_of_meters(name: str, table: Table, supply: Supply) -> SiteSettings:
        where = f"sites.{name}" if name in top.sites else "defaults"
        one = parse_site(name, table, where, _load(readings, table.get("load", {}), f"{where}.load"))
        return replace(one, site=replace(one.site, contracted=supply))

    # What the defaults lack may be in each site's own table, and then only the time zone matters here.
    first = next(iter(top.sites.values()), None)
    lent = {key: first[key] for key in ("timezone", "country") if first and key in first and key not in top.defaults}
    template = site_of_meters(METERS_NAME, {} if first is None else lent | {"model": "naive"}, _NO_SUPPLY)
    supplies, problems = _supplies(top, store, as_of)
    awaited = _awaited(top, supplies)
    for name in awaited if supplies else ():
        known = some_names(map(repr, supplies))
        problems[name] = f"The settings name the site {name!r}, but it has no meter. The sites are {known}."
    sites = {name: replace(template, name=name) for name in awaited}
    for name in dict.fromkeys((*top.sites, *supplies)):
        table = top.sites.get(name, {})
        try:
            if name in supplies or name in awaited:
                sites[name] = site_of_meters(name, table, supplies.get(name, _NO_SUPPLY))
            else:
                sites[name] = parse_site(name, table, f"sites.{name}", None)
        except InputError as error:
            if name in top.sites:
                raise
            # A new site in the contracts must not make the settings invalid for all the others.
            problems[name] = f"The site {name!r} is not forecast. {error}"
            sites[name], awaited = replace(template, name=name), [*awaited, name]
    if not sites:
        sites, awaited = {METERS_NAME: template}, [METERS_NAME]
    other_timezones = any(sites[name].site.timezone != template.site.timezone for name in (*supplies, *awaited))
    estimated = tuple(map(str, own_keys.estimated))
    return MeterSettings(readings, estimated, contracts, template, other_timezones, problems), sites, awaited


def check_site_count(count: int) -> None:
    check_limit(count, MAX_SITES, "sites", "Forecast meters together by giving them a `site` in [contracts].")


def meter_paths(meters: MeterSettings | None) -> dict[str, str]:
    """Return the `path` of each of the two tables that has one, with the table's name."""
    sources = {"meters": meters.readings, "contracts": meters.contracts} if meters else {}
    return {source.path: name for name, source in sources.items() if isinstance(source, FileSource)}


def _source(table: Table, where: str, other_keys: Iterable[str] = ()) -> FileOrQuery:
    if not (kind := _SOURCES.get(str(table.get("source")))):
        cause = f"There is no source {table['source']!r} for {where}" if "source" in table else "source is missing"
        raise InputError(f"[{where}] {cause}. {suggestion(str(table.get('source')), _SOURCES)}")
    refuse_unknown(table, {*kind.model_fields, *other_keys}.difference(_NOT_FOR_METERS), where)
    return checked(kind, {key: value for key, value in table.items() if key not in other_keys}, where)


def _load(readings: FileOrQuery, own: object, where: str) -> MeterLoad:
    """Return the load source of a site of meters. Its `own` table may set `delay` and `stale_after`."""
    if not isinstance(own, dict):
        raise InputError(f"[{where}] The load of a site of meters comes from [meters]. Remove this key.")
    shared = {key: getattr(readings, key) for key in _TIMING if key not in own}
    return checked(MeterLoad, own, where).model_copy(update=shared)


def _supplies(top: FileKeys, store: Path, as_of: datetime | None) -> tuple[dict[str, Supply], dict[str, str]]:
    """Return the days under contract of each site of meters, and why any other name in the contracts is not one."""
    # Without settings, no run could start that replaces a damaged file.
    contracts = read_contracts(store, as_of, skips_damaged=True)
    # Two names that differ only in case would be delivered to one file.
    key_of = _file_key if any("{site}" in str(table.get("to")) for table in top.delivery) else str
    with_own_load = (name for name, table in top.sites.items() if _has_source(table.get("load")))
    taken = {key_of(name): name for name in (*with_own_load, *top.totals)}
    supplies, problems = {}, {}
    for name, supply in sorted(site_supplies(contracts).items()):
        if other := taken.get(key_of(name)):
            problems[name] = f"The meters of {name!r} are not forecast, because {other!r} has that name. Rename one."
        else:
            supplies[name], taken[key_of(name)] = supply, name
    return supplies, problems


def _awaited(top: FileKeys, supplies: dict[str, Supply]) -> list[str]:
    """Return the names in the settings that can only be those of sites of meters, and that no contract has."""
    has_default = _has_source(top.defaults.get("load"))
    names = [name for name, table in top.sites.items() if not (has_default or _has_source(table.get("load")))]
    for table in (*top.totals.values(), *top.delivery):
        if isinstance(listed := table.get("sites"), list):
            names += [name for name in listed if isinstance(name, str) and name not in (top.sites | top.totals)]
    return [name for name in dict.fromkeys(names) if name not in supplies]


def without_sites(settings: Settings, names: Iterable[str]) -> Settings:
    """Remove sites, and the totals that then have none."""
    if not (gone := set(names)):
        return settings
    totals = {
        name: replace(total, sites=kept)
        for name, total in settings.totals.items()
        if (kept := tuple(site for site in total.sites if site not in gone))
    }
    gone |= settings.totals.keys() - totals.keys()
    return replace(
        settings,
        sites={name: site for name, site in settings.sites.items() if name not in gone},
        totals=totals,
        deliveries=tuple(
            replace(each, sites=tuple(name for name in each.sites if name not in gone)) for each in settings.deliveries
        ),
    )


def _has_source(table: object) -> bool:
    return isinstance(table, dict) and not table.keys() <= set(_TIMING)


def _file_key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
