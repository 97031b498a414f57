import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loadfc.quality import impossible_weather
from loadfc.timekeeping.clock import HOUR_US
from tests import datasets
from tests.loadfc.quality.meters import (
    FAULTS,
    GRIDS,
    MONDAY_US,
    SITES,
    Meter,
    coarse_meter,
    drill,
    household,
    made,
    plant_on_standby_at_weekends,
    real,
    share_flagged_when_newest,
    shop,
    solar_feeder,
    town,
    weekday_plant,
    workshop,
)

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", GRIDS)
def test_clean_grids_are_accepted(shared, name):
    assert np.mean(real(name).flags != "") < 0.001
    assert share_flagged_when_newest(real(name), every_days=5) < 0.001


def test_the_real_faults_of_a_substation_are_caught(shared):
    meter, days = real("uk_substation"), datasets.read("uk_substation", "load")["timestamp"].str[:10]
    bad = meter.flags != ""
    assert bad[meter.load_mw == 0].all()
    for day, above_mw in (("2018-05-10", 4), ("2018-05-11", 4), ("2018-11-04", 6)):
        assert set(meter.flags[(days == day) & (meter.load_mw > above_mw)]) == {"spike"}
    assert bad.mean() < 0.005
    assert not bad[days >= "2020-03-23"].any()  # the lockdown


def test_a_real_spike_is_caught_in_a_single_day_of_readings(shared):
    reply = (shared / "replies" / "entsoe" / "load_XK_spike.xml").read_text()
    load_mw = np.array(re.findall(r"<quantity>([^<]+)", reply), float)
    meter, spike = made(lambda *_: load_mw, days=1), int(load_mw.argmax())
    assert load_mw[spike] == 1_283_570
    assert meter.flagged == meter[: spike + 1].flagged == [spike]
    assert meter[spike:].flagged == [0]


@pytest.mark.parametrize("days_after", [0, 4], ids=["newest", "past"])
@pytest.mark.parametrize("fault", FAULTS)
def test_faults_put_into_real_load_are_caught(shared, fault, days_after):
    caught, named, lost = np.mean([drill(real(name), fault, days_after, trials=15) for name in GRIDS], axis=0)
    assert caught >= (0.9 if FAULTS[fault][2] in (1.5, 0.5) else 0.99)
    assert named >= caught - 0.05
    assert lost < 1


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("minutes", [5, 15, 60])
def test_a_fault_is_flagged_exactly(fault, minutes):
    flag, hours, factor = FAULTS[fault]
    rows = slice(937 * 60 // minutes, (937 + hours) * 60 // minutes)
    meter = made(town, minutes=minutes).times(factor, rows)
    for known in (meter, meter[: rows.stop]):
        assert known.flagged == list(range(rows.start, rows.stop))
        assert set(known.flags[rows]) == {"flatline" if factor == 0 and minutes == 5 else flag}


def test_frequent_faults_do_not_hide_each_other():
    meter, expected = made(town, days=120), []
    random = np.random.default_rng(1)
    for day in range(10, 118, 3):
        first = day * 24 + int(random.integers(12))
        factor, hours = [(1.8, 1), (None, 6), (0, 2), (1000, 3), (0.3, 2)][day % 5]
        meter = meter.times(factor, slice(first, first + hours))
        expected += range(first, first + hours)
    assert meter.flagged == expected


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("factor", [0.6, 2])
def test_a_lasting_change_of_level_is_accepted_from_its_start(shared, name, factor):
    meter = real(name)
    span = 70 * meter.per_day
    lost = [
        len(meter[end - span : end].times(factor, slice(span - days * meter.per_day, span)).flagged)
        for end in np.random.default_rng(0).integers(span, len(meter.load_mw), 20)
        for days in (3, 12)
    ]
    assert np.mean(lost) < 0.5


@pytest.mark.parametrize("factor", [0.2, 0.6, 2, 4])
def test_a_change_of_level_is_flagged_for_two_days_at_most(factor):
    meter = made(town).times(factor, slice(1210, None))
    assert meter[:1215].flagged == list(range(1210, 1215))
    assert not any(meter[:end].flagged for end in range(1210 + 49, 1680, 7))


def test_a_heat_wave_is_accepted_as_it_comes():
    def heat_wave(hour, day, random):
        return town(hour, day, random) + 60 * ((day >= 60) & (day < 65)) * np.exp(-(((hour - 15) / 4) ** 2))

    assert not any(made(heat_wave)[:end].flagged for end in range(60 * 24, 70 * 24))


@pytest.mark.parametrize("shape", [town, workshop, shop, weekday_plant, plant_on_standby_at_weekends])
@pytest.mark.parametrize("days", [1, 4])
def test_holidays_are_accepted(shape, days):
    meter = made(shape)
    holidays = slice(51 * 24, (51 + days) * 24)
    meter.load_mw[holidays] = made(lambda hour, day, random: shape(0 * hour, 0 * day + 6, random), days, seed=1).load_mw
    assert not meter.flagged


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("shape", [*SITES, household])
def test_unusual_sites_are_accepted(shape, minutes):
    meter = made(shape, days=200, minutes=minutes)
    allowed = {household: 0.002, solar_feeder: 0.005}.get(shape, 0)
    assert np.mean(meter.flags != "") <= allowed
    assert share_flagged_when_newest(meter, every_days=2) <= allowed


@pytest.mark.parametrize("shape", [*SITES, household])
@pytest.mark.parametrize(("factor", "hours"), [(1000, 2), (1000, 100), (0.001, 100), (0, 300), (None, 72)])
def test_faults_are_caught_at_unusual_sites(shape, factor, hours):
    rows = slice(49 * 24 + 10, 49 * 24 + 10 + hours)
    clean = made(shape)
    meter = clean.times(factor, rows)
    wrong = meter.load_mw != clean.load_mw
    assert np.mean(meter.flags[wrong] != "") > 0.95
    assert np.sum(np.delete((meter.flags != "") & (meter.load_mw != 0), rows)) <= 6


def test_a_site_that_starts_work_is_accepted():
    meter = made(
        lambda hour, day, random: np.where(day < 45, 0.1, shop(hour, day, random)) + random.normal(0, 0.002, len(day))
    )
    assert not meter.flagged


def test_a_unit_slip_stays_flagged_for_five_weeks_and_then_becomes_the_unit():
    meter = made(town, days=200).times(1000, slice(2400, None))
    assert meter[: 134 * 24].flagged == list(range(2400, 134 * 24))
    assert meter[: 137 * 24].flagged == list(range(2400))


def test_tenfold_growth_is_accepted_after_five_weeks():
    meter = made(town, days=200).times(10, slice(2400, None))
    assert meter[: 134 * 24].flagged == list(range(2400, 134 * 24))
    assert not meter[: 137 * 24].flagged


def test_the_old_unit_is_accepted_as_soon_as_it_is_back():
    assert made(town, days=200).times(1000, slice(2400, 3600))[:3602].flagged == list(range(2400, 3600))


@pytest.mark.parametrize("factor", [1000, 0.001])
@pytest.mark.parametrize("hours", [2, 50, 240])
def test_a_series_may_begin_in_the_wrong_unit(factor, hours):
    assert made(town).times(factor, slice(0, hours)).flagged == list(range(hours))


def test_gaps_and_changes_of_resolution_are_no_faults():
    parts = [made(town, days=80, minutes=minutes) for minutes in (5, 60, 15, 30)]
    parts = [part[20 * place * part.per_day :][: 20 * part.per_day] for place, part in enumerate(parts)]
    meter = Meter(*(np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])))
    hours = (meter.starts_us - MONDAY_US) // HOUR_US
    meter = meter[(hours % 53 > 9) & ((hours < 1000) | (hours > 1250))]
    assert not meter.flagged
    resumed = int(np.flatnonzero(np.diff(meter.starts_us) > 5 * HOUR_US)[-2]) + 1
    for row in (resumed - 1, resumed):
        assert meter.times(2, slice(row, row + 1)).flagged == [row]


def test_the_last_five_weeks_do_not_depend_on_what_is_older_than_ten(shared):
    meter = real("uk_substation")
    span, recent = 70 * meter.per_day, 35 * meter.per_day
    for end in range(span, len(meter.load_mw), 1000):
        assert (meter[:end].flags[-recent:] == meter[end - span : end].flags[-recent:]).all()


@pytest.mark.parametrize("shape", [town, solar_feeder, coarse_meter])
def test_a_very_short_series_is_accepted(shape):
    assert not any(made(shape)[:count].flagged for count in range(6 * 24))


@pytest.mark.parametrize("load_mw", [0.0, 5.0])
def test_a_load_that_never_moved_is_accepted(load_mw):
    meter = made(lambda hour, *_: np.full(len(hour), load_mw))
    assert not meter.flagged
    assert meter.times(3, slice(900, 901)).flagged == ([900] if load_mw else [])


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([0.0, 1.0, -1.0, 10.0, 1e3, 1e-3, 1e30, np.nan, np.inf]),
            st.integers(1, 60),
            st.sampled_from([1, 1, 7, 30]),
            st.booleans(),
        ),
        max_size=12,
    )
)
def test_any_readings_get_a_verdict_and_are_left_unchanged(runs):
    load_mw = np.array([mw * (1 + moves * n / 99) for mw, count, _, moves in runs for n in range(count)], float)
    hours = np.cumsum([step for _, count, step, _ in runs for _ in range(count)], dtype=int)
    load_mw.flags.writeable = False
    flags = Meter(hours * HOUR_US, np.full(len(hours), 60), load_mw).flags
    assert len(flags) == len(load_mw)
    assert (flags[~np.isfinite(load_mw)] == "dropout").all()


@pytest.mark.parametrize(
    ("name", "possible", "impossible"),
    [
        ("temp_c", [-55, 0, 52, np.nan], [-9999, -999, -99.9, -99, 99, 99.9, 999.9, 293.15, np.inf]),
        ("temp_max_c", [48], [-999, 99.9]),
        ("humidity_pct", [3, 99.9, 101], [-999, -1, 999]),
        ("radiation_w_m2", [-2, 0, 1100], [-999, -99, 9999]),
        ("wind_m_s", [0, 60], [-999, -1, 99, 99.9, 999.9]),
    ],
)
def test_impossible_weather(name, possible, impossible):
    assert not impossible_weather(name, np.array(possible, float)).any()
    assert impossible_weather(name, np.array(impossible, float)).all()


@pytest.mark.parametrize("lost", ["missing", "zero"])
def test_a_morning_ramp_that_is_hidden_by_a_gap_is_no_spike_on_a_hot_day(lost):
    hours = np.arange(40 * 24)
    # The last two days have a much larger swing than any before.
    swing_mw = np.where(hours >= 38 * 24, 22, 14)
    load_mw = (
        18 + swing_mw * np.sin(np.pi * (hours % 24) / 24) ** 4 + np.random.default_rng(0).normal(0, 0.1, len(hours))
    )
    meter, gap = Meter(MONDAY_US + hours * HOUR_US, np.full(len(hours), 60), load_mw), 38 * 24 + np.arange(7, 10)
    if lost == "zero":
        assert meter.times(0, slice(gap[0], gap[-1] + 1)).flagged == gap.tolist()
    else:
        assert meter[np.setdiff1d(hours, gap)].flagged == []
        assert meter.times(3, slice(gap[-1] + 1, gap[-1] + 2))[np.setdiff1d(hours, gap)].flagged == [gap[0]]
