"""Prediction intervals have their nominal coverage, and adapt to recent errors."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from loadfc.forecasting.day_ahead import forecast_day_ahead
from loadfc.forecasting.intervals import error_quantiles, holiday_stretch, nested
from loadfc.forecasting.pipeline import issue_forecast
from tests.loadfc.models.towns import inputs_of, quick_forecast, quick_tuning, town

SIZES = np.linspace(0.01, 0.04, 24)
WEEKS = [f"2024-08-{day:02} 09:00" for day in range(6, 30, 3)]  # one day's width depends on that day's own predictors


def made_errors(days, seed=0):
    """Heavy-tailed, alike within a day, and larger in later slots."""
    random = np.random.default_rng(seed)
    return SIZES * (0.7 * random.standard_t(5, (days, 1)) + 0.7 * random.standard_t(5, (days, 24)))


def coverage_pct(errors, days, span):
    """Of the 50, 80 and 95% intervals, as [level, slot]."""
    bounds = np.array([error_quantiles(errors[day - span : day - 1], 2) for day in days]).transpose(1, 0, 2)
    return 100 * ((bounds[2::-1] <= errors[days]) & (errors[days] <= bounds[3:])).mean(axis=1)


def width(rows):
    return (rows["upper_80_mw"] - rows["lower_80_mw"]) / rows["load_mw"]


def test_every_slot_is_calibrated_while_errors_swell_and_shrink():
    errors = made_errors(1100) * (1 + 0.5 * np.sin(np.arange(1100) / 58))[:, None]
    covered = coverage_pct(errors, np.arange(365, 1100), 365)
    assert covered.mean(axis=1) == pytest.approx([50, 80, 95], abs=2)
    assert covered[1] == pytest.approx(80, abs=5)


def test_two_weeks_of_errors_are_not_overconfident():
    covered = coverage_pct(made_errors(900), np.arange(15, 900), 15).mean(axis=1)
    assert covered == pytest.approx([52, 82, 95], abs=4)


def test_a_lasting_rise_widens_the_slots_that_it_hits_most():
    errors = made_errors(365)
    before = error_quantiles(errors, 2)[-1]
    errors[-25:, :8] *= 3
    growth = error_quantiles(errors, 2)[-1] / before
    assert growth[:8].mean() > 1.5
    assert growth[:8].mean() > 1.2 * growth[14:].mean()


@pytest.mark.parametrize("errors", [np.empty((0, 24)), np.full((30, 24), np.nan), np.zeros((30, 24))])
def test_no_errors_to_learn_from_still_give_an_interval(errors):
    quantiles = error_quantiles(errors, 2)
    assert (quantiles[0] < 0).all() and (quantiles[-1] > 0).all()


def test_holidays_are_as_much_wider_as_their_errors_were():
    errors, holiday = made_errors(365), np.arange(365) % 12 == 0
    assert holiday_stretch(errors, holiday) < 1.25
    assert holiday_stretch(errors * np.where(holiday, 3, 1)[:, None], holiday) == pytest.approx(2.7, abs=0.5)


def test_bounds_are_put_in_order_around_the_forecast():
    assert nested(np.array([3.0, -2, 1, 5, -4, 2])).tolist() == [-4, -2, 0, 2, 3, 5]


def test_intervals_widen_with_the_lead():
    inputs = inputs_of(*town(date(2024, 5, 15), horizon_days=7))
    rows = issue_forecast(
        inputs, "2024-08-20 09:00", "day_ahead", tunings=[quick_tuning(inputs, "2024-07-01", 16)]
    ).rows
    widths = width(rows).groupby(rows["target_date"]).mean()
    assert len(widths) == 7 and widths.is_monotonic_increasing
    assert widths.iloc[-1] > 1.3 * widths.iloc[0]


def test_intervals_never_narrow_with_the_lead_and_do_not_depend_on_the_horizon():
    made = quick_forecast(inputs_of(*town(date(2024, 6, 15), horizon_days=3)), "2024-08-20 09:00", days=25)
    history, past = made.history, made.fitted.hindcast

    def offsets_mw(third_share, days=None):
        """With the third lead's past errors at this share of the second's."""
        forecast_mw = past.forecast_mw.copy()
        forecast_mw[2] = past.actual_mw - third_share * past.error_mw[1]
        fitted = made.fitted.with_hindcast(replace(past, forecast_mw=forecast_mw))
        return np.array([each.offsets_mw for each in forecast_day_ahead(history, fitted, days)])

    lucky, luckier, alike = (offsets_mw(share) for share in (0.2, 0.1, 1))
    assert lucky[2] == pytest.approx(luckier[2])
    assert np.abs(lucky[2]).mean() == pytest.approx(np.abs(alike[2]).mean(), rel=0.1)
    assert offsets_mw(1, range(history.today + 1, history.today + 2)) == pytest.approx(alike[:1])


def test_poor_weather_forecasts_widen_the_intervals_as_they_do_the_errors():
    """Uncorrected, these forecasts would triple the errors. Corrected by their record, they add about 60%."""
    site, series = town(date(2024, 6, 15))
    good = series["weather_forecast"]
    misses_c = np.random.default_rng(0).normal(0, 4, len(good))[good.groupby("issued_at").ngroup()]
    widths_mw, spreads_mw = [], []
    for forecasts in (good, good.assign(temp=good["temp"] + misses_c)):
        inputs = inputs_of(site, series, weather_forecast=forecasts)
        fitted = issue_forecast(inputs, "2024-08-05 09:00", "day_ahead").fitted
        made = [issue_forecast(inputs, day, "day_ahead", previous=fitted, keep_fit=True) for day in WEEKS]
        widths_mw.append(np.mean([each.rows["upper_80_mw"] - each.rows["lower_80_mw"] for each in made]))
        spreads_mw.append(np.ptp(np.nanquantile(made[-1].fitted.hindcast.error_mw[0], [0.1, 0.9])))
    assert spreads_mw[1] > 1.5 * spreads_mw[0]
    assert widths_mw == pytest.approx(spreads_mw, rel=0.08)
