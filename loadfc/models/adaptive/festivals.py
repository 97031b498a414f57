"""Regressors for the days around festivals, which are holidays that recur every year under the same name.

Work slows down before a major festival and picks up after it according to the festival's own date, whatever the weekday
and whichever days are given off in exchange. So these regressors count days from its first day. Reference: Lin and Liu
(2002), "Modeling lunar calendar holiday effects in Taiwan".
"""

from collections import Counter, defaultdict
from datetime import date
from functools import lru_cache
from typing import NamedTuple
from zlib import crc32

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.timekeeping.calendar import Calendar, plain_name
from loadfc.timekeeping.clock import date_of, day_number

# These count from a festival's first day: the days with their own effect, and the knots of the slowdown and recovery.
# Knots are closest where load changes fastest, and reach back as far as Ramadan does before Eid al-Fitr.
NEAR_DAYS = np.arange(-2, 5)
_KNOT_DAYS = np.array([-30, -22, -16, -11, -7, -4, -1, 2, 5, 8, 12, 17, 23, 30])
_SURVEYED_YEARS = 6  # all of the training days, and enough to see a date move
# Days with one name within a week are one occurrence. A festival "moves" if its date varies by more than a week.
_WEEK_DAYS = 7
_LONG_DAYS = 1.5  # a festival with more holidays than this in a mean year is long
_YEAR_DAYS = 365.25


class FestivalColumns(NamedTuple):
    """Regressors that count from the festivals' first days."""

    near: Bools  # [day, festival, one of NEAR_DAYS]
    winding: Floats  # [day, column]: linear B-splines over the weeks around each long festival that moves


@lru_cache(maxsize=1024)
def holiday_code(name: str) -> int:
    """Return a checksum of a name, so that a fit holds only numbers. An "(observed)" day has the same code."""
    return crc32(plain_name(name).encode())


def find_festivals(calendar: Calendar, last_number: int) -> Ints:
    """Find the festivals of the years up to this day number, [festival, 2]: the code, and 1 if it is long and moves.

    Holidays that are always the same few days apart, such as Good Friday and Easter Monday, are one festival. It takes
    the name that has the most days, since a minor holiday may be omitted in some years.
    """
    year = date_of(last_number).year
    dates = _dates(calendar, day_number(date(year + 1 - _SURVEYED_YEARS, 1, 1)), day_number(date(year, 12, 31)))
    starts: dict[int, Ints] = {}
    day_counts: Counter[int] = Counter()
    for code in sorted(dates, key=lambda code: (-len(dates[code]), dates[code][-1])):
        if len(own := _first_days(dates[code])) > 1:
            leader = next((other for other in starts if _tied(own, starts[other])), code)
            starts.setdefault(leader, own)
            day_counts[leader] += len(dates[code])
    rows = [(code, _moves(days) and day_counts[code] > _LONG_DAYS * len(days)) for code, days in starts.items()]
    return np.array(rows, np.int64).reshape(-1, 2)


def festival_columns(calendar: Calendar, numbers: Ints, festivals: Ints) -> FestivalColumns:
    """Return the regressors on these day numbers, for the `festivals` that `find_festivals` gave."""
    # With this margin, a festival that is cut off at the edge of the span starts too far away to have an effect.
    reach = _KNOT_DAYS[-1] + 2 * _WEEK_DAYS
    dates = _dates(calendar, int(numbers.min() - reach), int(numbers.max() + reach))
    near = np.zeros((len(numbers), len(festivals), len(NEAR_DAYS)), bool)
    winding = [np.zeros((len(numbers), 0))]
    for place, (code, winds) in enumerate(festivals):
        since = numbers[:, None] - _first_days(dates.get(code, numbers[:0]))
        near[:, place] = (since[:, :, None] == NEAR_DAYS).any(axis=1)
        if winds:
            winding += [np.interp(since, _KNOT_DAYS, peak).sum(axis=1) for peak in np.eye(len(_KNOT_DAYS))[1:-1]]
    return FestivalColumns(near, np.column_stack(winding))


@lru_cache(maxsize=16)
def _dates(calendar: Calendar, first_number: int, last_number: int) -> dict[int, Ints]:
    """Return the day numbers on which each holiday falls, by its code, without the days observed in its place."""
    days = calendar.days(first_number, last_number - first_number + 1)
    dates = defaultdict(list)
    for row in np.flatnonzero(days.holiday):
        for name in days.festivals[row]:
            dates[holiday_code(name)].append(days.numbers[row])
    return {code: np.array(numbers) for code, numbers in dates.items()}


def _first_days(numbers: Ints) -> Ints:
    return numbers[np.diff(numbers, prepend=-np.inf) > _WEEK_DAYS]


def _moves(starts: Ints) -> bool:
    return bool(np.ptp((starts - starts[0] + _YEAR_DAYS / 2) % _YEAR_DAYS) > _WEEK_DAYS)


def _tied(starts: Ints, others: Ints) -> bool:
    """Return whether all of `starts`, or all but one, lie the same few days from one of `others`."""
    apart = starts[:, None] - others
    near = apart[np.abs(apart) <= _WEEK_DAYS]
    return len(near) >= max(len(starts) - 1, 2) and bool(np.ptp(near) == 0)
