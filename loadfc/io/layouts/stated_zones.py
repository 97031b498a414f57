"""Find the time zone of timestamps without offsets, wherever the file states it."""

import re
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from loadfc.io.cells.column_names import words
from loadfc.io.cells.stamps import Stamps
from loadfc.io.cells.zones import offset_seconds, standard_offset_seconds, zone_mentioned
from loadfc.io.errors import Fix, Question, quoted
from loadfc.io.grid import distinct
from loadfc.io.layouts.clock_changes import SKIPPED, offset_text, possible_instants
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.stated_units import legend
from loadfc.io.layouts.table import Table

_ZONE_COLUMN = re.compile(r"time ?zone|tz|zeitzone|tijdzone|fuseau(?: horaire)?|offset|utc offset")
_PLAIN_ZONE_LINE = re.compile(r"(?i)time ?_?zone.*\n?.*")
_ZONE_LINE = re.compile(r"(?i)(?:time ?_?zone|zeitzone|tijdzone|fuseau).*\n?.*")
# This matches "All times are UTC", but not "Exported at 10:00 UTC", which says nothing about the table.
_TIMES_LINE = re.compile(
    r"(?im)^(?!.*\d:\d\d(?!\)?$)).*\b(?:times|time ?stamps?|dates|hours|zeit\w+|uhrzeit\w*|heures)\b.*"
)
_STANDARD_TIME = re.compile(r"\bLST\b|(?i:local standard time|normalzeit|winterzeit|(?:no|without) daylight)")
_ABBREVIATION = re.compile(r"(?<![A-Za-z/])(?:[ECMP]ST|A[ECW]ST|NZST|MEZ)(?![A-Za-z/])")
_MAX_ZONES = 4


def declared_zone(table: Table, columns: list[Heading], line: re.Pattern[str] = _PLAIN_ZONE_LINE) -> tzinfo | None:
    """Return the zone in the time columns' headers, or after "time zone" above the table."""
    texts = (" ".join(heading.text for heading in columns), *line.findall(table.header.title)[:1])
    return next(filter(None, map(zone_mentioned, texts)), None)


def stated_zone(table: Table, columns: list[Heading]) -> tzinfo | None:
    """Return the zone in the time columns' headers, in the lines above the table, or in every row of a column."""
    title = table.header.title
    if zone := declared_zone(table, columns, _ZONE_LINE):
        return zone
    loose = [heading.above for heading in columns if len(heading.above.split()) == 1 and "/" not in heading.above]
    loose += [text for heading in columns if not re.search(r"\d:\d", text := legend(table, heading))]
    for text in (*loose, *_TIMES_LINE.findall(title)):
        if not re.search(r"(?i)local|lokal", text) and (zone := zone_mentioned(text)):
            return zone
    if column := zone_column(table):
        names = pc.unique(table.body.column(column.index))
        return zone_mentioned(names[0].as_py()) if len(names) == 1 else None
    return None


def with_stated_offsets(table: Table, columns: list[Heading], stamps: Stamps, zone: tzinfo) -> Stamps:
    """Add UTC offsets from a zone column, or the offset of standard time if the header names it."""
    if column := zone_column(table):
        names, codes = distinct(table.body.column(column.index))
        offsets = [offset_seconds(name.upper(), zone, stamps.year) for name in names[: _MAX_ZONES + 1]]
        is_known = len(names) <= _MAX_ZONES and None not in offsets
        # One name in every row is only a label if the timestamps follow daylight saving time.
        if is_known and not (len(names) == 1 and _follows_dst(stamps, zone)):
            table.note(f"Offsets are from {quoted(column.label)}.")
            return replace(stamps, offsets=np.array(offsets, float)[codes])
    title, headers = table.header.title, [f"{heading.text} {heading.meaning}" for heading in columns]
    said = " ".join([*headers, *_ZONE_LINE.findall(title), *_TIMES_LINE.findall(title)])
    standard = standard_offset_seconds(zone, stamps.year)
    named = _STANDARD_TIME.search(said) or _ABBREVIATION.search(said)
    offset = standard if not named or named.re is _STANDARD_TIME else offset_seconds(named[0], zone, stamps.year)
    if not named or offset is None:
        return stamps
    if named.re is _ABBREVIATION and offset == standard and not _keeps_standard_time(table, named[0], stamps, zone):
        return stamps
    table.note(f"The file says {quoted(named[0])}, which is UTC{offset_text(offset)} all year.")
    return replace(stamps, offsets=np.full(len(stamps.days), float(offset)))


def report_inferred_zone(table: Table, stamps: Stamps, zone: tzinfo) -> None:
    """Record an inference if the stated zone gives other instants than `table.plain_zone` would."""
    if not (table.findings.established and table.plain_zone):
        return
    offsets = pd.unique(stamps.offsets)
    is_zoned = np.isnan(offsets).any()
    instants = possible_instants(stamps.wall, zone)[0] if is_zoned else stamps.wall - stamps.offsets
    early, late = possible_instants(stamps.wall, table.plain_zone)
    if ((instants != early) & (instants != late)).any():
        names = [_zone_text(zone)] if is_zoned else [offset_text(int(offset)) for offset in offsets]
        plain = _zone_text(table.plain_zone)
        fixes = [Fix({"timezone": name}, "if that is right") for name in names if len(names) == 1]
        fixes.append(Fix({"timezone": plain}, "if they are in that"))
        reading = f"The timestamps are read in {' and '.join(names)}, and not in {plain}."
        table.findings.infer("inferred_timezone", reading, fixes, "Any `timezone` ends this warning.")


def zone_in_use(table: Table, stamps: Stamps, zone: tzinfo) -> str:
    """Name the zone of the timestamps as they were parsed, in a way that does not depend on the season."""
    is_in_rows = not np.isnan(stamps.offsets).all() or (zone_column(table) and not table.settings.timezone)
    return "as stated in each row" if is_in_rows else _zone_text(zone)


def _zone_text(zone: tzinfo) -> str:
    """Format a zone as the `timezone` setting expects it."""
    return re.sub(r"^UTC(?=[-+])", "", str(zone))


def zone_column(table: Table) -> Heading | None:
    return next((heading for heading in table.headings if _ZONE_COLUMN.fullmatch(words(heading.name))), None)


def _follows_dst(stamps: Stamps, zone: tzinfo) -> bool:
    """Return True if the timestamps skip or repeat an hour where the zone's clocks change."""
    walls, counts = np.unique(stamps.wall, return_counts=True)
    early, late = possible_instants(walls, zone)
    is_jump = (np.diff(walls) - np.diff(early) == 3600) & (early[1:] != SKIPPED) & (early[:-1] != SKIPPED)
    return bool((is_jump & (np.diff(early) <= 3600)).any() or (counts[early != late] > np.median(counts)).any())


def _keeps_standard_time(table: Table, name: str, stamps: Stamps, zone: tzinfo) -> bool:
    """Decide from the timestamps whether "EST" or the like means standard time. People also write it in summer."""
    if _follows_dst(stamps, zone):
        return False
    standard = standard_offset_seconds(zone, stamps.year)
    early, _ = possible_instants(stamps.wall, zone)
    if (early == SKIPPED).any():
        return True
    if (stamps.wall - early != standard).any():
        fixes = [Fix({"timezone": offset_text(standard)}, "if so"), Fix({"timezone": str(zone)}, "if not")]
        problem = f"The file says {quoted(name)}. Does it keep standard time in summer?"
        table.findings.ask("summer_time_unclear", Question(problem, fixes))
    return False
