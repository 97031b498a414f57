"""The `[totals.NAME]` tables: which sites are added up, and the time zone and market of their total."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated

import pandas as pd
from pydantic import BeforeValidator, Field

from loadfc.errors import InputError
from loadfc.site import Site
from loadfc.timekeeping.supply import Supply
from tasks.settings.keys import Keys, Table, check_name, checked, explained, suggestion

ALL = "all"


def _names(value: object) -> object:
    if value == []:
        raise InputError('sites is empty. Name some, or write "all".')
    if value != ALL and not (isinstance(value, list) and all(isinstance(name, str) for name in value)):
        raise InputError('sites must be "all", or a list of names such as ["plant", "depot"].')
    return value


SiteNames = Annotated[str | tuple[str, ...], BeforeValidator(_names)]


class TotalKeys(Keys):
    """`[totals.NAME]`."""

    sites: SiteNames
    limit_mw: Annotated[float, Field(strict=True)] | None = None


@dataclass(frozen=True)
class Total:
    name: str
    sites: tuple[str, ...]
    site: Site  # The total's time zone, market and limit.


def members_ids(sites: Mapping[str, Site], dates: pd.Series) -> pd.Series:
    """Return a digest of the sites that are supplied on each date. A total's rows store it, to detect a change."""
    days = pd.to_datetime(dates).dt.date
    return days.map({day: members_id(name for name in sites if day in sites[name].supply) for day in set(days)})


def members_id(names: Iterable[str]) -> str:
    """Return a digest of site names."""
    return hashlib.sha256(repr(sorted(names)).encode()).hexdigest()[:12]


def parse_total(name: str, table: Table, sites: dict[str, Site]) -> Total:
    check_name(name, "total")
    keys = checked(TotalKeys, table, f"totals.{name}")
    with explained(f"totals.{name}"):
        if name in sites:
            raise InputError("A site has this name too. Rename the total.")
        names = tuple(sites if keys.sites == ALL else keys.sites)
        for member, count in Counter(names).items():
            if member not in sites:
                raise InputError(f"There is no site {member!r}. {suggestion(member, sites)}")
            if count > 1:
                raise InputError(f"{member!r} is listed more than once, and would be counted twice. List it once.")
        return Total(name, names, _common_site({member: sites[member] for member in names}, keys.limit_mw))


def _common_site(members: dict[str, Site], limit_mw: float | None) -> Site:
    """Derive a total's `Site` from its members: the latest issue time and gate, and the shortest horizon."""
    (first_name, first), sites = next(iter(members.items())), members.values()
    for name, site in members.items():
        if not _have_same_offsets(first.market_zone, site.market_zone):
            raise InputError(
                f"The delivery day of {first_name!r} is that of {first.market_zone}, and of {name!r} that of "
                f"{site.market_zone}, so they have no day in common to add up. Give both the same market_timezone, "
                "or put them in separate totals."
            )
    timezone = first.timezone if all(site.timezone == first.timezone for site in sites) else first.market_zone
    return Site(
        timezone=timezone,
        country=first.country,
        market_timezone=None if timezone == first.market_zone else first.market_zone,
        issue_time=max(site.issue_time for site in sites),
        gate=max(site.gate for site in sites),
        horizon_days=min(site.horizon_days for site in sites),
        limit_mw=limit_mw,
        contracted=Supply.of(span for site in sites for span in site.supply.spans),
    )


@cache
def _have_same_offsets(zone: str, other: str) -> bool:
    """Whether two zones show the same time all through the coming year, as those of Berlin and Paris do."""
    if zone == other:
        return True
    hours = pd.date_range(pd.Timestamp.now("UTC"), periods=366 * 24, freq="h")
    return hours.tz_convert(zone).tz_localize(None).equals(hours.tz_convert(other).tz_localize(None))
