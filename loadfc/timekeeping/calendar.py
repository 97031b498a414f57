"""Working days and days off: weekends and public holidays, with the operator's overrides."""

import re
from dataclasses import dataclass
from datetime import date
from functools import lru_cache, partial

import holidays
import numpy as np

from loadfc.errors import InputError
from loadfc.numerics.arrays import Bools, Ints
from loadfc.timekeeping.clock import date_of, day_number

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
SUNDAY = 6
_MIDWEEK = 2  # Wednesday
_LEAP_YEAR = 2000  # any will do, so that "02-29" is a valid day
_DE_FACTO = "de_facto"  # the category of `holidays` for days off by custom, such as Sweden's Midsummer Eve


@dataclass(frozen=True)
class Days:
    """The calendar of consecutive days. Each array has one entry per day."""

    numbers: Ints  # days since 1970-01-01
    weekday: Ints  # 0 is Monday; a weekend day declared a working day counts as a Wednesday
    holiday: Bools  # a public holiday or one of the operator's days off, on any day of the week
    off: Bools  # a holiday, or the country's weekend
    holiday_name: np.ndarray  # "" on other days
    weekend: Bools  # the country's weekend, unless it is worked
    day_type: Ints  # the weekday, with holidays as the last day of the weekend: Sunday in most countries
    festivals: np.ndarray  # a tuple of the public holidays that fall on this date, and are not just observed on it
    in_lieu: Bools  # a public holiday given for one that fell on a day off, or for a weekend day that is worked
    exchanged: Bools  # a weekend day that is worked


@dataclass(frozen=True)
class Calendar:
    """A country's public holidays, with `days_off` added and `working_days` removed."""

    country: str
    subdivision: str | None = None
    days_off: tuple[date | str, ...] = ()
    working_days: tuple[date | str, ...] = ()

    def check(self) -> None:
        """Raise `InputError` for an unknown place or a day that is not a date."""
        _check_place(self.country, self.subdivision)
        both = _spellings(self.days_off) & _spellings(self.working_days)
        if both:
            raise InputError(f"{min(both)} is in both days_off and working_days. Remove it from one of them.")

    def days(self, first: int, count: int) -> Days:
        """Return the `count` days from day number `first`."""
        first_year, last_year = date_of(first).year, date_of(first + max(count - 1, 0)).year
        years = [_year(self, year) for year in range(first_year, last_year + 1)]
        skipped = first - day_number(date(first_year, 1, 1))
        columns = (np.concatenate(column)[skipped : skipped + count] for column in zip(*years, strict=True))
        return Days(np.arange(first, first + count), *columns)


def plain_name(name: str) -> str:
    """Return a holiday's name without a remark in brackets, such as "(observed)" or "(estimated)"."""
    return name.split(" (")[0]


@lru_cache(maxsize=1024)
def _year(calendar: Calendar, year: int) -> tuple[np.ndarray, ...]:
    """Return the fields of `Days` after `numbers`."""
    country = calendar.country.upper()
    defaults = holidays.country_holidays(country)
    public_holidays = partial(
        holidays.country_holidays,
        country,
        subdiv=calendar.subdivision,
        years=year,
        # Names identify holidays in a stored fit, so they must not follow the locale of the process.
        language=defaults.default_language,
        categories=(*defaults.categories, *{_DE_FACTO}.intersection(defaults.supported_categories)),
    )
    public, by_right = public_holidays(), public_holidays(observed=False)
    days_off, working_days = _spellings(calendar.days_off), _spellings(calendar.working_days)
    numbers = range(day_number(date(year, 1, 1)), day_number(date(year + 1, 1, 1)))
    weekdays, weekends, names, in_lieu, exchanged = [], [], [], [], []
    festivals = np.empty(len(numbers), object)
    for row, number in enumerate(numbers):
        day = date_of(number)
        spellings = {day.isoformat(), day.isoformat()[5:]}
        weekend = day.weekday() in public.weekend
        name = public.get(day) or ("Day off" if spellings & days_off else "")
        worked = bool(spellings & working_days) or (day in public.weekend_workdays and not spellings & days_off)
        weekdays.append(_MIDWEEK if worked and weekend else day.weekday())
        weekends.append(weekend and not worked)
        names.append("" if worked else name)
        # A day off in exchange for a weekend day has that day's date in its name, in every language.
        own = by_right.get_list(day) if names[-1] else []
        festivals[row] = tuple(plain_name(each) for each in own if not re.search(r"\d{4}", each))
        in_lieu.append(bool(names[-1]) and day in public and not festivals[row])
        exchanged.append(weekend and worked)
    holiday = np.array(names) != ""
    day_type = np.where(holiday, max(public.weekend, default=SUNDAY), weekdays)
    columns = weekdays, holiday, holiday | weekends, np.array(names, object), weekends, day_type
    return tuple(np.asarray(column) for column in (*columns, festivals, in_lieu, exchanged))


@lru_cache(maxsize=256)
def _check_place(country: str, subdivision: str | None) -> None:
    try:
        known = holidays.country_holidays(country.upper()).subdivisions
    except (NotImplementedError, TypeError, AttributeError):
        raise InputError(f'Unknown country {country!r}. Use an ISO 3166 code such as "JP", "GB" or "US".') from None
    try:
        holidays.country_holidays(country.upper(), subdiv=subdivision)
    except NotImplementedError:
        remedy = f"Choose one of {', '.join(known)}, or leave it out." if known else "Leave it out."
        raise InputError(f"{country} has no subdivision {subdivision!r}. {remedy}") from None


def _spellings(days: tuple[date | str, ...]) -> set[str]:
    spellings = {str(day) for day in days}
    for text in spellings:
        try:
            if not re.fullmatch(r"(\d{4}-)?\d\d-\d\d", text):
                raise ValueError(text)
            date.fromisoformat(f"{_LEAP_YEAR}-{text}"[-10:])
        except ValueError:
            raise InputError(f'{text!r} is not a day. Write "2025-12-29", or "12-29" for every year.') from None
    return spellings
