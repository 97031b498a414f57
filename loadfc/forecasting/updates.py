"""Intraday updates from a standing fit: one for a live run, or a day's for a backtest."""

from collections.abc import Iterable, Iterator
from datetime import datetime

from loadfc.data.history import History
from loadfc.data.inputs import Inputs, known_history
from loadfc.errors import MODEL_FAILURES
from loadfc.forecasting.day_forecast import Figures, to_figures
from loadfc.forecasting.event_part import needs_older_days
from loadfc.forecasting.intraday import INTRADAY_SPAN_DAYS
from loadfc.forecasting.intraday_base import predict_bases
from loadfc.forecasting.status import needs_whole_history
from loadfc.forecasting.user_parts import forecast_days
from loadfc.timekeeping.clock import day_number
from loadfc.training.refit import FittedModel

# Chosen by hand. An update reads the whole history if its fit saw no load within this many days.
_BRIEF_LAG_DAYS = 7
_MOST_HELD_SLOTS = 700_000  # of all the histories that are held at once; it affects only speed and memory


def updates_from(
    fitted: FittedModel,
    inputs: Inputs,
    times: Iterable[datetime | str],
    failures: list[Exception],
    *,
    only_brief: bool = False,
) -> Iterator[tuple[History, Figures]]:
    """The update at each of these rising times, with what it knew: the last weeks, if those are enough.

    They share the weather and the model's forecast as far as nothing new has come in, which changes no figure.
    A time is left out, for `issue_forecast` to make, if the fit does not suit it or if it adds to `failures`.
    """
    held: list[History] = []
    for history in _histories(fitted, inputs, times, only_brief):
        held.append(history)
        if len(held) * history.load_mw.size > _MOST_HELD_SLOTS:
            yield from _updates(fitted, held, failures)
            held = []
    yield from _updates(fitted, held, failures)


def _histories(
    fitted: FittedModel, inputs: Inputs, times: Iterable[datetime | str], only_brief: bool
) -> Iterator[History]:
    brief = whole = None
    for as_of in map(inputs.site.instant, times):
        # Seen on their own, weeks of a dead meter's readings would pass for the site's habit.
        if day_number(as_of.date()) - fitted.last_day_number <= _BRIEF_LAG_DAYS:
            brief = known_history(inputs, as_of, INTRADAY_SPAN_DAYS, fitted.weather, brief)
            if fitted.tuning.suits(brief) and not (needs_whole_history(brief, fitted) or needs_older_days(brief)):
                yield brief
                continue
        if not only_brief:
            whole = known_history(inputs, as_of, earlier=whole)
            if fitted.tuning.suits(whole):
                yield whole


def _updates(
    fitted: FittedModel, histories: list[History], failures: list[Exception]
) -> Iterator[tuple[History, Figures]]:
    try:
        bases = predict_bases(histories, fitted)
    except MODEL_FAILURES as error:
        failures.append(error)
        return
    for history, base in zip(histories, bases, strict=True):
        try:
            day_forecasts = forecast_days(history, fitted, "intraday", base)
            yield history, to_figures(day_forecasts, history, fitted, "intraday", [])
        except MODEL_FAILURES as error:
            failures.append(error)
