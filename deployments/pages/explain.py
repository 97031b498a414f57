"""Why a day's published forecast differs from the day before's, and why it missed. It only reads the store.

`explain_day` has the figures for a site, and `explain_total` those for a total. `explanation` turns them into text.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cache

import pandas as pd

from loadfc.data.input_kinds import InputKind
from loadfc.data.inputs import Inputs, actual_load, assemble
from loadfc.errors import FitError, TooLittleHistoryError
from loadfc.evaluation.change import Change, change_by_part
from loadfc.evaluation.miss import Miss, split_miss
from loadfc.evaluation.weather_error import WeatherError, observed_weather, weather_error, without_weather
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.site import LONGEST_HORIZON_DAYS, Site
from storage.records.inputs import read_known
from storage.store import SiteStore
from storage.tables import FORECASTS, Table
from tasks.forecast.remake import Knowledge

COMPARED_WITHIN_DAYS = 7
NOT_BEGUN = "the day has not begun"
_ONE_DAY = timedelta(days=1)
# Readings and observations of a day are corrected within this time, or hardly at all.
_SETTLED_AFTER = timedelta(days=365)


@dataclass(frozen=True)
class Comparison:
    """The earlier day's forecast that a day's is set against."""

    day: date
    rows: pd.DataFrame
    published: bool  # if not, it was made for this comparison, from what was known when it was due
    change: Change


@dataclass(frozen=True)
class Explanation:
    """Of the day-ahead forecast that stood at the gate, or failing that the newest."""

    name: str
    site: Site
    day: date
    rows: pd.DataFrame
    comparison: Comparison | None  # None if there is no earlier forecast
    miss: Miss | None  # None if there is no reading to score
    why_no_miss: str | None = None
    site_errors_mw: dict[str, float] = field(default_factory=dict)  # of a total; they add up to its error


def explain_day(store: SiteStore, site: Site, kinds: Collection[InputKind], day: date) -> Explanation | None:
    """Explain a site's forecast for a delivery day; None if it has no day-ahead forecast for it.

    `kinds` are the inputs in the site's settings: its `sources`. For a day that has begun, the site's history is read
    and its forecast made twice more, which takes about as long as a daily run.
    """
    standing = standing_forecasts(store, FORECASTS, site, day)
    if (rows := standing.get(day)) is None:
        return None
    knowledge = cache(lambda: Knowledge.behind(rows, store, site, kinds))
    comparison = compare(standing, day, lambda: unpublished_forecast(knowledge(), day - _ONE_DAY))
    if not has_begun(site, day):
        return Explanation(store.name, site, day, rows, comparison, None, NOT_BEGUN)
    rows, miss = judge(rows, knowledge, store, site, kinds)
    why_no_miss = None if miss else "no accepted reading of the day is stored yet"
    return Explanation(store.name, site, day, rows, comparison, miss, why_no_miss)


def day_ahead_rows(store: SiteStore, table: Table, site: Site, day: date) -> dict[date, pd.DataFrame]:
    """For this day and the week before, the rows of every day-ahead issue."""
    first = day - timedelta(days=COMPARED_WITHIN_DAYS)
    stored = store.versions(table, site.market_at(first - timedelta(days=LONGEST_HORIZON_DAYS + 1)))
    stored = stored[(stored["kind"] == "day_ahead") & stored["target_date"].between(*map(pd.Timestamp, (first, day)))]
    return {pd.Timestamp(str(midnight)).date(): rows for midnight, rows in stored.groupby("target_date")}


def last_issue(rows: pd.DataFrame, first_by: tuple[str, ...] = ()) -> pd.DataFrame:
    """Of one day's rows, those of the newest issue. A total may be published twice under one `issued_at`."""
    order = [*first_by, "issued_at", "published_at"]
    issue = rows[(rows[order] == rows.sort_values(order)[order].iloc[-1]).all(axis=1)]
    return issue.drop_duplicates("target_start").sort_values("target_start", ignore_index=True)


def standing_forecasts(store: SiteStore, table: Table, site: Site, day: date) -> dict[date, pd.DataFrame]:
    """For this day and the week before, the day-ahead rows that stood at the gate, or failing that the newest."""
    return {each: last_issue(rows, ("before_gate",)) for each, rows in day_ahead_rows(store, table, site, day).items()}


def compare(
    standing: dict[date, pd.DataFrame], day: date, unpublished: Callable[[], pd.DataFrame | None] = lambda: None
) -> Comparison | None:
    """With the day before's forecast: as published, else as it would have been. Failing both, with an earlier day's."""
    if day - _ONE_DAY not in standing and (rows := unpublished()) is not None:
        return Comparison(day - _ONE_DAY, rows, False, change_by_part(standing[day], rows))
    if earlier := max((each for each in standing if each < day), default=None):
        return Comparison(earlier, standing[earlier], True, change_by_part(standing[day], standing[earlier]))
    return None


def has_begun(site: Site, day: date) -> bool:
    return site.market_at(day) < pd.Timestamp.now("UTC")


def judge(
    rows: pd.DataFrame, knowledge: Callable[[], Knowledge], store: SiteStore, site: Site, kinds: Collection[InputKind]
) -> tuple[pd.DataFrame, Miss | None]:
    """A site's published rows for one day with their `actual_mw`, and their miss if any has a reading."""
    wanted = [kind for kind in kinds if kind in ("load", "weather", "events")]
    final = assemble(site, read_known(store, wanted, rows["target_start"].iloc[0] + _SETTLED_AFTER))
    rows = rows.assign(actual_mw=actual_load(final, rows["target_start"], int(rows["interval_minutes"].iloc[0])))
    return rows, split_miss(rows, _weather_error(rows, knowledge, final)) if rows["actual_mw"].notna().any() else None


def _weather_error(rows: pd.DataFrame, knowledge: Callable[[], Knowledge], final: Inputs) -> WeatherError:
    if nil := without_weather(rows):
        return nil
    try:
        made = knowledge().remade()
    except (FitError, TooLittleHistoryError) as error:
        return WeatherError(None, f"the forecast cannot be made again ({str(error).split('. ')[0].rstrip('.')})")
    return weather_error(rows, made, knowledge().inputs, observed_weather(final, rows["target_start"].iloc[-1]))


def unpublished_forecast(knowledge: Knowledge, day: date) -> pd.DataFrame | None:
    """The forecast that was due for a day. None if it would be a fallback, as without that day's weather forecast."""
    due_at = min(knowledge.inputs.site.issue_at(day - _ONE_DAY), knowledge.issued_at)
    tunings = [tuning for tuning in knowledge.tunings if tuning.as_of <= due_at]
    try:
        rows = issue_forecast(knowledge.inputs, due_at, "day_ahead", tunings=tunings).rows
    except (FitError, TooLittleHistoryError):
        return None
    rows = rows[rows["target_date"] == day]
    return None if rows.empty or (rows["status"] == "fallback").any() else rows
