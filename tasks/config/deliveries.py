"""`[[delivery]]`: where forecasts are sent."""

import hashlib
import os
import unicodedata
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from pydantic import Field, StrictStr

from loadfc.errors import InputError
from loadfc.forecasting.day_forecast import ForecastKind
from tasks.config.destinations import SFTP, WEB, Destination
from tasks.config.keys import Keys, Table, checked, explained, suggestion

Unit = Literal["MW", "kW", "MWh", "kWh"]


class DeliveryKeys(Keys):
    to: StrictStr = Field(min_length=1, repr=False)
    unit: Unit = "MW"
    kind: ForecastKind = "day_ahead"
    sites: tuple[StrictStr, ...] | None = None
    options: Table = Field(default_factory=dict, repr=False)


class WebOptions(Keys):
    headers: dict[str, StrictStr] = Field(default_factory=dict, repr=False)


class SftpOptions(Keys):
    known_hosts: StrictStr = "~/.ssh/known_hosts"
    key_file: StrictStr | None = None
    passphrase: StrictStr | None = Field(default=None, repr=False)


@dataclass(frozen=True)
class Delivery:
    delivery_id: str  # changes with what is sent and where, and not with the credentials
    label: str  # names it in alerts
    to: Destination
    unit: Unit
    kind: ForecastKind
    sites: tuple[str, ...]  # and totals
    options: Table = field(repr=False)
    folder: Path  # where relative paths start


def parse_deliveries(tables: tuple[Table, ...], names: list[str], folder: Path) -> tuple[Delivery, ...]:
    """`names` are those of all sites and totals."""
    deliveries: list[Delivery] = []
    for number, table in enumerate(tables, 1):
        keys = checked(DeliveryKeys, table, f"delivery {number}")
        with explained(f"delivery {number}"):
            delivery = _delivery(keys, names, folder)
        if any(other.label == delivery.label for other in deliveries):
            delivery = replace(delivery, label=f"{delivery.label} ({number})")
        deliveries.append(delivery)
    _refuse_shared_places(deliveries)
    return tuple(deliveries)


def check_options(to: Destination, options: Table) -> None:
    """Those of an fsspec file system are its own to check."""
    if to.scheme in WEB + SFTP:
        keys = WebOptions if to.scheme in WEB else SftpOptions
        checked(keys, options, "")
    elif options and not to.scheme and not to.starts_in_environment:
        raise InputError("A path takes no options. Remove them.")


def _delivery(keys: DeliveryKeys, names: list[str], folder: Path) -> Delivery:
    if not keys.to.isprintable():
        raise InputError("to has a control character. Put a path with backslashes in single quotes.")
    to = Destination.parse(keys.to)
    to.check()
    check_options(to, keys.options)
    if keys.sites == ():
        raise InputError("sites is empty. Name some, or leave it out for every site and total.")
    if unknown := sorted(set(keys.sites or ()).difference(names)):
        raise InputError(f"There is no site or total {unknown[0]!r}. {suggestion(unknown[0], names[:1000])}")
    together = None if to.has("site") else keys.sites
    identity = repr((to.scheme, to.host, to.path, keys.unit, keys.kind, together))
    delivery_id = hashlib.sha256(identity.encode()).hexdigest()[:12]
    sites = tuple(dict.fromkeys(keys.sites or names))
    return Delivery(delivery_id, to.shown(), to, keys.unit, keys.kind, sites, keys.options, folder)


def _refuse_shared_places(deliveries: list[Delivery]) -> None:
    """One file would overwrite another, if only on a disk that ignores case. A POST must only not be a double."""
    taken: dict[object, str] = {}
    for number, delivery in enumerate(deliveries, 1):
        to = delivery.to
        for site in delivery.sites if to.has("site") else (None,):
            path = os.path.normpath(to.filled(site, None) if to.scheme else delivery.folder / to.filled(site, None))
            place: object = (to.scheme, to.host, unicodedata.normalize("NFC", path).casefold())
            if to.scheme in WEB or (to.starts_in_environment and not to.suffix):
                place = (delivery.delivery_id, site)
            who = f"delivery {number}" + (f" for {site!r}" if site else "")
            if (other := taken.setdefault(place, who)) != who:
                raise InputError(
                    f"[delivery {number}] Both {other} and {who} would go to "
                    f"{to.shown(site)}. Give one of them another `to`, or rename a site."
                )
