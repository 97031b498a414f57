"""Choose the weather station for a point. The choice is stored, so that a site's history comes from one place."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from tasks.sources.errors import SourceError
from tasks.sources.feeds.points import Point
from tasks.sources.http.raw_replies import best_effort_lock, try_to_write

_EARTH_RADIUS_KM = 6_371.0
_FURTHEST_KM = 100.0
_MAX_TRIED = 12
_HOURLY_SHARE = 0.8  # A station that reports hourly has observed at least this share of recent hours.
_USABLE_SHARE = 0.25  # This is the same for a station that reports every three hours.
_LOCK_TIMEOUT_SECONDS = 900.0


@dataclass(frozen=True)
class Choice:
    station: str
    distance_km: float


def nearest_observing(point: Point, stations: pd.DataFrame, observed_share: Callable[[str], float]) -> Choice:
    """Return the nearest station that reports hourly, or else the nearest that reports every few hours.

    Many listed stations have closed, and their files hold only model values.
    """
    near = stations.assign(km=_distances_km(point, stations)).nsmallest(_MAX_TRIED, "km")
    usable = []
    for station, km in near.loc[near["km"] <= _FURTHEST_KM, ["id", "km"]].to_numpy():
        share = observed_share(station)
        if share >= _HOURLY_SHARE:
            return Choice(station, round(km, 1))
        if share >= _USABLE_SHARE:
            usable.append(Choice(station, round(km, 1)))
    if not usable:
        raise SourceError(
            f"None of Meteostat's nearest stations within {_FURTHEST_KM:g} km of {point.latitude}, {point.longitude} "
            "has recent observations. Check the point, give it a `station`, or take weather from another source."
        )
    return usable[0]


def stored_choice(
    folder: Path | None, point: Point, choose: Callable[[], Choice], warn: Callable[[str, str], None]
) -> Choice:
    """Return the station stored in `folder` for this point. If there is none, choose one and store it."""
    if folder is None:
        return choose()
    path = folder / "meteostat-stations" / f"{point.latitude:.4f}_{point.longitude:.4f}.json"
    with best_effort_lock(path, _LOCK_TIMEOUT_SECONDS):
        try:
            return Choice(**json.loads(path.read_bytes()))
        except FileNotFoundError:
            choice = choose()
        except (OSError, ValueError, TypeError):
            choice = choose()
            warn(
                f"{path} cannot be read, so Meteostat's station was chosen again: {choice.station}. "
                "If the stored weather is from another, give the point that one as its `station`.",
                "station_chosen_again",
            )
        try_to_write(path, json.dumps(asdict(choice)).encode())
        return choice


def _distances_km(point: Point, stations: pd.DataFrame) -> pd.Series:
    """Great-circle distances, by the haversine formula."""
    here, there = np.radians(point.latitude), np.radians(stations["latitude"])
    across = np.radians(stations["longitude"] - point.longitude)
    haversine = np.sin((there - here) / 2) ** 2 + np.cos(here) * np.cos(there) * np.sin(across / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(upper=1)))
