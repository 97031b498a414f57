"""Adds drivers to any model: their effects are subtracted from the load that it fits, and added to its forecast."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from loadfc.data.history import History
from loadfc.models.base import Fit, Hyperparameters, Model, Parts
from loadfc.numerics.arrays import Floats, Ints
from loadfc.training.driver_effects import DriverEffect, fit_driver_effects
from loadfc.weather.weather_grid import Weather

# This prefix marks a driver's hyperparameter, and the keys of that driver's arrays in a fit.
_PREFIX = "drivers."


def using(hyperparameters: Hyperparameters, names: list[str]) -> Hyperparameters:
    """Return the hyperparameters with these drivers marked as used."""
    return hyperparameters | {_PREFIX + name: 1 for name in names}


def with_drivers(model: Model, hyperparameters: Hyperparameters) -> Model:
    """Wrap the model if the hyperparameters name drivers, and otherwise return it unchanged."""
    return cast(Model, _ModelWithDrivers(model)) if _names(hyperparameters) else model


def driver_effects(fit: Fit, history: History) -> dict[str, DriverEffect]:
    """Return the effects in a fit, by the driver's name."""
    return {
        name: DriverEffect(*(fit[f"{_PREFIX}{place}.{field}"] for field in DriverEffect._fields))
        for place, name in enumerate(history.user.drivers)
        if f"{_PREFIX}{place}.slopes" in fit
    }


def planned(history: History, name: str, lead_days: int) -> Floats:
    """Return a driver's values as they were known at this lead, [day, slot], or NaN where there were none."""
    return history.user.drivers[name].as_issued(history.grid, lead_days, history.first_day_number + history.today)


def without_effects(history: History, effects: dict[str, DriverEffect]) -> History:
    """Return the history as it would have been with each driver at its mean."""
    load_mw = history.load_mw
    for name, effect in effects.items():
        values = history.user.drivers[name].newest(history.grid)
        load_mw = load_mw - effect.effect_mw(effect.estimate(values, history.days.off))
    return replace(history, load_mw=load_mw)


@dataclass(frozen=True)
class _ModelWithDrivers:
    """Wraps `model`. The drivers' effect is included in the baseline until `forecasting` moves it to its own part."""

    model: Model

    def __getattr__(self, name: str) -> Any:
        return getattr(self.model, name)

    def fit(
        self, history: History, hyperparameters: Hyperparameters, *, infections: bool = False, start: Fit | None = None
    ) -> Fit:
        effects = fit_driver_effects(history, _names(hyperparameters))
        rest, start = without_effects(history, effects), start and _own(start)
        fit = self.model.fit(rest, _own(hyperparameters), infections=infections, start=start)
        # The keys use the driver's index, since a name may hold any character. The tuning's signature fixes the order.
        return fit | {
            f"{_PREFIX}{list(history.user.drivers).index(name)}.{field}": np.asarray(values)
            for name, effect in effects.items()
            for field, values in effect._asdict().items()
        }

    def predict(self, fit: Fit, history: History, issue_days: Ints, lead_days: int, weather: Weather) -> Parts:
        effects = driver_effects(fit, history)
        parts = self.model.predict(_own(fit), without_effects(history, effects), issue_days, lead_days, weather)
        for name, effect in effects.items():
            values = effect.estimate(planned(history, name, lead_days), history.days.off)[issue_days + lead_days]
            parts = parts._replace(baseline_mw=parts.baseline_mw + effect.effect_mw(values))
        return parts

    def weather_effects(self, fit: Fit, history: History, temp_max_c: float) -> dict[str, Floats]:
        return self.model.weather_effects(_own(fit), history, temp_max_c)

    def own_bounds(
        self, fit: Fit, history: History, lead_days: int, weather: Weather, quantiles: Floats
    ) -> Floats | None:
        rest = without_effects(history, driver_effects(fit, history))
        return self.model.own_bounds(_own(fit), rest, lead_days, weather, quantiles)


def _names(hyperparameters: Hyperparameters) -> list[str]:
    return [key.removeprefix(_PREFIX) for key in hyperparameters if key.startswith(_PREFIX)]


def _own(mapping: dict[str, Any]) -> dict[str, Any]:
    """Return a fit or hyperparameters without the drivers' entries."""
    return {key: value for key, value in mapping.items() if not key.startswith(_PREFIX)}
