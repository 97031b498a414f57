"""Load restated for other weather: a forecast under shifted temperatures, and past load under normal weather.

Only the weather effect is exchanged. The level and the errors stay those of the load that is restated.
"""

from copy import copy
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from math import isfinite

import numpy as np
import pandas as pd

from loadfc.data.history import History
from loadfc.data.inputs import Inputs
from loadfc.errors import InputError, TooLittleHistoryError
from loadfc.forecasting.limits import limits_mw
from loadfc.forecasting.pipeline import Forecast
from loadfc.long_term.long_history import WEATHER_DAYS, is_constant, places_of
from loadfc.long_term.periods import check_metered, metered_mw, period_of, with_hindsight_until, with_members_at
from loadfc.long_term.projection import Projector
from loadfc.models.adaptive.response import Response
from loadfc.numerics.arrays import Floats, Ints, known_mean
from loadfc.timekeeping.clock import MINUTE_US, instant_us, microseconds, stamps

LARGEST_SHIFT_C = 20.0
_WHAT_IF_MIN_DAYS = 14  # as for a forecast
_NORMALIZED_MIN_DAYS = 90
LATER_LOAD = timedelta(days=365)  # the effects are also fitted on this much load after the period
_MIN_YEARS = 2
_FEW_YEARS = 5
_NO_WEATHER = "The site has no observed temperatures, so the effect of weather is unknown. Give it `weather`."


@dataclass(frozen=True)
class Normalized:
    """`months` has `month`, `actual_mwh` and `normalized_mwh`, of the intervals that have a reading."""

    months: pd.DataFrame
    normal: str  # the definition of normal weather
    warnings: tuple[str, ...]


def what_if(forecast: Forecast, temp_shift_c: float) -> pd.DataFrame:
    """Return `target_start`, `load_mw` and `what_if_mw`: the forecast if the weather had been this much warmer."""
    return shifted(forecast.rows, forecast._history, temp_shift_c)


def shifted(rows: pd.DataFrame, history: History, temp_shift_c: float) -> pd.DataFrame:
    """Restate a forecast's rows, given the history that it was made from. Earlier days keep their weather."""
    check_shift(temp_shift_c)
    if not history.weather.variables:
        raise InputError(_NO_WEATHER, code="no_weather")
    projector = Projector.fitted(history, _WHAT_IF_MIN_DAYS)
    places, load_mw = places_of(history, microseconds(rows["target_start"])), rows["load_mw"].to_numpy()
    warmer = _with_shift(history, int(places.min()) // history.slot_count, temp_shift_c)
    before, after = (_weather_effects(projector.response, each, places) for each in (history, warmer))
    given_mw = rows[["drivers_mw", "events_mw"]].sum(axis=1).to_numpy()
    columns = {"load_mw": load_mw, "what_if_mw": _restated_mw(projector, load_mw, after - before, given_mw)}
    return rows[["target_start", "target_date", "interval_minutes"]].assign(**columns)


def _with_shift(history: History, first_day: int, shift_c: float) -> History:
    weather, values = copy(history.weather), {name: each.copy() for name, each in history.weather.values.items()}
    for name in values:
        values[name][first_day:] += shift_c * name.startswith("temp")
    vars(weather)["values"] = values  # where `cached_property` keeps them
    return replace(history, weather=weather)


def check_shift(temp_shift_c: float) -> None:
    """Raise `InputError` for a shift that is too large for fitted effects to say anything about."""
    if not (isfinite(temp_shift_c) and abs(temp_shift_c) <= LARGEST_SHIFT_C):
        raise InputError(f"The shift is {temp_shift_c} °C. Give one from -{LARGEST_SHIFT_C:g} to {LARGEST_SHIFT_C:g}.")


def normalize(inputs: Inputs, start: date | datetime | str, end: date | datetime | str) -> Normalized:
    """Restate the load from the first day to the last, by month, for normal weather.

    An interval's normalized load is the mean of what it would have been with each other year's weather on that date.
    """
    return _normalized(inputs, *period_of(inputs.site, start, end))


def _normalized(inputs: Inputs, start: pd.Timestamp, end: pd.Timestamp) -> Normalized:
    history = with_hindsight_until(with_members_at(inputs, start), end + LATER_LOAD, end)
    if is_constant(history):
        raise InputError(_NO_WEATHER, code="no_weather")
    actual_mw = check_metered(metered_mw(inputs, start, end, history.slot_minutes), start, end)
    starts_us = instant_us(start) + np.arange(len(actual_mw)) * history.slot_minutes * MINUTE_US
    starts_us, actual_mw = starts_us[np.isfinite(actual_mw)], actual_mw[np.isfinite(actual_mw)]
    projector, places = Projector.fitted(history, _NORMALIZED_MIN_DAYS), places_of(history, starts_us)
    days, rows = np.unique(places // history.slot_count, return_inverse=True)
    sources = _normal_days(history, days)

    response = projector.response
    middle_day, is_observed = int(np.median(days)), history.weather.observed[days]
    own = _weather_effects(response, history, places, equipment_day=middle_day)
    by_year = [
        np.where(each < 0, np.nan, _weather_effects(response, history, places, each.clip(0), middle_day) - own)
        for each in sources[:, rows]
    ]
    restated_mw = known_mean(_restated_mw(projector, actual_mw, np.array(by_year)), axis=0)
    restated_mw = np.where(is_observed[rows] & np.isfinite(restated_mw), restated_mw, actual_mw)
    months = stamps(starts_us, inputs.site.market_zone).tz_localize(None).to_numpy("datetime64[M]")
    energies = pd.DataFrame({"actual_mwh": actual_mw, "normalized_mwh": restated_mw}) * history.slot_minutes / 60
    table = energies.groupby(pd.Index(months.astype("datetime64[D]").tolist(), name="month")).sum().reset_index()

    warnings, count = [], (end - start) // pd.Timedelta(minutes=history.slot_minutes)
    if (years := round(float((sources >= 0).sum(axis=0).mean()))) < _FEW_YEARS:
        warnings.append(f"normal weather is the mean of only {years} years: supply more, which need no load")
    if missing := count - len(actual_mw):
        warnings.append(f"{missing:,} of {count:,} intervals have no usable reading, and are left out")
    if not is_observed.all():
        warnings.append(f"{(~is_observed).sum()} of {len(days)} days have no observed weather, and are not restated")
    used = history.days.numbers[sources[sources >= 0]].astype("datetime64[D]")
    definition = (
        f"the mean load under the observed weather of the same dates in {years} years from {used.min()} to "
        f"{used.max()}, {'including' if np.isin(sources, days).any() else 'without'} the period itself"
    )
    return Normalized(table, definition, tuple(warnings))


def _normal_days(history: History, days: Ints) -> Ints:
    """Return the days with the same date in each year of normal weather, [year, day], or -1 if it was not observed.

    The period's own weather is left out if two other years remain, since it would pull the normal towards itself.
    """
    observed = history.weather.observed
    usable = observed & (np.arange(len(observed)) > np.flatnonzero(observed)[-1] - WEATHER_DAYS)
    reach = len(observed) // 365 + 1
    sources = days + np.round(np.arange(-reach, reach + 1) * 365.25).astype(np.int64)[:, None]
    is_usable = (sources >= 0) & (sources < len(usable)) & usable.take(sources, mode="clip")
    for chosen in (is_usable & ((sources < days[0]) | (sources > days[-1])), is_usable):
        if np.quantile(chosen.sum(axis=0), 0.1) >= _MIN_YEARS:  # a few days may be missing
            return np.where(chosen, sources, -1)[chosen.any(axis=1)]
    raise TooLittleHistoryError(
        f"Too little weather: normal weather needs the period's dates in at least {_MIN_YEARS} years. Supply more "
        "years of weather, which need no load."
    )


def _weather_effects(
    response: Response, history: History, places: Ints, sources: Ints | None = None, equipment_day: int | None = None
) -> Floats:
    """Return the weather effect at these places of the grid, if each had the weather of its day in `sources`."""
    days, slots = np.divmod(places, history.slot_count)
    distinct, rows = np.unique(days if sources is None else sources, return_inverse=True)
    effects = response.weather_effects(history, distinct, equipment_day)
    return effects[history.days.off[days].astype(int), rows, slots]


def _restated_mw(projector: Projector, load_mw: Floats, change: Floats, given_mw: Floats | float = 0.0) -> Floats:
    """Apply a change of the compressed weather effect. `given_mw` does not depend on weather, nor does a shut site."""
    response = projector.response
    ordinary = response.compress(load_mw - given_mw)
    change_mw = (response.expand_mw(ordinary + change) - response.expand_mw(ordinary)) * (load_mw != 0)
    floor_mw, ceiling_mw = limits_mw(projector.history)
    return (load_mw + change_mw).clip(np.minimum(floor_mw, load_mw), np.maximum(ceiling_mw, load_mw))
