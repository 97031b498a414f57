from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import loadfc
from loadfc.data.inputs import known_history, with_hindsight
from loadfc.models.infection_term import infection_basis
from loadfc.models.registry import MODELS
from loadfc.training.cross_validation import CrossValidation
from loadfc.training.refit import infections_help
from tests import datasets
from tests.loadfc.models.paper_sites import PAPER, SETTINGS, issue_time, make_frames, make_history, make_inputs, predict

DAYS = np.arange(300)
WAVES = [(150, 14, 1000), (205, 12, 800), (265, 13, 950)]  # the peak's day, its width in days, and its count
LAST_WAVE = np.arange(253, 285, 6)

each_model = pytest.mark.parametrize("model", [name for name, model in MODELS.items() if model.uses_weather])


def facility(*, mw_per_case=0.2):
    """Frames for a site whose staff stay at home as the reported counts rise, and the true effect, [day, slot]."""
    frames = make_frames(len(DAYS))
    cases = np.random.default_rng(0).poisson(sum(n * np.exp(-(((DAYS - day) / width) ** 2)) for day, width, n in WAVES))
    reported = pd.Series(cases).rolling(14, min_periods=1).mean().shift(3, fill_value=0).to_numpy()
    effect_mw = -mw_per_case * np.outer(reported, 0.3 + 0.7 * np.exp(-(((np.arange(24) - 13) / 5) ** 2)))
    frames["load"]["load"] += effect_mw.ravel()
    return frames | {"infections": pd.DataFrame({"date": frames["weather"]["date"], "cases": cases})}, effect_mw


def model_and_settings(history):
    model = MODELS[history.site.model]
    return model, SETTINGS if model is PAPER else model.candidates(history)[0]


def fit(history, *, infections=True):
    model, settings = model_and_settings(history)
    return model.fit(history, settings, infections=infections)


def helps(history):
    model, settings = model_and_settings(history)
    return infections_help(model, history, settings, fit(history, infections=False))


def test_the_basis_is_never_positive_and_is_held_to_the_counts_seen():
    basis = infection_basis(np.array([-5.0, 0.0, 50.0, 100.0, 1e6]), 100.0)
    assert basis.tolist() == [[0, 0, 0], [0, 0, 0], [-0.5, -0.25, -0.125], [-1, -1, -1], [-1, -1, -1]]
    assert not infection_basis(np.array([0.0, 7.0]), 0.0).any()


@each_model
def test_on_a_facility_the_term_is_chosen_recovers_the_effect_and_lowers_the_error(model):
    frames, effect_mw = facility()
    histories = [make_history(frames, day, model=model, day_types=2) for day in LAST_WAVE]
    chosen = [helps(history) for history in histories]
    offered = [predict(fit(one, infections=used), one) for one, used in zip(histories, chosen, strict=True)]
    plain = [predict(fit(one, infections=False), one) for one in histories]
    found_mw, true_mw = np.vstack([parts.infections_mw for parts in offered]), effect_mw[LAST_WAVE + 1]
    actual_mw = frames["load"]["load"].to_numpy().reshape(-1, 24)[LAST_WAVE + 1]
    with_mw, without_mw = (np.vstack([parts.load_mw for parts in run]) - actual_mw for run in (offered, plain))
    mapes_pct = [100 * np.abs(errors_mw / actual_mw).mean() for errors_mw in (without_mw, with_mw)]
    effect_pct = 100 * np.abs(found_mw - true_mw).mean() / np.abs(true_mw).mean()
    print(f"{model}: error in the effect {effect_pct:.1f}%; MAPE without and with the term {np.round(mapes_pct, 2)}")
    assert all(chosen)
    assert found_mw.max() <= 0
    assert np.abs(found_mw - true_mw).mean() < 0.15 * np.abs(true_mw).mean()
    assert np.abs(with_mw).mean() < 0.7 * np.abs(without_mw).mean()


def test_the_term_is_published_as_its_own_part():
    frames, effect_mw = facility()
    rows = loadfc.forecast(make_inputs(frames, day_types=2, estimator="lse"), issue_time(270)).rows
    np.testing.assert_allclose(rows["infections_mw"], effect_mw[271], rtol=0.15)


@each_model
def test_the_term_is_seldom_used_where_load_takes_no_notice_of_infections(model):
    frames, _ = facility(mw_per_case=0)
    assert sum(helps(make_history(frames, day, model=model)) for day in range(150, 290, 20)) <= 1


@pytest.mark.parametrize("estimator", ["nnls", "lse"])
def test_load_that_rises_with_infections_gets_no_positive_term(estimator):
    history = make_history(facility(mw_per_case=-0.2)[0], 270, estimator=estimator)
    assert predict(fit(history), history).infections_mw.max() <= 0
    assert not helps(history)


def test_the_trial_ends_at_the_newest_reading_and_needs_enough_readings():
    frames, _ = facility()
    load, stamps = frames["load"], frames["load"]["timestamp"]
    assert helps(make_history(frames | {"load": load[stamps < issue_time(270)]}, 290))
    assert not helps(make_history(frames | {"load": load[~stamps.between(issue_time(255), issue_time(267))]}, 270))


@each_model
def test_counts_beyond_those_fitted_on_do_not_deepen_the_effect(model):
    history = make_history(facility()[0], 270, model=model)
    fitted = fit(history)
    record, absurd = (
        predict(fitted, replace(history, infections=np.full_like(history.infections, cases))).infections_mw
        for cases in (1e3, 1e6)
    )
    assert record.min() < 0
    np.testing.assert_array_equal(absurd, record)


@each_model
def test_a_fit_still_forecasts_once_counts_have_ceased(model):
    history = make_history(facility()[0], 270, model=model)
    parts = predict(fit(history), replace(history, infections=None))
    assert np.isfinite(parts).all()
    assert not parts.infections_mw.any()


@each_model
@pytest.mark.parametrize("lead_days", [1, 5])
def test_counts_reported_after_the_issue_are_not_seen(model, lead_days):
    history = make_history(facility()[0], 290, model=model, horizon_days=5)
    altered = replace(history, infections=np.where(np.arange(len(history.infections)) > 260, 5e3, history.infections))
    forecasts = [predict(fit(one.on(260)), one, [260], lead_days) for one in (history, altered)]
    np.testing.assert_allclose(*forecasts)


@pytest.mark.usefixtures("shared")
def test_offering_counts_costs_paper_little_in_tokyos_first_wave(long_form):
    options = loadfc.PaperOptions(day_types=2)
    inputs = with_hindsight(datasets.inputs("tepco", infections=True, model="paper", paper=options))
    history = known_history(inputs, "2020-05-31T09:00")
    errors_pct = []
    for day in range(history.today - 92, history.today - 1, 1 if long_form else 5):
        then = history.on(day)
        plain, forced = (predict(fit(then, infections=used), then).load_mw[0] for used in (False, True))
        offered = forced if helps(then) else plain
        errors_pct.append(100 * np.abs(np.array([plain, offered]) / history.load_mw[day + 1] - 1).mean(axis=1))
    plain_pct, offered_pct = np.mean(errors_pct, axis=0)
    assert offered_pct <= plain_pct + 0.2


def test_a_trial_or_a_fold_that_cannot_be_fitted_is_logged(monkeypatch, caplog):
    def no_convergence(*arguments, **options):
        raise loadfc.FitError("The fit did not converge.")

    history = make_history(facility()[0], 270, model=PAPER.name, day_types=2)
    start = fit(history, infections=False)
    monkeypatch.setattr(PAPER, "fit", no_convergence)
    assert not infections_help(PAPER, history, SETTINGS, start)
    assert caplog.messages == ["The infection term is left out, since its trial failed. The fit did not converge."]
    validation = CrossValidation(PAPER, history)
    validation.hindcast(SETTINGS, 1)
    assert sum("is left out of the scores" in message for message in caplog.messages) == len(validation.folds) > 0
