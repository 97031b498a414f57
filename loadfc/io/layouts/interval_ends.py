"""Decide whether timestamps mark the start or the end of each interval."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from loadfc.io.cells.stamps import DAY_SECONDS, Stamps
from loadfc.io.errors import Fix, Question
from loadfc.io.layouts.clock_changes import shown
from loadfc.io.layouts.table import Table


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
    if side := table.settings.stamps or stamps.side:
        table.note(f"Each timestamp is the {side} of its interval.")
        return side == "end"
    seconds = stamps.seconds
    is_last_minute = (seconds % 60 == 59).all() or (seconds % 300 == 240).all()  # as in 00:59:59 or 00:59
    if (seconds.max() == DAY_SECONDS and seconds.min() > 0) or is_last_minute:
        table.note("Each timestamp is the end of its interval.")
        return True
    table.assume("Each timestamp is the start of its interval.")
    wall = np.sort(stamps.wall)
    wall = wall[np.diff(wall, prepend=-1) != 0]
    step = wall[1] - wall[0] if len(wall) > 2 else 0
    is_rising = len(values) > 24 and (np.diff(values) >= 0).all()  # A running total is read at instants.
    question, is_safe = None, table.findings.has_plain_stamps
    if 0 < step == wall[0] % DAY_SECONDS <= 3600 and wall[-1] % DAY_SECONDS == 0 and not is_rising:
        question = _ends_or_starts(wall[0], wall[-1])
        if np.isnan(stamps.offsets).any() and len(wall) > len(values) / 1.5:
            raise question
        is_safe |= step == stamps.offsets[0]  # Whole UTC days look the same.
    elif wall[0] % DAY_SECONDS and not is_rising and 0 < step <= 3600:  # These may be the site's days in another zone.
        edges = stamps.wall.argmin(), stamps.wall.argmax()
        first, last = (_on_the_sites_clock(stamps, row, zone, site_zone) for row in edges)
        if first % DAY_SECONDS == step and last % DAY_SECONDS == 0:
            question = _ends_or_starts(first, last, f" in {site_zone}")
    if question and is_safe:
        table.assume(f"{question} If they are, `stamps` must say so.")
    elif question:
        table.findings.ask("interval_ends_unclear", question)
    return False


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
