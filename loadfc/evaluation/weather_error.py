"""The error due to the weather forecast: the ex-ante forecast minus the ex-post one, which uses observed weather.

Nothing else differs between the two: they have the same fit, readings, events and drivers. Both are taken without the
pulls towards a reference and a second opinion. Those are not made again, and so would undo most of the difference.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadfc.data.history import History
from loadfc.data.input_kinds import WEATHER_VALUES
from loadfc.data.inputs import Inputs, known_history, with_hindsight
from loadfc.evaluation.weather_causes import Cause, weather_causes
from loadfc.forecasting.day_forecast import PULLS
from loadfc.forecasting.pipeline import ForecastResult, issue_forecast
from loadfc.models.registry import MODELS
from loadfc.numerics.arrays import Floats
from loadfc.timekeeping.clock import microseconds
from loadfc.weather.weather_grid import DAILY_TEMPERATURES, Weather, whole_days

NOT_REPRODUCED = "made again, the forecast does not come out the same: the settings or loadfc changed"
_TOLERANCE = 1e-6  # of the largest load


@dataclass(frozen=True)
class WeatherError:
    """The part of each interval's error that came from the weather forecast; None if that cannot be known."""

    error_mw: Floats | None
    note: str | None = None  # why the error is unknown or zero, or what it leaves out
    causes: Sequence[Cause] = ()  # each with its expected `value`, and the observed one as `other`


def without_weather(rows: pd.DataFrame) -> WeatherError | None:
    """Return a zero weather error if the model that made these rows uses no weather, and otherwise None."""
    model = MODELS[rows["model"].iloc[0]]
    return None if model.uses_weather else WeatherError(np.zeros(len(rows)), f"{model.name} uses no weather")


def observed_weather(inputs: Inputs, until: pd.Timestamp) -> History:
    """Return a history with the observations up to this time and some days beyond, whenever they became known."""
    return known_history(with_hindsight(inputs), until)


def largest_difference_mw(rows: pd.DataFrame, again: pd.DataFrame) -> float:
    """Return how far a reproduced forecast is from these rows: 0 if it agrees, and infinity if it lacks an interval."""
    difference_mw = np.abs(rows["load_mw"].to_numpy() - _column_at(again, "load_mw", rows)).max()
    if np.isnan(difference_mw) or again["interval_minutes"].iloc[0] != rows["interval_minutes"].iloc[0]:
        return np.inf
    return float(difference_mw) if difference_mw > _TOLERANCE * rows["load_mw"].abs().max() else 0.0


def weather_error(rows: pd.DataFrame, made: ForecastResult, inputs: Inputs, final: History) -> WeatherError:
    """Return the weather error of one forecast's `rows`. `made` is the same forecast, reproduced from `inputs`.

    The observations are those of `final`, with the stations weighted as in the forecast.
    """
    history, weather = made.history, made.history.weather
    observations = final.weighted(weather.stations).weather.observations
    days = np.unique(weather.grid.days_of(microseconds(rows["target_start"])))
    observed = {name: weather.grid.lay(observations, name) for name in weather.variables if name in WEATHER_VALUES}
    lacking = [name for name, values in observed.items() if not whole_days(values[days]).all()]
    if not {"temp_c", *DAILY_TEMPERATURES} & (observed.keys() - lacking):
        return WeatherError(None, "the day's temperature has not been observed, or only in part")
    informed = _with_observed(history, observed)
    again = issue_forecast(
        inputs, history.as_of, rows["kind"].iloc[0], history=informed, previous=made.fitted, keep_fit=True
    )
    if again.history is not informed or again.fitted.model_id != made.fitted.model_id:
        return WeatherError(None, "the same fit gives no forecast with the observed weather")
    ex_post_mw = _column_at(again.rows, "load_mw", rows) - sum(_column_at(again.rows, name, rows) for name in PULLS)
    names = " and ".join(dict.fromkeys(name.partition("_")[0].replace("temp", "temperature") for name in lacking))
    return WeatherError(
        (rows["load_mw"] - rows[list(PULLS)].sum(axis=1)).to_numpy() - ex_post_mw,
        f"some observations of {names} are missing, so the forecast is kept in the gaps" if lacking else None,
        weather_causes(rows, made, informed, "load_mw"),
    )


def joined(errors: list[WeatherError]) -> WeatherError:
    """Join the errors of consecutive spans, such as a day's intraday forecasts. If any is unknown, so is the result."""
    known = [each.error_mw for each in errors if each.error_mw is not None]
    if len(known) < len(errors):
        return min(errors, key=lambda each: each.error_mw is not None)
    ends = np.cumsum([len(each) for each in known])
    causes = [
        replace(cause, effect_mw=np.pad(cause.effect_mw, (end - len(cause.effect_mw), ends[-1] - end)))
        for each, end in zip(errors, ends, strict=True)
        for cause in each.causes
    ]
    note = "; ".join(dict.fromkeys(each.note for each in errors if each.note))
    return WeatherError(np.concatenate(known), note or None, causes)


def _with_observed(history: History, observed: Weather) -> History:
    """Return the history with observations in place of the weather that was forecast or estimated.

    They replace the final values, so the correction for weather forecasts is never applied to them.
    """
    weather = copy(history.weather)
    open_days = ~weather.observed | (np.arange(weather.grid.day_count) >= history.today)
    values = {name: each.copy() for name, each in weather.values.items()}
    for name, each in observed.items():
        values[name][open_days] = np.where(np.isnan(each), values[name], each)[open_days]
    vars(weather)["values"] = values  # where `cached_property` keeps them
    return replace(history, weather=weather)


def _column_at(forecast: pd.DataFrame, column: str, rows: pd.DataFrame) -> Floats:
    values = pd.Series(forecast[column].to_numpy(), microseconds(forecast["target_start"]))
    return values.reindex(microseconds(rows["target_start"])).to_numpy()
