"""Physically impossible weather values, which are mostly sentinels such as -999 and 99.9, or in the wrong unit."""

from loadfc.numerics.arrays import Bools, Floats

# These are near the physical limits. Sensors overshoot a little, and the wind limit excludes the sentinels 99 and 99.9.
_POSSIBLE = {
    "humidity_pct": (0.0, 105.0),
    "radiation_w_m2": (-10.0, 1500.0),
    "wind_m_s": (0.0, 90.0),
    "cloud_pct": (0.0, 105.0),
}
_POSSIBLE_TEMPERATURE_C = (-70.0, 58.0)


def impossible_weather(name: str, values: Floats) -> Bools:
    """Mark the values of a weather variable that are impossible. Missing values are not marked."""
    low, high = _POSSIBLE.get(name, _POSSIBLE_TEMPERATURE_C)
    return (values < low) | (values > high)
