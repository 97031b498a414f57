"""The sun's height, and the radiation on level ground under a clear and a clouded sky."""

import numpy as np

from loadfc.numerics.arrays import Floats, Ints
from loadfc.timekeeping.clock import DAY_US

_J2000_DAY = 10957.5  # noon on 2000-01-01, in days from 1970


def sun_height(times_us: Ints, latitude: float, longitude: float) -> Floats:
    """Return the sine of the sun's elevation at instants given as [day, slot]: negative at night, and 1 overhead.

    These are the Astronomical Almanac's low-precision formulas, as in Michalsky (1988), "The Astronomical Almanac's
    algorithm for approximate solar position". The sun's place among the stars is taken once for each row, which is good
    to 0.2°. Refraction is left out.
    """
    days = times_us / DAY_US - _J2000_DAY
    middle = days.mean(axis=-1, keepdims=True)
    mean_longitude, anomaly = np.radians(280.460 + 0.9856474 * middle), np.radians(357.528 + 0.9856003 * middle)
    ecliptic = mean_longitude + np.radians(1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439 - 4e-7 * middle)
    declination = np.arcsin(np.sin(obliquity) * np.sin(ecliptic))
    right_ascension = np.arctan2(np.cos(obliquity) * np.sin(ecliptic), np.cos(ecliptic))
    hour_angle = 2 * np.pi * (days % 1) + np.radians(longitude) + (mean_longitude - right_ascension) % (2 * np.pi)
    north = np.radians(latitude)
    return np.sin(north) * np.sin(declination) + np.cos(north) * np.cos(declination) * np.cos(hour_angle)


def clear_sky_w_m2(height: Floats) -> Floats:
    """Return the global radiation under a clear sky, from `sun_height`.

    Haurwitz (1945), "Insolation in relation to cloudiness and cloud density", with the constants that pvlib uses.
    """
    return 1098.0 * height.clip(0) * np.exp(-0.059 / height.clip(1e-3))


def share_through_cloud(cloud_pct: Floats) -> Floats:
    """Return the share of a clear sky's radiation that reaches the ground.

    This is Ångström's formula with the usual constants, 0.25 and 0.5, and the cloudless share of the sky for the share
    of sunny hours: Allen and others (1998), "Crop evapotranspiration", FAO Irrigation and Drainage Paper 56.
    """
    return (0.25 + 0.5 * (1 - cloud_pct.clip(0, 100) / 100)) / 0.75
