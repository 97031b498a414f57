from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm, truncnorm

from loadfc.forecasting.intervals import BOUNDS, QUANTILES, nested
from loadfc.models.paper.day_table import lag_weights
from loadfc.models.paper.post_selection import FURTHEST_DEVIATIONS, prediction_offsets, truncated_means
from loadfc.numerics.nnls import solve_nnls
from loadfc.numerics.splines import bspline_basis, cyclic_basis
from tests.loadfc.models.paper_sites import PAPER, SETTINGS, issue_time, make_frames, make_history, make_inputs, predict
from tests.loadfc.models.towns import quick_forecast


def coverage_pct(errors, offsets):
    """At 95, 80 and 50 %, from errors as [trial, slot] and offsets as [trial, quantile, slot]."""
    errors, offsets = np.array(errors)[:, None], np.array(offsets)
    covered_pct = 100 * ((offsets[:, :3] <= errors) & (errors <= offsets[:, :2:-1])).mean(axis=(0, 2))
    print(f"Coverage at 50, 80 and 95%: {covered_pct[::-1].round(1)}")
    return covered_pct


def own_bounds(fit, history, lead_days=1):
    weather = history.weather.latest(np.array([history.today]), lead_days)
    return PAPER.own_bounds(fit, history, lead_days, weather, QUANTILES)


def test_the_means_invert_the_truncated_normal():
    below, above = np.array([0.7, 1.0, 4.0, 50.0]), np.array([2.0, 0.8, np.inf, 0.6])
    means = truncated_means(below, above, QUANTILES)
    probabilities = truncnorm.sf(0, -below - means, above - means, loc=means)
    np.testing.assert_allclose(probabilities, np.tile(QUANTILES[:, None], 4), rtol=1e-8)


def test_without_truncation_the_means_are_normal_quantiles():
    far = np.array([np.inf])
    np.testing.assert_allclose(truncated_means(far, far, QUANTILES)[:, 0], norm.ppf(QUANTILES))


def test_the_means_stay_finite_and_in_order_however_little_room_there_is():
    below, above = (grid.ravel() for grid in np.meshgrid(*[[0, 1e-300, 1e-12, 1e-3, 1, 1e3, 1e300, np.inf]] * 2))
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        means = truncated_means(below, above, QUANTILES)
    assert np.abs(means).max() <= FURTHEST_DEVIATIONS
    assert (np.diff(means, axis=0) >= 0).all()
    assert means[0, (below == 0) & (above == 1)] == pytest.approx(-FURTHEST_DEVIATIONS)


def test_coverage_holds_given_a_lucky_selection_where_plain_intervals_fail():
    random = np.random.default_rng(0)
    gram, true, new_row = np.array([[1.0, 0.3], [0.3, 1.0]]), np.array([0.0, 0.0]), np.array([[1.0, 1.0]])
    errors, selective, plain = [], [], []
    for moment in random.multivariate_normal(gram @ true, gram, 6000):
        if (solution := solve_nnls(gram, moment)).all():
            errors.append(new_row @ (true - solution) + random.normal(0, 0.2))
            for offsets, selected in ((selective, solution > 0), (plain, None)):
                offsets.append(prediction_offsets(gram, moment, gram, selected, new_row, np.array([0.04]), QUANTILES))
    assert coverage_pct(errors, selective)[:2] == pytest.approx([95, 80], abs=2)
    assert coverage_pct(errors, plain)[1] < 70


@pytest.mark.parametrize("estimator", ["nnls", "lse"])
def test_coverage_is_nominal_where_the_model_is_true(estimator):
    random, today, trials = np.random.default_rng(0), 190, 250
    history = make_history(make_frames(200), today, day_types=2, estimator=estimator, intervals="post_selection")
    temps_c, off = history.weather.values["temp_max_c"], history.days.off
    effects_mw = (random.uniform(-100, 200, (5, 10)).clip(min=0) * (np.arange(5) != 2)[:, None]) @ cyclic_basis(
        24, 10
    ).T
    levels_mw = random.normal(size=(len(off), trials, 24)) * np.linspace(2, 12, 24)
    weather_mw = np.zeros((len(off), 24))
    for day in range(len(off)):
        seen_c = temps_c[:today][off[:today] == off[day]]
        weather_mw[day] = bspline_basis(temps_c[day], seen_c.min(), seen_c.max(), 5) @ effects_mw
        lags = np.flatnonzero(off[: max(day - 1, 0)] == off[day])[::-1][:4]
        weights = np.array(lag_weights(4, "ar"))[: len(lags)]
        levels_mw[day] += np.tensordot(weights / weights.sum(), levels_mw[lags], 1) if len(lags) else 500

    errors_mw, offsets_mw = [], []
    for load_mw in levels_mw.swapaxes(0, 1) + weather_mw:
        trial = replace(history, load_mw=load_mw).on(today)
        fit = PAPER.fit(trial, SETTINGS)
        errors_mw.append(load_mw[today + 1] - predict(fit, trial).load_mw[0])
        offsets_mw.append(nested(own_bounds(fit, trial)))
    assert coverage_pct(errors_mw, offsets_mw)[:2] == pytest.approx([95, 80], abs=2)


def test_the_setting_decides_which_bounds_are_published():
    frames = make_frames(110)
    for intervals in ("empirical", "post_selection"):
        made = quick_forecast(make_inputs(frames, day_types=2, intervals=intervals), issue_time(100), days=16)
        published_mw = made.rows[list(BOUNDS)].to_numpy().T - made.rows["load_mw"].to_numpy()
        offsets_mw = own_bounds(made.fitted.fit, made.history)
        if intervals == "empirical":
            assert offsets_mw is None
        else:
            np.testing.assert_allclose(published_mw, nested(offsets_mw), atol=1e-9)


def test_a_day_type_with_few_days_uses_past_errors():
    history = make_history(make_frames(110), 100, intervals="post_selection")
    assert own_bounds(PAPER.fit(history, SETTINGS), history) is None


@pytest.mark.parametrize("ridge", [0.0, 1.0])
@pytest.mark.parametrize("noise_share", [0, 1])
def test_bounds_are_finite_at_every_lead_even_for_constant_load(ridge, noise_share):
    history = make_history(make_frames(160), 150, day_types=2, intervals="post_selection", horizon_days=7)
    history = replace(history, load_mw=history.load_mw * noise_share)
    fit = PAPER.fit(history, SETTINGS | {"ridge": ridge})
    assert np.isfinite([own_bounds(fit, history, lead) for lead in range(1, 8)]).all()
