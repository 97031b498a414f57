"""The keys of the settings file, and the validated settings that the service uses."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import date, time, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictInt, StrictStr, create_model

from loadfc.data.input_kinds import INPUT_KINDS, InputKind
from loadfc.errors import InputError, some_names
from loadfc.models.registry import MODELS
from loadfc.site import PaperOptions, Site
from tasks.settings.deliveries import Delivery
from tasks.settings.keys import Keys, Table
from tasks.settings.own_files import OwnFiles
from tasks.settings.totals import Total
from tasks.sources.base import Source
from tasks.sources.files.source import FileSource
from tasks.sources.http.fetch_settings import Duration, FetchPolicy
from tasks.sources.sql.source import SqlSource


def _time_of_day(value: object) -> object:
    try:
        clock = value if isinstance(value, time) else time.fromisoformat(str(value).zfill(5))
    except ValueError:
        clock = None
    if clock is None or isinstance(value, int) or clock.tzinfo or clock.second or clock.microsecond:
        raise InputError(f'{value!r} is not a time of day. Write it like "09:00".')
    return clock


def _day(value: object) -> str:
    return value.isoformat() if isinstance(value, date) else str(value)


def _web_address(text: str) -> str:
    if not text.startswith(("http://", "https://", "${")):
        raise InputError('This is not a web address. Start it with "https://".')
    return text


def _tables(value: object) -> object:
    if isinstance(value, dict):
        raise InputError("Write [[delivery]], with two brackets on each side, since there may be several.")
    return value


TimeOfDay = Annotated[time, BeforeValidator(_time_of_day)]
Day = Annotated[str, BeforeValidator(_day)]
Number = Annotated[float, Field(strict=True)]


class AlertSettings(Keys):
    """`[alerts]`. The addresses may hold secrets, so they are never shown."""

    notify: tuple[StrictStr, ...] = Field(default=(), repr=False)
    heartbeat: Annotated[StrictStr, AfterValidator(_web_address)] | None = Field(default=None, repr=False)


class FileKeys(Keys):
    """The top-level keys of the file."""

    store: StrictStr = Field(default="store", min_length=1)
    share_sites: StrictBool = False
    workers: StrictInt | None = Field(default=None, ge=1)
    dask_scheduler: StrictStr | None = None
    keep_runs_days: StrictInt = Field(default=30, ge=1, le=3_660)
    defaults: Table = Field(default_factory=dict)
    sites: dict[str, Table] = Field(default_factory=dict)
    meters: Table | None = Field(default=None, repr=False)
    contracts: Table | None = Field(default=None, repr=False)
    alerts: Table = Field(default_factory=dict)
    fetch: Table = Field(default_factory=dict)
    totals: dict[str, Table] = Field(default_factory=dict)
    delivery: Annotated[tuple[Table, ...], BeforeValidator(_tables)] = Field(default=(), repr=False)


# How the file writes each type among the fields of `loadfc.Site`.
_WRITTEN_AS: dict[Any, Any] = {
    str: StrictStr,
    str | None: StrictStr,
    int: StrictInt,
    int | None: StrictInt,
    float | None: Number,
    date | None: Annotated[date, BeforeValidator(lambda value: date.fromisoformat(_day(value)))],
    time: TimeOfDay,
    timedelta | None: Duration,
    tuple[date | str, ...]: tuple[Day, ...],
    PaperOptions: Table,
    Mapping[str, date]: dict[str, date],
}


def _site_keys() -> dict[str, Any]:
    """Return the keys of `[sites.NAME]`: the fields of `loadfc.Site`, whose defaults apply, and the inputs."""
    derived = ("delay", "stale_after", "contracted")  # from the load's source, and from the contracts
    types = {each.name: _WRITTEN_AS[each.type] for each in fields(Site) if each.name not in derived}
    types |= {"model": Literal[tuple(MODELS)], **dict.fromkeys(INPUT_KINDS, Table)}
    types["weather_forecast"] = object  # `vendor_tables` checks it
    required = ("timezone", "country", *(name for name, kind in INPUT_KINDS.items() if kind.required))
    return {name: (own, ...) if name in required else (own | None, None) for name, own in types.items()}


SiteKeys = create_model("SiteKeys", __base__=Keys, **_site_keys())


@dataclass(frozen=True)
class SiteSettings:
    name: str
    site: Site
    sources: dict[InputKind, Source]
    backups: dict[InputKind, tuple[Source, ...]]  # Tried in order if a source fails or is stale.

    def all_sources(self) -> list[tuple[InputKind, Source]]:
        return [(series, source) for series, main in self.sources.items() for source in (main, *self.backups[series])]


FileOrQuery = FileSource | SqlSource


@dataclass(frozen=True)
class MeterSettings:
    readings: FileOrQuery
    estimated: tuple[str, ...]  # The values of `quality` that mark an estimate.
    contracts: FileOrQuery | None
    template: SiteSettings  # A site with the `[defaults]`, whose time zone and deadline apply to both sources.
    other_timezones: bool  # Some site of meters has another time zone than the template.
    problems: dict[str, str]  # By name: why it is not a site of meters.


@dataclass(frozen=True)
class Settings:
    path: Path
    store: Path
    share_sites: bool  # It may write to sites that belong to another settings file.
    sites: dict[str, SiteSettings]
    totals: dict[str, Total]
    deliveries: tuple[Delivery, ...] = field(repr=False)
    own_files: OwnFiles = field(repr=False, compare=False)
    alerts: AlertSettings
    fetch: FetchPolicy
    workers: int | None
    dask_scheduler: str | None
    keep_runs_days: int
    text: str = field(repr=False)
    fault: str | None = None  # The error in the current file, if these are earlier settings used in its place.
    meters: MeterSettings | None = None

    def check_served_store(self, folder: Path) -> None:
        if self.store.resolve() != folder.resolve():
            raise InputError(f"`store` has changed in {self.path}. Restart `loadfc serve` to use it.")

    def select(self, names: list[str] | None) -> list[SiteSettings]:
        """Return the named sites, or all sites if no names are given."""
        if not self.sites:
            raise InputError(f"{self.path} has no site until its meters have been read. Run `loadfc run` first.")
        for name in names or ():
            if total := self.totals.get(name):
                raise InputError(
                    f"{name!r} is a total, but only sites are accepted here. Its sites are: {some_names(total.sites)}."
                )
            if name not in self.sites:
                known = ", ".join(list(self.sites)[:20])
                raise InputError(f"{self.path} has no site {name!r}. Choose among: {known}.")
        return [self.sites[name] for name in dict.fromkeys(names or self.sites)]
