"""Monthly retuning: choose a model's hyperparameters and drivers by the past year's out-of-sample error."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from loadfc.data.history import History
from loadfc.data.inputs import Inputs, known_history, with_members
from loadfc.errors import TooLittleHistoryError
from loadfc.models.base import HINDCAST_DAYS, Candidate, Fit, Hyperparameters, Model
from loadfc.models.registry import MODELS
from loadfc.numerics.arrays import Floats, known_mean
from loadfc.timekeeping.clock import date_of, day_number
from loadfc.training.comparison import clearly_lower
from loadfc.training.cross_validation import CrossValidation, period_starts, signature, up_to
from loadfc.training.driver_effects import fit_driver_effects, using, with_drivers, without_effects
from loadfc.training.hindcast import Hindcast
from loadfc.weather.station_mix import StationMix
from loadfc.weather.weights import WeatherWeight

_RANKS_KEPT = 10
_FINGERPRINT_DAYS = 28
_BRIDGE_DAYS = 2  # a day off affects the forecasts for this many days before it
# The data counts as replaced, as after a change of unit or zone, once its fingerprint moves this much on average.
_CORRECTED_LOAD_SHARE = 0.05
_CORRECTED_TEMPERATURE_C = 2.0


@dataclass(frozen=True)
class Tuning:
    """The chosen hyperparameters, their hindcast, and a fit that extends that hindcast until the next tuning."""

    model: str
    signature: str
    as_of: pd.Timestamp  # nothing later was seen
    first_day_number: int  # of the history that was seen
    ranking: list[Candidate]
    scored_days: int
    fit: Fit
    hindcast: Hindcast
    fingerprint: list[list[float]]  # of the data at that time; see `_fingerprint`
    stations: StationMix | None = None  # its fits are made and used with this mix of several weather stations
    weather_weights: tuple[WeatherWeight, ...] = ()  # for the record; the vendors' weights change from day to day

    @property
    def hyperparameters(self) -> Hyperparameters:
        """The hyperparameters of the best candidate."""
        return self.ranking[0].hyperparameters

    @property
    def method(self) -> Model:
        """The model, with the drivers that were selected."""
        return with_drivers(MODELS[self.model], self.hyperparameters)

    @cached_property
    def tuning_id(self) -> str:
        """The name by which stored fits refer to this tuning."""
        return fit_identity(self.model, self.as_of, self.signature, self.fit)

    @property
    def note(self) -> str | None:
        """A caveat for the user if clearly less than a year was scored; otherwise None."""
        if self.scored_days >= HINDCAST_DAYS - 15:
            return None
        return f"less than a year could be scored: settings were chosen on {self.scored_days} days"

    def suits(self, history: History) -> bool:
        """Return whether this tuning is valid: the signature is the same, and the data has not been replaced.

        Days off and working days beyond the tuning's horizon are ignored, since the daily refit includes them.
        """
        history = history.weighted(self.stations)
        last_day = date_of(day_number(self.as_of.date()) + history.site.lead_days + _BRIDGE_DAYS)
        then, now = (up_to(each, last_day) for each in (self.signature, signature(MODELS[history.site.model], history)))
        return then == now and _agrees(self.fingerprint, history, self.as_of)


def fit_identity(model: str, as_of: pd.Timestamp, signature: str, fit: Fit) -> str:
    """Return a name that is the same for the same fit, whenever and wherever it is made."""
    digest = hashlib.sha256(signature.encode())
    for name in sorted(fit):
        digest.update(np.asarray(fit[name]).tobytes())
    return f"{model}-{as_of:%Y%m%dT%H%M}-{digest.hexdigest()[:8]}"


def first_suitable(tunings: Iterable[Tuning], history: History) -> Tuning | None:
    """Return the first tuning that is valid for the history. Later ones are not consumed, and so not loaded."""
    return next((tuning for tuning in tunings if tuning.suits(history)), None)


def tune_for_period(inputs: Inputs, history: History, cache: dict[Any, Any] | None = None) -> Tuning:
    """Tune on what was known when the current month began, so that the day on which it is done does not matter."""
    model = MODELS[inputs.site.model]
    inputs = with_members(inputs, history.membership.members) if history.membership else inputs
    try:
        at_start = known_history(inputs, period_start(history))
        now = history.weighted(at_start.weather.stations)
        same_data = _agrees(_fingerprint(at_start, at_start.as_of).tolist(), now, at_start.as_of)
        if same_data and signature(model, at_start) == signature(model, now):
            return tune_history(model, at_start, cache)
    except TooLittleHistoryError:
        pass  # the days since then may be just enough
    return tune_history(model, history, cache)


def tune_history(model: Model, history: History, cache: dict[Any, Any] | None = None) -> Tuning:
    """Rank the model's candidates by cross-validation, then hindcast every lead and fit with the best."""
    history = history.weighted(None)  # it may have come with an earlier tuning's weights
    require_history(model, history)
    validation = CrossValidation(model, history, cache)
    ranking = _rank_with_drivers(validation)[:_RANKS_KEPT]
    model = with_drivers(model, ranking[0].hyperparameters)
    hindcast = validation.hindcast(ranking[0].hyperparameters, history.site.lead_days)
    return Tuning(
        model=model.name,
        signature=signature(model, history),
        as_of=history.as_of,
        first_day_number=history.first_day_number,
        ranking=ranking,
        scored_days=int(np.isfinite(hindcast.error_mw[0]).any(axis=1).sum()),
        fit=model.fit(history.on(history.today), ranking[0].hyperparameters),
        hindcast=hindcast,
        fingerprint=_fingerprint(history, history.as_of).tolist(),
        stations=history.weather.stations,
        weather_weights=history.weather.weights() if model.uses_weather else (),
    )


def require_history(model: Model, history: History) -> None:
    """Raise `TooLittleHistoryError`, with the needed and the actual count, unless the model can be fitted."""
    if history.usable_days < model.min_days:
        raise TooLittleHistoryError(
            f"Too little history: {model.name} needs {model.min_days} days of load, and there are "
            f"{history.usable_days} before {history.as_of:%Y-%m-%d}. Supply older load, or wait for more."
        )
    if model.uses_weather:
        days = int((history.weather.observed & np.isfinite(history.load_mw).any(axis=1))[: history.today].sum())
        if days < model.min_days:
            raise TooLittleHistoryError(
                f"Too little weather: {model.name} needs {model.min_days} days with both load and observed "
                f"temperature, and there are {days}. Supply weather for the days that have load."
            )


def _fingerprint(history: History, before: pd.Timestamp) -> Floats:
    """Describe recent complete days, [4, day], with NaN where unknown.

    The rows are the mean load, the mean observed temperature, and the load's daily harmonic, which shows its timing.
    """
    days = day_number(before.date()) - history.first_day_number - np.arange(2, _FINGERPRINT_DAYS + 2)
    inside, weather = (days >= 0) & (days < history.today), history.weather
    means = np.full((4, _FINGERPRINT_DAYS), np.nan)
    means[0, inside] = history.load_mw[days[inside]].mean(axis=1)
    harmonic_mw = np.fft.rfft(history.load_mw[days[inside]])[:, 1] * 2 / history.slot_count
    means[2:, inside] = harmonic_mw.real, harmonic_mw.imag
    if weather.variables and (observed := inside & weather.observed.take(days, mode="clip")).any():
        temps_c = weather.values[weather.variables[0]][days[observed]]
        means[1, observed] = temps_c.reshape(len(temps_c), -1).mean(axis=1)
    return means


def _agrees(fingerprint: list[list[float]], history: History, before: pd.Timestamp) -> bool:
    """Return whether the history still has about the load and temperature that the fingerprint was taken from."""
    # A tuning from an earlier release has no harmonic.
    moves = known_mean(np.abs(_fingerprint(history, before)[: len(fingerprint)] - fingerprint), axis=1)
    load_mw = max(moves[0], np.nansum(moves[2:]))
    return not (load_mw > _CORRECTED_LOAD_SHARE * history.typical_mw or moves[1] > _CORRECTED_TEMPERATURE_C)


def period_start(history: History) -> pd.Timestamp:
    """Return the start of the current tuning period: the month, or at a new site the week or the day."""
    today = np.array([history.today])
    return history.site.at(date_of(period_starts(history.days.numbers[today], today)[0]))


def _rank_with_drivers(validation: CrossValidation) -> list[Candidate]:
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


def is_due(tuning: Tuning | None, history: History) -> bool:
    """Return whether a new period has begun, the tuning is no longer valid, or much older load has been added."""
    return (
        tuning is None
        or not tuning.suits(history)
        or tuning.as_of < period_start(history)
        or history.first_day_number < tuning.first_day_number - 30
    )
