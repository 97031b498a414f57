"""Parse calendar dates in their many notations."""

import re
import unicodedata
from collections.abc import Callable
from datetime import date
from functools import lru_cache

import numpy as np

from loadfc.io.cells.date_formats import DESCRIBE_IT
from loadfc.io.errors import Fix, Question, quoted

FIRST_YEAR, LAST_YEAR = 1950, 2099
_CACHE_SIZE = 8192  # Parsed dates are cached because the files of different sites share them.
_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = (  # Prefixes in English, German, French, Spanish, Italian and Dutch.
    *("jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "may|mai|mei|mag", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ao[uû]|ago", "sep|set", "oct|okt|ott", "nov", "dec|dez|déc|dic"),
)
_MONTH = re.compile(r"(?<![^\W\d])(?:" + "|".join(f"({month})" for month in _MONTHS) + ")", re.IGNORECASE)
_WORD = r"(?:[^\W\d]{2,10}\.?,? )?"  # a weekday
_NUMERIC = re.compile(
    _WORD + r"([0-9]{1,4}) ?[-/.年] ?([0-9]{1,2}) ?[-/.月] ?([0-9]{1,4})[.日]?(?: ?\(\w{1,9}\)| [^\W\d]{1,9})?"
)
_COMPACT = re.compile(r"((?:19|20)[0-9]{2})([0-9]{2})([0-9]{2})")
_OPENING = re.compile(
    rf"{_WORD}(?:\d{{1,4}} ?([-/.]) ?\d\d? ?\1 ?\d|\d{{4}}年|(?:19|20)\d\d[01]\d[0-3]\d(?:$|[T ]|(?:\d\d){{1,3}}$))"
    r"|[2-6]\d{4}(?:[.,]\d+)?$|[12]\d{9}(?:\d{3}|\.\d+)?$"  # a spreadsheet's day number; Unix time
)
_NAMED = re.compile(
    r"(?:[^\W\d]{2,10}\.?,? )?(?:\d{1,4}\w{0,2}[-/. ]{0,2}[^\W\d]{3,10}|[^\W\d]{3,10}[-. ]+\d\d?\w{0,2})[-/., ]*\d\d"
)
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}  # The positions of the year, month and day.

Parts = tuple[str, str, str]


def looks_like_date(text: str) -> bool:
    """Whether a cell begins with a date, valid or not."""
    return bool(_OPENING.match(text) or (_NAMED.match(text) and _MONTH.search(text)))


def not_a_date(text: str, line: int, what: str = "a date", example: str = "2024-01-31") -> Question:
    remedy = f"Write it like {example}, or remove the row. {DESCRIBE_IT}"
    return Question(f"{quoted(text)} is not {what}.", [], remedy, line, code="bad_date")


def parse_dates(
    texts: list[str], order: str | None, line_of: Callable[[int], int], are_whole_days: bool = False
) -> tuple[np.ndarray, str | None]:
    """Return each text as days since 1970, and the order of day and month if that had to be inferred.

    `are_whole_days` means that each date has many readings. An order that gives consecutive days is then preferred.
    """
    days = np.zeros(len(texts), np.int64)
    open_parts: dict[int, Parts] = {}
    for index, text in enumerate(texts):
        parts, is_settled = _parts(text, order)
        if parts and not is_settled:
            open_parts[index] = parts
        elif parts and (day := _day(*parts)) is not None:
            days[index] = day
        else:
            raise not_a_date(text, line_of(index))
    if not open_parts:
        return days, None
    places = list(open_parts)
    possible_orders = ["dmy", "mdy"] if re.search(r"\d{4}", texts[places[0]]) else list(_ORDERS)
    readings = _readings(list(open_parts.values()), [order] if order else possible_orders)
    valid = {name: reading for name, reading in readings.items() if len(reading) == len(places)}
    if not valid:
        name = max(readings, key=lambda name: len(readings[name]))
        fault = places[len(readings[name])]
        raise Question(
            f'{quoted(texts[fault])} is not a date in the order "{name}".',
            [Fix({"date_order": other}) for other in _ORDERS if order],
            "Correct the date if it is wrong.",
            line=line_of(fault),
            code="bad_line",
        )
    if are_whole_days and len(places) > 2:
        valid = {name: days for name, days in valid.items() if np.ptp(days) == len(set(days)) - 1} or valid
    order = _only_order(
        valid, list(open_parts.values()), [texts[place] for place in places], lambda at: line_of(places[at])
    )
    days[places] = valid[order]
    return days, order


@lru_cache(maxsize=_CACHE_SIZE)
def _parts(text: str, order: str | None) -> tuple[Parts | None, bool]:
    """Return a date's three numbers, and whether they are known to be in the order year, month, day."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    if match := _NUMERIC.fullmatch(text) or _COMPACT.fullmatch(text):
        return (match[1], match[2], match[3]), len(match[1]) == 4
    numbers = re.findall(r"[0-9]+", text)
    months = [month.lastindex for month in _MONTH.finditer(text)]
    if len(numbers) != 2 or not months or max(map(len, numbers)) > 4:
        return None, False
    year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) < 4)
    year, day = numbers if year_first else numbers[::-1]
    # Take the last match, because a weekday such as "mardi" looks like a month.
    return (year, str(months[-1]), day), True


@lru_cache(maxsize=_CACHE_SIZE)
def _day(year: str, month: str, day: str) -> int | None:
    number = int(year)
    if len(year) == 2:
        number += 2000 if number < 70 else 1900
    try:
        return date(number, int(month), int(day)).toordinal() - _EPOCH if FIRST_YEAR <= number <= LAST_YEAR else None
    except ValueError:
        return None


def _readings(all_parts: list[Parts], orders: list[str]) -> dict[str, list[int]]:
    """Parse the dates in each candidate order, stopping at the first one that is invalid in that order."""
    readings: dict[str, list[int]] = {}
    for order in orders:
        year, month, day = _ORDERS[order]
        readings[order] = []
        for parts in all_parts:
            if (number := _day(parts[year], parts[month], parts[day])) is None:
                break
            readings[order].append(number)
    return readings


def _only_order(
    valid: dict[str, list[int]], all_parts: list[Parts], texts: list[str], line_of: Callable[[int], int]
) -> str:
    # Of two-digit fields, the year is the one that changes least.
    year_counts = {order: len({parts[_ORDERS[order][0]] for parts in all_parts}) for order in valid}
    orders = [order for order in valid if year_counts[order] == min(year_counts.values())]
    if "dmy" in orders and "." in texts[0]:  # No country writes the month first with dots.
        orders = [order for order in orders if order != "mdy"]
    for index, text in enumerate(texts):
        if len({valid[order][index] for order in orders}) > 1:
            fixes = [
                Fix({"date_order": order}, f"for {date.fromordinal(valid[order][index] + _EPOCH):%d %B %Y}")
                for order in orders
            ]
            raise Question(f"{quoted(text)} can be read in more than one way.", fixes, line=line_of(index))
    return orders[0]
