"""`adaptive` follows a lasting change without a refit, and leaves a passing one alone."""

from dataclasses import replace

import numpy as np
import pytest

from loadfc.data.inputs import known_history, with_hindsight
from tests.loadfc.models.towns import LAST_DAY, fit_on, history_of, inputs_of, predict, town

HOURS = np.arange(24)


@pytest.fixture(scope="module")
def usual():
    return town()


@pytest.fixture(scope="module")
def history(usual):
    return history_of(*usual)


@pytest.fixture(scope="module")
def day(history):
    """The first day of each change, in July."""
    return history.today - 55


@pytest.fixture(scope="module")
def fit(history, day):
    return fit_on(history, day)


def changed(history, day, load_mw):
    return replace(history, load_mw=np.concatenate([history.load_mw[:day], load_mw[day:]]))


def miss_pct(fit, history, days):
    actual_mw = history.load_mw[days]
    return 100 * np.abs(predict(fit, history, days - 1).load_mw - actual_mw).mean() / actual_mw.mean()


def with_cooling(history, day):
    return changed(history, day, history.load_mw + 30 * (history.weather.values["temp_c"] - 23).clip(0))


def test_new_cooling_is_followed_and_counts_as_weather(fit, history, day):
    cooled, days = with_cooling(history, day), day + np.arange(21, 50)
    assert miss_pct(fit, cooled, days) < 2
    before, after = (predict(fit, each, days - 1) for each in (history, cooled))
    added_mw = (cooled.load_mw - history.load_mw)[days].mean()
    assert (after.weather_mw - before.weather_mw).mean() == pytest.approx(added_mw, rel=0.25)
    assert after.weather_mw.min() >= 0


def test_a_new_shape_of_the_working_day_is_followed_in_a_week(fit, history, day):
    night_shift = ~history.days.off[:, None] & (HOURS < 6)
    shifted = changed(history, day, history.load_mw * np.where(night_shift, 1.4, 1))
    days = day + np.arange(8, 22)
    assert miss_pct(fit, shifted, days) < 2 * miss_pct(fit, history, days)


def test_a_fall_to_a_quarter_is_followed_better_than_by_copying_the_last_day(fit, history, day):
    fallen, days = changed(history, day, history.load_mw / 4), day + np.arange(5, 14)
    copied_pct = 100 * np.abs(fallen.load_mw[days - 2] - fallen.load_mw[days]).mean() / fallen.load_mw[days].mean()
    assert miss_pct(fit, fallen, days) < copied_pct / 2


def test_an_outage_leaves_little_trace(fit, history, day):
    load_mw, days = history.load_mw.copy(), day + np.arange(6, 13)
    load_mw[day : day + 3] *= np.interp(np.arange(72), [8, 12, 40, 71], [1, 0.55, 0.55, 1]).reshape(3, 24)
    assert miss_pct(fit, replace(history, load_mw=load_mw), days) < miss_pct(fit, history, days) + 1.5


@pytest.mark.parametrize(("factor", "day_count"), [(0.3, 2), (1.8, 4)])
def test_a_temporary_shift_is_forgotten_on_the_morning_after_it(fit, history, day, factor, day_count):
    load_mw, days = history.load_mw.copy(), day + day_count + np.arange(1, 5)
    load_mw[day : day + day_count] *= factor
    assert miss_pct(fit, replace(history, load_mw=load_mw), days) < miss_pct(fit, history, days) + 1


@pytest.mark.parametrize("later", range(7))
def test_a_lasting_shift_is_not_taken_for_a_temporary_one_on_any_weekday(fit, history, day, later):
    fallen = changed(history, day + later, history.load_mw * 0.6)
    assert max(miss_pct(fit, fallen, np.array([day + later + age])) for age in range(4, 14)) < 10


def test_a_shift_that_has_only_eased_has_not_ended(fit, history, day):
    eased = changed(changed(history, day, history.load_mw * 0.3), day + 4, history.load_mw * 0.4)
    assert miss_pct(fit, eased, day + np.arange(5, 7)) < 30


def test_a_short_outage_before_the_issue_does_not_undo_a_recent_step(fit, history, day):
    raised, issue = changed(history, day, history.load_mw * 1.4), np.array([day + 5])
    before_mw = predict(fit, raised, issue).load_mw
    raised.load_mw[day + 5, 6:8] *= 0.2
    assert predict(fit, raised, issue).load_mw.mean() > 0.7 * before_mw.mean()  # the newest hours do count


def test_one_blank_reading_puts_no_kink_in_the_forecast(fit, history, day):
    load_mw, issue = history.load_mw.copy(), np.array([day])
    load_mw[day] *= 1.1  # so that the day before is a poor stand-in
    whole_mw = predict(fit, replace(history, load_mw=load_mw), issue).load_mw
    load_mw[day, 5] = np.nan
    assert predict(fit, replace(history, load_mw=load_mw), issue).load_mw == pytest.approx(whole_mw, rel=0.003)


def test_a_shut_down_site_is_forecast_as_zero_until_it_restarts(fit, history, day):
    load_mw = history.load_mw.copy()
    load_mw[day : day + 40] = 0
    rested = replace(history, load_mw=load_mw)
    assert not np.any(predict(fit, rested, day + np.arange(30, 39)))
    assert miss_pct(fit, rested, day + np.arange(47, 54)) < 8


def test_shut_hours_are_zero_and_the_weekends_closure_is_calendar(history, day):
    is_open = ~history.days.off[:, None] & (HOURS >= 8) & (HOURS < 17)
    shop, days = replace(history, load_mw=history.load_mw * is_open), day + np.arange(1, 15)
    parts = predict(fit_on(shop, day), shop, days - 1)
    assert not parts.load_mw[~is_open[days]].any()
    assert parts.load_mw[is_open[days]] == pytest.approx(shop.load_mw[days][is_open[days]], rel=0.1)
    assert (parts.calendar_mw[history.days.off[days], 12] < -100).all()


def test_a_site_that_reports_only_its_open_hours_is_fitted(history, day):
    quiet = replace(history, load_mw=np.where((HOURS >= 8) & (HOURS < 17), history.load_mw, np.nan))
    days = day + np.arange(1, 30)
    forecast_mw = predict(fit_on(quiet, day), quiet, days - 1).load_mw
    assert np.isfinite(forecast_mw).all()
    assert 100 * np.nanmean(np.abs(forecast_mw / quiet.load_mw[days] - 1)) < 2


def test_adapting_needs_no_later_load_and_only_ten_weeks(fit, usual, history, day):
    def disturbed(each):
        first = day + history.first_day_number - each.first_day_number
        cooled = with_cooling(each, first)
        return changed(cooled, first + 45, cooled.load_mw * np.where(HOURS < 6, 1.4, 1))

    long, issue = disturbed(history), history.today - 1
    together_mw = predict(fit, long, np.arange(day, issue + 1)).load_mw[-1]
    assert predict(fit, long.on(issue), np.array([issue])).load_mw[0] == pytest.approx(together_mw, rel=1e-6)
    short = disturbed(known_history(with_hindsight(inputs_of(*usual)), f"{LAST_DAY} 09:00", 70))
    assert len(short.load_mw) < 80
    assert predict(fit, short, np.array([short.today - 1])).load_mw[0] == pytest.approx(together_mw, rel=1e-6)
