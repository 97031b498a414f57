"""The error of a day's forecast, and how much of it came from the weather forecast."""

from dataclasses import dataclass

import pandas as pd

from loadfc.evaluation.weather_error import WeatherError
from loadfc.numerics.metrics import percent_errors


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
