"""The results of a backtest, prepared for its report, with its worst days and their possible causes."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd

from loadfc.data.events import Events
from loadfc.data.history import History
from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.data.inputs import actual_load, known_history, with_hindsight
from loadfc.evaluation.backtesting import Backtest
from loadfc.evaluation.benchmarks import OWN, with_benchmarks
from loadfc.evaluation.differences import Miss, split_miss
from loadfc.evaluation.weather_error import (
    NOT_REPRODUCED,
    WeatherError,
    joined,
    largest_difference_mw,
    weather_error,
    without_weather,
)
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.numerics.arrays import known_mean
from loadfc.numerics.metrics import Measure
from loadfc.site import Site
from loadfc.timekeeping.clock import day_number, instant_us, local_dates
from loadfc.weather.known_weather import KnownWeather
from loadfc.weather.weather_grid import WeatherRows

_MAX_DAYS = 6
LOOKED_BACK = timedelta(hours=48)  # a forecast depends most on the readings of this period before its issue time

_EVERYTHING_KNOWN_AFTER = pd.Timedelta(days=365)


@dataclass(frozen=True)
class WorstDay:
    """One day's rows, and the possible causes of their error."""

    day: date
    rows: pd.DataFrame
    miss: Miss
    events: dict[str, bool]  # by name: whether it was known when the day's first forecast was issued
    unread_before_pct: float  # the share of the `LOOKED_BACK` period before then that has no accepted reading
    warming_c: float  # the observed temperature minus its mean over the week before; NaN if unknown


def _worst_days(made: Backtest, rows: pd.DataFrame, measure: Measure, final: History) -> list[WorstDay]:
    """Return the worst days in order, at most half of all days. `rows` has one forecast for each interval."""
    events, observations = final.user.events, final.weather.observations
    daily = measure.errors(rows, [OWN])[OWN].groupby(rows["target_date"]).mean()
    found = []
    for day in daily.nlargest(min(_MAX_DAYS, (len(daily) + 1) // 2)).index:
        own = rows[rows["target_date"] == day]
        issues = [_weather_error(made, issue, observations) for _, issue in own.groupby("issued_at")]
        miss = split_miss(own, joined(issues), measure)
        unread_pct, warming_c = _unread_before_pct(made, own), _warming_c(final.weather, day)
        found.append(WorstDay(day, own, miss, _events_in(own, events), unread_pct, warming_c))
    return found


def _weather_error(made: Backtest, rows: pd.DataFrame, observations: WeatherRows) -> WeatherError:
    if nil := without_weather(rows):
        return nil
    if made.observed_weather:
        return WeatherError(np.zeros(len(rows)), "observed weather was used instead")
    issued_at, kind = rows[["issued_at", "kind"]].iloc[0]
    again = issue_forecast(made.inputs, issued_at, kind, previous=made.fits[issued_at], keep_fit=True)
    if largest_difference_mw(rows, again.rows):
        return WeatherError(None, NOT_REPRODUCED)
    return weather_error(rows, again, made.inputs, observations)


def _events_in(rows: pd.DataFrame, events: Events | None) -> dict[str, bool]:
    if not events:
        return {}
    first, last = rows.iloc[0], rows.iloc[-1]
    end = last["target_start"] + timedelta(minutes=int(last["interval_minutes"]))
    own = events.take((events.ends_us > instant_us(first["target_start"])) & (events.starts_us < instant_us(end)))
    return dict(zip(own.names, (own.available_us <= instant_us(first["issued_at"])).tolist(), strict=True))


def _unread_before_pct(made: Backtest, rows: pd.DataFrame) -> float:
    first = rows.iloc[0]
    minutes = int(first["interval_minutes"])
    step = timedelta(minutes=minutes)
    newest = first["target_start"] + ((first["issued_at"] - first["target_start"]) // step - 1) * step
    starts = pd.date_range(end=newest, periods=LOOKED_BACK // step, freq=step).to_series()
    return 100 * float(np.isnan(actual_load(made.inputs, starts, minutes)).mean())


def _warming_c(weather: KnownWeather, day: date) -> float:
    row = day_number(day) - weather.grid.first_day
    if not weather.variables or row < 7:
        return np.nan
    temps_c = weather.grid.lay(weather.observations, weather.variables[0])
    return float(np.mean(temps_c[row]) - known_mean(temps_c[row - 7 : row]))


@dataclass(frozen=True)
class Review:
    """`rows` has the shortest lead for each interval, and `all_leads` has every row. Both include the benchmarks."""

    site: Site
    rows: pd.DataFrame
    all_leads: pd.DataFrame
    measure: Measure
    worst_days: list[WorstDay]
    observed_weather: bool
    has_reference: bool
    undated: list[InputKind]  # the inputs about the future that have no issue time


def backtest_measure(made: Backtest) -> Measure:
    """Choose the error measure from all of the site's load, so that other pages and spans score a day alike."""
    return Measure.suiting(_final_history(made).load_mw)


def _final_history(made: Backtest) -> History:
    return known_history(with_hindsight(made.inputs), made.rows["target_start"].max() + _EVERYTHING_KNOWN_AFTER)


def review_backtest(made: Backtest, naive: pd.DataFrame, series: dict[InputKind, pd.DataFrame]) -> Review:
    """Review a backtest that kept its fits, given `naive`'s rows for the same issue times and the conformed inputs."""
    site = made.inputs.site
    final = _final_history(made)
    rows = with_benchmarks(made.rows, naive, final.user.reference)
    issue_dates = local_dates(rows["issued_at"], site.market_zone)
    rows["lead_days"] = (pd.to_datetime(rows["target_date"]) - issue_dates).dt.days
    nearest = rows[rows["lead_days"] <= 1]
    measure = Measure.suiting(final.load_mw)
    return Review(
        site=site,
        rows=nearest,
        all_leads=rows,
        measure=measure,
        worst_days=_worst_days(made, nearest, measure, final),
        observed_weather=made.observed_weather,
        has_reference="reference" in series,
        undated=[name for name, frame in series.items() if _is_undated(name, frame, site)],
    )


def _is_undated(series: InputKind, frame: pd.DataFrame, site: Site) -> bool:
    """Return whether any row has the default issue time that replaces a missing one."""
    kind = kind_of(series)
    if kind.usual_issue is None or frame.empty:
        return False
    return bool((frame[kind.freshness_column] == kind.usual_issue(frame[kind.time_column], site)).any())
