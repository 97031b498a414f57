"""Clock changes, and the length of intervals."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tests.loadfc.io.samples import AUTUMN, SPRING, assert_loads, iso, loads, table, times

clock_changes = pytest.mark.parametrize("first_day", [SPRING, AUTUMN])
resolutions = pytest.mark.parametrize("minutes", [15, 60])


@clock_changes
@resolutions
@pytest.mark.parametrize("order", ["forward", "backward", "by clock", "each twice", "all twice"])
def test_local_times_pass_through_a_clock_change(read, first_day, minutes, order):
    stamps = times(first_day, minutes)
    values, wall, places = loads(len(stamps)), stamps.tz_localize(None), np.arange(len(stamps))
    places = {
        "forward": places,
        "backward": places[::-1],
        "by clock": np.argsort(wall, kind="stable"),
        "each twice": places.repeat(2),
        "all twice": np.tile(places, 2),
    }[order]
    assert_loads(read(table("time,load", wall[places], values[places])), stamps, values, minutes)


@clock_changes
@resolutions
@pytest.mark.parametrize("label", ["time at the end", "start plus length"])
def test_end_stamps_pass_through_a_clock_change(read, first_day, minutes, label):
    stamps, step = times(first_day, minutes), timedelta(minutes=minutes)
    values = loads(len(stamps))
    ends = (stamps + step).tz_localize(None) if label == "time at the end" else stamps.tz_localize(None) + step
    assert_loads(read(table("time,load", ends, values), stamps="end"), stamps, values, minutes)


@clock_changes
@resolutions
@pytest.mark.parametrize("counted", ["straight through", "by the clock"])
def test_numbered_slots_pass_through_a_clock_change(read, first_day, minutes, counted):
    stamps = times(first_day, minutes)
    values, clock = loads(len(stamps)), stamps if counted == "straight through" else stamps.tz_localize(None)
    numbers = (clock - clock.normalize()) // timedelta(minutes=minutes) + 1
    assert_loads(read(table("date,period,load", stamps.date, numbers, values)), stamps, values, minutes)


@clock_changes
def test_day_rows_pass_through_a_clock_change(read, first_day):
    stamps = times(first_day, 60)
    values = pd.Series(loads(len(stamps)))
    lines = [",".join(map(str, [day, *part, *[""] * (25 - len(part))])) for day, part in values.groupby(stamps.date)]
    header = ",".join(["date", *(f"H{hour}" for hour in range(1, 26))])
    assert_loads(read(table(header, lines)), stamps, values, 60)


def test_a_repeated_hour_in_shuffled_rows_is_not_guessed(refusal):
    wall = times(AUTUMN).tz_localize(None)
    shuffled = wall[np.random.default_rng(0).permutation(len(wall))]
    assert "occurs twice" in refusal(table("time,load", shuffled, loads(len(wall))))


def test_a_skipped_time_points_to_the_zone_setting(read, refusal):
    stamps = pd.date_range(SPRING, periods=72, freq="h", tz="+01:00")
    text = table("time,load", stamps.tz_localize(None), values := loads(72))
    assert "line 28: 2024-03-31 02:00 does not exist" in refusal(text)
    assert_loads(read(text, timezone="+01:00"), stamps, values, 60)


def test_stamps_that_may_be_ends_need_a_choice(read, refusal):
    stamps = times()
    text = table("time,load", stamps.tz_localize(None) + timedelta(minutes=30), values := loads(144))
    assert 'stamps = "end"' in refusal(text)
    assert_loads(read(text, stamps="start"), stamps + timedelta(minutes=30), values)


@pytest.mark.parametrize("lengths", [(60, 15), (5, 30), (30, 60, 15)])
@pytest.mark.parametrize("side", ["start", "end"])
def test_energy_follows_a_change_of_resolution(read, lengths, side):
    minutes = np.concatenate([np.full(2 * 1440 // length, length) for length in lengths])
    ends = times()[0] + pd.to_timedelta(minutes.cumsum(), "min")
    starts, values = ends - pd.to_timedelta(minutes, "min"), loads(len(minutes))
    text = table(f"{side},MWh", iso(starts if side == "start" else ends), values * minutes / 60)
    assert_loads(read(text), starts, values, minutes)


@pytest.mark.parametrize("seed", range(5))
def test_gaps_are_not_a_change_of_resolution(read, seed):
    stamps = times(minutes=15, days=10)
    kept = np.random.default_rng(seed).random(len(stamps)) > 0.4
    kept[200:240] = np.arange(40) % 4 == 0
    values = loads(len(stamps))[kept]
    assert_loads(read(table("time,MWh", iso(stamps[kept]), values / 4)), stamps[kept], values, 15)


def test_a_stray_stamp_is_refused_until_an_interval_is_set(read, refusal):
    stamps = times()
    text = table("time,load", iso(stamps), [10] * 144) + "2024-01-12T00:07:00+01:00,20\n"
    assert "line 146: 2024-01-12 00:07 is out of step" in refusal(text)
    assert_loads(read(text, interval="30min", duplicates="mean"), stamps, [15] + [10] * 143)


def test_zeros_for_times_to_come_are_not_readings(read):
    stamps = times(days=1)
    rows = read(table("time,load", iso(stamps), [0, 5] + [0] * 46), now=stamps[2] + timedelta(minutes=10))
    assert_loads(rows, stamps[:2], [0, 5])
