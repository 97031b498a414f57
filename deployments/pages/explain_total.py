"""A total's explanation: the sum of those of the sites' forecasts that went into it. It only reads the store."""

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
    day_ahead_rows,
    has_begun,
    judge,
    last_issue,
    standing_forecasts,
    unpublished_forecast,
)
from loadfc.evaluation.miss import Miss, split_miss
from loadfc.evaluation.weather_error import WeatherError, largest_difference_mw
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.numerics.arrays import Floats
from storage.store import SiteStore, Store
from storage.tables import FORECASTS, TOTAL_FORECASTS
from tasks.forecast.remake import Knowledge
from tasks.settings.settings import Settings, SiteSettings

_MOST_NAMED = 3


@dataclass(frozen=True)
class _Member:
    """A site, and its rows that went into the total."""

    settings: SiteSettings
    store: SiteStore
    rows: pd.DataFrame

    def knowledge(self) -> Knowledge:
        return Knowledge.behind(self.rows, self.store, self.settings.site, self.settings.sources)

    def judged(self, explained: dict[str, Explanation]) -> tuple[pd.DataFrame, Miss | None]:
        own, key = explained.get(self.store.name), ["issued_at", "target_start"]
        if own and "actual_mw" in own.rows and own.rows[key].equals(self.rows[key]):
            return own.rows, own.miss
        return judge(self.rows, cache(self.knowledge), self.store, self.settings.site, self.settings.sources)


def explain_total(
    store: Store, settings: Settings, name: str, day: date, explained: Iterable[Explanation] = ()
) -> Explanation | None:
    """As `explain_day`, for a total. Sites that are already `explained` are not forecast again."""
    total = settings.totals[name]
    standing = standing_forecasts(store.site(name), TOTAL_FORECASTS, total.site, day)
    if (rows := standing.get(day)) is None:
        return None
    members = cache(lambda: _members(store, [settings.sites[each] for each in total.sites], rows, day))
    comparison = compare(standing, day, lambda: _unpublished(members(), day - timedelta(days=1)))

    def without_miss(why: str) -> Explanation:
        return Explanation(name, total.site, day, rows, comparison, None, why)

    if not has_begun(total.site, day):
        return without_miss(NOT_BEGUN)
    if not members():
        return without_miss("the stored forecasts of the sites that it has now do not add up to it")
    by_name = {each.name: each for each in explained}
    judged = {member.store.name: member.judged(by_name) for member in members()}
    actual_mw = {site: _on_grid(own["actual_mw"], own, rows) for site, (own, _) in judged.items()}
    read = np.isfinite(sum(actual_mw.values()))
    misses = {site: miss for site, (_, miss) in judged.items() if miss}
    if not read.any():
        unread = [site for site in judged if site not in misses]
        return without_miss(
            f"no accepted reading of the day is stored yet for {_listed(unread)}"
            if unread
            else "no interval has an accepted reading for every site"
        )
    rows = rows.assign(actual_mw=sum(actual_mw.values()))
    weather = _summed_weather({site: (judged[site][0], miss.weather) for site, miss in misses.items()}, rows)
    errors_mw = {
        site: float((_on_grid(own["load_mw"], own, rows) - actual_mw[site])[read].mean())
        for site, (own, _) in judged.items()
    }
    return Explanation(name, total.site, day, rows, comparison, split_miss(rows, weather), site_errors_mw=errors_mw)


def _members(store: Store, sites: list[SiteSettings], total: pd.DataFrame, day: date) -> list[_Member]:
    """Each site's newest forecast when the total was made. None at all unless they add up to it."""
    issued_at, published_at = total[["issued_at", "published_at"]].iloc[0]
    members = []
    for each in sites:
        own = store.site(each.name)
        rows = day_ahead_rows(own, FORECASTS, each.site, day).get(day, total[:0])
        rows = rows[(rows["issued_at"] <= issued_at) & (rows["published_at"] <= published_at)]
        rows = rows if total["replayed"].iloc[0] else rows[~rows["replayed"]]  # no replay goes into a live total
        if len(rows):
            members.append(_Member(each, own, last_issue(rows)))
    again_mw = sum(_on_grid(member.rows["load_mw"], member.rows, total) for member in members)
    return [] if largest_difference_mw(total, total.assign(load_mw=again_mw)) else members


def _unpublished(members: list[_Member], day: date) -> pd.DataFrame | None:
    """The sum of the sites' forecasts for a day that has no total: as published, else as they would have been."""
    found = []
    for member in members:
        rows = standing_forecasts(member.store, FORECASTS, member.settings.site, day).get(day)
        if rows is None and (rows := unpublished_forecast(member.knowledge(), day)) is None:
            return None
        found.append(rows)
    if not found:
        return None
    grid = min(found, key=len)
    sums = {name: sum(_on_grid(rows[name], rows, grid) for rows in found) for name in ("load_mw", *PARTS, *USER_PARTS)}
    return grid.assign(**sums, temp_c=np.nan, status="ok", model=None, sites_missing=np.nan)


def _summed_weather(sites: dict[str, tuple[pd.DataFrame, WeatherError]], total: pd.DataFrame) -> WeatherError:
    """It is unknown if any site's is."""
    errors_mw = [_on_grid(each.error_mw, rows, total) for rows, each in sites.values() if each.error_mw is not None]
    known = len(errors_mw) == len(sites)
    by_note: dict[str, list[str]] = {}
    for site, (_, each) in sites.items():
        if each.note and (known or each.error_mw is None):
            by_note.setdefault(each.note, []).append(site)
    note = "; ".join(f"for {_listed(names)}, {note}" for note, names in by_note.items())
    return WeatherError(np.sum(errors_mw, axis=0) if known else None, note or None)


def _on_grid(values: pd.Series | Floats, rows: pd.DataFrame, grid: pd.DataFrame) -> Floats:
    """The means, in the intervals of `grid`, of a value for each of the rows. NaN unless both span the same day."""
    by_minute = np.repeat(np.asarray(values, float), rows["interval_minutes"])
    if len(by_minute) != grid["interval_minutes"].sum() or rows["target_start"].iloc[0] != grid["target_start"].iloc[0]:
        return np.full(len(grid), np.nan)
    return by_minute.reshape(len(grid), -1).mean(axis=1)


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
