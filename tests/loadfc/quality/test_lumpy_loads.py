"""Lumps of real load are accepted, and faults among them are still flagged."""

import pytest

from tests.loadfc.quality.meters import made, share_flagged_when_newest, shop, town


def charging(first_hours):
    """A home whose car is charged for three hours on three days in ten, starting at one of `first_hours`."""

    def shape(hour, day, random):
        first, size = random.choice(first_hours, 400)[day], (random.random(400) < 0.3) * random.uniform(1, 2.5, 400)
        home = town(hour, day, random) * random.normal(1, 0.03, len(hour))
        return home + home.max() * size[day] * ((hour >= first) & (hour < first + 3))

    return shape


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("first_hours", [[18], range(20)], ids=["evenings", "any time"])
def test_frequent_lumps_are_accepted(first_hours, minutes):
    meter = made(charging(first_hours), days=150, minutes=minutes)
    assert not meter.flagged
    assert share_flagged_when_newest(meter, every_days=3) < 0.002


def test_the_first_weeks_ramps_are_not_taken_for_lumps():
    assert made(shop).times(3.2, slice(228, 229)).flagged == [228]


@pytest.mark.parametrize("factor", [12, 1000])
def test_a_spike_among_lumps_is_flagged(factor):
    rows = slice(50 * 24 + 12, 50 * 24 + 14)
    assert made(charging([18])).times(factor, rows).flagged == [rows.start, rows.start + 1]


@pytest.mark.parametrize(
    ("factor", "days", "are_flagged"), [(2, 4, True), (2, 5, False), (10, 8, True), (0.3, 8, True)]
)
def test_only_moderate_rises_are_accepted_for_recurring(factor, days, are_flagged):
    meter, rows = made(town), [(20 + 4 * each) * 24 + 9 + each for each in range(days)]
    for row in rows:
        meter = meter.times(factor, slice(row, row + 1))
    assert meter.flagged == (rows if are_flagged else [])
