"""Intraday updates from the current fit: one for a live run, or a whole day's for a backtest."""

from collections.abc import Iterable, Iterator
from datetime import datetime

from loadfc.data.history import History
from loadfc.data.inputs import Inputs, known_history
from loadfc.errors import MODEL_FAILURES
from loadfc.forecasting.day_forecast import ForecastArrays, to_arrays
from loadfc.forecasting.event_part import needs_older_days
from loadfc.forecasting.intraday import INTRADAY_SPAN_DAYS
from loadfc.forecasting.intraday_base import predict_bases
from loadfc.forecasting.status import needs_full_history
from loadfc.forecasting.user_parts import forecast_days
from loadfc.timekeeping.clock import day_number
from loadfc.training.refit import FittedModel

# An update reads the full history if its fit saw no load within this many days.
_MAX_FIT_LAG_DAYS = 7
_MAX_HELD_SLOTS = 700_000  # of all the histories that are held at once; it affects only speed and memory


def updates_from(
    fitted: FittedModel,
    inputs: Inputs,
    times: Iterable[datetime | str],
    failures: list[Exception],
    *,
    recent_only: bool = False,
) -> Iterator[tuple[History, ForecastArrays]]:
    """Yield the history and the update at each of these increasing times, using only recent data where that is enough.

    Updates share the weather and the model's forecast until new data arrives, which does not change the results. A time
    is skipped, and left to `issue_forecast`, if the fit is not valid for it or if its update fails. The exception is
    then appended to `failures`.
    """
    held: list[History] = []
    for history in _histories(fitted, inputs, times, recent_only):
        held.append(history)
        if len(held) * history.load_mw.size > _MAX_HELD_SLOTS:
            yield from _updates(fitted, held, failures)
            held = []
    yield from _updates(fitted, held, failures)


def _histories(
    fitted: FittedModel, inputs: Inputs, times: Iterable[datetime | str], recent_only: bool
) -> Iterator[History]:
    recent = full = None
    for as_of in map(inputs.site.instant, times):
        # Without the older history, weeks of readings from a dead meter would look like the site's normal load.
        if day_number(as_of.date()) - fitted.last_day_number <= _MAX_FIT_LAG_DAYS:
            recent = known_history(inputs, as_of, INTRADAY_SPAN_DAYS, fitted.weather, recent)
            if fitted.tuning.suits(recent) and not (needs_full_history(recent, fitted) or needs_older_days(recent)):
                yield recent
                continue
        if not recent_only:
            full = known_history(inputs, as_of, earlier=full)
            if fitted.tuning.suits(full):
                yield full


def _updates(
    fitted: FittedModel, histories: list[History], failures: list[Exception]
) -> Iterator[tuple[History, ForecastArrays]]:
    try:
        bases = predict_bases(histories, fitted)
    except MODEL_FAILURES as error:
        failures.append(error)
        return
    for history, base in zip(histories, bases, strict=True):
        try:
            day_forecasts = forecast_days(history, fitted, "intraday", base)
            yield history, to_arrays(day_forecasts, history, fitted, "intraday", [])
        except MODEL_FAILURES as error:
            failures.append(error)
