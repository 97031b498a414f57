"""Parse Open-Meteo's replies into hourly weather in our units, averaged over points."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from loadfc.timekeeping.clock import INSTANT
from tasks.sources.errors import SourceError
from tasks.sources.feeds.formats import expected_layout, json_document

# This maps each of the service's variables to our column and the factors from its possible units to ours.
VARIABLES = {
    "temperature_2m": ("temp_c", {"°C": 1.0}),
    "relative_humidity_2m": ("humidity_pct", {"%": 1.0}),
    "shortwave_radiation": ("radiation_w_m2", {"W/m²": 1.0}),
    "wind_speed_10m": ("wind_m_s", {"m/s": 1.0, "km/h": 1 / 3.6, "kn": 1852 / 3600, "mp/h": 0.44704}),
    "cloud_cover": ("cloud_pct", {"%": 1.0}),
}
_HOUR = timedelta(hours=1)
# A global model run is published up to 6 h after it starts, and each row includes the next hour's radiation.
_RUN_KNOWN_AFTER = timedelta(hours=6) + _HOUR


def archived_suffix(lead_days: int) -> str:
    return f"_previous_day{lead_days}"


@expected_layout()
def parse_weather(body: bytes, weights: Sequence[float]) -> pd.DataFrame:
    """Return hourly rows, dropping those with no value."""
    points = _points(body, weights)
    rows = _weighted_mean(points, weights, _instants(points), suffix="")
    return rows.dropna(how="all", subset=[ours for ours, _ in VARIABLES.values()], ignore_index=True)


@expected_layout()
def parse_archived_forecasts(body: bytes, weights: Sequence[float], lead_days: Sequence[int]) -> pd.DataFrame:
    """Return hourly rows for each lead. A reply names no model run, so `issued_at` is the latest possible time."""
    points = _points(body, weights)
    instants = _instants(points)
    leads = [
        _weighted_mean(points, weights, instants, archived_suffix(days)).assign(
            issued_at=instants - timedelta(days=days) + _RUN_KNOWN_AFTER
        )
        for days in lead_days
    ]
    return pd.concat(leads).dropna(subset="temp_c", ignore_index=True)


def _points(body: bytes, weights: Sequence[float]) -> list[Any]:
    document = json_document(body)
    if isinstance(document, dict) and document.get("error"):
        raise SourceError(f"the request was refused ({document['reason'][:200]})")
    points = document if isinstance(document, list) else [document]
    if len(points) != len(weights):
        raise SourceError(f"the reply has {len(points)} points, not {len(weights)}")
    return points


def _instants(points: list[Any]) -> pd.DatetimeIndex:
    stamps, offset_seconds = points[0]["hourly"]["time"], points[0]["utc_offset_seconds"]
    if any((point["hourly"]["time"], point["utc_offset_seconds"]) != (stamps, offset_seconds) for point in points):
        raise SourceError("the reply's points have different times")
    instants = pd.to_datetime(stamps, format="%Y-%m-%dT%H:%M", utc=True) - timedelta(seconds=offset_seconds)
    if instants.hasnans or (instants[1:] - instants[:-1] != _HOUR).any():
        raise SourceError("the reply is not hourly")
    return instants.astype(INSTANT)


def _weighted_mean(
    points: list[Any], weights: Sequence[float], instants: pd.DatetimeIndex, suffix: str
) -> pd.DataFrame:
    if not any(theirs + suffix in points[0]["hourly"] for theirs in VARIABLES):
        raise SourceError("the reply has none of the weather variables")
    means = {}
    for theirs, (ours, factors) in VARIABLES.items():
        # A value that one point lacks stays missing, because the mean of the others would describe a different area.
        values = [_values(point, theirs + suffix, factors, len(instants)) for point in points]
        means[ours] = np.average(values, axis=0, weights=weights).round(3)
    # The service stamps mean radiation with the end of the hour, and loadfc with the start.
    means["radiation_w_m2"] = np.append(means["radiation_w_m2"], np.nan)[1:]
    return pd.DataFrame({"valid_at": instants, "daily": False, **means})


def _values(point: Any, name: str, factors: dict[str, float], count: int) -> np.ndarray:
    values = np.array(point["hourly"].get(name, []), dtype=float)
    return values * factors[point["hourly_units"][name]] if np.isfinite(values).any() else np.full(count, np.nan)
