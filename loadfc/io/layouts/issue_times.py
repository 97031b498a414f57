"""Read the column that says when a forecast, a plan or an event was issued."""

from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow.compute as pc

from loadfc.io.cells.stamps import DAY_SECONDS, Stamps, parse_stamps
from loadfc.io.errors import Fix, LineError, Question, quoted
from loadfc.io.grid import mask
from loadfc.io.layouts.clock_changes import possible_instants, shown
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.row_times import given_zone
from loadfc.io.layouts.table import Table

NOT_GIVEN = np.iinfo(np.int64).min  # numpy's NaT


def issue_times(
    table: Table, heading: Heading, site_timezone: str, *, required: bool = False, needs_clock: bool = True
) -> np.ndarray:
    """Return issue times in UTC seconds since 1970. An empty cell gives `NOT_GIVEN`, or raises if `required`."""
    cells = table.body.column(heading.index)
    given = np.flatnonzero(mask(pc.not_equal(cells, "")) | required)
    issues = np.full(len(cells), NOT_GIVEN)
    if not len(given):
        return issues
    zone = given_zone(table, [heading]) or ZoneInfo(site_timezone)
    stamps = parse_stamps(cells.take(given), table.body.lines[given], table.settings.date_order, zone)
    if needs_clock and not stamps.has_clock and table.settings.delay is None:
        raise Question(
            f"{quoted(heading.label)} has no time of day, so a forecast would seem to be known from midnight.",
            [Fix({"delay": "6h"}, "or however long after midnight it is issued")],
            "Or add the time.",
        )
    table.note(f"Issue times are from {quoted(heading.label)}.")
    issues[given] = independent_instants(stamps, zone, later=True)  # The later of a repeated hour avoids look-ahead.
    return issues


def independent_instants(stamps: Stamps, zone: tzinfo, later: bool) -> np.ndarray:
    """Convert timestamps that do not form a series to UTC. In a repeated hour, `later` selects the occurrence."""
    naive = np.isnan(stamps.offsets)
    instants = stamps.wall - np.nan_to_num(stamps.offsets).astype(np.int64)
    if naive.any():
        instants[naive] = possible_instants(stamps.wall[naive], zone)[later]
    if (skipped := instants < stamps.wall - DAY_SECONDS).any():
        row = skipped.argmax()
        raise LineError(
            stamps.lines[row], f"{shown(stamps.wall[row])} does not exist in {zone}. Correct it, or set `timezone`."
        )
    return instants
