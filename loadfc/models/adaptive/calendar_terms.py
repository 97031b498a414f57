"""The calendar as regression columns. No country's seasons are hard-coded: the dates that matter are learned."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from loadfc.data.history import History
from loadfc.models.adaptive.festivals import NEAR_DAYS, festival_columns, find_festivals, holiday_code
from loadfc.models.base import Fit
from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.timekeeping.clock import DAY_US, HOUR_US

ANNUAL_HARMONICS = 3
_YEAR_DAYS = 365
# The numbers of triangular "spell" functions over the year; chosen on development years, like the columns' sizes.
_SPELLS = 73
_WEEKEND_SPELLS = 18  # for each day of the weekend
_MARGIN_DAYS = 2  # the furthest that a column looks at neighbouring days
# A quiet week, such as the end of the year, lowers the load less on a day that is off anyway.
_OFF_DAY_SHARE = 0.5


class Columns(NamedTuple):
    """Calendar regressors, each [day, column]. Scaling a column up weakens the ridge on its effect."""

    ordinary: Floats  # what ordinary working days have: their weekday, the season, the clock
    unusual: Floats  # days off, and the days beside holidays
    dated: np.ndarray  # single holidays, dates and spells of the year, and the days around festivals; float32
    festive: Bools  # [dated column]: whether it counts from a festival


def known_holidays(history: History, rows: Ints) -> Fit:
    """Return the codes of these training days' `holidays` and of the `festivals`, which get their own effects."""
    codes = [code for names in set(history.days.holiday_name[rows]) for code in _codes(names)]
    festivals = find_festivals(history.site.calendar, int(history.days.numbers[rows[-1]]))
    return {"holidays": np.unique(codes).astype(np.int64), "festivals": festivals}


def calendar_columns(history: History, rows: Ints, fit: Fit) -> Columns:
    """Return the dummy variables and annual Fourier terms on these days.

    `fit` holds the `known_holidays`, and whether the site is `young`, in which case its Fourier terms are zero.
    """
    days = history.site.calendar.days(history.first_day_number - _MARGIN_DAYS, len(history.load_mw) + 2 * _MARGIN_DAYS)
    at = rows + _MARGIN_DAYS
    off, weekend, holiday = days.off[at], days.weekend[at], days.holiday[at]
    lost = days.holiday & ~days.weekend  # a working day lost to a holiday
    weekdays = days.weekday[at, None] == np.arange(7)
    orders, phases = np.arange(1, ANNUAL_HARMONICS + 1).repeat(2), [0, np.pi / 2] * ANNUAL_HARMONICS
    harmonics = np.sin(2 * np.pi * days.numbers[at, None] / 365.25 * orders + phases) / (5 * orders**0.5)
    harmonics *= not fit["young"]  # with part of a year, a season cannot be distinguished from a drift
    near, winding = festival_columns(history.site.calendar, days.numbers[at], fit["festivals"])
    true_weekdays = (days.numbers[at, None] + 3) % 7 == np.arange(7)
    ordinary = [weekdays & ~off[:, None], harmonics, _clock_shift_h(history, rows)]
    unusual = [
        10.0 * off,
        weekdays & (off & weekend)[:, None],
        lost[at],
        holiday & weekend,
        ~off & lost[at - 1],
        ~off & lost[at + 1],
        3.0 * (~off & days.off[at - 1] & days.off[at + 1]),
        off & days.off[at - 1],
        off & days.off[at + 1],
        weekend & off & (lost[at - 2] | lost[at - 1] | lost[at + 1] | lost[at + 2]),
        harmonics[:, :4] * off[:, None],
        # Many sites follow the festival itself and their usual week, whichever days the government exchanges.
        3.0 * days.festivals[at].astype(bool),
        3.0 * near[:, :, np.abs(NEAR_DAYS) <= 1].any(axis=1),
        3.0 * (days.in_lieu[at] & ~weekend),
        3.0 * (true_weekdays & days.exchanged[at, None]),
    ]
    named = np.zeros((len(rows), len(fit["holidays"])), bool)
    for row in np.flatnonzero(holiday):
        named[row] = (fit["holidays"][:, None] == _codes(days.holiday_name[at[row]])).any(axis=1)
    date_of_year = _date_of_year(days.numbers[at])
    dates = _date_columns()[date_of_year]
    dates[off] *= _OFF_DAY_SHARE
    festive = np.hstack([near.reshape(len(rows), -1), 1.5 * winding])
    # A site may work on one day of the weekend for part of the year.
    seasons = (weekdays & (weekend & ~holiday)[:, None])[:, :, None] * _spells(_WEEKEND_SPELLS)[date_of_year, None]
    by_name = [2.0 * (named & ~weekend[:, None]), named & weekend[:, None]]
    dated = np.hstack([festive, *by_name, dates, seasons.reshape(len(rows), -1)], dtype=np.float32)
    is_festive = np.arange(dated.shape[1]) < festive.shape[1]
    return Columns(np.column_stack(ordinary), np.column_stack(unusual), dated, is_festive)


def _codes(names: str) -> list[int]:
    """Return the codes of the holidays that share a day."""
    return [holiday_code(name) for name in names.split("; ") if name]


def _clock_shift_h(history: History, rows: Ints) -> Floats:
    """Return the clock's offset from UTC: summer time moves dusk by an hour overnight."""
    noons_us = history.weather.grid.slots_us[rows, history.slot_count // 2]
    return (history.days.numbers[rows] * DAY_US - noons_us) / HOUR_US + 12


def _date_of_year(day_numbers: Ints) -> Ints:
    """Return an index from 0 to 364 that is the same for a date in every year."""
    dates = day_numbers.astype("datetime64[D]")
    years = dates.astype("datetime64[Y]")
    days = (dates - years).astype(np.int64)
    leap = ((years + 1).astype("datetime64[D]") - years).astype(np.int64) > _YEAR_DAYS
    return days - (leap & (days > 58))


@lru_cache(maxsize=1)
def _date_columns() -> Floats:
    """Return columns, [date, column], for each single date and then for overlapping spells."""
    return np.hstack([np.eye(_YEAR_DAYS), _spells(_SPELLS)], dtype=np.float32)


@lru_cache(maxsize=2)
def _spells(count: int) -> np.ndarray:
    """Return evenly spaced triangles around the year that add up to 1, [date, spell], in float32."""
    apart = (np.arange(_YEAR_DAYS)[:, None] * count / _YEAR_DAYS - np.arange(count) + count / 2) % count - count / 2
    return (1 - np.abs(apart)).clip(0).astype(np.float32)
