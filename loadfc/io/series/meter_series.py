"""Turn all the records of one meter into its readings: instants, interval lengths, mean power and versions."""

from dataclasses import replace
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
        minutes = _lengths(reader, instants, rows, known_starts + ends * known_minutes * 60, known_minutes)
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
