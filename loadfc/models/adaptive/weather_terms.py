"""The weather covariates and the spline terms in them: one set, whether the source is hourly or daily."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from loadfc.numerics.arrays import Floats
from loadfc.weather.known_weather import DAYS_BEFORE_ISSUE
from loadfc.weather.sun import clear_sky_w_m2, share_through_cloud
from loadfc.weather.weather_grid import Weather

WINDOW_DAYS = DAYS_BEFORE_ISSUE + 1

# Buildings respond to the weather of past hours and days. These half-lives in hours were chosen on development years.
_MEMORIES_H = {"felt": 3.0, "half_day": 12.0, "two_days": 48.0}
_AHEAD_H = 2
# A daily source is given a typical temperature profile: coldest around dawn and warmest in mid-afternoon.
_TURNING_HOURS = (0.0, 5.5, 14.5, 24.0)
_SHARE_LEFT_AT_MIDNIGHT = 0.3
_USUAL_RANGE_C = 8.0  # maximum minus minimum, where the source has only one temperature

_DAYTIME_H = (8, 17)  # the hours whose cloud counts for the day
_DUSK_HEIGHTS = (-0.1, 0.2)  # from the end of civil twilight, 6° below the horizon, to 12° above it
_CLOUD_SMOOTHING_H = 1.5  # a standard deviation; chosen on development years
_UNIT_W_M2 = 500.0  # the unit of covariates that multiply a term, which also scales its ridge


class Term(NamedTuple):
    """A spline in one covariate, times a gate that says on which days it applies."""

    covariate: str
    gate: str
    size: int  # its number of B-splines; 1 for a straight rise
    times: str | None = None  # a second covariate, never negative, that multiplies it


TEMPERATURES = ("now", "ahead", *_MEMORIES_H, "blend", "week", "max", "min", "last_max")
SEASONS = ("spring", "summer", "autumn", "winter")
GATES = ("always", "off", *SEASONS)
# The terms and their sizes were chosen on development years.
_TEMPERATURE_TERMS = (
    *(Term(covariate, "always", 7) for covariate in ("now", "ahead", "felt", "half_day", "blend", "max", "min")),
    *(Term(covariate, "always", 6) for covariate in ("two_days", "week", "last_max")),
    Term("rise", "always", 4),
    *(Term("felt", gate, 5) for gate in ("off", *SEASONS)),
)
_YOUNG_TERMS = (
    *(Term(covariate, "always", 5) for covariate in ("now", "ahead", "felt", "blend", "max", "min")),
    Term("rise", "always", 4),
    Term("felt", "off", 4),
)
_OTHER_TERMS = {
    "humidity_pct": (
        Term("day_humidity", "always", 4),
        Term("mugginess", "always", 5),
        Term("muggy_spell", "always", 5),
    ),
    "wind_m_s": (Term("wind", "always", 4), Term("chill", "always", 4)),
}
_SUN_TERMS = (Term("light", "always", 5), Term("warm_sun", "always", 4), Term("day_sun", "always", 4))
_CLOUD, _DAY_CLOUD = Term("cloud", "always", 4), Term("day_cloud", "always", 4)
_DUSK = Term("dusk", "always", 5)
_SOLAR_GROWTH = Term("day_number", "always", 1, times="sun_lost")
_GUESSED_SUN = Term("rise", "always", 4, times="clear_sky")
_SUNSHINE_STAND_INS = ("ahead", "rise")
# One station's wind represents a district's better once it is smoothed. This is a standard deviation, in hours.
_WIND_SMOOTHING_H = 6.0
_COMFORT_C = 18.0  # the customary base of degree days


def terms_for(variables: tuple[str, ...], young: bool) -> tuple[Term, ...]:
    """Return the terms for these weather variables. A `young` site gets fewer and coarser terms, and no seasons."""
    radiation, cloud, placed = (name in variables for name in ("radiation_w_m2", "cloud_pct", "sun_height"))
    sky = radiation or cloud
    temperatures = _YOUNG_TERMS if young else _TEMPERATURE_TERMS
    return (
        *(term for term in temperatures if not (sky and term.covariate in _SUNSHINE_STAND_INS)),
        *(term for name in variables for term in _OTHER_TERMS.get(name, ())),
        *(_SUN_TERMS if radiation or placed else ()),
        *((_DUSK,) if placed else ()),
        *((_CLOUD,) if cloud and not radiation else ()),
        *((_DAY_CLOUD,) if cloud and not (radiation or placed) else ()),
        *((_SOLAR_GROWTH,) if placed and sky and not young else ()),
        *((_GUESSED_SUN,) if placed and not sky else ()),
    )


def covariates_of(windows: Weather, slot_count: int) -> dict[str, Floats]:
    """Return the weather covariates on each window's last day, as [window, slot], or [window, 1] if constant all day.

    Temperatures are in °C, humidity in %, mugginess (vapour pressure) in hPa, sun in W/m² and wind in m/s.
    docs/weather.md defines each one.
    """
    course_c, max_c, min_c = _temperatures(windows, slot_count)
    day_c, hour = course_c[:, -1], slot_count // 24
    covariates = {name: _exponential_mean(course_c, slot_count, h) for name, h in _MEMORIES_H.items()}
    night_c = (day_c[:, 4 * hour : 7 * hour].mean(axis=1) + day_c[:, 22 * hour :].mean(axis=1)) / 2
    covariates |= {
        "now": day_c,
        # Air warms after the sun comes out, so the coming hours and the midday rise are proxies for sunshine.
        "ahead": day_c[:, np.minimum(np.arange(slot_count) + _AHEAD_H * hour, slot_count - 1)],
        "rise": (day_c[:, 12 * hour : 16 * hour].mean(axis=1) - night_c)[:, None],
        # A curve in their mean lets a hot hour count for more after hot days.
        "blend": (day_c + covariates["two_days"]) / 2,
        "week": course_c.mean(axis=(1, 2))[:, None],
        "max": max_c[:, -1:],
        "min": min_c[:, -1:],
        "last_max": max_c[:, -2:-1],
    }
    covariates |= _sunshine_of(windows, slot_count)
    if "sun" in covariates:
        covariates["warm_sun"] = covariates["sun"] * np.tanh((covariates["felt"] - _COMFORT_C) / 8)
    if (humidity_pct := windows.get("humidity_pct")) is not None:
        day_pct = humidity_pct[:, -1].reshape(len(day_c), -1)
        spell_pct = _exponential_mean(humidity_pct, slot_count, _MEMORIES_H["half_day"])
        covariates |= {
            "day_humidity": day_pct.mean(axis=1, keepdims=True),
            "mugginess": day_pct / 100 * _saturation_hpa(covariates["felt"]),
            "muggy_spell": spell_pct / 100 * _saturation_hpa(covariates["half_day"]),
        }
    if (wind_m_s := windows.get("wind_m_s")) is not None:
        spell_m_s = _exponential_mean(wind_m_s, slot_count, _MEMORIES_H["half_day"])
        covariates |= {
            "wind": _gaussian_mean(wind_m_s, slot_count, _WIND_SMOOTHING_H),
            "chill": np.sqrt(spell_m_s.clip(0)) * (_COMFORT_C - covariates["half_day"]).clip(0),
        }
    return covariates


def day_maxima_c(windows: Weather) -> Floats:
    """Return the covariate `max` alone, [window]."""
    return windows["temp_c"][:, -1].max(axis=1) if "temp_c" in windows else _extremes(windows)[0][:, -1]


def _temperatures(windows: Weather, slot_count: int) -> tuple[Floats, Floats, Floats]:
    """Return the temperature as [window, day, slot], and the maxima and minima of the last two days."""
    if "temp_c" in windows:
        course_c = windows["temp_c"]
        return course_c, course_c[:, -2:].max(axis=2), course_c[:, -2:].min(axis=2)
    max_c, min_c = _extremes(windows)
    hours = (np.arange(slot_count) + 0.5) * 24 / slot_count
    of_max = np.interp(hours, _TURNING_HOURS, [0, 0, 1, _SHARE_LEFT_AT_MIDNIGHT])
    of_previous = np.interp(hours, _TURNING_HOURS, [_SHARE_LEFT_AT_MIDNIGHT, 0, 0, 0])
    previous_c = np.hstack([max_c[:, :1], max_c[:, :-1]])
    course_c = np.dstack([max_c, previous_c, min_c]) @ np.array([of_max, of_previous, 1 - of_max - of_previous])
    if "temp_mean_c" in windows:
        # The extremes fix the dawn and the afternoon, so an unexpected mean is attributed mostly to the evening.
        shares = np.interp(hours, [0, 5.5, 14.5, 20], [0.5, 0.3, 0.5, 2])
        course_c += (windows["temp_mean_c"] - course_c.mean(axis=2))[:, :, None] * shares
    return course_c, max_c[:, -2:], min_c[:, -2:]


def _extremes(windows: Weather) -> tuple[Floats, Floats]:
    """Return the daily maximum and minimum, from whichever daily temperatures there are."""
    places = {"temp_max_c": 0.5, "temp_mean_c": 0.0, "temp_min_c": -0.5}
    upper, lower = (next(name for name in order if name in windows) for order in (places, reversed(places)))
    range_c = _USUAL_RANGE_C if upper == lower else (windows[upper] - windows[lower]) / (places[upper] - places[lower])
    middle_c = windows[upper] - places[upper] * range_c
    return middle_c + range_c / 2, middle_c - range_c / 2


def _saturation_hpa(temp_c: Floats) -> Floats:
    """Saturation vapour pressure over water, by the Magnus formula.

    The coefficients are those of Sonntag (1990), Zeitschrift für Meteorologie, with 6.112 hPa rounded.
    """
    return 6.11 * np.exp(17.62 * temp_c / (243.12 + temp_c))


def _sunshine_of(windows: Weather, slot_count: int) -> dict[str, Floats]:
    """Return the covariates of sunshine, from whichever a site has of radiation, cloud and the sun's height.

    `sun` is the radiation in W/m²: as given, else a clear sky's minus what cloud takes, else a clear sky's.
    """
    day = {name: window[:, -1].reshape(len(window), -1) for name, window in windows.items()}
    covariates: dict[str, Floats] = {}
    sun_w_m2 = day.get("radiation_w_m2")
    cloud_pct = _gaussian_mean(windows["cloud_pct"], slot_count, _CLOUD_SMOOTHING_H) if "cloud_pct" in day else None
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


def _exponential_mean(window: Floats, slot_count: int, half_life_h: float) -> Floats:
    """Return the exponential mean up to each slot of the last day, [window, slot], from daily or hourly windows."""
    weights = _exponential(slot_count, half_life_h)
    if window.ndim == 2:
        return _weighted(window, weights)
    # All earlier days affect the last day's slots through one sum, which decays over that day.
    earlier, own = weights[:-slot_count], weights[-slot_count:]
    sums = window.reshape(len(window), -1)[:, :-slot_count] @ earlier[:, 0]
    return window[:, -1] @ own + np.outer(sums, earlier[-1] / earlier[-1, 0])


def _gaussian_mean(window: Floats, slot_count: int, deviation_h: float) -> Floats:
    """Return the mean around each slot, [window, slot], with Gaussian weights of this standard deviation."""
    return _weighted(window, _gaussian(slot_count, deviation_h))


def _weighted(window: Floats, weights: Floats) -> Floats:
    if window.ndim == 2:
        return window @ weights.reshape(window.shape[1], -1, weights.shape[1]).sum(axis=1)
    return window.reshape(len(window), -1) @ weights


@lru_cache(maxsize=16)
def _exponential(slot_count: int, half_life_h: float) -> Floats:
    ages_h = _ages_h(slot_count)
    weights = np.where(ages_h >= 0, 0.5 ** (np.abs(ages_h) / half_life_h), 0.0)
    return weights / weights.sum(axis=0)


@lru_cache(maxsize=16)
def _gaussian(slot_count: int, deviation_h: float) -> Floats:
    apart = np.abs(_ages_h(slot_count)) / deviation_h
    weights = np.where(apart < 5, np.exp(-(apart.clip(max=5) ** 2) / 2), 0.0)  # subnormal numbers are slow
    return weights / weights.sum(axis=0)


def _ages_h(slot_count: int) -> Floats:
    """Return how long before each slot of the last day each slot of the window lies, [slot of window, slot]."""
    places = np.arange(WINDOW_DAYS * slot_count)
    return (places[-slot_count:] - places[:, None]) * 24 / slot_count
