"""`adaptive` on small and irregular loads: cycles of their own, seasonal weekends, noise and lumps."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

import loadfc
from loadfc.models.adaptive.short_memory import SCORED_DAYS, memory_weights
from loadfc.timekeeping.clock import HOUR_US
from tests.loadfc.models.towns import fit_on, history_of, inputs_of, predict, town

HOURS = np.arange(24)
PERIOD_H = 5.3


@pytest.fixture(scope="module")
def history():
    return history_of(*town(date(2023, 12, 1)))


def day_of(history, text):
    return (pd.Timestamp(text) - pd.Timestamp(0)).days - history.first_day_number


def miss_pct(fit, history, days):
    actual_mw = history.load_mw[days]
    return 100 * np.nanmean(np.abs(predict(fit, history, days - 1).load_mw - actual_mw)) / np.nanmean(actual_mw)


def with_timer(history, until=None):
    """A fifth of the load pauses for two hours in every `PERIOD_H`, whatever the clock says."""
    paused = history.weather.grid.slots_us / HOUR_US % PERIOD_H < 2
    paused[len(paused) if until is None else until :] = False
    return replace(history, load_mw=history.load_mw * np.where(paused, 0.8, 1))


@pytest.mark.parametrize("first", ["2024-07-01", "2024-03-25"], ids=["summer", "clock change"])
def test_a_cycle_that_does_not_keep_to_the_day_is_forecast(history, first):
    timed, days = with_timer(history), day_of(history, first) + np.arange(20)
    fit = fit_on(timed, days[0] - 1)
    assert fit["cycles"][0] == pytest.approx(24 / PERIOD_H, abs=0.005)
    assert miss_pct(fit, timed, days) < 0.5 * miss_pct(fit | {"cycles": np.empty(0)}, timed, days)
    alone_mw = predict(fit, timed.on(days[9]), days[9:10]).load_mw[0]
    assert alone_mw == pytest.approx(predict(fit, timed, days).load_mw[9], rel=1e-6)


def test_a_cycle_that_stops_fades_without_a_refit(history):
    day = day_of(history, "2024-07-01")
    stopped, days = with_timer(history, until=day), day + np.arange(20, 30)
    assert miss_pct(fit_on(stopped, day), stopped, days) < miss_pct(fit_on(history, day), history, days) + 1


def test_neither_noise_nor_a_new_weekly_pattern_is_taken_for_a_cycle(history):
    new_shift = (np.arange(len(history.load_mw)) > history.today - 50) & (history.days.weekday == 2)
    noise = np.random.default_rng(0).lognormal(0, 0.2, history.load_mw.shape)
    for factor in (1, noise, np.where(new_shift[:, None] & (HOURS < 5), 1.6, 1)):
        assert not len(fit_on(replace(history, load_mw=history.load_mw * factor), history.today)["cycles"])


def test_saturdays_that_are_worked_in_summer_only_are_learned():
    history = history_of(*town(date(2021, 9, 1)))
    months, calendar = pd.to_datetime(history.days.numbers, unit="D").month, history.days
    saturday = (calendar.weekday == 5) & ~calendar.holiday
    worked = ~calendar.off | (saturday & (months >= 4) & (months <= 6))
    plant = replace(history, load_mw=history.load_mw * np.where(worked[:, None] & (HOURS >= 7) & (HOURS < 19), 2.5, 1))
    for first in (day_of(plant, "2024-05-01"), day_of(plant, "2024-08-01")):
        fit, days = fit_on(plant, first), first + np.arange(1, 29)
        assert miss_pct(fit, plant, days[saturday[days]]) < 8
        assert miss_pct(fit, plant, days[calendar.weekday[days] == 6]) < 5


def test_a_step_before_a_sites_first_easter_is_not_taken_for_the_festival(history):
    load_mw, day = history.load_mw.copy(), day_of(history, "2024-03-09")
    load_mw[day:] *= 3
    stepped = replace(history, load_mw=load_mw)
    assert miss_pct(fit_on(stepped, day + 10), stepped, day + np.arange(11, 14)) < 10


def test_a_memory_has_weight_at_a_noisy_site_or_once_it_has_helped():
    random = np.random.default_rng(0)
    differences, errors = random.normal(size=(1, SCORED_DAYS, 24, 3)), random.normal(size=(1, SCORED_DAYS, 24))

    def weights(miss, errors, size=0.5, size_ahead=0.5):
        trust, ahead = np.ones((1, SCORED_DAYS)), miss * size_ahead * differences[:, 0]
        return memory_weights(miss * errors, miss * size * differences, trust, ahead, np.full(24, miss))[0]

    assert (weights(0.05, errors, size_ahead=20) < 0.02).all()
    assert (weights(0.005, errors) < 0.01).all()
    assert (weights(0.05, errors) > 0.05).all()
    assert weights(0.005, errors + 10 * differences[..., 2], size=10) == pytest.approx([0, 0, 0.75], abs=0.15)


def test_lumpy_evenings_are_accepted_and_get_lopsided_intervals():
    site, series = town(date(2024, 1, 1))
    load, random = series["load"], np.random.default_rng(4)
    hours, days = load["timestamp"].dt.hour, load["timestamp"].dt.day_of_year
    lumps = np.where(random.random(367) < 0.3, random.uniform(1, 2.5, 367), 0)[days] * hours.between(18, 21)
    load = load.assign(load=load["load"] * (random.lognormal(0, 0.08, len(load)) + lumps))
    rows = loadfc.backtest(
        inputs_of(site, series, load=load), "2024-08-02", "2024-08-30", refit="monthly", observed_weather=True
    )
    assert rows["actual_mw"].notna().all()
    evening, night = (rows[rows["target_start"].dt.hour.between(*span)] for span in ((18, 21), (1, 4)))
    above, below = (
        [(part[bound] / part["load_mw"] - 1).abs().mean() for part in (evening, night)]
        for bound in ("upper_80_mw", "lower_80_mw")
    )
    # On a tenth of evenings, load is over three times what it would be without a lump.
    plain_mw = series["load"].loc[hours.between(18, 21) & (load["timestamp"].dt.month == 8), "load"]
    assert evening["upper_80_mw"].mean() / plain_mw.mean() == pytest.approx(3, abs=0.5)
    assert below[0] < above[0] / 3
    assert above[1] == pytest.approx(below[1], rel=0.4)
    assert above[1] < above[0] / 8
