"""The one function that makes a forecast from what was known at a given time, and its fallbacks."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import Any

import pandas as pd

from loadfc.data.history import History
from loadfc.data.inputs import Inputs, known_history
from loadfc.errors import MODEL_FAILURES, InputError, summarize
from loadfc.forecasting.day_forecast import ForecastArrays, ForecastKind, check_possible, to_arrays, to_rows
from loadfc.forecasting.event_part import needs_older_days
from loadfc.forecasting.intraday import INTRADAY_SPAN_DAYS
from loadfc.forecasting.members import for_members
from loadfc.forecasting.opinion_forecasts import OPINION_WARNING, collect_opinions
from loadfc.forecasting.plausibility import check_plausibility
from loadfc.forecasting.status import Degradation, needs_full_history
from loadfc.forecasting.user_parts import forecast_days
from loadfc.models.registry import MODELS
from loadfc.quality.implausible import Implausible
from loadfc.timekeeping.clock import day_number
from loadfc.training.refit import FittedModel, refit
from loadfc.training.tuning import Tuning, first_suitable, tune_for_period, tune_history
from loadfc.weather.weights import WeatherFault

_MAX_FIT_LAG_DAYS = 7  # an intraday update reads the full history if its fit saw no load within this many days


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

    kind: ForecastKind
    arrays: ForecastArrays
    fitted: FittedModel
    history: History
    implausible: tuple[Implausible, ...] = ()  # the failed plausibility checks, for any of its days
    errors: tuple[Exception, ...] = ()  # the exceptions that were worked around, in order and with their tracebacks
    incremental_error: Exception | None = None  # why an update had to be repeated on the full history
    weather_faults: tuple[WeatherFault, ...] = ()  # the stations and vendors that others replaced, on any of its days

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The forecast as a table. Building it is slow, so a backtest builds one for many updates instead."""
        return to_rows([self.arrays], self.history, self.fitted, self.kind)

    @property
    def causes(self) -> frozenset[str]:
        """The codes of the degradations that keep the first delivery day from `ok`."""
        dates = self.rows["target_date"].to_numpy()
        return frozenset().union(*self.arrays.labels[2, dates == dates[:1]])

    @property
    def forecast(self) -> Forecast:
        """The result as the library's users see it."""
        return Forecast(self.rows, self.fitted, self.history)


def forecast(inputs: Inputs, as_of: datetime | str, *, kind: ForecastKind = "day_ahead") -> Forecast:
    """Tune, fit and forecast from what was known at `as_of`, which is local time if it has no offset."""
    if not inputs.site.second_opinion:
        return issue_forecast(inputs, as_of, kind).forecast
    history, tunings = known_history(inputs, as_of), []
    with suppress(*MODEL_FAILURES):  # `issue_forecast` tries again, and gives the reason for its fallback
        tunings = [tune_for_period(inputs, history)]
    collected = collect_opinions(inputs, history, next(iter(tunings), None))
    if collected.error:
        warnings.warn(f"{OPINION_WARNING} {collected.error}", RuntimeWarning, stacklevel=2)
    return issue_forecast(collected.inputs, as_of, kind, history=collected.history, tunings=tunings).forecast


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
    earlier: History | None = None,
) -> ForecastResult:
    """Forecast with the site's model. If that fails, use its previous fit, and if that fails too, use `naive`.

    A refit uses the first of `tunings` that is valid, and tunes if none is. `keep_fit` uses `previous` instead of
    refitting. `history` is `known_history(inputs, as_of)`, for a caller that already has it. `cache` and `earlier`, the
    history of the previous update, let a backtest reuse work.
    """
    if kind not in ("day_ahead", "intraday"):
        raise InputError(f"There is no kind of forecast {kind!r}. Choose day_ahead or intraday.")
    incremental_error = None
    if kind == "intraday" and keep_fit and previous and history is None:
        try:
            if made := incremental_update(inputs, as_of, previous, earlier):
                return made
        except MODEL_FAILURES as error:
            incremental_error = error
    members_day = _members_day(inputs, as_of, previous) if keep_fit and previous else None
    stations = previous.tuning.stations if previous else None
    history = history or known_history(inputs, as_of, earlier=earlier, members_day=members_day, stations=stations)
    if previous is not None and not previous.tuning.suits(history):
        previous = None

    def kept(fitted: FittedModel) -> FittedModel:
        return fitted if kind == "intraday" else fitted.caught_up(history.weighted(fitted.tuning.stations))

    errors: list[Exception] = []
    try:
        if keep_fit and previous:
            return replace(_predicted(history, kept(previous), kind, []), incremental_error=incremental_error)
        tuning = first_suitable(tunings, history) or tune_for_period(inputs, history, cache)
        return _predicted(history, refit(history.weighted(tuning.stations), tuning), kind, [])
    except MODEL_FAILURES as error:
        errors.append(error)
    if previous is not None and not keep_fit:
        reason = f"the model fitted on {previous.as_of:%Y-%m-%d} is used, as the refit failed ({summarize(errors[-1])})"
        try:
            fallback = Degradation("fallback", "previous_fit_used", reason, 1.1)
            return _predicted(history, kept(previous), kind, [fallback], errors)
        except MODEL_FAILURES as error:
            errors.append(error)
    reason = f"naive is used, as {inputs.site.model} failed ({summarize(errors[-1])})"
    naive = refit(history, tune_history(MODELS["naive"], history))
    fallback = Degradation("fallback", "naive_used", reason, 1.1)
    return _predicted(history, naive, kind, [fallback], errors)


def incremental_update(
    inputs: Inputs, as_of: datetime | str, fitted: FittedModel, earlier: History | None = None
) -> ForecastResult | None:
    """Make an intraday update from a fit and recent data only. Return None if it needs the full history."""
    # Without the older history, weeks of readings from a dead meter would look like the site's normal load.
    if day_number(inputs.site.instant(as_of).date()) - fitted.last_day_number > _MAX_FIT_LAG_DAYS:
        return None
    day, season = _members_day(inputs, as_of, fitted), fitted.hindcast.season(INTRADAY_SPAN_DAYS)
    statistics, stations = fitted.weather, fitted.tuning.stations
    recent = known_history(
        inputs, as_of, INTRADAY_SPAN_DAYS, statistics, earlier, members_day=day, season=season, stations=stations
    )
    if needs_full_history(recent, fitted) or needs_older_days(recent) or not fitted.tuning.suits(recent):
        return None
    return _predicted(recent, fitted, "intraday", [])


def retry_warning(error: Exception) -> str:
    """Return the warning for a result's `incremental_error`."""
    return f"An incremental update failed ({summarize(error)}), so the full history was used."


def _members_day(inputs: Inputs, as_of: datetime | str, fitted: FittedModel) -> date:
    """Return the delivery day whose meters a fit was made for, or today if that day is over."""
    site = inputs.site
    return max(site.market_date(fitted.as_of) + timedelta(days=1), site.market_date(site.instant(as_of)))


def _predicted(
    history: History,
    fitted: FittedModel,
    kind: ForecastKind,
    degradations: list[Degradation],
    errors: Iterable[Exception] = (),
) -> ForecastResult:
    history = history.weighted(fitted.tuning.stations)
    days = forecast_days(history, fitted, kind)
    try:
        days = check_plausibility(days, history, fitted)
    except MODEL_FAILURES as error:  # the fallbacks make the same checks, so this would leave no forecast
        errors = (*errors, error)
        reason = f"the plausibility checks failed ({summarize(error)})"
        degradations = [*degradations, Degradation("degraded", "checks_failed", reason)]
    check_possible(days, history, fitted, kind)
    days = for_members(days, history)
    implausible = dict.fromkeys(each.implausible for day in days for each in day.degradations)
    arrays = to_arrays(days, history, fitted, kind, degradations)
    faults = {each.fault[:2]: each.fault for day in days[::-1] for each in day.degradations if each.fault}
    found = tuple(filter(None, implausible))
    return ForecastResult(kind, arrays, fitted, history, found, tuple(errors), weather_faults=tuple(faults.values()))
