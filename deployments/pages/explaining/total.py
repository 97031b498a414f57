"""Explains a total's forecast by adding up the explanations of the forecasts that went into it."""

import json
from collections.abc import Iterable
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from deployments.pages.explaining import site as by_site
from deployments.pages.explaining.site import ByDay, Comparison, Earlier, Explanation, Published
from loadfc.errors import some_names
from loadfc.evaluation.differences import MEMBERSHIP, Change, change_by_part, split_miss
from loadfc.evaluation.totals import MAX_NAMED, by_note, on_grid, placed, summed_weather_error
from loadfc.evaluation.weather_causes import Cause
from loadfc.evaluation.weather_error import largest_difference_mw
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.forecasting.overrides import without_overrides
from loadfc.numerics.metrics import Measure
from storage.published import counted_issue, newest_issue
from tasks.report.site_state import Subject

_NO_MEMBERS = "the stored forecasts of its current sites do not add up to it"
_BySite = dict[str, pd.DataFrame]


def sites_missing(rows: pd.DataFrame) -> int:
    return int(rows["sites_missing"].fillna(0).max()) if "sites_missing" in rows else 0


def explain_total(
    total: Subject, day: date, forecasts: ByDay, explained: dict[str, Explanation], compare: bool
) -> Explanation:
    """Explain a total's forecast for a day. The sites' explanations in `explained` are reused where they apply."""
    rows, subjects = forecasts[day], {each.name: each for each in total.members}
    members, earlier_members = _members(total, rows, day), {}

    def add_up(earlier_day: date) -> pd.DataFrame | None:
        earlier_members.update(_due_forecasts(subjects, members, day, earlier_day))
        return _sum(earlier_members.values()) if earlier_members else None

    earlier = by_site.earlier_forecast(forecasts, day, add_up) if compare else None
    if earlier and earlier.published:
        earlier_members = _members(total, earlier.rows, earlier.day)
    sites = {}
    for name in (name for name in members if name in subjects):
        own = earlier._replace(rows=earlier_members[name]) if earlier and name in earlier_members else None
        known = explained.get(name)
        is_reusable = known and _explains(known, members[name], own)
        published = Published(subjects[name], members[name])
        sites[name] = known if known and is_reusable else by_site.explain_site(published, day, own)
    comparison = _compare(rows, earlier, members, earlier_members, sites) if earlier else None
    measure = Measure(sum(each.measure.typical_mw for each in sites.values()), in_percent=True)
    explanation = Explanation(total.name, total.site, day, rows, measure, comparison)
    if not by_site.has_begun(total.site, day):
        return replace(explanation, why_no_miss=by_site.NOT_BEGUN)
    if not members or len(sites) < len(members):
        return replace(explanation, why_no_miss=_NO_MEMBERS)
    return _with_miss(explanation, sites)


def _members(total: Subject, rows: pd.DataFrame, day: date) -> _BySite:
    """Find the sites' forecasts that went into a total. Return none if the stored ones do not add up to it."""
    issued_at, published_at, replayed = rows[["issued_at", "published_at", "replayed"]].iloc[0]
    recorded = rows["member_names"].iloc[0]
    current, candidates = {each.name: each for each in total.members}, {}
    for name in current if pd.isna(recorded) else json.loads(recorded):  # older releases recorded no names
        site = current.get(name) or Subject(replace(total.store, name=name), total.site)
        own = by_site.day_ahead_rows(site, day).get(day, rows[:0])
        own = own[(own["issued_at"] <= issued_at) & (own["published_at"] <= published_at)]
        candidates[name] = own if replayed else own[~own["replayed"]]  # no replay goes into a live total
    # A total does not record its sites' issues. A late or replayed one may hold newer issues than those that count.
    for select in (counted_issue, newest_issue):
        members = {name: select(own).reset_index(drop=True) for name, own in candidates.items() if len(own)}
        sum_mw = sum(on_grid(without_overrides(own)["load_mw"], own, rows) for own in members.values())
        if not largest_difference_mw(without_overrides(rows), rows.assign(load_mw=sum_mw)):
            return members
    return {}


def _due_forecasts(subjects: dict[str, Subject], members: _BySite, later_day: date, day: date) -> _BySite:
    """Return the forecasts of the sites that a total for an earlier day would have had, or none if one fails.

    Any that was never published is made now. `members` are the forecasts in the total for `later_day`.
    """
    if not (members and members.keys() <= subjects.keys()):
        return {}
    found = {}
    for name, subject in subjects.items():
        if day not in subject.site.supply or (name not in members and later_day in subject.site.supply):
            continue
        rows = by_site.counted_forecasts(subject, day).get(day)
        later = members.get(name, next(iter(members.values())))  # a site that has left borrows an issue time
        if rows is None and (rows := Published(subject, later).due_for(day)) is None:
            return {}
        found[name] = rows
    return found


def _sum(forecasts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    sites = list(forecasts)
    grid = min(sites, key=len)
    sums = {name: sum(on_grid(rows[name], rows, grid) for rows in sites) for name in ("load_mw", *PARTS, *USER_PARTS)}
    return grid.assign(**sums, status="ok", model=None, sites_missing=np.nan)


def _explains(known: Explanation, rows: pd.DataFrame, earlier: Earlier | None) -> bool:
    """Return whether a site's explanation is of these rows, and compares them with this earlier forecast."""

    def is_same(one: pd.DataFrame, other: pd.DataFrame) -> bool:
        return one[["issued_at", "target_start"]].equals(other[["issued_at", "target_start"]])

    compared = known.comparison
    return is_same(known.rows, rows) and (
        not earlier or bool(compared and is_same(compared.earlier.rows, earlier.rows))
    )


def _compare(
    rows: pd.DataFrame, earlier: Earlier, members: _BySite, earlier_members: _BySite, sites: dict[str, Explanation]
) -> Comparison:
    """Split the change by part over the sites that both totals have. The rest is due to the other sites."""
    whole = change_by_part(rows, earlier.rows)
    if not (members and earlier_members):
        digests = {each["members_id"].iloc[0] for each in (rows, earlier.rows) if each["members_id"].notna().all()}
        may_differ = len(digests) > 1 or sites_missing(rows) or sites_missing(earlier.rows)
        return Comparison(earlier, Change(whole.change_mw, {}) if may_differ else whole, _NO_MEMBERS)
    changes = {
        name: change_by_part(own, earlier_members[name]) for name, own in members.items() if name in earlier_members
    }
    parts_mw = {part: sum((each.parts_mw[part] for each in changes.values()), 0.0) for part in whole.parts_mw}
    parts_mw["override_mw"] = whole.parts_mw["override_mw"]  # a total can have overrides of its own
    joined, left = ([name for name in names if name not in changes] for names in (members, earlier_members))
    if joined or left:
        parts_mw[MEMBERSHIP] = whole.change_mw - sum(parts_mw.values())
    causes: list[Cause] = []
    notes: dict[str, str | None] = {}
    for name in changes:
        own = sites[name].comparison if name in sites else None
        notes[name] = own.why_no_causes if own else "the total's settings no longer list it"
        causes += placed(own.change.weather_causes, name, sites[name].rows, rows) if own else []
    why_none = by_note(notes)
    return Comparison(earlier, Change(whole.change_mw, parts_mw, [] if why_none else causes), why_none, joined, left)


def _with_miss(total: Explanation, sites: dict[str, Explanation]) -> Explanation:
    if unread := [name for name, each in sites.items() if not each.miss]:
        return replace(total, why_no_miss=f"{by_site.NO_READING} for {some_names(unread, MAX_NAMED)}")
    actual_mw = {name: on_grid(each.rows["actual_mw"], each.rows, total.rows) for name, each in sites.items()}
    rows = total.rows.assign(actual_mw=sum(actual_mw.values()))
    if rows["actual_mw"].isna().all():
        return replace(total, why_no_miss="no interval has an accepted reading for every site")
    # A total has no record of readings. If one of its sites is not scored in percent, the day's own load decides.
    measure = total.measure
    if not all(each.measure.in_percent for each in sites.values()):
        measure = Measure.suiting(rows["actual_mw"].to_numpy(), measure.typical_mw)
    weather = {name: (each.rows, each.miss.weather) for name, each in sites.items() if each.miss}
    miss = split_miss(rows, summed_weather_error(weather, rows), measure)
    errors_mw = {
        name: float((on_grid(each.rows["load_mw"], each.rows, rows) - actual_mw[name])[miss.read].mean())
        for name, each in sites.items()
    }
    return replace(total, rows=rows, measure=measure, miss=miss, site_errors_mw=errors_mw)
