"""Replaces the stored rows of a file that was read in the wrong unit or time zone. The old versions are kept."""

from collections.abc import Iterator
from datetime import tzinfo
from itertools import product

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.data.schema import has_value
from loadfc.timekeeping.clock import INSTANT, local_dates, microseconds
from storage.records.inputs import (
    Origin,
    append_versions,
    differing,
    newest_places,
    read_series,
    refuse_wholesale_revision,
    rows_beyond,
)
from storage.records.revisions import linear_map, time_shift_us
from storage.records.stations import by_station
from storage.records.withdrawals import removed_rows, too_many_removed
from storage.store import SiteStore

ZoneChange = tuple[tzinfo, tzinfo]  # the old zone and the new one

_COMPARED_SPAN = pd.Timedelta(weeks=8)
_CHANCE_SHARE = 0.03  # a closer match than this share of the values is chance, and counts as no better
_FAR = 10.0  # the ratio of two mean squared differences


def replace_series(
    store: SiteStore,
    series: InputKind,
    rows: pd.DataFrame,
    timezone: str,
    origin: Origin,
    zones: list[ZoneChange],
    *,
    was_misread: bool,
) -> int:
    """Make a file's stored rows agree with `rows`, the whole file as it is read now. Return how many were replaced.

    `was_misread` says that the settings were corrected; otherwise the user has accepted a revision of the file.
    The new versions count as known when the old ones were, so that past forecasts are scored against corrected values.
    """
    kind = kind_of(series)
    with store.lock("inputs"):
        # The local date is part of a stored weather row's key, so the row is withdrawn under the date that it had.
        more = ("source", "date") if kind.is_weather else ("source",)
        stored = read_series(store, series, more=more).drop_duplicates(list(kind.key), keep="last")
        is_own = stored["source"].fillna("" if origin.is_backup else origin.label) == origin.label
        if origin.is_backup:
            rows = rows_beyond(rows, stored[~is_own], series, timezone)
        stored = stored[has_value(stored, series) & is_own]
        return sum(
            _replace(store, series, own, before, timezone, origin.of(station), zones, was_misread)
            for station, own, before in by_station(rows, stored)
        )


def _replace(
    store: SiteStore,
    series: InputKind,
    rows: pd.DataFrame,
    stored: pd.DataFrame,
    timezone: str,
    origin: Origin,
    zones: list[ZoneChange],
    was_misread: bool,
) -> int:
    """Do the work of `replace_series` for one station. `stored` are its current rows from this source."""
    kind = kind_of(series)
    if kind.is_list or kind.by_date or stored.empty or rows.empty:
        return 0
    stored = stored.sort_values(list(kind.key), ignore_index=True)
    places = newest_places(rows, stored, kind.key)
    refuse_wholesale_revision(store, series, rows, stored, places, places >= 0, origin.may_change)
    converted = _converted(series, rows, stored, zones)
    misdated = stored["date"] != local_dates(stored["valid_at"], timezone) if kind.is_weather else False
    if converted is stored and not np.any(misdated):
        return 0
    # Older rows that the file no longer has are taken to be misread too if the settings were wrong, and to be right
    # if the file was revised. Seasons differ, so only a far better match with the new rows overrules that.
    best = stored if converted is None else converted
    (older, _), (older_converted, missing) = (_beside_the_file(series, rows, each, origin) for each in (stored, best))
    before, after = (_unlikeness(series, each, rows, timezone) for each in (older, older_converted))
    if converted is not None and (after <= _FAR * before if was_misread else _FAR * after <= before):
        older = older_converted
    elif _has_earlier_days(series, older, rows):
        warning = (
            f"{len(older):,} older {kind.noun}s, which the file no longer has, were left as they are. "
            "If they are wrong too, supply a file that has them."
        )
        origin.warnings[warning] = "older_rows_kept"
    is_partial = too_many_removed(series, missing, rows, timezone)  # storing the rows then reports that
    wanted = pd.concat(
        [older, missing if is_partial else None, rows[rows["available_at"] <= stored["available_at"].max()]]
    )
    wanted = wanted.drop_duplicates(list(kind.key), keep="last")
    wanted = wanted.sort_values(list(kind.key), ignore_index=True).drop(columns="date", errors="ignore")

    places = newest_places(wanted, stored, kind.key)
    places[np.isin(places, np.flatnonzero(misdated))] = -1
    replaced_at = stored["available_at"].take(places).set_axis(wanted.index).where(places >= 0)
    wanted["available_at"] = wanted["available_at"].mask(replaced_at > wanted["available_at"], replaced_at)
    changed = differing(wanted, stored, places, series)
    gone = stored.drop(index=places[places >= 0]).assign(**dict.fromkeys(kind.values, np.nan))
    append_versions(store, series, pd.concat([wanted[changed | (places < 0)], gone]), timezone, origin.label)
    return int((changed & (places >= 0)).sum()) + len(gone)


def _converted(
    series: InputKind, rows: pd.DataFrame, stored: pd.DataFrame, zones: list[ZoneChange]
) -> pd.DataFrame | None:
    """Return the stored rows in the zone and unit of `rows`, if possible. That is `stored` if nothing differs."""
    kind = kind_of(series)
    for moved in _moved(series, rows, stored, zones):
        places = newest_places(rows, moved, kind.key)
        if not (shared := places >= 0).any():
            continue
        old, new = moved.take(places[shared]), rows[shared]
        maps = {name: own for name in kind.values if (own := linear_map(old[name].to_numpy(), new[name].to_numpy()))}
        if len(maps) == len(kind.values):
            scaled = {name: moved[name] * a + b for name, (a, b) in maps.items() if not np.allclose((a, b), (1, 0))}
            return moved.assign(**scaled) if scaled else moved
    return None


def _moved(
    series: InputKind, rows: pd.DataFrame, stored: pd.DataFrame, zones: list[ZoneChange]
) -> Iterator[pd.DataFrame]:
    """Yield the stored rows as they are, then in the new zones, and then shifted as far as `rows` seem to be."""
    kind = kind_of(series)
    yield stored
    names = [name for name in kind.key if kind.columns[name] == INSTANT]
    choices = [[stored[name], *(_in_other_zone(stored[name], *zone) for zone in zones)] for name in names]
    places, value = newest_places(rows, stored, kind.key), kind.values[0]
    old = np.where(places >= 0, stored[value].to_numpy()[places], np.nan)
    if shift_us := time_shift_us(microseconds(rows[names[0]]), rows[value].to_numpy(), old):
        choices[0].append(stored[names[0]] + pd.Timedelta(shift_us, "us"))
    for times in list(product(*choices))[1:]:
        moved = stored.assign(**dict(zip(names, times, strict=True)))
        moved["available_at"] += moved[kind.freshness_column] - stored[kind.freshness_column]
        moved = moved.dropna(subset=names).drop_duplicates(list(kind.key))
        yield moved.sort_values(list(kind.key), ignore_index=True)


def _in_other_zone(times: pd.Series, old: tzinfo, new: tzinfo) -> pd.Series:
    """Keep the time on the clock and change its zone. A time that the new zone skips or repeats becomes NaT."""
    wall = times.dt.tz_convert(old).dt.tz_localize(None)
    return wall.dt.tz_localize(new, ambiguous="NaT", nonexistent="NaT").dt.tz_convert("UTC")


def _beside_the_file(
    series: InputKind, rows: pd.DataFrame, stored: pd.DataFrame, origin: Origin
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the stored rows that lie outside the file's span, and those inside it that the file lacks."""
    places = newest_places(rows, stored, kind_of(series).key)
    missing = removed_rows(series, rows, stored, np.ones(len(stored), bool), places, origin.spans)
    return stored.drop(index=[*places[places >= 0], *missing.index]), missing


def _has_earlier_days(series: InputKind, older: pd.DataFrame, rows: pd.DataFrame) -> bool:
    """Less than a day of older rows is only the edge of a file that was shifted."""
    column = kind_of(series).time_column
    return bool((older[column] < rows[column].min() - pd.Timedelta(days=1)).any())


def _unlikeness(series: InputKind, older: pd.DataFrame, rows: pd.DataFrame, timezone: str) -> float:
    """Return the mean squared difference between the usual days of the two, in the weeks where they meet."""
    kind, days = kind_of(series), []
    if not _has_earlier_days(series, older, rows):
        return 0.0
    for each in (older, rows):
        near = each[(each[kind.time_column] - rows[kind.time_column].min()).abs() < _COMPARED_SPAN]
        days.append(near.groupby(near[kind.time_column].dt.tz_convert(timezone).dt.hour)[list(kind.values)].median())
    squares = (days[0] - days[1]) ** 2 + (_CHANCE_SHARE * days[1]) ** 2
    return float(np.nan_to_num(squares.mean(axis=None), nan=np.inf))
