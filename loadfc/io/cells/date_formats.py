"""The `date_format` setting: timestamps in any notation are rewritten as ISO 8601 before the table is looked for."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice, product

import numpy as np
import pyarrow as pa

from loadfc.io.errors import Fix, quoted
from loadfc.io.grid import Grid, distinct
from loadfc.io.limits import HEAD_ROWS, LONGEST_CELL

DESCRIBE_IT = 'For another notation, give `date_format`, such as "%d.%m.%Y %H:%M".'
_EXAMPLE = datetime(2024, 11, 23, 13, 30, tzinfo=UTC)
_DATES = (
    *(
        mark.join(fields)
        for mark in (*"-/._ ", "")
        for fields in (("%Y", "%m", "%d"), ("%d", "%m", "%Y"), ("%m", "%d", "%Y"))
    ),
    *("%y%m%d", "%d%m%y", "%Y-%j", "%d%b%Y", "%d%b%y", "%d/%b/%Y"),
)
_CLOCKS = ("%H:%M", "%H:%M:%S", "%H%M", "%H%M%S", "%H-%M", "%H-%M-%S", "%H.%M", "%H.%M.%S", "%H")
_GLUES = (*" T_-:/", "", " - ")
_MAX_FIXES = 4
# A pattern may spell out the zone that every cell names, as in "%H:%M:%SZ".
_WRITTEN_ZONE = re.compile(r"(?<![A-Za-z])(?:Z|UTC|GMT|[A-Z]{1,2}[ESD]T)(?![A-Za-z+-])|[-+]\d\d:?\d\d")


def states_a_date(pattern: str) -> bool:
    try:
        return (_as_iso(_EXAMPLE.strftime(pattern), pattern) or "").startswith(f"{_EXAMPLE:%Y-%m-%d}")
    except (ValueError, re.error):  # A directive that occurs twice raises the second.
        return False


def date_order_of(pattern: str) -> str | None:
    """Return the order in which the pattern has the day and the month, for dates that are written without it."""
    order = "".join(re.findall("%([dmy])", pattern.replace("%M", "").lower()))
    return order if order in ("dmy", "mdy", "ymd") else None


def with_iso_dates(grid: Grid, pattern: str) -> Grid | None:
    """Rewrite the columns that have dates in this pattern. Returns None if there are none."""
    head, cells = grid.select(slice(HEAD_ROWS)), grid.cells
    for index in range(head.widths.max(initial=0)):
        texts = [text for text in distinct(head.column(index))[0] if re.search(r"\d", text)]
        # A few of a column's values may fit a pattern of digits by chance.
        dates = [text for text in texts if _as_iso(text, pattern)]
        if not dates or (dates[0].isdigit() and 2 * len(dates) < sum(map(str.isdigit, texts))):
            continue
        has_cell = grid.widths > index
        texts, codes = distinct(grid.column(index))
        rewritten = pa.array([_as_iso(text, pattern) or text for text in texts], cells.type).take(codes[has_cell])
        places = np.arange(len(cells))
        places[grid.starts[has_cell] + index] = len(cells) + np.arange(len(rewritten))
        cells = pa.concat_arrays([cells, rewritten]).take(places)
    return None if cells is grid.cells else replace(grid, cells=cells)


def format_fixes(texts: Iterable[str]) -> list[Fix]:
    """Suggest the common patterns that fit any of these cells."""
    stamped = [
        f"{one}{glue}{other}"
        for date, glue, clock in product(_DATES, _GLUES, _CLOCKS)
        for one, other in ((date, clock), (clock, date))
    ]
    shapes = {_shape(text): text for text in texts if len(text) > 5}
    fitting = (
        Fix({"date_format": pattern}, f"if {quoted(text)} is {iso}")
        for pattern in (*_DATES, *stamped)
        if shapes and (text := shapes.get(_shape(_EXAMPLE.strftime(pattern)))) and (iso := _as_iso(text, pattern))
    )
    return list(islice(fitting, _MAX_FIXES))


def _shape(text: str) -> str:
    """Reduce a text to its punctuation, letters and long runs of digits, which a pattern fixes."""
    return re.sub(r"(?<!0)00?(?!0)", "9", re.sub("[A-Za-z]", "a", re.sub(r"\d", "0", text)))


def _as_iso(text: str, pattern: str) -> str | None:
    text, zone = re.sub(r"(?i)\b([ap])\.m\.", r"\1m", text[:LONGEST_CELL]), ""
    if "%Z" in pattern and (names := re.findall(r"(?<![A-Z])[A-Z]{1,4}[TZC](?![A-Za-z])", text)):
        zone = names[-1]  # strptime knows only UTC and this computer's zone.
        text = text.replace(zone, "UTC")
    elif "%z" not in pattern and (written_zone := _WRITTEN_ZONE.search(re.sub("%.", " ", pattern))):
        zone = written_zone[0]
    for written, hour in ((text, "%H"), (re.sub("24(?=[:.h-]?00(?![1-9]))(?!.*24[:.h-]?00)", "00", text), "24")):
        with suppress(ValueError):
            time = datetime.strptime(written, pattern)
            if (text.isdigit() and time.strftime(pattern) != written) or (hour == "24" and (time.hour or time.minute)):
                return None
            has_clock = re.search("%[HIXc]", pattern)
            return time.strftime(f"%Y-%m-%d {hour}:%M:%S%z {zone}" if has_clock else "%Y-%m-%d").strip()
    return None
