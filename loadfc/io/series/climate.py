"""Check whether temperatures are plausible for the site's latitude and the season."""

import re
from functools import lru_cache
from importlib.resources import files

import numpy as np

from loadfc.site import Site

# Limits on the daily mean temperature over several weeks, in °C, by latitude. They lie well outside any real climate.
_LATITUDES = (0, 20, 26, 35, 45, 55, 65, 90)
_WARMEST_WINTER = (38, 35, 30, 26, 23, 19, 14, 5)
_WARMEST_SUMMER = (38, 43, 43, 43, 37, 32, 28, 15)
_COLDEST_WINTER = (0, -5, -15, -25, -40, -50, -60, -70)
_COLDEST_SUMMER = (0, 0, 0, 0, -2, -5, -10, -45)
_HOT_DAY_C = 5  # The warmest tenth of the values may exceed the limits by this much.
_MIDWINTER_DAY = 20  # The day of the year, in the northern hemisphere.
_ABOVE_MEAN_C = {"temp_max": 5, "temp_min": -5}
# A site may be this far from the city that names its time zone. New York's zone includes Miami, for example.
_ZONE_SPREAD_DEGREES = {"Europe": 7}
_WIDEST_SPREAD_DEGREES = 15


def excess_c(temps_c: np.ndarray, days: np.ndarray, role: str, site: Site) -> float:
    """Return how far the typical value is too warm (positive) or too cold (negative), or 0. `days` count from 1970."""
    known = ~np.isnan(temps_c)
    if not known.any():
        return 0.0
    latitude, spread = site.latitude, 0
    if latitude is None:
        latitude = _zone_latitudes().get(site.timezone)
        spread = _ZONE_SPREAD_DEGREES.get(site.timezone.partition("/")[0], _WIDEST_SPREAD_DEGREES)
    means = temps_c[known] - _ABOVE_MEAN_C.get(role, 0)
    if latitude is None:
        warmest, coldest = np.array(max(_WARMEST_SUMMER)), np.array(min(_COLDEST_WINTER))
    else:
        winter = (1 + np.sign(latitude) * np.cos(2 * np.pi * (days[known] - _MIDWINTER_DAY) / 365.25)) / 2

        def limit(at: float, in_winter: tuple[int, ...], in_summer: tuple[int, ...]) -> np.ndarray:
            return winter * np.interp(at, _LATITUDES, in_winter) + (1 - winter) * np.interp(at, _LATITUDES, in_summer)

        warmest = limit(abs(latitude) - spread, _WARMEST_WINTER, _WARMEST_SUMMER)
        coldest = limit(abs(latitude) + spread, _COLDEST_WINTER, _COLDEST_SUMMER)
    usual, high = np.quantile(means - warmest, [0.5, 0.9])
    return float(max(usual, high - _HOT_DAY_C, 0) + min(np.median(means - coldest), 0))


@lru_cache(maxsize=1)
def _zone_latitudes() -> dict[str, float]:
    """Return the latitude of each zone's city, in whole degrees, from the tz database."""
    table = files("tzdata.zoneinfo").joinpath("zone.tab").read_text(encoding="utf-8")
    return {zone: float(degrees) for degrees, zone in re.findall(r"(?m)^\w\w\t([-+]\d\d)\S+\t(\S+)", table)}
