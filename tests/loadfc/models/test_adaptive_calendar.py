"""Festivals that move, bridge days and days given in exchange."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from loadfc.models.adaptive.festivals import festival_columns, find_festivals, holiday_code
from loadfc.timekeeping.calendar import Calendar
from loadfc.timekeeping.clock import day_number
from tests.loadfc.models.towns import error_pct, fit_on, history_of, predict, town

SPRING_FESTIVALS = (date(2022, 2, 1), date(2023, 1, 22), date(2024, 2, 10))


def misses_pct(history, days):
    """The size of each day's error, by a fit made before the first of them."""
    forecast_mw = predict(fit_on(history, days[0] - 1), history, days - 1).load_mw
    return 100 * np.abs(forecast_mw / history.load_mw[days] - 1).mean(axis=1)


@pytest.fixture(scope="module")
def chinese():
    return history_of(*town(date(2021, 10, 1), country="CN"))


@pytest.mark.parametrize(("years_seen", "most_pct"), [(2, 4), (1, 6)])
def test_the_slowdown_and_recovery_move_with_the_festival(chinese, years_seen, most_pct):
    rows = np.array([day_number(day) for day in SPRING_FESTIVALS]) - chinese.first_day_number
    since = np.arange(len(chinese.load_mw))[:, None] - rows
    load_mw = chinese.load_mw * np.interp(since, [-12, -1, 4, 15], [1, 0.4, 0.4, 1]).min(axis=1)[:, None]
    load_mw[: max(rows[-1] - 365 * years_seen - 100, 0)] = np.nan
    assert misses_pct(replace(chinese, load_mw=load_mw), rows[-1] + np.arange(-14, 18)).mean() < most_pct


def test_a_site_that_ignores_exchanged_days_is_forecast_on_its_own_week(chinese):
    days, load_mw = chinese.days, chinese.load_mw.copy()
    load_mw[days.exchanged] *= 0.75
    load_mw[days.in_lieu & ~days.weekend] *= 1.25
    moved = np.flatnonzero((days.exchanged | days.in_lieu) & (days.numbers > day_number(date(2024, 3, 1))))
    assert len(moved) >= 6
    assert misses_pct(replace(chinese, load_mw=load_mw), moved).max() < 4


def test_a_shut_bridge_day_is_learned():
    # Tuesdays, Wednesdays and Thursdays that never recur, so that no festival or date can stand in for the bridge.
    days_off = tuple(date(2023, 3, 14) + timedelta(21 * turn + turn % 3) for turn in range(25))
    history = history_of(*town(days_off=days_off))
    off, load_mw = history.days.off, history.load_mw.copy()
    bridges = np.flatnonzero(~off[1:-1] & off[:-2] & off[2:]) + 1
    load_mw[bridges] *= 0.4
    # An ordinary day is 150% too high. Some error stays, as the default scale is not quite proportional.
    assert misses_pct(replace(history, load_mw=load_mw), bridges[-2:]).max() < 8


@pytest.mark.parametrize(("country", "has_holidays"), [("BV", False), ("SA", True)])
def test_a_calendar_without_holidays_or_with_a_friday_weekend_is_supported(country, has_holidays):
    history = history_of(*town(country=country))
    assert history.days.holiday.any() == has_holidays
    assert error_pct(history, days=90) < 1.5


@pytest.mark.parametrize(
    ("calendar", "first_day"),
    [
        (Calendar("CN"), date(2024, 2, 10)),
        (Calendar("KR"), date(2024, 2, 9)),
        (Calendar("DE"), date(2024, 3, 29)),
        (Calendar("TR"), date(2024, 4, 10)),
    ],
    ids=lambda each: getattr(each, "country", ""),
)
def test_a_long_moving_festival_is_counted_once_whatever_its_days_are_called(calendar, first_day):
    number = day_number(first_day)
    festivals = find_festivals(calendar, number)
    near, winding = festival_columns(calendar, number + np.arange(-1, 2), festivals)
    assert near[1].any(axis=1).sum() == 1
    assert festivals[near[1].any(axis=1), 1].all()
    assert winding.sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("country", ["US", "JP", "AQ"])
def test_the_third_monday_of_a_month_does_not_count_as_moving(country):
    assert not find_festivals(Calendar(country), day_number(date(2019, 6, 1)))[:, 1].any()


def test_holidays_that_share_a_day_are_both_counted():
    calendar, number = Calendar("TR"), day_number(date(2023, 4, 23))
    festivals = find_festivals(calendar, number)
    near = festival_columns(calendar, np.array([number]), festivals).near[0].any(axis=1)
    assert set(festivals[near, 0]) == set(map(holiday_code, ("Ramazan Bayramı", "Ulusal Egemenlik ve Çocuk Bayramı")))


@pytest.mark.parametrize(
    ("country", "day", "own", "in_lieu", "exchanged"),
    [
        ("CN", date(2023, 6, 22), True, False, False),
        ("CN", date(2023, 6, 23), False, True, False),
        ("CN", date(2023, 6, 25), False, False, True),
        ("RU", date(2019, 5, 2), False, True, False),
        ("US", date(2021, 7, 4), True, False, False),
        ("US", date(2021, 7, 5), False, True, False),
        ("SE", date(2024, 6, 21), True, False, False),  # Midsummer Eve is off by custom, not by law
    ],
)
def test_the_calendar_distinguishes_a_holiday_from_a_day_in_lieu(country, day, own, in_lieu, exchanged):
    days = Calendar(country).days(day_number(day), 1)
    assert (bool(days.festivals[0]), days.in_lieu[0], days.exchanged[0]) == (own, in_lieu, exchanged)
    assert days.off[0] != exchanged
