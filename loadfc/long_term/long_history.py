"""A history that reaches back to the oldest weather, and forward to the last day of interest."""

from dataclasses import replace

import numpy as np
import pandas as pd

from loadfc.data.from_frames import standardise
from loadfc.data.history import History
from loadfc.data.inputs import Inputs, assemble, known_history
from loadfc.errors import TooLittleHistoryError
from loadfc.numerics.arrays import Ints
from loadfc.site import issue_instants
from loadfc.timekeeping.clock import DAY_US, MINUTE_US, instant_us, wall_us

WEATHER_YEARS = 12  # older years are left out, since the climate has changed
WEATHER_DAYS = round(WEATHER_YEARS * 365.25)
_MILD_C = 18.0


def long_history(inputs: Inputs, as_of: pd.Timestamp, end: pd.Timestamp) -> History:
    """Return what was known at `as_of`, without weather forecasts, on days that reach `end`.

    Whichever model the site has, the weather is prepared as for `adaptive`. A site without any gets a constant
    temperature, which has no effect.
    """
    inputs = replace(inputs, site=replace(inputs.site, model="adaptive"))
    if not (inputs._weather.known_at(instant_us(as_of))):
        inputs = _with_constant_weather(inputs, as_of)
    history = known_history(replace(inputs, _weather_forecasts=inputs._weather_forecasts.between(0, 0)), as_of)
    site, weather = history.site, history.weather
    if not weather.variables:
        raise TooLittleHistoryError("The weather has no recent temperatures. Supply them, or take the weather out.")
    oldest_us = max(weather.observations.span_us[0], instant_us(as_of) - WEATHER_DAYS * DAY_US)
    first_number = min(history.first_day_number, oldest_us // DAY_US)
    last_number = max(int(history.days.numbers[-1]), instant_us(end) // DAY_US + 1)
    days = site.calendar.days(first_number, last_number + 1 - first_number)
    grid = replace(weather.grid, first_day=first_number, day_count=len(days.numbers))
    earlier, user = history.first_day_number - first_number, history.user
    padding = ((earlier, last_number - history.days.numbers[-1]), (0, 0))
    if user.event_load_mw is not None:
        user = replace(user, event_load_mw=np.pad(user.event_load_mw, padding, constant_values=np.nan))
    return replace(
        history,
        today=history.today + earlier,
        days=days,
        load_mw=np.pad(history.load_mw, padding, constant_values=np.nan),
        weather=replace(weather, grid=grid, issues_us=issue_instants(site, days.numbers), statistics=weather.learned()),
        infections=None,
        user=user,
    )


def places_of(history: History, starts_us: Ints) -> Ints:
    """Return the place in `history.load_mw.ravel()` of the intervals that start at these instants."""
    since_us = wall_us(starts_us, history.site.timezone) - history.first_day_number * DAY_US
    return since_us // (history.slot_minutes * MINUTE_US)


def is_constant(history: History) -> bool:
    """Return whether the history's temperature never changes, as at a site without weather."""
    return bool(np.ptp(history.weather.values[history.weather.variables[0]]) < 1e-6)


def _with_constant_weather(inputs: Inputs, as_of: pd.Timestamp) -> Inputs:
    site = replace(inputs.site, latitude=None, longitude=None)
    dates = pd.date_range(end=as_of.date(), periods=WEATHER_DAYS)
    rows = pd.DataFrame({"date": dates, "temp_mean": _MILD_C, "available_at": as_of})
    return replace(inputs, site=site, _weather=assemble(site, {"weather": standardise(rows, "weather", site)})._weather)
