"""Daily energy and peak, against what Gaussian errors must give."""

from datetime import date

import numpy as np
import pytest
from scipy.stats import norm

import loadfc
from loadfc.forecasting.daily_figures import peak_mw_per_c, site_days
from loadfc.forecasting.pipeline import issue_forecast
from tests.loadfc.forecasting.made_up import DAY, Z_80, errors, hindcast, rows, site
from tests.loadfc.forecasting.plant import frame, plant
from tests.loadfc.models.towns import quick_forecast


def figures(errors_mw, own=None, day=DAY, **options):
    own = own or site()
    return site_days(rows(own, day=day, **options), hindcast(errors_mw, day), own).iloc[0]


@pytest.mark.parametrize("within_day", [0.0, 0.5, 1.0])
def test_the_energy_interval_depends_on_the_correlation_of_errors_within_a_day(within_day):
    day = figures(errors(1, within_day))
    spread_mwh = (day["energy_upper_80_mwh"] - day["energy_lower_80_mwh"]) / (2 * Z_80)
    assert spread_mwh == pytest.approx(np.sqrt(24 + 24 * 23 * within_day), rel=0.1)
    assert (day["energy_mwh"], day["status"]) == (2400, "ok")


@pytest.mark.parametrize(("within_day", "chance"), [(0.0, 1 - norm.cdf(1.96) ** 24), (1.0, 0.025)])
def test_the_chance_of_passing_a_limit_is_that_of_any_interval_doing_so(within_day, chance):
    day = figures(errors(1, within_day), site(limit_mw=101.96))
    assert day["over_limit_pct"] == pytest.approx(100 * chance, rel=0.15)
    assert np.isnan(figures(errors(1))["over_limit_pct"])


def test_peak_probability_is_split_between_equal_peaks_and_summed_by_hour():
    load_mw = np.full(96, 50.0)
    load_mw[[33, 72, 73, 75]] = 100
    day = figures(errors(1, 0.0, 96), load_mw=load_mw, minutes=15)
    assert (f"{day['peak_start']:%H:%M%z}", day["peak_mw"]) == ("18:00+0200", 100)
    assert day["peak_start_pct"] == pytest.approx(75, abs=5)
    assert day["peak_upper_80_mw"] == pytest.approx(100 + norm.ppf(0.9**0.25), abs=0.15)


@pytest.mark.parametrize(("day", "hours"), [(date(2024, 3, 31), 23), (date(2024, 10, 27), 25)])
@pytest.mark.parametrize("minutes", [15, 60])
def test_a_day_on_which_clocks_change_has_its_real_hours(day, hours, minutes):
    found = figures(errors(1, slots=1440 // minutes), day=day, minutes=minutes)
    assert found["energy_mwh"] == 100 * hours
    assert found["energy_upper_80_mwh"] == pytest.approx((100 + Z_80) * hours, abs=0.2)
    assert found["peak_start_pct"] == pytest.approx(100 / hours)


def test_bounds_keep_to_the_floor_and_the_ceiling():
    own = site(max_mw=1, limit_mw=1)
    forecast = rows(own, load_mw=0.5)
    bounds = forecast.filter(regex="lower|upper").columns
    forecast[bounds] = forecast[bounds].clip(0, 1)
    forecast[["lower_80_mw", "upper_80_mw", "lower_50_mw", "upper_50_mw"]] = [0.1, 0.9, 0.3, 0.7]
    day = site_days(forecast, hindcast(errors(1)), own).iloc[0]
    assert day["energy_lower_95_mwh"] == pytest.approx(0, abs=0.1)
    assert (day["peak_upper_95_mw"], day["over_limit_pct"]) == (pytest.approx(1, abs=0.01), 0)


def test_too_few_past_errors_give_degraded_prediction_intervals():
    day = figures(errors(1)[-5:])
    assert (day["status"], day["reason"].startswith("too few past errors")) == ("degraded", True)
    assert Z_80 * np.sqrt(24) * 2 < day["energy_upper_80_mwh"] - 2400 < Z_80 * 24
    assert day["peak_start_pct"] < 20


@pytest.mark.parametrize("slope_mw_per_c", [-0.3, 0.3])
def test_mw_per_c_is_the_loads_slope_on_each_day(slope_mw_per_c):
    made_up = plant("2024-04-25", "2024-06-20")
    load = 20 + slope_mw_per_c * made_up.temp + np.random.default_rng(0).normal(0, 0.02, len(made_up.temp))
    made = quick_forecast(made_up.inputs({"horizon_days": 2}, load=frame(load)), "2024-06-14 09:00", days=16)
    assert peak_mw_per_c(made) == pytest.approx([slope_mw_per_c] * 2, rel=0.25)
    assert made.rows["temp_c"].to_numpy() == pytest.approx(made_up.temp["2024-06-15":"2024-06-16"].to_numpy(), abs=0.1)


def test_a_fallback_has_figures_of_its_own_and_no_slope():
    inputs = loadfc.Inputs.from_frames(site(), load=frame(plant("2024-04-01", "2024-06-14").load))
    made = issue_forecast(inputs, "2024-06-14 09:00", "day_ahead")
    day = site_days(made.rows, made.fitted.hindcast, inputs.site).iloc[0]
    assert (day["status"], day["reason"]) == ("fallback", made.rows["reason"][0])
    assert day["energy_lower_80_mwh"] < day["energy_mwh"] < day["energy_upper_80_mwh"]
    assert np.isnan(peak_mw_per_c(made)).all()
