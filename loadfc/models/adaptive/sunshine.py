"""The covariates of sunshine, from whichever a site has of radiation, cloud and the sun's height."""

import numpy as np

from loadfc.models.adaptive.weather_smoothing import gaussian_mean
from loadfc.numerics.arrays import Floats
from loadfc.weather.sun import clear_sky_w_m2, share_through_cloud
from loadfc.weather.weather_grid import Weather

_DAYTIME_H = (8, 17)  # the hours whose cloud counts for the day
_DUSK_HEIGHTS = (-0.1, 0.2)  # from the end of civil twilight, 6° below the horizon, to 12° above it
_CLOUD_SMOOTHING_H = 1.5  # a standard deviation; chosen on development years
_UNIT_W_M2 = 500.0  # the unit of covariates that multiply a term, which also scales its ridge


def sunshine_of(windows: Weather, slot_count: int) -> dict[str, Floats]:
    """Return the covariates on the last day of each window, as [window, slot], or [window, 1] if one holds all day.

    `sun` is the radiation in W/m²: as given, else a clear sky's minus what cloud takes, else a clear sky's.
    """
    day = {name: window[:, -1].reshape(len(window), -1) for name, window in windows.items()}
    covariates: dict[str, Floats] = {}
    sun_w_m2 = day.get("radiation_w_m2")
    cloud_pct = gaussian_mean(windows["cloud_pct"], slot_count, _CLOUD_SMOOTHING_H) if "cloud_pct" in day else None
    if cloud_pct is not None:
        daytime = slice(*(hour * slot_count // 24 for hour in _DAYTIME_H))
        covariates |= {"cloud": cloud_pct, "day_cloud": cloud_pct[:, daytime].mean(axis=1, keepdims=True)}
    if "sun_height" in day:
        clear_w_m2 = clear_sky_w_m2(day["sun_height"])
        if sun_w_m2 is None:
            sun_w_m2 = clear_w_m2 if cloud_pct is None else clear_w_m2 * share_through_cloud(cloud_pct)
        elif sun_w_m2.shape[1] == 1:
            # A daily mean is given a clear sky's profile, which is zero in the polar night.
            sun_w_m2 = clear_w_m2 * (sun_w_m2 / clear_w_m2.mean(axis=1, keepdims=True).clip(1.0)).clip(max=1.2)
        covariates |= {
            "dusk": day["sun_height"].clip(*_DUSK_HEIGHTS),
            "clear_sky": clear_w_m2 / _UNIT_W_M2,
            "sun_lost": (clear_w_m2 - sun_w_m2).clip(0) / _UNIT_W_M2,
            "day_number": day["day_number"],
        }
    if sun_w_m2 is not None:
        # The square root puts more knots at low light levels, where lamps are switched on.
        light = np.sqrt(sun_w_m2.clip(0))
        covariates |= {"sun": sun_w_m2, "light": light, "day_sun": sun_w_m2.mean(axis=1, keepdims=True)}
    return covariates
