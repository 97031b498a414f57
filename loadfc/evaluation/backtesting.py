"""Backtests, which forecast past days with the same function as live runs."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from typing import Any, Literal

import pandas as pd

from loadfc.data.inputs import Inputs, actual_load, known_history, with_hindsight, with_opinions
from loadfc.data.opinions import Opinion
from loadfc.errors import MODEL_FAILURES, InputError, TooLittleHistoryError, is_unexpected, summarize
from loadfc.forecasting.day_forecast import ForecastArrays, ForecastKind, to_rows
from loadfc.forecasting.opinion_forecasts import OPINION_WARNING, collect_opinions
from loadfc.forecasting.pipeline import ForecastResult, issue_forecast, retry_warning
from loadfc.models import chronos
from loadfc.timekeeping.clock import MINUTE_US, check_span, date_of, day_intervals, day_number, instant_us, stamps
from loadfc.training.refit import FittedModel
from loadfc.training.tuning import Tuning, is_due, tune_for_period

Refit = Literal["daily", "monthly"]
_FEWEST_COLUMNS = ["issued_at", "target_start", "target_date", "interval_minutes", "actual_mw"]  # if there is no row


@dataclass(frozen=True)
class Problem:
    """A failure that a backtest worked around, and that the user must be warned of."""

    message: str
    error: Exception


@dataclass(frozen=True)
class Backtest:
    """The rows of a backtest, with what is needed to reproduce any of them."""

    rows: pd.DataFrame
    inputs: Inputs
    observed_weather: bool
    fits: dict[pd.Timestamp, FittedModel]  # by issue time; empty unless they were asked for
    problems: list[Problem]  # only the first of each kind


def backtest(
    inputs: Inputs,
    start: date | str,
    end: date | str,
    *,
    kind: ForecastKind = "day_ahead",
    lead: timedelta = timedelta(hours=1),
    refit: Refit = "daily",
    observed_weather: bool = False,
    progress: Callable[[range], Iterable[int]] = iter,
) -> pd.DataFrame:
    """Return the forecasts for the delivery days `start` to `end`, both included, with `actual_mw`.

    Days on which the site is not supplied are left out.
    An intraday row is issued `lead` before its interval starts. `observed_weather` uses observations in place of
    weather forecasts, which makes the result optimistic. `progress` wraps the range of days, as `tqdm` does. A failed
    retuning or second opinion, or a fallback after an unexpected model error, gives a `RuntimeWarning`.
    """
    made = run_backtest(inputs, start, end, kind, lead, refit, observed_weather, progress)
    for problem in made.problems:
        warnings.warn(problem.message, RuntimeWarning, stacklevel=2)
    return made.rows


def run_backtest(
    inputs: Inputs,
    start: date | str,
    end: date | str,
    kind: ForecastKind = "day_ahead",
    lead: timedelta = timedelta(hours=1),
    refit: Refit = "daily",
    observed_weather: bool = False,
    progress: Callable[[range], Iterable[int]] = iter,
    keep_fits: bool = False,
    may_skip_days: bool = False,
    span_minutes: int = 0,
) -> Backtest:
    """Run `backtest` and return its full result. `keep_fits` keeps the fitted model of every forecast.

    With `may_skip_days`, a day with too little history has no rows and is no error. If `span_minutes` is longer than
    the site's interval, each intraday run gives the rows for that long a span.
    """
    first, last = (day_number(pd.Timestamp(day).date()) for day in (start, end))
    _check(inputs, first, last, kind, lead, refit)
    simulation = _Simulation(with_hindsight(inputs) if observed_weather else inputs, refit, keep_fits, span_minutes)
    pieces: list[pd.DataFrame] = []
    if kind == "intraday":
        with simulation.skipping(may_skip_days):
            simulation.run_day_ahead(first - 2)
    for number in progress(range(first - 1, last + (kind == "intraday"))):
        with simulation.skipping(may_skip_days):
            if kind == "intraday":
                pieces += simulation.run_day_with_intraday(number, lead, range(first, last + 1))
            elif made := simulation.run_day_ahead(number):
                pieces.append(made.rows)
    rows = pd.concat(pieces or [pd.DataFrame(columns=_FEWEST_COLUMNS)], ignore_index=True)
    rows = inputs.site.supply.between(None, date_of(last)).keep(
        rows.sort_values("issued_at", kind="stable", ignore_index=True)
    )
    for minutes, part in rows.groupby("interval_minutes"):
        rows.loc[part.index, "actual_mw"] = actual_load(inputs, part["target_start"], int(minutes))
    inputs = with_opinions(inputs, simulation.opinions)
    return Backtest(rows, inputs, observed_weather, simulation.fits, list(simulation.problems.values()))


def _check(inputs: Inputs, first: int, last: int, kind: ForecastKind, lead: timedelta, refit: Refit) -> None:
    check_span(date_of(first), date_of(last))
    if refit not in ("daily", "monthly"):
        raise InputError(f"refit is {refit!r}. Choose daily or monthly.")
    issue_time = inputs.site.issue_time
    longest = timedelta(hours=24 - issue_time.hour, minutes=-issue_time.minute)
    if kind == "intraday" and not timedelta(0) <= lead <= longest:
        hours = longest / timedelta(hours=1)
        raise InputError(f"Intraday forecasts reach {hours:g} h ahead at every time of day. Give a lead up to that.")


class _Simulation:
    """Simulates the service: it carries the tuning and the fit from one run to the next, as the store does."""

    def __init__(self, inputs: Inputs, refit: Refit, keep_fits: bool, span_minutes: int) -> None:
        self.inputs, self.site, self.refit, self.keep_fits = inputs, inputs.site, refit, keep_fits
        self.fits: dict[pd.Timestamp, FittedModel] = {}
        self.tuning: Tuning | None = None
        self.fitted: FittedModel | None = None
        self.fitted_in_event = False
        self.slot_minutes, self.span_minutes = 60, span_minutes
        self.problems: dict[tuple[str, type], Problem] = {}
        self.cache: dict[Any, Any] = {}
        self.opinions: list[Opinion] = []
        self.forecaster = partial(chronos.CircuitBreaker().forecast, chronos.chronos_forecast)

    @contextmanager
    def skipping(self, is_allowed: bool) -> Iterator[None]:
        """If that is allowed, turn a lack of history into a warning."""
        try:
            yield
        except TooLittleHistoryError as error:
            if not is_allowed:
                raise
            self._warn("history", f"Some days have no forecast ({summarize(error)}).", error)

    def run_day_ahead(self, day: int) -> ForecastResult | None:
        """Make one day-ahead run, if the site is supplied: retune if due, refit as `refit` asks, and forecast."""
        if not self.site.supply.within(date_of(day + 1), self.site.horizon_days):
            return None
        as_of = self.site.issue_at(date_of(day))
        history = known_history(self.inputs, as_of, stations=self.tuning.stations if self.tuning else None)
        due = is_due(self.tuning, history)
        if due:
            try:
                self.tuning = tune_for_period(self.inputs, history, self.cache)
            except MODEL_FAILURES as error:
                self._warn("retuning", f"Retuning failed, first on {as_of:%Y-%m-%d} ({summarize(error)}).", error)
        collected = collect_opinions(self.inputs, history, self.tuning, self.forecaster)
        self.inputs, history = collected.inputs, collected.history
        self.opinions += collected.new
        if collected.error:
            self._warn("second opinion", f"{OPINION_WARNING} {collected.error}", collected.error)
        # A fit made during an event uses lags from before it, so keeping it would ignore the newest days all month.
        keep_fit = self.refit == "monthly" and not due and not self.fitted_in_event
        self.fitted_in_event = not keep_fit and history.user.excused_slots > history.known_slots
        made = issue_forecast(
            self.inputs,
            as_of,
            "day_ahead",
            history=history,
            tunings=[self.tuning] if self.tuning else [],
            previous=self.fitted,
            keep_fit=keep_fit,
            cache=self.cache,
        )
        if made.fitted.tuning.model == self.site.model:
            self.fitted = made.fitted
        self.slot_minutes = max(history.slot_minutes, self.span_minutes)
        self._note(made)
        return made

    def run_day_with_intraday(self, day: int, lead: timedelta, wanted_days: range) -> Iterator[pd.DataFrame]:
        """Make one day's runs in order, keeping from each intraday run the interval that starts `lead` later."""
        site = self.site
        midnight, next_midnight = (site.market_at(date_of(number)) for number in (day, day + 1))
        times = [
            start - lead
            for number in (day, day + 1)
            if number in wanted_days and date_of(number) in site.supply
            for start in stamps(day_intervals(site.market_zone, self.slot_minutes, number)[0], site.timezone)
        ]
        issue_at = site.issue_at(date_of(day))
        yield from self._updates([each for each in times if midnight <= each < issue_at], lead)
        self.run_day_ahead(day)
        yield from self._updates([each for each in times if issue_at <= each < next_midnight], lead)

    def _updates(self, times: list[pd.Timestamp], lead: timedelta) -> Iterator[pd.DataFrame]:
        earlier, with_same_fit = None, []
        for as_of in times:
            made = issue_forecast(self.inputs, as_of, "intraday", previous=self.fitted, keep_fit=True, earlier=earlier)
            self._note(made)
            earlier = made.history
            since_us = made.arrays.starts_us - instant_us(as_of + lead)
            wanted = (since_us >= 0) & (since_us < max(self.span_minutes * MINUTE_US, 1))
            if made.fitted is self.fitted:
                with_same_fit.append(ForecastArrays._make(each[..., wanted] for each in made.arrays))
                history, fitted = made.history, made.fitted
            else:
                yield made.rows[wanted]
        if with_same_fit:
            yield to_rows(with_same_fit, history, fitted, "intraday")

    def _warn(self, kind: str, message: str, error: Exception) -> None:
        self.problems.setdefault((kind, type(error)), Problem(message, error))

    def _note(self, made: ForecastResult) -> None:
        if self.keep_fits:
            self.fits[made.history.as_of] = replace(made.fitted)  # a copy drops the cached year of hindcast
        if made.incremental_error:
            self._warn("incremental", retry_warning(made.incremental_error), made.incremental_error)
        for error in filter(is_unexpected, made.errors):  # the rows' `reason` is enough for an expected one
            day = f"{made.history.as_of:%Y-%m-%d}"
            self._warn(
                "fallback", f"A model error lowered a forecast's status, first on {day} ({summarize(error)}).", error
            )
