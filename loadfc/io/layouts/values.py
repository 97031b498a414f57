"""Steps that load and weather tables share: reading values, and aligning timestamps to a grid."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from loadfc.io.cells.numbers import Numbers
from loadfc.io.cells.stamps import Stamps
from loadfc.io.errors import NoRowsError, quoted
from loadfc.io.findings import Findings
from loadfc.io.layouts.header import Heading, labels_of
from loadfc.io.layouts.table import Table
from loadfc.io.options import ReadOptions

_STRAY_SHARE = 0.2  # Fewer off-grid timestamps than this are errors. More are normal for that logger.
_MISSING_LINE = re.compile(r"(?im)^.*(?:missing|no ?data|fill.?value|fehl|manquant|ontbre|欠測).*")
_JMA_QUALITY = "品質情報"
_JMA_USABLE = ("8", "5")  # JMA's flags for "normal" and "nearly complete".


def read_values(table: Table, heading: Heading, may_be_thousands: bool = True) -> Numbers:
    """Parse a column, dropping values that the Japan Meteorological Agency's (JMA) quality flag rejects."""
    numbers = table.numbers(heading, may_be_thousands)
    beside = table.headings[heading.index + 1 : heading.index + 3]
    flags = [other for other in beside if other.name == heading.name and other.below == _JMA_QUALITY]
    if not flags:
        return numbers
    usable = np.isin(table.body.column(flags[0].index).to_pylist(), _JMA_USABLE)
    if (~usable & ~np.isnan(numbers.values)).any():
        table.note(f"Some values in {quoted(heading.label)} are left out for their quality flag.")
    return numbers._replace(values=np.where(usable, numbers.values, np.nan))


def without_codes(table: Table, values: np.ndarray, codes: Collection[float]) -> np.ndarray:
    """Replace missing-value codes by NaN, in a known layout or if the lines above the table declare them.

    Otherwise they are kept, to be stored and flagged, so that a dead sensor is not mistaken for a gap.
    """
    if not table.header.layout:
        declared = re.findall(r"-?\d+(?:\.\d+)?", " ".join(_MISSING_LINE.findall(table.header.title)))
        codes = [code for code in codes if code in map(float, declared)]
    if (is_code := np.isin(values, list(codes))).any():
        table.note(f"{values[is_code][0]:g} stands for a missing value.")
    return np.where(is_code, np.nan, values)


def require_values(values: np.ndarray, headings: Collection[Heading]) -> None:
    if np.isnan(values).all():
        names = labels_of(headings)
        raise NoRowsError(f"There are no values in {names}. Export the file again, or set `columns` to the right one.")


def is_last_minute(stamps: Stamps) -> bool:
    """Return True if every timestamp is in the last second or minute of its interval, as in 00:59:59 or 00:59."""
    seconds = stamps.seconds
    lead = 1 if (seconds % 60 == 59).all() else 60 if (seconds % 300 == 240).all() else 0
    if not lead:
        return False
    steps = np.diff(distinct_walls(stamps.wall))
    step = min(np.quantile(steps, 0.5, method="lower"), 3600) if len(steps) else lead
    return not ((seconds + lead) % step).any()


def distinct_walls(walls: np.ndarray) -> np.ndarray:
    """Return the distinct times in order. This is several times faster than `np.unique` on times that are sorted."""
    walls = np.sort(walls)
    return walls[np.diff(walls, prepend=-1) != 0]


def without_stray_seconds(table: Table, stamps: Stamps, ends: bool) -> Stamps:
    """Round timestamps to the minute, and read an end such as 00:59 as 01:00. Does nothing if `interval` is set."""
    if table.settings.interval_minutes:
        return stamps
    seconds = (stamps.seconds + 30) // 60 * 60
    if ends and is_last_minute(replace(stamps, seconds=seconds)):
        return replace(stamps, seconds=seconds + 60)
    if (is_moved := np.abs(seconds - stamps.seconds) > 1).any():
        first = pd.Timestamp(stamps.wall[is_moved.argmax()], unit="s")
        table.assume(
            f"Timestamps are rounded to the minute, the first being {first} on line {stamps.lines[is_moved.argmax()]}."
        )
    return replace(stamps, seconds=seconds)


def onto_grid(
    walls: np.ndarray, lines: np.ndarray, settings: ReadOptions, ends: bool, findings: Findings
) -> np.ndarray:
    """Move each wall-clock time to the edge of its interval on the `interval` grid, and report the first that moves."""
    step = (settings.interval_minutes or 1) * 60
    rounded = (walls + 30) // 60 * 60
    edges = -(-rounded // step) * step if ends else rounded // step * step
    if (is_moved := np.abs(edges - walls) > 1).any():
        row = is_moved.argmax()
        moved = (
            f"Timestamps off the {step // 60}-minute grid are moved onto it; "
            f"the first is {pd.Timestamp(walls[row], unit='s')}, on line {lines[row]}."
        )
        findings.assume(moved)
        if 0 < (edges != rounded).mean() < _STRAY_SHARE and not settings.duplicates:
            findings.warn("timestamps_moved", moved, [], "Correct them, or set `duplicates` to say how to merge them.")
    return edges


def on_the_minute(table: Table, stamps: Stamps, ends: bool) -> Stamps:
    """Round timestamps to the minute, or to the grid of `interval` if that is set."""
    if not table.settings.interval_minutes:
        return without_stray_seconds(table, stamps, ends)
    edges = onto_grid(stamps.wall, stamps.lines, table.settings, ends, table.findings)
    return replace(stamps, seconds=stamps.seconds + edges - stamps.wall)


def step_seconds(table: Table, stamps: Stamps) -> int:
    """Return the most common time between timestamps."""
    steps = np.diff(np.sort(pd.unique(stamps.wall // 60)))
    minutes = table.settings.interval_minutes or (int(np.bincount(steps.clip(max=1440)).argmax()) if len(steps) else 60)
    return minutes * 60
