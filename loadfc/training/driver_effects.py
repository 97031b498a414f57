"""A driver's effect on load: linear, in MW per unit of the driver, with a slope for each slot of the day.

`with_drivers` adds drivers to any model: their effects are subtracted from the load that it fits, and added to its
forecast.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from loadfc.data.history import History
from loadfc.models.base import Fit, Hyperparameters, Model, Parts
from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean, newest_known, trailing_mean
from loadfc.weather.weather_grid import Weather

_TRAINING_DAYS = 730
_MIN_DAYS = 14  # with both load and the driver
_USUAL_DAYS = 56  # a missing value is estimated from this many of the newest days with values
_LEVEL_DAYS = 7  # a whole week, so that the weekly pattern does not affect the level
_TEMPERATURE_KNOTS = (0.0, 0.2, 0.4, 0.6, 0.8)  # quantiles
_HUBER_MEANS = 2.0  # Huber's threshold, in mean absolute residuals
_RIDGE = 1e-6  # on columns of unit size; it only keeps the system solvable
_REACH = 1.0  # how far beyond the values seen an effect is extrapolated, in widths of their range

# This prefix marks a driver's hyperparameter, and the keys of that driver's arrays in a fit.
_PREFIX = "drivers."


class DriverEffect(NamedTuple):
    """One driver's fitted effect. It is zero at the driver's mean."""

    slopes: Floats  # [slot], in MW per unit
    mean: Floats
    bounds: Floats  # the lowest and the highest plausible value
    usual: Floats  # [off, slot]: its recent mean on working days and on days off
    persistence: Floats  # how much of a departure from the usual is left a day later

    def effect_mw(self, values: Floats) -> Floats:
        """Return the effect of these values, [day, slot], after clipping them to `bounds`."""
        return self.slopes * (values.clip(*self.bounds) - self.mean)

    def estimate(self, values: Floats, off: Bools, age_days: int = 0) -> Floats:
        """Fill the gaps in `values`, [day, slot], by an AR(1) forecast from the values that are `age_days` old."""
        usual, days = self.usual[off.astype(int)], np.arange(len(values))
        newest = newest_known(np.isfinite(values))[(days - age_days).clip(0)]
        departures = np.nan_to_num(np.take_along_axis(values.clip(*self.bounds) - usual, newest.clip(0), axis=0))
        return usual + departures * self.persistence ** (days[:, None] - newest)


def fit_driver_effects(history: History, names: list[str]) -> dict[str, DriverEffect]:
    """Regress each slot's load on these drivers together, and on the weekday, days off and the weather.

    The mean over the previous week is subtracted from every column and from the load. That removes the drifting level
    without biasing the slopes. A regression on a model's errors would bias them, since the model's level has already
    absorbed part of a driver. A driver that has too few days, or that never varies, is left out.
    """
    days = slice(max(history.today - _TRAINING_DAYS, 0), history.today)
    load_mw, off = history.load_mw[days], history.days.off[days]
    effects, columns, given = {}, [], np.zeros(load_mw.shape, bool)
    for name in names:
        values = history.user.drivers[name].newest(history.grid)[days]
        both = np.isfinite(values + load_mw)
        if both.any(axis=1).sum() >= _MIN_DAYS and np.ptp(values[both]) > 0:
            effects[name] = effect = _describe(np.where(both, values, np.nan), off)
            columns.append(effect.estimate(values, off))
            given |= both
    if not effects:
        return {}
    table = np.stack(np.broadcast_arrays(*columns, *_controls(history, days), load_mw), axis=2)
    table[~given] = np.nan
    table = table[given.any(axis=1).argmax() :]
    slopes, variances = _regress(table - trailing_mean(table, _LEVEL_DAYS))
    return {
        name: effect._replace(slopes=_shrink(slopes[:, place], variances[:, place]))
        for place, (name, effect) in enumerate(effects.items())
    }


def _describe(values: Floats, off: Bools) -> DriverEffect:
    """Return a driver's statistics, as an effect whose slopes are still zero."""
    mean, newest = known_mean(values), np.flatnonzero(np.isfinite(values).any(axis=1))[-_USUAL_DAYS:]
    usual = np.array([known_mean(values[newest[off[newest] == kind]], axis=0) for kind in (False, True)])
    usual = np.where(np.isnan(usual), mean, usual)
    departures = values - usual[off.astype(int)]
    persistence = np.nan_to_num(known_mean(departures[1:] * departures[:-1]) / (known_mean(departures**2) + 1e-300))
    low, high = np.nanmin(values), np.nanmax(values)
    # Zero is always plausible, since a plan may call for no production.
    bounds = np.array([min(low - _REACH * (high - low), 0), max(high + _REACH * (high - low), 0)])
    return DriverEffect(np.zeros(values.shape[1]), mean, bounds, usual, np.clip(persistence, 0, 1))


def _controls(history: History, days: slice) -> list[Floats]:
    """Return control variables, [day, 1] or [day, slot], which affect load and may be correlated with a driver."""
    # Holidays are not treated as Sundays here, or a plant that works on them would have that attributed to its plan.
    weekdays = history.days.numbers[days] % 7
    columns = [weekdays == weekday for weekday in range(6)] + [history.days.off[days]]
    for name in history.weather.variables:
        values = history.weather.values[name][days]
        knots = np.quantile(values, _TEMPERATURE_KNOTS if name == history.weather.variables[0] else [0.0])
        columns += [(values - knot).clip(0) for knot in knots]
    return [column.reshape(len(weekdays), -1).astype(float) for column in columns]


def _regress(table: Floats) -> tuple[Floats, Floats]:
    """Regress the last column of `table`, [day, slot, column], on the others for each slot, with one Huber reweighting.

    Returns the coefficients and their variances, both [slot, column].
    """
    table = table.transpose(1, 0, 2)
    known = np.isfinite(table.sum(axis=2))
    table = np.where(known[:, :, None], table, 0.0)
    sizes = np.sqrt((table[:, :, :-1] ** 2).mean(axis=(0, 1)))
    sizes[sizes == 0] = 1.0  # such as a weather variable that never changes
    design, load_mw = table[:, :, :-1] / sizes, table[:, :, -1]
    counts, weights = known.sum(axis=1, keepdims=True), known.astype(float)
    for _ in range(2):
        weighted = (design * weights[:, :, None]).transpose(0, 2, 1)
        inverse = np.linalg.inv(weighted @ design + _RIDGE * np.eye(len(sizes)))
        coefficients = inverse @ (weighted @ load_mw[:, :, None])
        misses = np.abs(load_mw - (design @ coefficients)[:, :, 0])
        limits = _HUBER_MEANS * misses.sum(axis=1, keepdims=True) / np.maximum(counts, 1) + 1e-12
        weights = known / np.maximum(misses / limits, 1)
    noise = (weights * misses**2).sum(axis=1, keepdims=True) / np.maximum(counts - len(sizes), 1)
    noise = np.maximum(noise, 1e-6 * (load_mw**2).mean() + 1e-24)  # a slot may fit perfectly, or have no days
    return coefficients[:, :, 0] / sizes, noise * np.einsum("scc->sc", inverse) / sizes**2


def _shrink(slopes: Floats, variances: Floats) -> Floats:
    """Shrink each slot's slope towards the common slope, to the extent that their differences look like noise.

    The variance between slots is that of DerSimonian and Laird (1986), "Meta-analysis in clinical trials".
    """
    weights = 1 / variances
    shares = weights / weights.sum()
    excess = weights @ (slopes - shares @ slopes) ** 2 - (len(slopes) - 1)
    between = max(excess, 0) / (weights.sum() * max(1 - shares @ shares, 1e-9))
    common = np.average(slopes, weights=1 / (variances + between))
    return common + between / (between + variances) * (slopes - common)


def using(hyperparameters: Hyperparameters, names: list[str]) -> Hyperparameters:
    """Return the hyperparameters with these drivers marked as used."""
    return hyperparameters | {_PREFIX + name: 1 for name in names}


def with_drivers(model: Model, hyperparameters: Hyperparameters) -> Model:
    """Wrap the model if the hyperparameters name drivers, and otherwise return it unchanged."""
    return cast(Model, _ModelWithDrivers(model)) if _names(hyperparameters) else model


def driver_effects(fit: Fit, history: History) -> dict[str, DriverEffect]:
    """Return the effects in a fit, by the driver's name. Their bounds include the values that the user has accepted."""
    effects, accepted = {}, history.days.numbers <= history.site.last_accepted_day("drivers")
    for place, (name, driver) in enumerate(history.user.drivers.items()):
        if f"{_PREFIX}{place}.slopes" in fit:
            effect = DriverEffect(*(fit[f"{_PREFIX}{place}.{field}"] for field in DriverEffect._fields))
            values = np.append(effect.bounds, driver.newest(history.grid)[accepted])
            effects[name] = effect._replace(bounds=np.array([np.nanmin(values), np.nanmax(values)]))
    return effects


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
            planned = history.user.drivers[name].as_issued(history.grid, lead_days, history.days.numbers[history.today])
            values = effect.estimate(planned, history.days.off)[issue_days + lead_days]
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
