"""Works out why a day's forecast differs from the previous day's, and why it missed the actual load.

The module `explanation` turns the figures into text. Nothing is written to the store.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd

from loadfc.data.inputs import Inputs, actual_load, assemble
from loadfc.errors import FitError, TooLittleHistoryError, some_names
from loadfc.evaluation.differences import Change, Miss, change_by_part, split_miss
from loadfc.evaluation.weather_error import (
    WeatherError,
    largest_difference_mw,
    observed_weather,
    weather_error,
    without_weather,
)
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.numerics.arrays import Floats
from loadfc.site import LONGEST_HORIZON_DAYS, Site
from storage.published import counted_issue, newest_issue
from storage.records.inputs import read_known
from tasks.forecast.remake import Knowledge
from tasks.report.site_state import Subject

COMPARED_WITHIN_DAYS = 7
_NOT_BEGUN = "the day has not begun"
_ONE_DAY = timedelta(days=1)
# Corrections to a day's readings and weather observations rarely come later than this.
_SETTLED_AFTER = timedelta(days=365)
_ByDay = dict[date, pd.DataFrame]
_MAX_NAMED = 3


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


def explain_day(subject: Subject, day: date, explained: Iterable[Explanation] = ()) -> Explanation | None:
    """Explain a site's or total's forecast for a delivery day. Return None if it has no day-ahead forecast.

    For a day that has begun, this reads the site's history and makes its forecast twice more, which takes about as
    long as a day-ahead run. A total does that for each of its sites, except those that are already `explained`.
    """
    forecasts = _counted_forecasts(subject, day)
    if (rows := forecasts.get(day)) is None:
        return None
    if subject.is_total:
        return _explain_total(subject, day, forecasts, explained)
    knowledge = cache(lambda: Knowledge.behind(rows, subject.store, subject.site, subject.kinds))
    comparison = _compare(forecasts, day, lambda: _unpublished_forecast(knowledge(), day - _ONE_DAY))
    if not _has_begun(subject.site, day):
        return Explanation(subject.name, subject.site, day, rows, comparison, None, _NOT_BEGUN)
    rows, miss = _score_day(subject, rows, knowledge)
    why_no_miss = None if miss else "no accepted reading of the day is stored yet"
    return Explanation(subject.name, subject.site, day, rows, comparison, miss, why_no_miss)


def _day_ahead_rows(subject: Subject, day: date) -> _ByDay:
    """Return the rows of all day-ahead issues for `day` and the week before it, by delivery day."""
    first = day - timedelta(days=COMPARED_WITHIN_DAYS)
    stored = subject.read_forecasts(subject.site.market_at(first - timedelta(days=LONGEST_HORIZON_DAYS + 1)))
    stored = stored[(stored["kind"] == "day_ahead") & stored["target_date"].between(*map(pd.Timestamp, (first, day)))]
    return {pd.Timestamp(str(midnight)).date(): rows for midnight, rows in stored.groupby("target_date")}


def _counted_forecasts(subject: Subject, day: date) -> _ByDay:
    """Return the day-ahead forecast that counts for `day` and for each day of the week before it."""
    return {each: counted_issue(rows).reset_index(drop=True) for each, rows in _day_ahead_rows(subject, day).items()}


def _compare(forecasts: _ByDay, day: date, unpublished: Callable[[], pd.DataFrame | None]) -> Comparison | None:
    """Compare a day's forecast with the previous day's, which `unpublished` makes if it was never published.

    If that fails too, compare it with the last earlier day that has a forecast.
    """
    if day - _ONE_DAY not in forecasts and (rows := unpublished()) is not None:
        return Comparison(day - _ONE_DAY, rows, False, change_by_part(forecasts[day], rows))
    if earlier := max((each for each in forecasts if each < day), default=None):
        return Comparison(earlier, forecasts[earlier], True, change_by_part(forecasts[day], forecasts[earlier]))
    return None


def _has_begun(site: Site, day: date) -> bool:
    return site.market_at(day) < pd.Timestamp.now("UTC")


def _score_day(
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


def _unpublished_forecast(knowledge: Knowledge, day: date) -> pd.DataFrame | None:
    """Make the forecast that was due for a day. Return None if it cannot be made or would be a fallback."""
    due_at = min(knowledge.inputs.site.issue_at(day - _ONE_DAY), knowledge.issued_at)
    tunings = [tuning for tuning in knowledge.tunings if tuning.as_of <= due_at]
    try:
        rows = issue_forecast(knowledge.inputs, due_at, "day_ahead", tunings=tunings).rows
    except (FitError, TooLittleHistoryError):
        return None
    rows = rows[rows["target_date"] == day]
    return None if rows.empty or (rows["status"] == "fallback").any() else rows


@dataclass(frozen=True)
class _Member:
    """One of a total's sites, with the rows of its forecast that went into the total."""

    subject: Subject
    rows: pd.DataFrame

    def knowledge(self) -> Knowledge:
        return Knowledge.behind(self.rows, self.subject.store, self.subject.site, self.subject.kinds)

    def scored(self, explained: dict[str, Explanation]) -> tuple[pd.DataFrame, Miss | None]:
        own, key = explained.get(self.subject.name), ["issued_at", "target_start"]
        if own and "actual_mw" in own.rows and own.rows[key].equals(self.rows[key]):
            return own.rows, own.miss
        return _score_day(self.subject, self.rows, cache(self.knowledge))


def _explain_total(total: Subject, day: date, forecasts: _ByDay, explained: Iterable[Explanation]) -> Explanation:
    """Add up the explanations of the forecasts that went into a total."""
    name, rows = total.name, forecasts[day]
    members = cache(lambda: _members(total.members, rows, day))
    comparison = _compare(forecasts, day, lambda: _unpublished(members(), day - _ONE_DAY))

    def without_miss(why: str) -> Explanation:
        return Explanation(name, total.site, day, rows, comparison, None, why)

    if not _has_begun(total.site, day):
        return without_miss(_NOT_BEGUN)
    if not members():
        return without_miss("the stored forecasts of its current sites do not add up to it")
    by_name = {each.name: each for each in explained}
    scored = {member.subject.name: member.scored(by_name) for member in members()}
    actual_mw = {site: _on_grid(own["actual_mw"], own, rows) for site, (own, _) in scored.items()}
    read = np.isfinite(sum(actual_mw.values()))
    misses = {site: miss for site, (_, miss) in scored.items() if miss}
    if not read.any():
        unread = [site for site in scored if site not in misses]
        return without_miss(
            f"no accepted reading of the day is stored yet for {some_names(unread, _MAX_NAMED)}"
            if unread
            else "no interval has an accepted reading for every site"
        )
    rows = rows.assign(actual_mw=sum(actual_mw.values()))
    weather = _summed_weather({site: (scored[site][0], miss.weather) for site, miss in misses.items()}, rows)
    errors_mw = {
        site: float((_on_grid(own["load_mw"], own, rows) - actual_mw[site])[read].mean())
        for site, (own, _) in scored.items()
    }
    return Explanation(name, total.site, day, rows, comparison, split_miss(rows, weather), site_errors_mw=errors_mw)


def _members(sites: Iterable[Subject], total: pd.DataFrame, day: date) -> list[_Member]:
    """Find the sites' forecasts that went into a total. Return none if the stored ones do not add up to it."""
    issued_at, published_at, replayed = total[["issued_at", "published_at", "replayed"]].iloc[0]
    candidates = []
    for site in sites:
        rows = _day_ahead_rows(site, day).get(day, total[:0])
        rows = rows[(rows["issued_at"] <= issued_at) & (rows["published_at"] <= published_at)]
        candidates.append((site, rows if replayed else rows[~rows["replayed"]]))  # no replay goes into a live total
    # A total does not record its sites' issues. A late or replayed one may hold newer issues than those that count.
    for select in (counted_issue, newest_issue):
        members = [_Member(site, select(rows).reset_index(drop=True)) for site, rows in candidates if len(rows)]
        sum_mw = sum(_on_grid(member.rows["load_mw"], member.rows, total) for member in members)
        if not largest_difference_mw(total, total.assign(load_mw=sum_mw)):
            return members
    return []


def _unpublished(members: list[_Member], day: date) -> pd.DataFrame | None:
    """Sum the sites' forecasts for a day that has no total. Any that was never published is made now."""
    found = []
    for member in members:
        rows = _counted_forecasts(member.subject, day).get(day)
        if rows is None and (rows := _unpublished_forecast(member.knowledge(), day)) is None:
            return None
        found.append(rows)
    if not found:
        return None
    grid = min(found, key=len)
    sums = {name: sum(_on_grid(rows[name], rows, grid) for rows in found) for name in ("load_mw", *PARTS, *USER_PARTS)}
    return grid.assign(**sums, temp_c=np.nan, status="ok", model=None, sites_missing=np.nan)


def _summed_weather(sites: dict[str, tuple[pd.DataFrame, WeatherError]], total: pd.DataFrame) -> WeatherError:
    """Sum the sites' errors from the weather forecast. The sum is unknown if any site's error is."""
    errors_mw = [_on_grid(each.error_mw, rows, total) for rows, each in sites.values() if each.error_mw is not None]
    known = len(errors_mw) == len(sites)
    by_note: dict[str, list[str]] = {}
    for site, (_, each) in sites.items():
        if each.note and (known or each.error_mw is None):
            by_note.setdefault(each.note, []).append(site)
    note = "; ".join(f"for {some_names(names, _MAX_NAMED)}, {note}" for note, names in by_note.items())
    return WeatherError(np.sum(errors_mw, axis=0) if known else None, note or None)


def _on_grid(values: pd.Series | Floats, rows: pd.DataFrame, grid: pd.DataFrame) -> Floats:
    """Average `values`, one for each of `rows`, over the intervals of `grid`. Return NaN if their spans differ."""
    by_minute = np.repeat(np.asarray(values, float), rows["interval_minutes"])
    if len(by_minute) != grid["interval_minutes"].sum() or rows["target_start"].iloc[0] != grid["target_start"].iloc[0]:
        return np.full(len(grid), np.nan)
    return by_minute.reshape(len(grid), -1).mean(axis=1)
