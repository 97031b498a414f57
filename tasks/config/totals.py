"""`[totals.NAME]`: which sites are added up."""

from dataclasses import dataclass

from loadfc.site import Site
from tasks.config.keys import Table


@dataclass(frozen=True)
class Total:
    name: str
    sites: tuple[str, ...]
    site: Site  # the total's clock, market and limit


def parse_totals(tables: dict[str, Table], sites: dict[str, Site]) -> dict[str, Total]:
    members = {name: tuple(sites if table["sites"] == "all" else table["sites"]) for name, table in tables.items()}
    return {name: Total(name, own, sites[own[0]]) for name, own in members.items()}
