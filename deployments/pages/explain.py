"""Works out why a day's forecast differs from the previous day's, and why it missed the actual load.

`explain_day` computes the figures for a site, and the module `explain_total` those for a total. The module
`explanation` turns them into text. Nothing is written to the store.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cache

import pandas as pd

from loadfc.data.inputs import Inputs, actual_load, assemble
from loadfc.errors import FitError, TooLittleHistoryError
from loadfc.evaluation.change import Change, change_by_part
from loadfc.evaluation.miss import Miss, split_miss
from loadfc.evaluation.weather_error import WeatherError, observed_weather, weather_error, without_weather
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.site import LONGEST_HORIZON_DAYS, Site
from storage.published import counted_issue
from storage.records.inputs import read_known
from tasks.forecast.remake import Knowledge
from tasks.report.site_state import Subject

COMPARED_WITHIN_DAYS = 7
NOT_BEGUN = "the day has not begun"
_ONE_DAY = timedelta(days=1)
# Corrections to a day's readings and weather observations rarely come later than this.
_SETTLED_AFTER = timedelta(days=365)


@dataclass(frozen=True)
class Comparison:
    """The forecast for an earlier day, and the change from it."""

    day: date
    rows: pd.DataFrame
    published: bool  # False if it was made for this comparison, from the data known when it was due
    change: Change


@dataclass(frozen=True)
class Explanation:
    """The change and the error of the day-ahead forecast that counts for one day."""

    name: str
    site: Site
    day: date
    rows: pd.DataFrame
    comparison: Comparison | None  # None if there is no earlier forecast
    miss: Miss | None  # None if there is no reading to score
    why_no_miss: str | None = None
    site_errors_mw: dict[str, float] = field(default_factory=dict)  # a total's error, split by site


def explain_day(subject: Subject, day: date) -> Explanation | None:
    """Explain a site's forecast for a delivery day. Return None if it has no day-ahead forecast for that day.

    For a day that has begun, this reads the site's history and makes its forecast twice more, which takes about as
    long as a day-ahead run.
    """
    forecasts = counted_forecasts(subject, day)
    if (rows := forecasts.get(day)) is None:
        return None
    knowledge = cache(lambda: Knowledge.behind(rows, subject.store, subject.site, subject.kinds))
    comparison = compare(forecasts, day, lambda: unpublished_forecast(knowledge(), day - _ONE_DAY))
    if not has_begun(subject.site, day):
        return Explanation(subject.name, subject.site, day, rows, comparison, None, NOT_BEGUN)
    rows, miss = score_day(subject, rows, knowledge)
    why_no_miss = None if miss else "no accepted reading of the day is stored yet"
    return Explanation(subject.name, subject.site, day, rows, comparison, miss, why_no_miss)


def day_ahead_rows(subject: Subject, day: date) -> dict[date, pd.DataFrame]:
    """Return the rows of all day-ahead issues for `day` and the week before it, by delivery day."""
    first = day - timedelta(days=COMPARED_WITHIN_DAYS)
    stored = subject.read_forecasts(subject.site.market_at(first - timedelta(days=LONGEST_HORIZON_DAYS + 1)))
    stored = stored[(stored["kind"] == "day_ahead") & stored["target_date"].between(*map(pd.Timestamp, (first, day)))]
    return {pd.Timestamp(str(midnight)).date(): rows for midnight, rows in stored.groupby("target_date")}


def counted_forecasts(subject: Subject, day: date) -> dict[date, pd.DataFrame]:
    """Return the day-ahead forecast that counts for `day` and for each day of the week before it."""
    return {each: counted_issue(rows).reset_index(drop=True) for each, rows in day_ahead_rows(subject, day).items()}


def compare(
    forecasts: dict[date, pd.DataFrame], day: date, unpublished: Callable[[], pd.DataFrame | None] = lambda: None
) -> Comparison | None:
    """Compare a day's forecast with the previous day's, which `unpublished` makes if it was never published.

    If that fails too, compare it with the last earlier day that has a forecast.
    """
    if day - _ONE_DAY not in forecasts and (rows := unpublished()) is not None:
        return Comparison(day - _ONE_DAY, rows, False, change_by_part(forecasts[day], rows))
    if earlier := max((each for each in forecasts if each < day), default=None):
        return Comparison(earlier, forecasts[earlier], True, change_by_part(forecasts[day], forecasts[earlier]))
    return None


def has_begun(site: Site, day: date) -> bool:
    return site.market_at(day) < pd.Timestamp.now("UTC")


def score_day(
    subject: Subject, rows: pd.DataFrame, knowledge: Callable[[], Knowledge]
) -> tuple[pd.DataFrame, Miss | None]:
    """Return a site's forecast rows for one day with `actual_mw` added, and their error if any has a reading."""
    wanted = [kind for kind in subject.kinds if kind in ("load", "weather", "events")]
    final = assemble(subject.site, read_known(subject.store, wanted, rows["target_start"].iloc[0] + _SETTLED_AFTER))
    rows = rows.assign(actual_mw=actual_load(final, rows["target_start"], int(rows["interval_minutes"].iloc[0])))
    return rows, split_miss(rows, _weather_error(rows, knowledge, final)) if rows["actual_mw"].notna().any() else None


def _weather_error(rows: pd.DataFrame, knowledge: Callable[[], Knowledge], final: Inputs) -> WeatherError:
    if no_error := without_weather(rows):
        return no_error
    try:
        made = knowledge().remade()
    except (FitError, TooLittleHistoryError) as error:
        return WeatherError(None, f"the forecast cannot be made again ({str(error).rstrip('.')})")
    return weather_error(rows, made, knowledge().inputs, observed_weather(final, rows["target_start"].iloc[-1]))


def unpublished_forecast(knowledge: Knowledge, day: date) -> pd.DataFrame | None:
    """Make the forecast that was due for a day. Return None if it cannot be made or would be a fallback."""
    due_at = min(knowledge.inputs.site.issue_at(day - _ONE_DAY), knowledge.issued_at)
    tunings = [tuning for tuning in knowledge.tunings if tuning.as_of <= due_at]
    try:
        rows = issue_forecast(knowledge.inputs, due_at, "day_ahead", tunings=tunings).rows
    except (FitError, TooLittleHistoryError):
        return None
    rows = rows[rows["target_date"] == day]
    return None if rows.empty or (rows["status"] == "fallback").any() else rows
