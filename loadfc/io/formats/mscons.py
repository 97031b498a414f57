"""MSCONS, the UN/EDIFACT message of metered consumption, as the German market (EDI@Energy) writes it.

LOC opens a metering point and PIA one of its OBIS codes. Each QTY is followed by DTM 163 and 164, its start and end.
In error messages, the "line" is the number of the segment.
"""

import re
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np
import pyarrow as pa

from loadfc.io.errors import ReadError, quoted
from loadfc.io.formats.metering import Series, metering_grid, version_of
from loadfc.io.grid import Grid
from loadfc.io.limits import MAX_CELLS, MAX_ROWS, check_limit

_USUAL_MARKS = ":+.? '"  # The component, element, decimal, escape, unused and segment characters.
_OBIS = re.compile(r"1-\d{1,3}:([12])\.(29|9|5)\.(\d{1,3})")  # Active electricity per interval; 5 is mean power.
_UNITS = {"KWH": "kWh", "KWT": "kW", "MWH": "MWh", "MAW": "MW"}  # UN/ECE Recommendation 20
_UNUSABLE = ("20", "187", "Z30", "ZZZ")  # QTY qualifiers: not to be used, a forecast, and two for missing
_STAMP = re.compile(r"((?:19|20)[0-9]{2})([0-9]{2})([0-9]{2})([0-9]{2})([0-9]{2})(?:[0-9]{2})?([-+][0-9]{2})?")
_ELEMENT, _COMPONENT, _SEGMENT = "\x1d", "\x1f", "\x1c"


def is_edifact(data: bytes) -> bool:
    return bool(re.match(rb"(?:\xef\xbb\xbf)?\s*(?:UNA[^\w\s]{4}.[^\w\s]|UN[BH]\+)", data[:200]))


def read_mscons(data: bytes) -> Grid:
    segments = _segments(data)
    if not any(segment.startswith("UNH") and "MSCONS" in segment for segment in segments[:5]):
        raise ReadError("This is EDIFACT, but not an MSCONS message. Ask for the metered load profile.")
    if not segments[-1].startswith(("UNZ", "UNT")):
        raise ReadError("The MSCONS message is cut short or still being written. Fetch it again.")
    series: dict[Series, int] = {}
    readings: list[tuple[int, str, int, str, int, int]] = []
    meter, channel, usual_unit = "", "import", "kWh"
    quantity: list[str] = []
    span: dict[str, str] = {}
    opened = version = 0
    for number, segment in enumerate(segments, start=1):
        tag, _, rest = segment.partition(_ELEMENT)
        if tag == "DTM":
            qualifier, _, text = rest.partition(_COMPONENT)
            span[qualifier] = text.partition(_COMPONENT)[0]
            if qualifier == "137":  # The date of the message.
                version = version_of(span.pop(qualifier))
        elif tag != "STS":
            if quantity and channel:
                unit = _UNITS.get(quantity[2], quantity[2]) or usual_unit
                value = "" if quantity[0] in _UNUSABLE else quantity[1].replace(",", ".")
                code = series.setdefault((meter, channel, unit), len(series))
                readings.append((code, *_interval(span, opened), value, opened, version))
            quantity, span = [], {}
            if tag == "QTY":
                quantity, opened = [*rest.split(_COMPONENT), "", ""], number
            elif tag == "LOC":
                names = [part.strip(_COMPONENT) for part in rest.split(_ELEMENT)[1:2]]
                meter = "".join(names).partition(_COMPONENT)[0]
            elif tag == "PIA" and rest.startswith("5"):
                channel, usual_unit = _channel(rest)
    codes, starts, minutes, values, numbers, versions = zip(*readings, strict=True) if readings else [()] * 6
    whole = [np.array(column, np.int64) for column in (codes, minutes, numbers, versions)]
    texts = [pa.array(column, pa.string()) for column in (starts, values)]
    return metering_grid(
        "MSCONS message", list(series), whole[0], texts[0], whole[1], texts[1], whole[2], version=whole[3]
    )


def _segments(data: bytes) -> list[str]:
    """Split the message into segments, replacing unescaped separators by control characters."""
    text = data.removeprefix(b"\xef\xbb\xbf").lstrip().decode("latin-1")
    marks = text[3:9] if text.startswith("UNA") else _USUAL_MARKS
    component, element, _, release, _, end = list(marks)
    text = text[9 * text.startswith("UNA") :].replace("\r", "").replace("\n", "")
    check_limit(text.count(end), MAX_CELLS // 2, "segments")
    check_limit(text.count(f"{end}QTY"), MAX_ROWS, "readings")
    text = text.replace(release * 2, "\0")
    for mark, substitute in ((component, _COMPONENT), (element, _ELEMENT), (end, _SEGMENT)):
        text = text.replace(mark, substitute).replace(release + substitute, mark)
    return [segment.strip(" \t") for segment in text.replace("\0", release).rstrip(f" \t{_SEGMENT}").split(_SEGMENT)]


def _channel(product: str) -> tuple[str, str]:
    """Return the channel's label and default unit. The label is empty unless it is active electricity per interval."""
    if obis := _OBIS.search(product.replace(_COMPONENT, ":")):
        return f"{obis[0]} {'import' if obis[1] == '1' else 'export'}", "kW" if obis[2] == "5" else "kWh"
    return "", ""


def _interval(span: dict[str, str], number: int) -> tuple[str, int]:
    """Return the interval's start in ISO 8601, and its length in minutes."""
    start, end = _stamp(span.get("163", "")), _stamp(span.get("164", ""))
    if not (start and end):
        given = quoted(" to ".join(span.values()))
        raise ReadError(f"The quantity in segment {number} has no valid start and end, but {given}. Fetch it again.")
    return start[0], (end[1] - start[1]) // timedelta(minutes=1)


@lru_cache(maxsize=4)  # Each interval's end is the next one's start.
def _stamp(text: str) -> tuple[str, datetime] | None:
    """Parse date format 303, which includes a UTC offset in hours, or 203, which does not."""
    if not (match := _STAMP.fullmatch(text)):
        return None
    year, month, day, hour, minute, ahead = match.groups("")
    try:
        instant = datetime(int(year), int(month), int(day)) + timedelta(
            hours=int(hour) - int(ahead or 0), minutes=int(minute)
        )
    except ValueError:
        return None
    return f"{year}-{month}-{day} {hour}:{minute}{ahead and ahead + ':00'}", instant
