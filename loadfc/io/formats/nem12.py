"""NEM12, the interval data of AEMO's Meter Data File Format.

Record 200 opens a channel, 300 holds one of its days, and 400 gives the quality of a part of that day.
"""

import re
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import islice

import numpy as np
import pyarrow as pa

from loadfc.io.cells.dates import FIRST_YEAR, LAST_YEAR
from loadfc.io.errors import LineError, quoted
from loadfc.io.formats.metering import Series, metering_grid, version_of
from loadfc.io.grid import Grid
from loadfc.io.limits import HEAD_ROWS, MAX_ROWS, check_limit
from loadfc.timekeeping.clock import DAY_MINUTES

_MARKET_TIME = "+10:00"  # Australian Eastern Standard Time, all year and in every state
_DIRECTIONS = {"E": "import", "B": "export"}  # Keyed by the suffix's first letter. Others are reactive or check data.
_NO_DATA = "N"


@dataclass
class _Day:
    row: int
    minutes: int
    version: int  # When the day was last updated, as the number YYYYMMDDhhmmss.
    configuration: str
    nulls: list[slice] = field(default_factory=list)


def is_nem12(grid: Grid) -> bool:
    rows = list(islice(filter(any, map(grid.row, range(min(len(grid), HEAD_ROWS)))), 4))
    has_header = any(row[:2] == ["100", "NEM12"] for row in rows)
    return has_header or [row[:1] for row in rows[:2]] == [["200"], ["300"]]


def read_nem12(grid: Grid) -> Grid:
    series: dict[Series, int] = {}
    days = _days(grid, series)
    counts = np.array([DAY_MINUTES // day.minutes for day in days.values()], np.int64)
    firsts = np.cumsum(counts) - counts
    slots = np.arange(counts.sum()) - firsts.repeat(counts)
    is_null = np.zeros(len(slots), bool)
    for first, count, day in zip(firsts, counts, days.values(), strict=True):
        for span in day.nulls:
            is_null[first : first + count][span] = True
    keys = np.array([(*key, day.row, day.minutes, day.version) for key, day in days.items()], np.int64)
    codes, midnights, rows, minutes, versions = keys.reshape(-1, 5).repeat(counts, axis=0).T
    values = grid.cells.take(pa.array(grid.starts[rows] + 2 + slots, mask=is_null))
    starts = pa.array(midnights + slots * minutes * 60, pa.timestamp("s"))
    configurations = np.array([day.configuration for day in days.values()], object).repeat(counts)
    details = {"version": versions, "configuration": configurations}
    readings = metering_grid("NEM12 file", list(series), codes, starts, minutes, values, grid.lines[rows], **details)
    return replace(readings, timezone=_MARKET_TIME)


def _days(grid: Grid, series: dict[Series, int]) -> dict[tuple[int, int], _Day]:
    """Return the newest version of each day of each active channel, keyed by series code and start of the day."""
    days: dict[tuple[int, int], _Day] = {}
    code: int | None = None
    day: _Day | None = None
    minutes = count = 0
    configuration = ""
    for row, record in enumerate(grid.column(0).to_pylist()):
        line = grid.lines[row]
        if record == "200":
            code, minutes, day = *_channel(grid.row(row), line, series), None
            configuration = _cells(grid, row, 2, 1)[0].upper()
        elif record == "300" and not minutes:
            raise LineError(line, "This day (record 300) has no channel (record 200) above it. Export the file again.")
        elif record == "300" and code is not None:
            slots = DAY_MINUTES // minutes
            check_limit(count := count + slots, MAX_ROWS, "readings")
            tail = _cells(grid, row, slots + 2, 4)
            if not re.fullmatch(r"[AEFNSV]\d{0,2}", tail[0]):
                if grid.open_ended and row == len(grid) - 1:  # The file is still being written.
                    break
                raise LineError(line, f"This day does not have {slots} values and then their quality. Export it again.")
            key = code, _midnight(_cells(grid, row, 1, 1)[0], line)
            day = _Day(row, minutes, version_of(tail[3]), configuration)
            day.nulls += [slice(None)] * (tail[0] == _NO_DATA)
            if key not in days or day.version >= days[key].version:
                days[key] = day
        elif record == "400" and day:
            first, last, quality = _cells(grid, row, 1, 3)
            if not re.fullmatch(r"[1-9][0-9]{0,3},[0-9]{1,4}", f"{first},{last}"):
                raise LineError(line, "This record 400 does not say which intervals it is for. Export the file again.")
            day.nulls += [slice(int(first) - 1, int(last))] * (quality == _NO_DATA)
    return days


def _cells(grid: Grid, row: int, first: int, count: int) -> list[str]:
    there = grid.cells.slice(grid.starts[row], grid.widths[row])[first : first + count].to_pylist()
    return [cell.strip() for cell in there] + [""] * (count - len(there))


def _channel(cells: list[str], line: int, series: dict[Series, int]) -> tuple[int | None, int]:
    """Return the channel's series code, or None if it is not active energy, and its interval in minutes."""
    if len(cells) < 9 or cells[8] not in ("1", "5", "10", "15", "30", "60"):
        raise LineError(line, "This channel (record 200) has no valid interval length. Export the file again.")
    meter, suffix, unit = cells[1], cells[4].upper(), cells[7]
    if suffix[:1] not in _DIRECTIONS or "var" in unit.lower():
        return None, int(cells[8])
    return series.setdefault((meter, f"{suffix} {_DIRECTIONS[suffix[0]]}", unit), len(series)), int(cells[8])


def _midnight(text: str, line: int) -> int:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        day = date.min
    if not FIRST_YEAR <= day.year <= LAST_YEAR:
        raise LineError(line, f"{quoted(text)} is not a date. Write it like 20240131.")
    return (day - date(1970, 1, 1)).days * 86_400
