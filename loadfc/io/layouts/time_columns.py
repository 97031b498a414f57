"""Find the columns that hold each row's date and time."""

import re
from dataclasses import dataclass

import pyarrow.compute as pc

from loadfc.io.cells.column_names import KEYWORD, stamp_side
from loadfc.io.cells.dates import looks_like_date
from loadfc.io.cells.numbers import is_numeric
from loadfc.io.cells.stamps import parse_clock
from loadfc.io.cells.zones import zone_mentioned
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.table import Table

_PAST_MIDNIGHT = re.compile(r"[T ](?!0?0:00|12:00(?::00)? ?[Aa])\d\d?[:.h時]\d|^\d{5}[.,]\d*[1-9]|^\d{10}|T\d{4}")
_HAS_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d:?\d\d)$")


@dataclass(frozen=True)
class TimeColumns:
    date: list[Heading]  # One column, which may include the time of day; or year, month and day.
    time: list[Heading]  # No column, one column, or hour and minute.

    @property
    def all(self) -> list[Heading]:
        return self.date + self.time


def find_time_columns(table: Table, with_time_of_day: bool = True) -> TimeColumns:
    set_stamp, set_time = table.set_column("timestamp"), table.set_column("time")
    if set_stamp and not set_time:
        return TimeColumns([set_stamp], [])
    set_date = set_stamp or table.set_column("date")
    taken = table.taken
    free = [heading for heading in table.headings if heading not in taken]
    named = [heading for heading in free if heading.role and heading.role[0] in ("timestamp", "day")]
    date = [set_date] if set_date else _date_columns(table, named, [heading for heading in free if not heading.role])
    if set_time:
        return TimeColumns(date, [set_time])
    if not with_time_of_day or _has_time_of_day(table, date[0]):
        return TimeColumns(date, [])
    clocks = [heading for heading in named if heading not in date and _holds_clocks(table, heading)]
    clocks = [heading for heading in clocks if heading not in table.with_role("day")]
    clocks = clocks or [heading for heading in free if not heading.role and _holds_clocks(table, heading, ":")]
    time = _best(table, clocks, "time")
    return TimeColumns(date, [time, *table.with_role("minute")[:1]] if time else [])


def _date_columns(table: Table, named: list[Heading], unknown: list[Heading]) -> list[Heading]:
    dated = [heading for heading in named if any(map(looks_like_date, table.sample(heading)[:3]))]
    parts = [table.with_role(role)[:1] for role in ("year", "month", "day")]
    if not dated and all(parts):
        return [part[0] for part in parts]
    # In a column with an unrecognised name, a plain number is more likely a value than a spreadsheet date.
    others = [heading for heading in table.headings if heading not in (*table.taken, *table.with_role("issued_at"))]
    for headings in (unknown, others):
        dated = dated or [
            heading
            for heading in headings
            if (texts := table.sample(heading)) and looks_like_date(texts[0]) and not is_numeric(texts[0])
        ]
    stamped = [heading for heading in dated if _has_time_of_day(table, heading)]
    if len(dated) > 1:
        # An export or billing time changes at most as often as the date, and far less often than a timestamp.
        counts = {heading: pc.count_distinct(table.body.column(heading.index)).as_py() for heading in dated}
        day_count = max((count for heading, count in counts.items() if heading not in stamped), default=0)
        stamped = [heading for heading in stamped if counts[heading] > 2 * day_count or day_count * 2 > len(table.body)]
        most = max(counts[heading] for heading in stamped or dated)
        stamped, dated = ([each for each in some if 2 * counts[each] >= most] for some in (stamped, dated))
        dated = [heading for heading in dated if not _has_time_of_day(table, heading)] or dated
    if chosen := _best(table, stamped or dated or named[:1], "timestamp"):
        return [chosen]
    raise table.missing("timestamp")


def _has_time_of_day(table: Table, heading: Heading) -> bool:
    return any(_PAST_MIDNIGHT.search(text) for text in table.sample(heading))


def _holds_clocks(table: Table, heading: Heading, must_have: str = "") -> bool:
    texts = table.sample(heading)[:3]
    is_clock = (must_have in text and bool(is_numeric(text) or parse_clock(text, has_date=False)) for text in texts)
    return any(is_clock) and "week" not in heading.name.lower()


def _best(table: Table, candidates: list[Heading], role: str) -> Heading | None:
    """Choose a time column, preferring interval starts to ends, and timestamps with a zone to those without."""

    def rank(heading: Heading) -> tuple[bool, bool, bool, bool, int]:
        first = next(iter(table.sample(heading)), "")
        has_offset = bool(_HAS_OFFSET.search(first))
        is_end = stamp_side(heading.text) == "end"
        name_rank = heading.role[1] if heading.role else KEYWORD
        return first.isdigit(), is_end, not has_offset, not (has_offset or zone_mentioned(heading.text)), name_rank

    ranks = {heading: rank(heading) for heading in candidates}
    best = [heading for heading in candidates if ranks[heading] == min(ranks.values())]
    # A local and a UTC column that both have offsets give the same instants, so either will do.
    if len(best) == 2 and not ranks[best[0]][2] and any(zone_mentioned(heading.text) for heading in best):
        return best[0]
    if len(best) > 1 and all(table.body.column(each.index) == table.body.column(best[0].index) for each in best[1:]):
        return best[0]
    return table.only(best, role)
