"""Parse timestamps, in their many notations, into a local date, a time of day and an optional UTC offset."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.io.cells.dates import not_a_date, parse_dates
from loadfc.io.cells.zones import offset_seconds
from loadfc.io.errors import LineError, quoted
from loadfc.io.grid import distinct, mask

DAY_SECONDS = 86_400
_CLOCK = re.compile(
    r"(?P<hour>[0-9]{1,2})(?:(?:[:.h時]|(?=[0-9]{2}(?:[0-9]{2})?(?![0-9])))(?P<minute>[0-9]{2})?分?"
    r"(?::?(?P<second>[0-9]{2}(?:[.,][0-9]{1,9})?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr|h)?"
    r"(?: ?\(?(?P<zone>(?:utc|gmt)?[-+][0-9]{2}(?::?[0-9]{2})?|[a-z]{1,5})\)?(?:\[[\w/+-]+\]| [a-z]{3,5})?)?"
)
_RANGE = re.compile(r" (?:-|to|bis) | ?[~〜–] ?|/(?=[0-9])")
# Portals mark the repeated hour as 02:00 DST, 02:00*, 2A:00 or 02X. The mark is dropped, as row order says the same.
_REPEAT_MARK = re.compile(r"(?<=[0-9])(?: ?(?:\*|\(?dst\)?|[abx])$|[ab](?=:[0-9]))")
_TIGHT_RANGE = re.compile(r"([0-9]{1,2})(:[0-9]{2})?-([0-9]{1,2})(:[0-9]{2})?")

_DATE_THEN_CLOCK = r"(?s)^(?P<date>.*?)(?:[T_\pZ,]+(?P<clock>\pN\pN?(?:[AB]?[:：h時]|\.\d\d$|\pZ?[AaPp]\.?[Mm]).*))?$"
_COMPACT = r"^(?P<date>\d{8})[T _]?(?P<clock>[^:]*)$"
_SPREADSHEET_DAYS_TO_1970 = 25_569


class Clock(NamedTuple):
    seconds: int  # Seconds since midnight. 24:00 is 86,400.
    zone: str  # The UTC offset or the zone's abbreviation, if there is one.
    is_range: bool  # The text is a range such as "10:00-10:30", and `seconds` is its start.


def parse_clock(text: str, has_date: bool) -> Clock | None:
    """Parse a time of day. After a date, "10:00-11:00" is a time with an offset; on its own it is a range."""
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    text = _REPEAT_MARK.sub("", text)
    start, *rest = _RANGE.split(text, maxsplit=1)
    if not has_date and (tight := _TIGHT_RANGE.fullmatch(text)):
        start, rest = tight[1] + (tight[2] or ""), [tight[3]]
    if not (match := _CLOCK.fullmatch(start)):
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    seconds = hour * 3600 + minute * 60 + round(second)
    if minute > 59 or second > 60 or seconds > DAY_SECONDS:
        return None
    return Clock(seconds, (match["zone"] or "").upper(), bool(rest))


@dataclass(frozen=True)
class Stamps:
    days: np.ndarray  # Days since 1970.
    seconds: np.ndarray  # Seconds since that day's midnight.
    offsets: np.ndarray  # Seconds ahead of UTC, or NaN where no offset is written.
    lines: np.ndarray
    has_clock: bool = False
    side: str | None = None  # "start" or "end" of the interval, if the notation shows it.
    slot_seconds: int | None = None  # The length of a slot, if the file numbers the slots of each day.
    date_order: str | None = None

    @property
    def year(self) -> int:
        """The approximate year of the first timestamp."""
        return 1970 + int(self.days[0] / 365.25)

    @property
    def wall(self) -> np.ndarray:
        """The wall-clock time, in seconds since 1970."""
        return self.days * DAY_SECONDS + self.seconds


def parse_stamps(cells: pa.Array, lines: np.ndarray, date_order: str | None, zone: tzinfo) -> Stamps:
    """Read a column of dates, with or without times of day."""
    first = cells[0].as_py()
    if re.fullmatch(r"\d{5}(?:[.,]\d+)?|(?!(?:19|20)\d\d[01]\d[0-3]\d\d\d$)(?:\d{9,10}(?:\.\d+)?|\d{13})", first):
        return _from_numbers(cells, lines)
    dates, clocks = _split(cells, first)
    texts, codes = distinct(dates)
    days, order = parse_dates(texts, date_order, _line_finder(codes, lines), len(cells) >= 12 * len(texts))
    stamps = Stamps(days[codes], np.zeros(len(lines), np.int64), np.full(len(lines), np.nan), lines, date_order=order)
    return with_clocks(stamps, clocks, zone, has_date=True)


def with_clocks(stamps: Stamps, cells: pa.Array, zone: tzinfo, has_date: bool) -> Stamps:
    """Add the time of day from `cells` to each timestamp. After a date, an empty time means midnight."""
    texts, codes = distinct(cells)
    line_of = _line_finder(codes, stamps.lines)
    seconds, offsets, is_range = np.zeros(len(texts), np.int64), np.full(len(texts), np.nan), False
    for index, text in enumerate(texts):
        if has_date and not text:
            continue
        if (clock := parse_clock(text, has_date)) is None:
            if has_date:
                raise not_a_date(text, line_of(index), "a time of day", "13:30")
            raise LineError(line_of(index), f"{quoted(text)} is not a time of day. Write it like 13:30.")
        seconds[index], is_range = clock.seconds, is_range or clock.is_range
        if clock.zone:
            if (offset := offset_seconds(clock.zone, zone, stamps.year)) is None:
                raise LineError(
                    line_of(index),
                    f"The zone in {quoted(text)} is not known. Set `timezone` to a zone that uses this name, "
                    "or write an offset such as +01:00.",
                )
            offsets[index] = offset
    side = "start" if is_range else None
    return replace(stamps, seconds=seconds[codes], offsets=offsets[codes], has_clock=any(texts), side=side)


def _line_finder(codes: np.ndarray, lines: np.ndarray) -> Callable[[int], int]:
    return lambda code: int(lines[np.argmax(codes == code)])


def _split(cells: pa.Array, first: str) -> tuple[pa.Array, pa.Array]:
    """Split cells into dates and times of day. Each has few distinct values, so each value is parsed only once."""
    for gap, from_right in (("T", False), (" ", False), (" ", True)):
        split = first.rsplit if from_right else first.split
        date, *clock = split(gap, 1)
        if ":" in date or not re.match(r"\d\d?:", "".join(clock)):
            continue
        halves = pc.split_pattern(cells, gap, max_splits=1, reverse=from_right)
        if len(halves.values) == 2 * len(cells):
            dates, clocks = pc.list_element(halves, 0), pc.list_element(halves, 1)
            colons = pc.find_substring(clocks.unique(), ":").to_numpy()
            if np.isin(colons, (1, 2)).all():
                return pc.utf8_rtrim(dates, ", "), clocks
    if first[:8].isdigit() and pc.all(pc.match_substring_regex(cells, _COMPACT)).as_py():
        halves = pc.extract_regex(cells, _COMPACT)
    else:
        halves = pc.extract_regex(cells, _DATE_THEN_CLOCK)
    return halves.field("date"), halves.field("clock")


def _from_numbers(cells: pa.Array, lines: np.ndarray) -> Stamps:
    """Parse spreadsheet day numbers, or Unix time in seconds or milliseconds."""
    is_number = pc.match_substring_regex(cells, r"^\d{1,13}(?:[.,]\d+)?$")
    texts = pc.if_else(is_number, pc.replace_substring(cells, ",", "."), "0")
    numbers = texts.cast(pa.float64()).to_numpy()
    is_unix = numbers[0] > 1e5
    if is_unix:
        seconds = np.round(numbers / (1000 if numbers[0] > 1e11 else 1))
    else:
        seconds = np.round((numbers - _SPREADSHEET_DAYS_TO_1970) * 1440) * 60
    is_valid = mask(is_number) & (seconds > 0) & (seconds < pd.Timestamp("2100", tz=UTC).timestamp())
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise not_a_date(cells[row].as_py(), lines[row])
    days, clock = np.divmod(seconds.astype(np.int64), DAY_SECONDS)
    return Stamps(
        days, clock, np.full(len(lines), 0.0 if is_unix else np.nan), lines, has_clock=bool(is_unix or clock.any())
    )
