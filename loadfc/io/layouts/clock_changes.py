"""Convert wall-clock times to UTC, including the hours that daylight saving time skips or repeats."""

from collections import defaultdict
from datetime import tzinfo

import numpy as np
import pandas as pd

from loadfc.io.cells.stamps import DAY_SECONDS, Stamps
from loadfc.io.cells.zones import standard_offset_seconds
from loadfc.io.errors import Fix, LineError, Question
from loadfc.io.layouts.table import Table
from loadfc.timekeeping.clock import INSTANT

SKIPPED = np.iinfo(np.int64).min
_HOUR = 3600
_ORDERLY_SHARE = 0.8


def to_instants(
    table: Table, stamps: Stamps, zone: tzinfo, values: np.ndarray, ends: bool, groups: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's UTC time in seconds since 1970, and a mask that drops empty rows in a skipped hour.

    `values` has one row per timestamp. Rows in different `groups`, such as issues of a forecast, are not repeats.
    """
    naive = np.isnan(stamps.offsets)
    instants = stamps.wall - np.nan_to_num(stamps.offsets).astype(np.int64)
    if not naive.any():
        table.note("Timestamps have their UTC offsets.")
        table.findings.zone_is_assumed = False
        return instants, ~naive
    if table.findings.zone_is_assumed:
        table.assume(f"Timestamps are in the site's zone, {zone}: they have no offset, and `timezone` is not set.")
    else:
        table.note(f"Timestamps are in {zone}.")
    groups = np.zeros(len(naive), np.int64) if groups is None else groups
    lead = _label_lead(stamps, zone) if ends else 0
    wall = stamps.wall - lead
    early, late = possible_instants(wall, zone)
    is_filled = np.nan_to_num(values).any(axis=1)
    if not ends and not stamps.slot_seconds and naive.all():
        moved = _on_the_new_clock(wall, early, late, values, groups)
        if (moved != wall).any():
            table.assume(f"{shown(wall[(moved != wall).argmax()])} is the moment of a clock change, on the old clock.")
            wall, (early, late) = moved, possible_instants(moved, zone)
    if stamps.slot_seconds and ends == (stamps.side == "end"):
        counted, elapsed = _counted_from_midnight(stamps, wall, zone, is_filled, early == SKIPPED)
        early, late = np.where(counted, elapsed, early), np.where(counted, elapsed, late)
    exists = ~naive | (early != SKIPPED)
    if (impossible := ~exists & is_filled).any():
        row = impossible.argmax()
        raise Question(
            f"{shown(stamps.wall[row])} does not exist in {zone}, where the clocks went forward.",
            _fixed_zones(zone, stamps),
            line=stamps.lines[row],
        )
    twice = np.flatnonzero(naive & (early != late))
    second = _second_passes(table, stamps, twice, wall, values, groups)
    early[second] = late[second]
    return np.where(naive & exists, early + lead, instants), exists


def possible_instants(wall: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Return the earlier and the later UTC instant of each wall-clock time. They differ only in a repeated hour."""
    clock = pd.DatetimeIndex(wall.astype("datetime64[s]"))
    early = clock.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").asi8.copy()
    late = early.copy()
    odd = np.flatnonzero(early == SKIPPED)
    one, other = (clock[odd].tz_localize(zone, np.full(len(odd), flag), "NaT").asi8 for flag in (True, False))
    early[odd], late[odd] = np.minimum(one, other), np.maximum(one, other)
    return early, late


def midnight_instants(days: np.ndarray, zone: tzinfo | str) -> np.ndarray:
    """Return the first instant of each local day, in seconds since 1970."""
    clock = pd.DatetimeIndex((days * DAY_SECONDS).astype("datetime64[s]"))
    return clock.tz_localize(zone, np.ones(len(days), bool), "shift_forward").asi8


def as_utc(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype("datetime64[s]").astype("datetime64[us]"), dtype=INSTANT)


def shown(wall: int) -> str:
    return f"{pd.Timestamp(wall, unit='s'):%Y-%m-%d %H:%M}"


def offset_text(seconds: int) -> str:
    hours, minutes = divmod(abs(seconds) // 60, 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}"


def _fixed_zones(zone: tzinfo, stamps: Stamps) -> list[Fix]:
    offset = standard_offset_seconds(zone, stamps.year)
    standard = [Fix({"timezone": offset_text(offset)}, "if the file keeps standard time all year")] if offset else []
    return [*standard, Fix({"timezone": "UTC"}, "if it is in UTC")]


def _on_the_new_clock(
    wall: np.ndarray, early: np.ndarray, late: np.ndarray, values: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Correct a clock change that is stamped in the old time: 02:00 in place of 03:00, or of the second 01:00."""
    moved, has_value = wall.copy(), ~np.isnan(values).all(axis=1)
    odd = np.unique(wall[(early == SKIPPED) | (early != late)])
    for first in odd[(odd % _HOUR == 0)]:
        near = np.flatnonzero((wall >= first) & (wall <= first + _HOUR) & has_value)
        for group in np.unique(groups[near]):
            rows = near[groups[near] == group]
            at, after = rows[wall[rows] == first], rows[wall[rows] == first + _HOUR]
            if len(at) != 1:
                continue
            if early[at[0]] == SKIPPED and len(rows) == 1 and values[at[0]].any() and wall.max() > first + _HOUR:
                moved[at] += _HOUR
            elif (
                early[at[0]] != SKIPPED
                and len(after) == 2
                and (len(rows) > 3 or (values[after[0]] != values[after[1]]).any())
            ):
                moved[after[int(after[0] < at[0])]] -= _HOUR
    return moved


def _label_lead(stamps: Stamps, zone: tzinfo) -> int:
    """Return the seconds to subtract from end timestamps before they are converted to UTC.

    At a clock change, some files give the clock time at the interval's end, and others its start plus its length.
    """
    if stamps.slot_seconds:
        return stamps.slot_seconds
    steps = np.diff(np.unique(stamps.wall))
    if not len(steps):
        return 0

    def misfits(lead: int) -> int:
        early, late = possible_instants(stamps.wall - lead, zone)
        once = early[early == late]
        return int((early == SKIPPED).sum()) + len(once) - len(pd.unique(once))

    return min((0, int(np.median(steps))), key=misfits)


def _counted_from_midnight(
    stamps: Stamps, wall: np.ndarray, zone: tzinfo, is_filled: np.ndarray, is_skipped: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the slots that are numbered straight through a clock change (1 to 23 or 25), and their UTC instants."""
    days, codes = np.unique(stamps.days, return_inverse=True)
    starts, next_starts = midnight_instants(days, zone), midnight_instants(days + 1, zone)
    lengths, since_midnight = next_starts - starts, wall - stamps.days * DAY_SECONDS
    last = np.zeros(len(days), np.int64)
    np.maximum.at(last, codes[is_filled], since_midnight[is_filled])
    fills_skipped = np.bincount(codes[is_filled & is_skipped], minlength=len(days)) > 0
    if (overrun := is_filled & (since_midnight >= np.maximum(lengths, DAY_SECONDS)[codes])).any():
        raise LineError(
            stamps.lines[overrun.argmax()],
            f"This day has more slots than fit into it in {zone}. Set `timezone` to the zone of the file's days.",
        )
    counted = (last < lengths) & (fills_skipped | (last >= DAY_SECONDS))
    elapsed = starts[codes] + since_midnight
    is_spare = (since_midnight >= lengths[codes]) & ~is_filled & (counted[codes] | (since_midnight >= DAY_SECONDS))
    return counted[codes] | is_spare, np.where(is_spare, SKIPPED, elapsed)


def _second_passes(
    table: Table, stamps: Stamps, rows: np.ndarray, wall: np.ndarray, values: np.ndarray, groups: np.ndarray
) -> list[int]:
    """Return the rows that belong to the second occurrence of a repeated hour, judging by row order."""
    if not len(rows):
        return []
    steps = np.sign(np.diff(wall))
    forward, backward = (steps > 0).sum(), (steps < 0).sum()
    is_orderly = max(forward, backward) >= _ORDERLY_SHARE * (forward + backward)
    versions: dict[tuple[float, int], set[bytes]] = defaultdict(set)
    for row in rows:
        versions[groups[row], wall[row]].add(values[row].tobytes())
    seen: dict[tuple[float, int], list[bytes]] = defaultdict(list)
    latest: dict[tuple[float, int], int] = {}
    second = []
    for row in rows[:: -1 if is_orderly and backward > forward else 1]:
        earlier, value = seen[groups[row], wall[row]], values[row].tobytes()
        night = groups[row], stamps.days[row]
        if earlier and value != earlier[0] and not (is_orderly or table.settings.duplicates):
            raise Question(
                f"{shown(stamps.wall[row])} occurs twice as the clocks go back, and the order of the rows "
                "does not show which is which.",
                [Fix({"duplicates": "first"}, "to take them in file order")],
                "Or sort the file.",
                line=stamps.lines[row],
            )
        went_back = is_orderly and not earlier and wall[row] < latest.get(night, wall[row])
        is_repeated_row = value in earlier[:1] and len(versions[groups[row], wall[row]]) > 1
        if went_back or (earlier and not is_repeated_row):
            second.append(row)
        latest[night] = max(wall[row], latest.get(night, wall[row]))
        earlier.append(value)
    return second
