"""Whether each stamp of load is the start of its interval or the end."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from loadfc.io.cells.clocks import DAY_SECONDS
from loadfc.io.cells.stamps import Stamps
from loadfc.io.faults import Offer, Question
from loadfc.io.layouts.clock_changes import shown
from loadfc.io.layouts.table import Table


def closing_midnights(stamps: Stamps) -> Stamps:
    """Make 24:00 of a 00:00 that follows its own date's last reading, where every day is written so."""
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
        table.note(f"Each stamp is the {side} of its interval.")
        return side == "end"
    seconds = stamps.seconds
    if (
        (seconds.max() == DAY_SECONDS and seconds.min() > 0)
        or (seconds % 60 == 59).all()
        or (seconds % 300 == 240).all()
    ):
        table.note("Each stamp is the end of its interval.")
        return True
    table.assume("Each stamp is the start of its interval.")
    wall = np.sort(stamps.wall)
    wall = wall[np.diff(wall, prepend=-1) != 0]
    step = wall[1] - wall[0] if len(wall) > 2 else 0
    is_rising = len(values) > 24 and (np.diff(values) >= 0).all()  # a running total is read at instants
    if 0 < step == wall[0] % DAY_SECONDS <= 3600 and wall[-1] % DAY_SECONDS == 0 and not is_rising:
        question = _ends_or_starts(wall[0], wall[-1])
        if np.isnan(stamps.offsets).any() and len(wall) > len(values) / 1.5:
            raise question
        if table.findings.has_plain_stamps or step == stamps.offsets[0]:  # whole days of UTC look the same
            table.assume(f"{question} If they are, `stamps` must say so.")
        else:
            table.findings.ask("interval_ends_unclear", question)
    elif wall[0] % DAY_SECONDS and not is_rising and 0 < step <= 3600:  # the site's days, written in another zone
        first, last = (
            _on_the_sites_clock(stamps, row, zone, site_zone) for row in (stamps.wall.argmin(), stamps.wall.argmax())
        )
        if first % DAY_SECONDS == step and last % DAY_SECONDS == 0:
            question = _ends_or_starts(first, last, f" in {site_zone}")
            if table.findings.has_plain_stamps:
                table.assume(f"{question} If they are, `stamps` must say so.")
            else:
                table.findings.ask("interval_ends_unclear", question)
    return False


def _ends_or_starts(first: int, last: int, place: str = "") -> Question:
    return Question(
        f"The stamps run from {shown(first)} to {shown(last)}{place}, as if each were the end of its interval.",
        [Offer({"stamps": "end"}, "if so"), Offer({"stamps": "start"}, "if not")],
    )


def _on_the_sites_clock(stamps: Stamps, row: np.intp, zone: tzinfo, site_zone: str) -> int:
    wall, offset = int(stamps.wall[row]), stamps.offsets[row]
    own = zone if np.isnan(offset) else timezone(timedelta(seconds=offset))
    local = (datetime(1970, 1, 1, tzinfo=own) + timedelta(seconds=wall)).astimezone(ZoneInfo(site_zone))
    return int(local.replace(tzinfo=UTC).timestamp())
