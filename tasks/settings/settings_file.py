"""Read and validate a settings file. Every error names the file, the key and the remedy."""

import codecs
import glob
import os
import tomllib
from dataclasses import fields
from datetime import datetime
from functools import partial
from pathlib import Path
from urllib.parse import quote

from pydantic import TypeAdapter

from loadfc.data.input_kinds import INPUT_KINDS, InputKind, kind_name, kind_of
from loadfc.errors import InputError
from loadfc.models.chronos import HUB_MODELS
from loadfc.site import PaperOptions, Site
from tasks.settings.deliveries import parse_deliveries
from tasks.settings.keys import Table, check_name, checked, explained, refuse_unknown, suggestion
from tasks.settings.meters import meter_paths, parse_sites, without_sites
from tasks.settings.own_files import OwnFiles
from tasks.settings.settings import AlertSettings, FileKeys, Settings, SiteKeys, SiteSettings
from tasks.settings.totals import parse_total
from tasks.settings.vendors import vendor_tables
from tasks.sources.base import Source
from tasks.sources.files.source import FileSource
from tasks.sources.files.stations import STATION
from tasks.sources.http.fetch_settings import FetchPolicy
from tasks.sources.registry import SOURCES
from tasks.sources.remote.address import WEB, Address

SERVED_COPY_VARIABLE = "LOADFC_SERVED_SETTINGS"
SERVED_PATH_VARIABLE = "LOADFC_SERVED_PATH"
_LARGEST_FILE_BYTES = 10_000_000


def read_settings(path: Path | str) -> Settings:
    path = Path(path).expanduser().absolute()
    text = _read_text(path)
    try:
        return parse_settings(text, path)
    except InputError as error:
        raise InputError(f"{path}: {error}", code=error.code) from None


def parse_settings(text: str, path: Path, as_of: datetime | None = None, store: Path | None = None) -> Settings:
    """Parse `text` as if it were saved at `path`. Sites of meters follow the contracts that were stored at `as_of`.

    A `store` takes the place of the one that the text names.
    """
    try:
        top = checked(FileKeys, tomllib.loads(text), "")
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        remedy = "Correct that line. Text goes in quotes, and a path with backslashes in single quotes."
        raise InputError(f"This is not valid TOML: {error}. {remedy}") from None
    refuse_unknown(top.defaults, SiteKeys.model_fields, "defaults")
    store = store or path.parent / Path(top.store).expanduser()
    meters, sites, awaited = parse_sites(top, store, as_of, partial(_site, path.parent, top.defaults))
    places = {name: one.site for name, one in sites.items()}
    totals = {name: parse_total(name, table, places) for name, table in top.totals.items()}
    own_files = OwnFiles(path, store, _input_paths(sites) | meter_paths(meters))
    settings = Settings(
        path=path,
        store=store,
        share_sites=top.share_sites,
        sites=sites,
        totals=totals,
        deliveries=parse_deliveries(top.delivery, [*sites, *totals], path.parent, own_files),
        own_files=own_files,
        alerts=checked(AlertSettings, top.alerts, "alerts"),
        fetch=checked(FetchPolicy, top.fetch, "fetch"),
        workers=top.workers,
        dask_scheduler=top.dask_scheduler,
        keep_runs_days=top.keep_runs_days,
        text=text,
        meters=meters,
    )
    return without_sites(settings, awaited)


def _input_paths(sites: dict[str, SiteSettings]) -> dict[str, str]:
    return {
        source.pattern: f"sites.{one.name}.{series}"
        for one in sites.values()
        for series, source in one.all_sources()
        if isinstance(source, FileSource)
    }


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(
            f"There is no settings file at {path}. Pass --config, or make one with `loadfc init`."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Pass the settings file with --config.") from None
    if len(content) > _LARGEST_FILE_BYTES:
        raise InputError(f"{path} is over 10 MB, too large for a settings file. Check --config.")
    try:
        return content.decode("utf-16" if content.startswith((codecs.BOM_LE, codecs.BOM_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None


def _with_defaults(table: Table, defaults: Table) -> Table:
    merged = defaults | table
    for key, default in defaults.items():
        own = table.get(key)
        if own is False:
            del merged[key]
        # A different source has different keys, so it inherits none of the default's.
        elif isinstance(own, dict) and isinstance(default, dict):
            same_source = len({part["source"] for part in (own, default) if isinstance(part.get("source"), str)}) < 2
            merged[key] = default | own if same_source else own
    return merged


def _site(folder: Path, defaults: Table, name: str, table: Table, where: str, load: Source | None) -> SiteSettings:
    """`load` is given for a site of meters, and takes the place of its table."""
    check_name(name, "site")
    keys = dict(checked(SiteKeys, _with_defaults(table, defaults) | ({"load": {}} if load else {}), where))
    sources: dict[InputKind, Source] = {}
    backups: dict[InputKind, tuple[Source, ...]] = {}
    for series, own in _input_tables(keys, where).items():
        if load and series == "load":
            sources[series], backups[series] = load, ()
        else:
            sources[series], backups[series] = _source_and_backups(series, own, name, f"{where}.{series}")
    if keys["latitude"] is None and keys["longitude"] is None:
        places = (source.place for series, source in sources.items() if kind_of(series).is_weather)
        keys["latitude"], keys["longitude"] = next(filter(None, places), (None, None))
    if keys["paper"] is not None:
        refuse_unknown(keys["paper"], [field.name for field in fields(PaperOptions)], f"{where}.paper")
        with explained(f"{where}.paper"):
            keys["paper"] = TypeAdapter(PaperOptions).validate_python(keys["paper"])
    if keys["second_opinion"] and keys["second_opinion"] not in HUB_MODELS:
        keys["second_opinion"] = os.path.abspath(folder / os.path.expanduser(keys["second_opinion"]))  # noqa: PTH100, PTH111
    with explained(where):
        given = {key: value for key, value in keys.items() if value is not None}
        load = sources["load"]
        site = Site(**given, delay=load.known_after("load"), stale_after=load.stale_after or Site.stale_after)
    if "weather" not in sources and site.model != "naive":
        raise InputError(f'[{where}.weather] is missing. Add observed weather, or set model = "naive".')
    return SiteSettings(name, site, sources, backups)


def _input_tables(keys: Table, where: str) -> dict[InputKind, Table]:
    """Remove each input's table from a site's keys, and return those tables."""
    tables: dict[InputKind, Table] = {}
    for name, kind in INPUT_KINDS.items():
        if (table := keys.pop(name)) is None:
            continue
        if not kind.named:
            tables |= vendor_tables(table, where) if kind.name_column else {name: table}
            continue
        for own, named_table in table.items():
            if named_table is False:  # `false` removes a default.
                continue
            if not isinstance(named_table, dict) or not own.strip() or not own.isprintable():
                raise InputError(
                    f"[{where}.{name}] Give each one a table with a name, such as [{where}.{name}.production]."
                )
            tables[f"{name}.{own}"] = named_table
    return tables


def _source_and_backups(
    series: InputKind, table: Table, site_name: str, where: str
) -> tuple[Source, tuple[Source, ...]]:
    others = table.get("backup", [])
    if not isinstance(others, list) or not all(isinstance(other, dict) for other in others):
        raise InputError(
            f'[{where}] backup must be a list of sources, such as [{{ source = "file", path = "spare.csv" }}].'
        )
    main = _source(series, {key: value for key, value in table.items() if key != "backup"}, site_name, where)
    return main, tuple(_source(series, other, site_name, f"{where}.backup {n}") for n, other in enumerate(others, 1))


def _source(series: InputKind, table: Table, site_name: str, where: str) -> Source:
    offered = [name for name, source in SOURCES.items() if kind_name(series) in source.provides]
    name = table.get("source")
    if name not in offered:
        if name is None:
            refuse_unknown(table, {key for source in SOURCES.values() for key in source.model_fields}, where)
        cause = "source is missing" if name is None else f"There is no source {name!r} for {series}"
        raise InputError(f"[{where}] {cause}. {suggestion(str(name), offered)}")
    if isinstance(table.get("path"), str):
        if STATION in table["path"] and not kind_of(series).is_weather:
            raise InputError(f"[{where}] Only weather has stations. Remove {STATION} from `path`.")
        # Escape the name, so that it is not read as a glob pattern or as URL syntax.
        as_text = quote(site_name, safe="") if Address.parse(table["path"]).scheme in WEB else glob.escape(site_name)
        table = table | {"path": table["path"].replace("{site}", as_text)}
    if isinstance(table.get("url"), str):
        table = table | {"url": table["url"].replace("{site}", quote(site_name, safe=""))}
    if name == "sql" and "{site}" in str(table.get("query")):
        table = {"site": site_name} | table
    return checked(SOURCES[str(name)], table, where)
