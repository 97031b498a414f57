"""Explains a total by adding up the explanations of the forecasts that went into it."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd

from deployments.pages.explain import (
    NOT_BEGUN,
    Explanation,
    compare,
    counted_forecasts,
    day_ahead_rows,
    has_begun,
    score_day,
    unpublished_forecast,
)
from loadfc.evaluation.miss import Miss, split_miss
from loadfc.evaluation.weather_error import WeatherError, largest_difference_mw
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.numerics.arrays import Floats
from storage.published import counted_issue, newest_issue
from storage.store import Store
from tasks.forecast.remake import Knowledge
from tasks.report.site_state import Subject, subjects_of
from tasks.settings.settings import Settings

_MAX_NAMED = 3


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
        return score_day(self.subject, self.rows, cache(self.knowledge))


def explain_total(
    store: Store, settings: Settings, total: Subject, day: date, explained: Iterable[Explanation] = ()
) -> Explanation | None:
    """Explain a total's forecast as `explain_day` does a site's. Sites in `explained` are not forecast again."""
    name, forecasts = total.name, counted_forecasts(total, day)
    if (rows := forecasts.get(day)) is None:
        return None
    members = cache(lambda: _members(subjects_of(settings, store, list(total.members)), rows, day))
    comparison = compare(forecasts, day, lambda: _unpublished(members(), day - timedelta(days=1)))

    def without_miss(why: str) -> Explanation:
        return Explanation(name, total.site, day, rows, comparison, None, why)

    if not has_begun(total.site, day):
        return without_miss(NOT_BEGUN)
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
            f"no accepted reading of the day is stored yet for {_listed(unread)}"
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


def _members(sites: list[Subject], total: pd.DataFrame, day: date) -> list[_Member]:
    """Find the sites' forecasts that went into a total. Return none if the stored ones do not add up to it."""
    issued_at, published_at, replayed = total[["issued_at", "published_at", "replayed"]].iloc[0]
    candidates = []
    for site in sites:
        rows = day_ahead_rows(site, day).get(day, total[:0])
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
        rows = counted_forecasts(member.subject, day).get(day)
        if rows is None and (rows := unpublished_forecast(member.knowledge(), day)) is None:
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
    note = "; ".join(f"for {_listed(names)}, {note}" for note, names in by_note.items())
    return WeatherError(np.sum(errors_mw, axis=0) if known else None, note or None)


def _on_grid(values: pd.Series | Floats, rows: pd.DataFrame, grid: pd.DataFrame) -> Floats:
    """Average `values`, one for each of `rows`, over the intervals of `grid`. Return NaN if their spans differ."""
    by_minute = np.repeat(np.asarray(values, float), rows["interval_minutes"])
    if len(by_minute) != grid["interval_minutes"].sum() or rows["target_start"].iloc[0] != grid["target_start"].iloc[0]:
        return np.full(len(grid), np.nan)
    return by_minute.reshape(len(grid), -1).mean(axis=1)


def _listed(names: list[str]) -> str:
    more = len(names) - _MAX_NAMED
    return ", ".join(names[:_MAX_NAMED]) + (f" and {more} more" if more > 0 else "")
