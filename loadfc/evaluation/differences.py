"""How a day's forecast differs from an earlier day's by part, and from the actual load by cause."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadfc.evaluation.weather_causes import Cause
from loadfc.evaluation.weather_error import WeatherError
from loadfc.forecasting.day_forecast import PARTS, PULLS, USER_PARTS
from loadfc.numerics.arrays import Ints
from loadfc.numerics.metrics import Measure, percent_errors

MEMBERSHIP = "membership_mw"  # the part of a total's change that is due to sites joining or leaving it


@dataclass(frozen=True)
class Change:
    """Differences of daily means, which unlike energy can be compared between days of 23, 24 and 25 hours."""

    change_mw: float
    parts_mw: dict[str, float]  # by column, and MEMBERSHIP. They add up to `change_mw`, or are empty if not known.
    weather_causes: Sequence[Cause] = ()  # of the weather part; what they leave is a change in the model's response


def day_mean(rows: pd.DataFrame, column: str) -> float:
    """Return the time-weighted mean of a column, or NaN if any value is NaN."""
    return float(np.average(rows[column], weights=rows["interval_minutes"]))


def change_by_part(rows: pd.DataFrame, earlier: pd.DataFrame) -> Change:
    """Return one day's mean forecast minus an earlier day's of the same sites, in total and for each part."""
    changes_mw = {name: day_mean(rows, name) - day_mean(earlier, name) for name in ("load_mw", *PARTS, *USER_PARTS)}
    return Change(changes_mw.pop("load_mw"), changes_mw | {MEMBERSHIP: 0.0})


@dataclass(frozen=True)
class DayScore:
    """Means over the intervals that have an accepted reading. An error is the forecast minus the actual load."""

    measure: Measure
    read: Ints  # the positions of those intervals among the day's rows
    actual_mw: float
    error_mw: float
    mae_mw: float
    mape_pct: float
    worst: int  # the position of the largest error
    worst_error_mw: float

    @property
    def intervals(self) -> int:
        return len(self.read)


def score_day(rows: pd.DataFrame, measure: Measure) -> DayScore:
    """Score a day's rows, some of which have `actual_mw`. Every page that scores a day uses this."""
    read = np.flatnonzero(rows["actual_mw"].notna())
    actual_mw, forecast_mw = (rows[name].to_numpy()[read] for name in ("actual_mw", "load_mw"))
    errors_mw = forecast_mw - actual_mw
    worst = np.abs(errors_mw).argmax()
    return DayScore(
        measure,
        read,
        actual_mw=float(actual_mw.mean()),
        error_mw=float(errors_mw.mean()),
        mae_mw=float(np.abs(errors_mw).mean()),
        mape_pct=float(percent_errors(actual_mw, forecast_mw, measure.typical_mw).mean()),
        worst=int(read[worst]),
        worst_error_mw=float(errors_mw[worst]),
    )


@dataclass(frozen=True)
class Miss(DayScore):
    """A day's score, with the shares of its mean error."""

    weather: WeatherError
    from_weather_mw: float | None
    pulls_mw: dict[str, float]  # towards the reference and the second opinion, by column

    @property
    def other_mw(self) -> float | None:
        """All of the error that did not come from the weather forecast, including `pulls_mw`."""
        return None if self.from_weather_mw is None else self.error_mw - self.from_weather_mw


def split_miss(rows: pd.DataFrame, weather: WeatherError, measure: Measure) -> Miss:
    """Score a day's rows, some of which have `actual_mw`, and split their mean error."""
    score = score_day(rows, measure)
    return Miss(
        **vars(score),
        weather=weather,
        from_weather_mw=None if weather.error_mw is None else float(weather.error_mw[score.read].mean()),
        pulls_mw={name: float(rows[name].to_numpy()[score.read].mean()) for name in PULLS},
    )
