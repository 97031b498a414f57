"""Turn all the records of one meter into its readings: instants, interval lengths, mean power and versions."""

from dataclasses import replace
from datetime import datetime, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from loadfc.data.spacing import interval_minutes
from loadfc.errors import InputError
from loadfc.io.cells.stamps import DAY_SECONDS, Stamps
from loadfc.io.errors import Fix, LineError, Question
from loadfc.io.grid import Grid
from loadfc.io.layouts.clock_changes import shown, to_instants
from loadfc.io.layouts.header import Header
from loadfc.io.layouts.table import Table
from loadfc.io.series.meter_rows import MeterReader, with_place

_NO_HEADER = Header([], [], None, 0, False)
_NO_CELLS = Grid.from_records([], "")
_HOUR_SECONDS = 3600
_FEWEST_LONGER_STEPS = 6


class Readings(NamedTuple):
    """One meter's readings, sorted by time and then by precedence: the last version of an interval counts."""

    starts: np.ndarray  # In UTC seconds since 1970.
    minutes: np.ndarray
    load_mw: np.ndarray
    estimated: np.ndarray
    updated: np.ndarray  # In UTC seconds, or 0 where the source does not say.


def meter_readings(
    reader: MeterReader, meter: str, rows: np.ndarray, known_starts: np.ndarray, known_minutes: np.ndarray
) -> Readings | None:
    """Return None, and add to `reader.faults`, if the rows cannot be read.

    The `known` intervals are the meter's stored ones. They show how long an interval is when only a few rows are new.
    """
    try:
        instants, rows = _instants(reader, rows)
        order = np.lexsort((rows["file"], rows["updated"], ~rows["estimated"], instants))
        if (np.diff(order) != 1).any():
            instants, rows = instants[order], rows[order]
        instants, rows = _without_repeats(reader, meter, instants, rows)
        if not len(rows):
            return None
        ends = reader.ends
        known = known_starts + ends * known_minutes * 60
        minutes = _lengths(reader, instants, rows, known, known_minutes)
        doubtful = _replace_shorter(reader, meter, instants, rows, minutes, known)
        doubtful |= _of_either_pass(reader, meter, instants, rows, known)
        if doubtful.all():
            return None
        if doubtful.any():
            instants, rows, minutes = instants[~doubtful], rows[~doubtful], minutes[~doubtful]
    except InputError as error:
        reader.faults[meter] = str(with_place(error, reader.files[rows["file"][0]].name))
        return None
    load_mw = rows["value"] * np.where(rows["is_energy"], 60 / minutes, 1)
    return Readings(instants - ends * minutes * 60, minutes, load_mw, rows["estimated"], rows["updated"].astype("i8"))


def _instants(reader: MeterReader, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    wall, offsets = np.ascontiguousarray(rows["wall"]), rows["offset"].astype(float)
    if not np.isnan(offsets).any():
        return wall - offsets.astype(np.int64), rows
    table, instants, exists = Table(_NO_CELLS, _NO_HEADER, reader.settings, reader.findings), wall.copy(), wall == wall
    clocks = {
        number: (reader.files[number].zone, reader.files[number].slot_seconds) for number in np.unique(rows["file"])
    }
    for zone, slot_seconds in set(clocks.values()):
        own = np.isin(rows["file"], [number for number, clock in clocks.items() if clock == (zone, slot_seconds)])
        # The last slot of a day ends at 24:00, and belongs to that day.
        days = (wall[own] - bool(slot_seconds and reader.ends)) // DAY_SECONDS
        stamps = Stamps(days, wall[own] - days * DAY_SECONDS, offsets[own], rows["line"][own], True)
        stamps = replace(stamps, slot_seconds=slot_seconds, side="end" if reader.ends else "start")
        versions = 2 * rows["file"][own].astype(np.int64) + rows["estimated"][own]
        instants[own], exists[own] = to_instants(table, stamps, zone, rows["value"][own, None], reader.ends, versions)
    return (instants, rows) if exists.all() else (instants[exists], rows[exists])


def _without_repeats(
    reader: MeterReader, meter: str, instants: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the rows that nothing tells apart. If they disagree and `duplicates` is not set, drop their interval."""
    is_first = np.diff(instants, prepend=instants[:1] - 1) != 0
    if is_first.all():
        return instants, rows
    for name in ("file", "updated", "estimated"):
        is_first[1:] |= rows[name][1:] != rows[name][:-1]
    firsts, rule, values = np.flatnonzero(is_first), reader.settings.duplicates, rows["value"]
    counts = np.diff(firsts, append=len(rows))
    merged = rows[firsts + counts - 1 if rule == "last" else firsts]
    if rule in ("sum", "mean"):
        merged["value"] = np.add.reduceat(values, firsts) / (counts if rule == "mean" else 1)
    differs = ~np.isclose(values, np.repeat(values[firsts], counts), rtol=1e-9, atol=0)
    if rule or not differs.any():
        return instants[firsts], merged
    row = rows[differs.argmax()]
    fixes = [Fix({"duplicates": "last"}, "if later rows are corrections"), Fix({"duplicates": "sum"}, "for parts")]
    conflict = Question(f"There are two values for {shown(row['wall'])}.", fixes, line=int(row["line"]))
    reader.faults.setdefault(meter, str(with_place(conflict, reader.files[row["file"]].name)))
    kept = ~np.isin(instants[firsts], instants[differs])
    return instants[firsts][kept], merged[kept]


def _lengths(
    reader: MeterReader, instants: np.ndarray, rows: np.ndarray, known: np.ndarray, known_minutes: np.ndarray
) -> np.ndarray:
    if slot_seconds := reader.files[rows["file"][-1]].slot_seconds or 60 * (reader.settings.interval_minutes or 0):
        return np.full(len(rows), slot_seconds // 60)
    own = instants // 60
    stamps = np.sort(np.concatenate([known // 60, own]), kind="stable")
    stamps = stamps[np.diff(stamps, prepend=stamps[0] - 1) != 0]
    if len(stamps) == 1 and len(known):
        return np.full(len(rows), known_minutes[0])
    if len(stamps) == 1 or not (lengths := interval_minutes(stamps, reader.ends)).any():
        problem = "Its readings are too few, or more than an hour apart, so their length is not known."
        raise LineError(rows["line"][0], f"{problem} Set `interval` if each lasts an hour or less.")
    if (overlaps := np.diff(stamps) < (lengths[1:] if reader.ends else lengths[:-1])).any():
        row = rows[min(own.searchsorted(stamps[overlaps.argmax() + 1]), len(rows) - 1)]
        problem = f"{shown(row['wall'])} is out of step with readings {lengths[overlaps.argmax()]} minutes apart."
        raise LineError(row["line"], f"{problem} Correct the timestamp.")
    return lengths[stamps.searchsorted(own)]


def _replace_shorter(
    reader: MeterReader, meter: str, instants: np.ndarray, rows: np.ndarray, minutes: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Mark a series of, say, hourly readings that lies over quarter-hourly ones. Each would be taken for a quarter."""
    marked, is_last = np.zeros(len(rows), bool), np.diff(instants, append=instants[-1] + 1) != 0
    if minutes.min() == 60 or reader.settings.interval or (is_last.all() and not len(known)):
        return marked
    versions = 2 * rows["file"].astype(np.int64) + rows["estimated"]
    order = np.argsort(versions, kind="stable")
    order = order[np.diff(instants[order], prepend=-1) != 0]
    steps = np.where(np.diff(versions[order]) == 0, np.diff(instants[order]), 0)
    firsts = np.flatnonzero(np.diff(steps, prepend=-1))
    counts = np.diff(firsts, append=len(steps))
    is_series = (counts >= _FEWEST_LONGER_STEPS) & (steps[firsts] <= _HOUR_SECONDS)
    for first, count in zip(firsts[is_series], counts[is_series], strict=True):
        own = order[first : first + count + 1]
        if (is_longer := minutes[own] * 60 < steps[first]).sum() < _FEWEST_LONGER_STEPS:
            continue
        between = instants[own[is_longer]] + minutes[own[is_longer]] * 60
        if (np.isin(between, known) | np.isin(between, instants)).sum() > 1:
            marked[own[is_longer]] = True
    if (lost := marked & is_last).any():
        problem = "From {} on, readings would replace several shorter ones, which are kept. Export those again."
        _add_fault(reader, meter, rows[lost.argmax()], problem)
    return marked


def _of_either_pass(
    reader: MeterReader, meter: str, instants: np.ndarray, rows: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Mark a file's first rows if they are in an hour that the clocks repeat, and another read or file has that time.

    They may be a revision of the first pass of that hour, or the second pass.
    """
    marked = np.zeros(len(rows), bool)
    if not np.isnan(rows["offset"]).any():
        return marked
    for first in np.unique(rows["file"], return_index=True)[1]:
        file = reader.files[rows["file"][first]]
        if file.slot_seconds or not _is_first_pass(int(instants[first]), file.zone):
            continue
        own = (rows["file"] == rows["file"][first]) & (rows["wall"] < rows["wall"][first] + _HOUR_SECONDS)
        own[own] = [
            _is_first_pass(int(each), file.zone) or _is_first_pass(int(each) - _HOUR_SECONDS, file.zone)
            for each in instants[own]
        ]
        has_both = np.ptp(rows["wall"][own] - instants[own]) > 0
        if not has_both and (instants[first] in known or instants[first] in instants[:first]):
            marked |= own & np.isnan(rows["offset"])
    if marked.any():
        problem = "{} occurs twice as the clocks go back, and nothing shows which this is. Add the UTC offsets."
        _add_fault(reader, meter, rows[marked.argmax()], problem)
    return marked


@lru_cache(maxsize=8192)
def _is_first_pass(instant: int, zone: tzinfo) -> bool:
    return bool(datetime.fromtimestamp(instant + _HOUR_SECONDS, zone).fold)


def _add_fault(reader: MeterReader, meter: str, row: np.void, problem: str) -> None:
    error = LineError(row["line"], problem.format(shown(row["wall"])))
    reader.faults.setdefault(meter, str(with_place(error, reader.files[row["file"]].name)))
