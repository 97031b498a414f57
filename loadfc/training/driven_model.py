"""Any model, with drivers: their effects are taken out of the load that it sees, and put back in its forecast."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from loadfc.data.history import History
from loadfc.models.base import Fit, Hyperparameters, Model, Parts
from loadfc.numerics.arrays import Floats, Ints
from loadfc.training.driver_effects import DriverEffect, fit_driver_effects, grid_of
from loadfc.weather.weather_grid import Weather

# It starts the hyperparameter that names a driver in use, and the keys of that driver's arrays in a fit.
_PREFIX = "drivers."


def using(hyperparameters: Hyperparameters, names: list[str]) -> Hyperparameters:
    """The hyperparameters, saying also that these drivers are used."""
    return hyperparameters | {_PREFIX + name: 1 for name in names}


def with_drivers(model: Model, hyperparameters: Hyperparameters) -> Model:
    """The model itself, unless the hyperparameters name drivers."""
    return cast(Model, _Driven(model)) if _names(hyperparameters) else model


def driver_effects(fit: Fit, history: History) -> dict[str, DriverEffect]:
    """The effects in a fit, by the driver's name."""
    return {
        name: DriverEffect(*(fit[f"{_PREFIX}{place}.{field}"] for field in DriverEffect._fields))
        for place, name in enumerate(history.user.drivers)
        if f"{_PREFIX}{place}.slopes" in fit
    }


def planned(history: History, name: str, lead_days: int) -> Floats:
    """A driver's values as a forecast at this lead had them, [day, slot]; NaN where it had none."""
    return history.user.drivers[name].as_issued(grid_of(history), lead_days, history.first_day_number + history.today)


def without_effects(history: History, effects: dict[str, DriverEffect]) -> History:
    """The history as it would have been with each driver at its mean."""
    load_mw = history.load_mw
    for name, effect in effects.items():
        values = history.user.drivers[name].newest(grid_of(history))
        load_mw = load_mw - effect.effect_mw(effect.estimate(values, history.days.off))
    return replace(history, load_mw=load_mw)


@dataclass(frozen=True)
class _Driven:
    """Stands in for `model`. The drivers' effect is in the baseline, until `forecasting` gives it its own part."""

    model: Model

    def __getattr__(self, name: str) -> Any:
        return getattr(self.model, name)

    def fit(
        self, history: History, hyperparameters: Hyperparameters, *, infections: bool = False, start: Fit | None = None
    ) -> Fit:
        effects = fit_driver_effects(history, _names(hyperparameters))
        rest, start = without_effects(history, effects), start and _own(start)
        fit = self.model.fit(rest, _own(hyperparameters), infections=infections, start=start)
        # Keyed by place, since a name may hold any character. The tuning's signature fixes the places.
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
    """The model's own share of a fit or of hyperparameters."""
    return {key: value for key, value in mapping.items() if not key.startswith(_PREFIX)}
