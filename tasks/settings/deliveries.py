"""The `[[delivery]]` tables, which say where forecasts are sent."""

import hashlib
import os
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

from pydantic import Field, StrictBool, StrictStr

from loadfc.errors import InputError
from loadfc.forecasting.day_forecast import ForecastKind
from tasks.settings.destinations import SFTP, WEB, Destination
from tasks.settings.keys import Keys, Table, checked, explained, suggestion
from tasks.settings.own_files import OwnFiles
from tasks.settings.shape import Shape
from tasks.settings.totals import ALL, SiteNames
from tasks.sources.remote.address import SshOptions

_ANY_DAY = date(2000, 1, 1)


class DeliveryKeys(Shape, Keys):
    to: StrictStr = Field(min_length=1, repr=False)
    kind: ForecastKind = "day_ahead"
    sites: SiteNames = ALL
    options: Table = Field(default_factory=dict, repr=False)


class WebOptions(Keys):
    headers: dict[str, StrictStr] = Field(default_factory=dict, repr=False)


class SftpOptions(SshOptions, Keys):
    upload_only: StrictBool = False


@dataclass(frozen=True)
class Delivery:
    delivery_id: str  # A digest of what is sent and where. It does not depend on the credentials.
    label: str  # The name that alerts use.
    to: Destination
    shape: Shape
    kind: ForecastKind
    sites: tuple[str, ...]  # The names of sites and totals.
    options: Table = field(repr=False)
    folder: Path  # Relative paths start here.
    own_files: OwnFiles = field(repr=False, compare=False)

    def label_for(self, site: str, day: date) -> str:
        """Return the label with its `{site}` and `{date}` filled in, for a message about one forecast."""
        return self.label.replace(self.to.shown(), self.to.shown(site, day))

    def check_paths(self, to: Destination, sites: Iterable[str | None], day: date | None = _ANY_DAY) -> None:
        """Raise if `to` is a local file that loadfc itself reads or stores. `to` must already be resolved."""
        if not to.scheme:
            for path in {to.filled(site, day, expanded=True) for site in sites}:
                self.own_files.refuse(self.folder / os.path.expanduser(path), "to")  # noqa: PTH111 (never raises)


def parse_deliveries(
    tables: tuple[Table, ...], names: list[str], folder: Path, own_files: OwnFiles
) -> tuple[Delivery, ...]:
    """Validate the `[[delivery]]` tables. `names` lists all sites and totals."""
    deliveries: list[Delivery] = []
    for number, table in enumerate(tables, 1):
        keys = checked(DeliveryKeys, table, f"delivery {number}")
        with explained(f"delivery {number}"):
            delivery = _delivery(keys, names, folder, own_files)
            if "${" not in delivery.to.path:  # Environment variables are read only when sending.
                delivery.check_paths(delivery.to, delivery.sites)
        if any(other.label == delivery.label for other in deliveries):
            delivery = replace(delivery, label=f"{delivery.label} ({number})")
        deliveries.append(delivery)
    _refuse_shared_places(deliveries)
    return tuple(deliveries)


def check_options(to: Destination, options: Table) -> None:
    """Validate the options of a web, SFTP or local destination. Other fsspec file systems validate their own."""
    if to.scheme in WEB + SFTP:
        keys = WebOptions if to.scheme in WEB else SftpOptions
        checked(keys, options, "")
    elif options and not to.scheme and not to.starts_in_environment:
        raise InputError("A path takes no options. Remove them.")


def _delivery(keys: DeliveryKeys, names: list[str], folder: Path, own_files: OwnFiles) -> Delivery:
    if not keys.to.isprintable():
        raise InputError("`to` has a control character. Put a path with backslashes in single quotes.")
    to = Destination.parse(keys.to)
    to.check()
    check_options(to, keys.options)
    named = None if keys.sites == ALL else keys.sites
    if unknown := sorted(set(named or ()).difference(names)):
        raise InputError(f"There is no site or total {unknown[0]!r}. {suggestion(unknown[0], names[:1000])}")
    together = None if to.has("site") else named
    shape = Shape(unit=keys.unit, quantile=keys.quantile, resolution=keys.resolution)
    # Keys that are not set add nothing, so that the ids which earlier releases stored stay valid.
    identity = repr((to.scheme, to.server, to.path, shape.unit, keys.kind, together))
    identity += "".join(f" {value}" for value in (shape.quantile, shape.minutes) if value)
    delivery_id = hashlib.sha256(identity.encode()).hexdigest()[:12]
    sites = tuple(dict.fromkeys(named or names))
    return Delivery(delivery_id, to.shown(), to, shape, keys.kind, sites, keys.options, folder, own_files)


def _refuse_shared_places(deliveries: list[Delivery]) -> None:
    """Raise if two deliveries would write the same file, ignoring case, or would send the same POST."""
    taken: dict[object, str] = {}
    for number, delivery in enumerate(deliveries, 1):
        to = delivery.to
        for site in delivery.sites if to.has("site") else (None,):
            path = os.path.normpath(to.filled(site, None) if to.scheme else delivery.folder / to.filled(site, None))
            place: object = (to.scheme, to.server, unicodedata.normalize("NFC", path).casefold())
            if to.scheme in WEB or (to.starts_in_environment and not to.suffix):
                place = (delivery.delivery_id, site)
            who = f"delivery {number}" + (f" for {site!r}" if site else "")
            if (other := taken.setdefault(place, who)) != who:
                raise InputError(
                    f"[delivery {number}] Both {other} and {who} would go to "
                    f"{to.shown(site)}. Give one of them another `to`, or rename a site."
                )
