"""The one function that makes a forecast from what was known at a given time, and its fallbacks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import pandas as pd

from loadfc.data.history import History
from loadfc.data.inputs import Inputs, known_history
from loadfc.errors import MODEL_FAILURES, InputError, summarize
from loadfc.forecasting.day_forecast import ForecastArrays, ForecastKind, to_arrays, to_rows
from loadfc.forecasting.status import Degradation
from loadfc.forecasting.updates import updates_from
from loadfc.forecasting.user_parts import forecast_days
from loadfc.models.registry import MODELS
from loadfc.training.refit import FittedModel, refit
from loadfc.training.tuning import Tuning, first_suitable, tune_for_period, tune_history


@dataclass(frozen=True)
class Forecast:
    """`rows` has a row for each interval, with the columns of the `forecasts` table that do not concern publishing."""

    rows: pd.DataFrame
    _fitted: FittedModel = field(repr=False)
    _history: History = field(repr=False)

    def weather_effects(self, temps_max_c: tuple[float, ...] = (5.0, 20.0, 35.0)) -> pd.DataFrame:
        """Tabulate the weather part at these maximum temperatures: day_type, temp_max_c, time_of_day, weather_mw."""
        history, fitted = self._history, self._fitted
        times = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, 1440, history.slot_minutes)]
        rows = [
            (day_type, float(temp_c), time, effect_mw)
            for temp_c in temps_max_c
            for day_type, curve_mw in fitted.model.weather_effects(fitted.fit, history, temp_c).items()
            for time, effect_mw in zip(times, curve_mw.tolist(), strict=True)
        ]
        return pd.DataFrame(rows, columns=["day_type", "temp_max_c", "time_of_day", "weather_mw"])


@dataclass(frozen=True)
class ForecastResult:
    """A forecast, with the model that made it and the history that it used."""

    rows: pd.DataFrame
    fitted: FittedModel
    history: History
    causes: frozenset[str] = frozenset()  # the codes of the degradations that keep the first delivery day from `ok`
    errors: tuple[Exception, ...] = ()  # the exceptions that caused a fallback, in order and with their tracebacks

    @property
    def forecast(self) -> Forecast:
        """The result as the library's users see it."""
        return Forecast(self.rows, self.fitted, self.history)


def forecast(inputs: Inputs, as_of: datetime | str, *, kind: ForecastKind = "day_ahead") -> Forecast:
    """Tune, fit and forecast from what was known at `as_of`, which is local time if it has no offset."""
    return issue_forecast(inputs, as_of, kind).forecast


def issue_forecast(
    inputs: Inputs,
    as_of: datetime | str,
    kind: ForecastKind,
    *,
    history: History | None = None,
    tunings: Iterable[Tuning] = (),
    previous: FittedModel | None = None,
    keep_fit: bool = False,
    cache: dict[Any, Any] | None = None,
    failures: list[Exception] | None = None,
) -> ForecastResult:
    """Forecast with the site's model. If that fails, use its previous fit, and if that fails too, use `naive`.

    A refit uses the first of `tunings` that is valid, and tunes if none is. `keep_fit` uses `previous` instead of
    refitting. `history` is `known_history(inputs, as_of)`, for a caller that already has it. If an incremental intraday
    update fails, its exception is appended to `failures` and the full history is used.
    """
    if kind not in ("day_ahead", "intraday"):
        raise InputError(f"There is no kind of forecast {kind!r}. Choose day_ahead or intraday.")
    incremental = kind == "intraday" and keep_fit and history is None
    failures = [] if failures is None else failures
    if incremental and previous and (made := brief_update(inputs, as_of, previous, failures)):
        return made
    history = history or known_history(inputs, as_of)
    if previous is not None and not previous.tuning.suits(history):
        previous = None

    def refitted() -> FittedModel:
        return refit(history, first_suitable(tunings, history) or tune_for_period(inputs, history, cache))

    def kept() -> FittedModel:
        assert previous is not None
        return previous if kind == "intraday" else previous.caught_up(history)

    def naive() -> FittedModel:
        return refit(history, tune_history(MODELS["naive"], history))

    def attempt(model: Callable[[], FittedModel], degradations: list[Degradation]) -> ForecastResult:
        fitted = model()
        arrays = to_arrays(forecast_days(history, fitted, kind), history, fitted, kind, degradations)
        return _result(arrays, history, fitted, kind, tuple(errors))

    errors: list[Exception] = []
    try:
        return attempt(kept if keep_fit and previous else refitted, [])
    except MODEL_FAILURES as error:
        errors.append(error)
    if previous is not None and not keep_fit:
        try:
            cause = summarize(errors[-1])
            reason = f"the model fitted on {previous.as_of:%Y-%m-%d} is used, as the refit failed ({cause})"
            return attempt(kept, [Degradation("fallback", "previous_fit_used", reason, 1.1)])
        except MODEL_FAILURES as error:
            errors.append(error)
    reason = f"naive is used, as {inputs.site.model} failed ({summarize(errors[-1])})"
    return attempt(naive, [Degradation("fallback", "naive_used", reason, 1.1)])


def brief_update(
    inputs: Inputs, as_of: datetime | str, fitted: FittedModel, failures: list[Exception]
) -> ForecastResult | None:
    """Make an incremental intraday update from a fit and recent data only. Return None if it needs the full history."""
    for history, arrays in updates_from(fitted, inputs, [as_of], failures, recent_only=True):
        return _result(arrays, history, fitted, "intraday")
    return None


def detour_for(failures: list[Exception]) -> str:
    """Return the warning for an update that failed in `updates_from`, but then succeeded on the slow path."""
    return f"The quick way to an update failed ({summarize(failures[0])}), so it was made the slow way."


def _result(
    arrays: ForecastArrays,
    history: History,
    fitted: FittedModel,
    kind: ForecastKind,
    errors: tuple[Exception, ...] = (),
) -> ForecastResult:
    rows = to_rows([arrays], history, fitted, kind)
    dates = rows["target_date"].to_numpy()
    return ForecastResult(rows, fitted, history, frozenset().union(*arrays.labels[2, dates == dates[:1]]), errors)
