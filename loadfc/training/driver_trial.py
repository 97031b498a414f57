"""Driver selection: a driver is used only if it has lowered the past year's out-of-sample error."""

from dataclasses import replace

import numpy as np

from loadfc.models.base import Candidate
from loadfc.numerics.arrays import Floats, known_mean
from loadfc.training.comparison import clearly_lower
from loadfc.training.cross_validation import CrossValidation
from loadfc.training.driven_model import using, without_effects
from loadfc.training.driver_effects import fit_driver_effects


def rank_with_drivers(validation: CrossValidation) -> list[Candidate]:
    """Rank the model's candidates on load minus the selected drivers' effects. Each candidate names those drivers."""
    model, history = validation.model, validation.history
    if not (names := _useful_drivers(validation)):
        return model.rank(validation)
    rest = CrossValidation(model, without_effects(history, fit_driver_effects(history, names)))
    return [replace(each, hyperparameters=using(each.hyperparameters, names)) for each in model.rank(rest)]


def _useful_drivers(validation: CrossValidation) -> list[str]:
    """Select by backward elimination: drop each driver without which the errors are not significantly larger."""

    def daily_errors_mw(names: list[str]) -> Floats:
        hyperparameters = using(validation.model.candidates(validation.history)[0], names)
        return known_mean(np.abs(validation.hindcast(hyperparameters, 1).error_mw[0]), axis=1)

    kept = [name for name, series in validation.history.user.drivers.items() if len(series.rows)]
    errors_mw = daily_errors_mw(kept) if kept else np.empty(0)
    for name in kept.copy():
        others = [other for other in kept if other != name]
        if not clearly_lower(errors_mw, without_mw := daily_errors_mw(others)):
            kept, errors_mw = others, without_mw
    return kept
