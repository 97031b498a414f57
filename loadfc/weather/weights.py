"""What a site with several weather stations or forecast vendors reports about them: their weights and their faults."""

from typing import Literal, NamedTuple


class WeatherWeight(NamedTuple):
    """The weight of one station, or of one vendor's temperature at one lead. Those of a kind and lead add up to 1."""

    kind: Literal["station", "vendor"]
    name: str
    lead_days: int | None  # None for a station
    weight: float


class WeatherFault(NamedTuple):
    """A station or vendor that a forecast had to do without. The others took its place."""

    code: Literal["station_missing", "station_implausible", "vendor_missing", "vendor_implausible"]
    name: str
    reason: str  # a clause for the forecast's `reason`
    share: float  # its usual weight
