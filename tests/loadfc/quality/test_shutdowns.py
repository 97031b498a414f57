"""Recurring shutdowns and unreported hours are accepted, and a dead meter is still flagged."""

import numpy as np
import pytest

import loadfc
from loadfc.quality import usually_reported
from tests.loadfc.quality.meters import made, town, workshop

pytestmark = pytest.mark.filterwarnings("error")
SITE = loadfc.Site(timezone="UTC", country="AQ")


def pumps(standby, days=900):
    """At work from days 100, 475 and 830 up to days 260, 610 and 990."""

    def shape(hour, day, random):
        working = np.searchsorted([100, 260, 475, 610, 830, 990], day + hour / 24 - 0.4) % 2
        return town(hour, day, random) * np.where(working, 1, standby)

    return made(shape, days)


@pytest.mark.parametrize("standby", [0, 0.01, 0.05])
@pytest.mark.parametrize("day", [611, 620, 660, 829, 833, 1000])
def test_a_shutdown_in_its_usual_season_is_accepted_from_its_first_day(standby, day):
    assert not pumps(standby, day).flagged


def test_a_meter_that_dies_in_the_working_season_is_flagged():
    rows = slice(850 * 24, 865 * 24)
    meter = pumps(0).times(0, rows)
    assert meter.flagged == meter[: rows.stop].flagged == list(range(rows.start, rows.stop))


def test_zeros_stay_flagged_at_a_site_that_has_never_shut_down():
    assert made(town, 600).times(0, slice(500 * 24, None)).flagged == list(range(500 * 24, 600 * 24))


def test_zeros_are_accepted_after_five_weeks_at_a_site_that_idles_at_zero():
    meter = made(workshop, 150).times(0, slice(100 * 24, None))
    assert len(meter[: 130 * 24].flagged) >= 30 * 24
    assert not meter[: 136 * 24].flagged


def test_a_stray_negative_reading_is_flagged():
    meter = made(town)
    meter.load_mw[[700, -1]] = -5
    assert meter.flagged == [700, len(meter.load_mw) - 1]


@pytest.mark.parametrize("minutes", [15, 60])
def test_the_hours_in_which_a_site_reports_are_learned(minutes):
    meter = made(workshop, minutes=minutes)[96:]  # without New Year's Day
    is_open = meter.load_mw > 0
    assert (usually_reported(SITE, meter.starts_us[is_open], minutes, meter.starts_us) == is_open).all()


@pytest.mark.parametrize("days", [0, 1, 5, 70])
def test_gaps_and_outages_do_not_change_the_usual_reporting_hours(days):
    starts_us = made(town, 140).starts_us
    known = np.arange(len(starts_us)) < days * 24
    known[7::31] = known[500:1300] = False
    assert usually_reported(SITE, starts_us[known], 60, starts_us).all()
