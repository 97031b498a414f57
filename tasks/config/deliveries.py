"""`[[delivery]]`: where forecasts are sent."""

from dataclasses import dataclass
from pathlib import Path

from tasks.config.keys import Table


@dataclass(frozen=True)
class Delivery:
    to: str


def parse_deliveries(tables: tuple[Table, ...], names: list[str], folder: Path) -> tuple[Delivery, ...]:
    return tuple(Delivery(table["to"]) for table in tables)
