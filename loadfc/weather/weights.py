"""What a site with several weather stations or forecast vendors reports about them: their weights and their faults."""

from typing import Literal, NamedTuple

FaultCode = Literal[
    "station_missing", "station_implausible", "stations_unmatched", "vendor_missing", "vendor_implausible"
]


class WeatherWeight(NamedTuple):
    """The weight of one station, or of one vendor's temperature at one lead. Those of a kind and lead add up to 1."""

    kind: Literal["station", "vendor"]
    name: str
    lead_days: int | None  # None for a station
    weight: float


class WeatherFault(NamedTuple):
    """A station or vendor that a forecast had to do without. The others took its place."""

    code: FaultCode
    name: str  # a station in a forecast has its source as a prefix; `stations_unmatched` has the vendor's name
    reason: str  # a clause for the forecast's `reason`
    share: float  # its usual weight


def forecast_noun(vendor: str) -> str:
    """Return what a message calls this vendor's forecast."""
    return f"the weather forecast of {vendor!r}" if vendor else "the weather forecast"
