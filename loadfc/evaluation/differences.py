"""How a day's forecast differs from an earlier day's by part, and from the actual load by cause."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadfc.evaluation.weather_error import WeatherError
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.numerics.metrics import percent_errors


@dataclass(frozen=True)
class Change:
    """Differences of daily means, which unlike energy can be compared between days of 23, 24 and 25 hours."""

    change_mw: float
    parts_mw: dict[str, float]  # by the part's column; they add up to `change_mw`


def day_mean(rows: pd.DataFrame, column: str) -> float:
    """Return the time-weighted mean of a column, or NaN if any value is NaN."""
    return float(np.average(rows[column], weights=rows["interval_minutes"]))


def change_by_part(rows: pd.DataFrame, earlier: pd.DataFrame) -> Change:
    """Return one day's mean forecast minus an earlier day's, in total and for each part."""
    changes_mw = {name: day_mean(rows, name) - day_mean(earlier, name) for name in ("load_mw", *PARTS, *USER_PARTS)}
    return Change(changes_mw.pop("load_mw"), changes_mw)


@dataclass(frozen=True)
class Miss:
    """Means over the intervals that have an accepted reading. An error is the forecast minus the actual load."""

    intervals: int
    actual_mw: float
    error_mw: float
    mae_mw: float
    mape_pct: float
    weather: WeatherError
    from_weather_mw: float | None

    @property
    def other_mw(self) -> float | None:
        """The error that the forecast would have had with the observed weather."""
        return None if self.from_weather_mw is None else self.error_mw - self.from_weather_mw


def split_miss(rows: pd.DataFrame, weather: WeatherError, typical_mw: float | None = None) -> Miss:
    """Score a day's rows, some of which have `actual_mw`. `typical_mw` is as in `percent_errors`."""
    read = rows["actual_mw"].notna().to_numpy()
    actual_mw, forecast_mw = (rows[name].to_numpy()[read] for name in ("actual_mw", "load_mw"))
    typical_mw = typical_mw or max(abs(actual_mw).mean(), abs(forecast_mw).mean(), 1e-9)
    return Miss(
        intervals=len(actual_mw),
        actual_mw=float(actual_mw.mean()),
        error_mw=float((forecast_mw - actual_mw).mean()),
        mae_mw=float(abs(forecast_mw - actual_mw).mean()),
        mape_pct=float(percent_errors(actual_mw, forecast_mw, typical_mw).mean()),
        weather=weather,
        from_weather_mw=None if weather.error_mw is None else float(weather.error_mw[read].mean()),
    )
