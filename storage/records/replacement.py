"""Replaces the stored rows of a file that was read in the wrong unit or time zone. The old versions are kept."""

from collections.abc import Iterator
from datetime import tzinfo
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.data.schema import has_value
from loadfc.timekeeping.clock import INSTANT, local_dates
from storage.records.inputs import Origin, append_versions, differing, newest_places, read_series
from storage.records.revisions import linear_map, wholesale_change
from storage.records.withdrawals import removed_rows
from storage.store import SiteStore

ZoneChange = tuple[tzinfo, tzinfo]  # the old zone and the new one


class Replaced(NamedTuple):
    rows: int = 0  # the stored rows that were changed or withdrawn
    lost: int = 0  # of those, the rows that the file no longer has, and that could not be converted


def replace_series(
    store: SiteStore, series: InputKind, rows: pd.DataFrame, timezone: str, origin: Origin, zones: list[ZoneChange]
) -> Replaced:
    """Make the stored rows of a file agree with `rows`, which are the whole file as it is read now.

    Older rows that the file no longer has are converted in the same way as those that it has. The new versions count
    as known when the old ones were, so that past forecasts are scored against the corrected values.
    """
    kind = kind_of(series)
    with store.lock("inputs"):
        # The local date is part of a stored weather row's key, so the row is withdrawn under the date that it had.
        more = ("source", "date") if kind.is_weather else ("source",)
        stored = read_series(store, series, more=more).drop_duplicates(list(kind.key), keep="last")
        stored = stored[has_value(stored, series) & (stored["source"].fillna(origin.label) == origin.label)]
        if kind.is_list or kind.by_date or stored.empty or rows.empty:
            return Replaced()
        stored = stored.sort_values(list(kind.key), ignore_index=True)
        converted = _converted(series, rows, stored, zones)
        misdated = stored["date"] != local_dates(stored["valid_at"], timezone) if kind.is_weather else False
        if converted is stored and not np.any(misdated):
            return Replaced()
        older = _outside_the_file(series, rows, stored if converted is None else converted, origin)
        lost = len(older) if converted is None and _is_other_series(series, rows, stored) else 0
        wanted = pd.concat([older[lost:], rows[rows["available_at"] <= stored["available_at"].max()]])
        wanted = wanted.sort_values(list(kind.key), ignore_index=True).drop(columns="date", errors="ignore")

        places = newest_places(wanted, stored, kind.key)
        places[np.isin(places, np.flatnonzero(misdated))] = -1
        replaced_at = stored["available_at"].take(places).set_axis(wanted.index).where(places >= 0)
        wanted["available_at"] = wanted["available_at"].mask(replaced_at > wanted["available_at"], replaced_at)
        changed = differing(wanted, stored, places, series)
        gone = stored.drop(index=places[places >= 0]).assign(**dict.fromkeys(kind.values, np.nan))
        append_versions(store, series, pd.concat([wanted[changed | (places < 0)], gone]), timezone, origin.label)
    return Replaced(int((changed & (places >= 0)).sum()) + len(gone), lost)


def _converted(
    series: InputKind, rows: pd.DataFrame, stored: pd.DataFrame, zones: list[ZoneChange]
) -> pd.DataFrame | None:
    """Return the stored rows in the zone and the unit of `rows`: `stored` itself if they already are, or else None."""
    kind = kind_of(series)
    for moved in _moved(series, stored, zones):
        places = newest_places(rows, moved, kind.key)
        if not (shared := places >= 0).any():
            continue
        maps = {
            name: linear_map(moved[name].to_numpy()[places[shared]], rows[name].to_numpy()[shared])
            for name in kind.values
        }
        if found := {name: own for name, own in maps.items() if own and None not in maps.values()}:
            scaled = {name: moved[name] * a + b for name, (a, b) in found.items() if not np.allclose((a, b), (1, 0))}
            return moved.assign(**scaled) if scaled else moved
    return None


def _moved(series: InputKind, stored: pd.DataFrame, zones: list[ZoneChange]) -> Iterator[pd.DataFrame]:
    """Yield the stored rows as they are, and then with their times changed in each way that a setting can."""
    kind = kind_of(series)
    yield stored
    names = [name for name in kind.key if kind.columns[name] == INSTANT]
    choices = [[stored[name], *(_in_other_zone(stored[name], *zone) for zone in zones)] for name in names]
    if "interval_minutes" in stored:  # stamps that were taken for the starts of intervals may be their ends
        lengths = pd.to_timedelta(stored["interval_minutes"], unit="min")
        choices[0] += [stored[names[0]] - lengths, stored[names[0]] + lengths]
    for times in list(product(*choices))[1:]:
        moved = stored.assign(**dict(zip(names, times, strict=True)))
        moved["available_at"] += moved[kind.freshness_column] - stored[kind.freshness_column]
        moved = moved.dropna(subset=names).drop_duplicates(list(kind.key))
        yield moved.sort_values(list(kind.key), ignore_index=True)


def _in_other_zone(times: pd.Series, old: tzinfo, new: tzinfo) -> pd.Series:
    """Keep the time on the clock and change its zone. A time that the new zone skips or repeats becomes NaT."""
    wall = times.dt.tz_convert(old).dt.tz_localize(None)
    return wall.dt.tz_localize(new, ambiguous="NaT", nonexistent="NaT").dt.tz_convert("UTC")


def _outside_the_file(series: InputKind, rows: pd.DataFrame, stored: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    places = newest_places(rows, stored, kind_of(series).key)
    removed = removed_rows(series, rows, stored, np.ones(len(stored), bool), places, origin.spans)
    return stored.drop(index=[*places[places >= 0], *removed.index])


def _is_other_series(series: InputKind, rows: pd.DataFrame, stored: pd.DataFrame) -> bool:
    places = newest_places(rows, stored, kind_of(series).key)
    shared, changed = places >= 0, differing(rows, stored, places, series)
    return bool(
        shared.any() and wholesale_change(series, rows[shared], stored.take(places[shared]), changed[shared], stored)
    )
