"""Decide whether timestamps mark the start or the end of each interval."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from loadfc.errors import InputError
from loadfc.io.cells.column_names import words
from loadfc.io.cells.energy_flows import REGISTER
from loadfc.io.cells.stamps import DAY_SECONDS, Stamps
from loadfc.io.errors import Fix, Question, quoted
from loadfc.io.layouts.clock_changes import shown
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.values import distinct_walls, is_last_minute

_READING_TIME = re.compile(r"ablese(?:zeit|datum)|\bread(?:ing)? (?:time|date|at)\b")
_COMPARED_ROWS = 100
_MIN_TELLING_ROWS = 5
_TOLERANCE = 0.01


def closing_midnights(stamps: Stamps) -> Stamps:
    """Read 00:00 as 24:00 if, on every day, it follows the last reading of the same date."""
    days, seconds = stamps.days, stamps.seconds
    midnights = np.flatnonzero((seconds == 0) & (np.diff(stamps.wall, prepend=-1) != 0))
    if not len(midnights) or midnights[0] < 2:
        return stamps
    before = midnights - 1
    closes = (days[before] == days[midnights]) & (seconds[before] >= DAY_SECONDS - 3600)
    closes &= np.diff(stamps.wall)[np.maximum(before - 1, 0)] >= 0
    return replace(stamps, seconds=np.where(seconds == 0, DAY_SECONDS, seconds)) if closes.all() else stamps


def stamps_are_ends(table: Table, stamps: Stamps, values: np.ndarray, zone: tzinfo, site_zone: str) -> bool:
    """Decide for load or a driver. `values` has a column for each of the table's value columns."""
    if side := table.settings.stamps or stamps.side:
        table.note(f"Each timestamp is the {side} of its interval.")
        return side == "end"
    if _runs_to_24(stamps) or is_last_minute(stamps):
        table.note("Each timestamp is the end of its interval.")
        return True
    if _follow_a_register(table, stamps, values[:, 0], zone, site_zone):
        return True
    table.assume("Each timestamp is the start of its interval.")
    # The first row of a file of ends may be there only to mark the start of the first interval.
    is_opening = (stamps.wall == stamps.wall.min()) & np.isnan(values).all(axis=1)
    wall, values = distinct_walls(stamps.wall[~is_opening]), values[:, 0]
    step = wall[1] - wall[0] if len(wall) > 2 else 0
    is_rising = len(values) > 24 and (np.diff(values) >= 0).all()  # A running total is read at instants.
    question, is_safe = None, table.findings.has_plain_stamps
    if _fills_days_as_ends(wall) and not is_rising:
        question = _ends_or_starts(wall[0], wall[-1])
        if np.isnan(stamps.offsets).any() and len(wall) > len(values) / 1.5:
            raise question
        is_safe |= step == stamps.offsets[0]  # Whole UTC days look the same.
    elif 0 < step <= 3600 and wall[0] % DAY_SECONDS and not is_rising:  # These may be the site's days in another zone.
        edges = stamps.wall.argmin(), stamps.wall.argmax()
        first, last = (_on_the_sites_clock(stamps, row, zone, site_zone) for row in edges)
        if first % DAY_SECONDS == step and last % DAY_SECONDS == 0:
            question = _ends_or_starts(first, last, f" in {site_zone}")
    if question and is_safe:
        table.assume(f"{question} If they are, `stamps` must say so.")
    elif question:
        table.findings.ask("interval_ends_unclear", question)
    return False


def weather_stamps_are_ends(table: Table, stamps: Stamps, may_ask: bool) -> bool:
    """Decide for weather, which is more often observed at its timestamp. A forecast's issue may start at any hour."""
    if side := table.settings.stamps or stamps.side:
        return side == "end"
    if _runs_to_24(stamps) and stamps.seconds.min() <= 3600:  # Readings that are further apart are of instants.
        fixes = [Fix({"stamps": "end"}, "if that is right"), Fix({"stamps": "start"}, "if not")]
        reading = "The timestamps run to 24:00, so each is taken as the end of its interval."
        table.findings.infer("inferred_interval_ends", reading, fixes)
        return True
    wall = distinct_walls(stamps.wall)
    if may_ask and _fills_days_as_ends(wall) and wall[1] - wall[0] != stamps.offsets[0]:  # Unless they are UTC days.
        question = _ends_or_starts(wall[0], wall[-1])
        if table.findings.has_plain_stamps:
            table.assume(f"{question} If they are, `stamps` must say so.")
        else:
            table.findings.ask("interval_ends_unclear", question)
    return False


def _runs_to_24(stamps: Stamps) -> bool:
    return bool(stamps.seconds.max() == DAY_SECONDS and stamps.seconds.min() > 0)


def _fills_days_as_ends(wall: np.ndarray) -> bool:
    """Return True if these distinct, sorted times run from one step after midnight to midnight."""
    return len(wall) > 2 and wall[1] - wall[0] == wall[0] % DAY_SECONDS <= 3600 and wall[-1] % DAY_SECONDS == 0


def _follow_a_register(table: Table, stamps: Stamps, values: np.ndarray, zone: tzinfo, site_zone: str) -> bool:
    """Return True if each value is the rise of a meter's register since the row before, which was read at its time."""
    rows = np.argsort(stamps.wall, kind="stable")[:_COMPARED_ROWS]
    head, own = replace(table, body=table.body.select(rows)), values[rows]
    register = next(
        (each for each in table.headings if REGISTER.search(each.text) and _rises_by(head, each, own)), None
    )
    if not register:
        return False
    said = f"Each value is the rise of {quoted(register.label)} since the row before"
    fixes = [Fix({"stamps": "end"}, "if each timestamp ends its interval"), Fix({"stamps": "start"}, "if not")]
    first, step = rows[np.isnan(own).argmin()], np.median(np.diff(stamps.wall[rows]))
    since_midnight = {
        stamps.wall[first] % DAY_SECONDS,
        _on_the_sites_clock(stamps, first, zone, site_zone) % DAY_SECONDS,
    }
    is_named = any(_READING_TIME.search(words(heading.name)) for heading in table.headings)
    if is_named or (step in since_midnight and 0 not in since_midnight):
        table.assume(reading := f"{said}, so each timestamp is the end of its interval.")
        table.findings.infer("inferred_interval_ends", reading, fixes)
        return True
    if 0 not in since_midnight:  # Otherwise it is a sum of the values, which start at midnight.
        table.findings.warn("interval_ends_unclear", f"{said}, as if its timestamp were an end.", fixes)
    return False


def _rises_by(table: Table, heading: Heading, values: np.ndarray) -> bool:
    try:
        rises = np.diff(table.numbers(heading).values)
    except InputError:
        return False
    later, earlier = (np.isclose(rises, each, rtol=_TOLERANCE, atol=0) for each in (values[1:], values[:-1]))
    return bool(len(rises) and later.mean() > 0.8 and (later & ~earlier).sum() >= _MIN_TELLING_ROWS)


def _ends_or_starts(first: int, last: int, place: str = "") -> Question:
    return Question(
        f"The timestamps run from {shown(first)} to {shown(last)}{place}, as if each were the end of its interval.",
        [Fix({"stamps": "end"}, "if so"), Fix({"stamps": "start"}, "if not")],
    )


def _on_the_sites_clock(stamps: Stamps, row: np.intp, zone: tzinfo, site_zone: str) -> int:
    wall, offset = int(stamps.wall[row]), stamps.offsets[row]
    own = zone if np.isnan(offset) else timezone(timedelta(seconds=offset))
    local = (datetime(1970, 1, 1, tzinfo=own) + timedelta(seconds=wall)).astimezone(ZoneInfo(site_zone))
    return int(local.replace(tzinfo=UTC).timestamp())
