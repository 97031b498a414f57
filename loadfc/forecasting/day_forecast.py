"""One day's forecast by slot, and its conversion to rows for the day's real intervals."""

from dataclasses import dataclass
from datetime import timedelta
from math import prod
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from loadfc.data.history import History
from loadfc.errors import FitError
from loadfc.forecasting.intervals import BOUNDS, nested
from loadfc.forecasting.limits import clip_parts, limits_mw, seen_range_mw
from loadfc.forecasting.status import Degradation, label, silence_labels
from loadfc.numerics.arrays import Floats, Ints, known_mean
from loadfc.numerics.metrics import LEVELS
from loadfc.numerics.rounding import significant
from loadfc.timekeeping.clock import day_intervals, day_number, instant_us, stamps
from loadfc.training.refit import FittedModel

ForecastKind = Literal["day_ahead", "intraday"]

PARTS = ("baseline_mw", "weather_mw", "calendar_mw", "infections_mw", "intraday_mw")
# Zero unless the site has that input. Overrides are applied only when a forecast is published.
_INPUT_PARTS = ("drivers_mw", "events_mw", "reference_mw")
USER_PARTS = (*_INPUT_PARTS, "override_mw", "second_opinion_mw")
PULLS = ("reference_mw", "second_opinion_mw")  # towards other forecasts of the same load
_INTRADAY_BITS = 24  # as in single precision: a step is about a ten-millionth of the typical load
_INTRADAY_STEP_C = 2.0**-10
_BOUND_COLUMNS = tuple(f"{side}_{level}_mw" for level in LEVELS for side in ("lower", "upper"))


@dataclass(frozen=True)
class DayForecast:
    """One local day's parts and bounds by slot, before degradations widen them. `day` is a row of the history."""

    day: int
    parts_mw: Floats  # [part, slot], in the order of PARTS
    offsets_mw: Floats  # [quantile, slot]: the bounds minus the forecast
    degradations: list[Degradation]
    user_parts_mw: Floats | None = None  # [part, slot], in the order of USER_PARTS; None for zeros

    @property
    def all_parts_mw(self) -> Floats:
        """[part, slot]: PARTS, then USER_PARTS. They add up to the forecast."""
        zeros = np.zeros((len(USER_PARTS), self.parts_mw.shape[1]))
        return np.vstack([self.parts_mw, zeros if self.user_parts_mw is None else self.user_parts_mw])


class ForecastArrays(NamedTuple):
    """A forecast as arrays whose last axis is the real interval."""

    issued_us: Ints
    starts_us: Ints
    figures: Floats  # as `_figures` gives them
    labels: np.ndarray  # the status, the reason and the set of degradation codes


def target_span(history: History, kind: ForecastKind) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the start and end of a forecast. It ends with a delivery day, which may differ from the site's own day."""
    site, one_day = history.site, timedelta(days=1)
    if kind == "intraday":
        return history.as_of, site.market_at(site.due_day(history.as_of) + one_day)
    first = site.market_date(history.as_of) + one_day
    return site.market_at(first), site.market_at(first + site.horizon_days * one_day)


def target_days(history: History, kind: ForecastKind) -> range:
    """Return the rows of the history that the forecast's span touches."""
    start, end = target_span(history, kind)
    first, last = (day_number(each.date()) - history.first_day_number for each in (start, end - timedelta(seconds=1)))
    return range(first, last + 1)


def target_intervals(history: History, day: int, kind: ForecastKind) -> tuple[Ints, Ints]:
    """Return the start and the slot of each of a day's real intervals that lies in the `target_span`."""
    starts_us, slots = day_intervals(history.site.timezone, history.slot_minutes, history.first_day_number + day)
    start_us, end_us = map(instant_us, target_span(history, kind))
    inside = (starts_us >= start_us) & (starts_us < end_us)
    return starts_us[inside], slots[inside]


def to_arrays(
    days: list[DayForecast], history: History, fitted: FittedModel, kind: ForecastKind, degradations: list[Degradation]
) -> ForecastArrays:
    """Convert slots to the `target_span`'s intervals, within the site's limits."""
    intervals, figures, labels = [], [], []
    for forecast in days:
        starts_us, slots = target_intervals(history, forecast.day, kind)
        applying = degradations + forecast.degradations
        usual, silences = label(applying), silence_labels(history, fitted.hindcast, forecast.day)
        labels += [label(applying + silences[slot]) if slot in silences else usual for slot in slots.tolist()]
        intervals.append(starts_us)
        figures.append(_figures(forecast, history, fitted, kind, prod(each.widening for each in applying))[:, slots])
    issued_us, table = np.full(len(labels), instant_us(history.as_of)), np.array(labels, object).reshape(-1, 3).T
    return ForecastArrays(issued_us, np.concatenate(intervals), np.hstack(figures), table)


def to_rows(forecasts: list[ForecastArrays], history: History, fitted: FittedModel, kind: ForecastKind) -> pd.DataFrame:
    """Build one table from forecasts that the same fit made. `history` supplies the site and the slot length."""
    issued_us, starts_us, figures, labels = (np.concatenate(each, axis=-1) for each in zip(*forecasts, strict=True))
    values = dict(zip(("load_mw", *BOUNDS, *PARTS, *USER_PARTS, "temp_c"), figures, strict=True))
    starts = stamps(starts_us, history.site.timezone)
    columns = {
        "kind": kind,
        "issued_at": stamps(issued_us, history.site.timezone),
        "target_start": starts,
        "target_date": starts.tz_convert(history.site.market_zone).date,
        "interval_minutes": history.slot_minutes,
        **{name: values[name] for name in ("load_mw", *_BOUND_COLUMNS, *PARTS)},
        "model": fitted.tuning.model,
        "model_id": fitted.model_id,
        "status": pd.array(labels[0], dtype="str"),
        "reason": pd.array(labels[1], dtype="str"),
        **{name: values[name] for name in _INPUT_PARTS},
        "target_local": starts.tz_localize(None),
        "temp_c": values["temp_c"],
        **{name: values[name] for name in USER_PARTS[len(_INPUT_PARTS) :]},  # new columns follow the released ones
    }
    return pd.DataFrame(columns)


def _figures(day: DayForecast, history: History, fitted: FittedModel, kind: ForecastKind, widening: float) -> Floats:
    """Return the load, the BOUNDS, the PARTS, the USER_PARTS and the temperature, as [figure, slot]."""
    limits = limits_mw(history, fitted.hindcast)
    parts_mw, load_mw = clip_parts(day.all_parts_mw, *limits), day.all_parts_mw.sum(axis=0).clip(*limits)
    bounds_mw, temps_c = load_mw + nested(day.offsets_mw) * widening, _temperatures_c(history, fitted, day.day)
    if kind == "intraday":
        load_mw, bounds_mw, parts_mw = _rounded(load_mw, bounds_mw, parts_mw, history.typical_mw, limits)
        temps_c = np.round(temps_c / _INTRADAY_STEP_C) * _INTRADAY_STEP_C
    return np.vstack([load_mw, bounds_mw.clip(*limits), parts_mw, temps_c])


def _rounded(
    load_mw: Floats, bounds_mw: Floats, parts_mw: Floats, typical_mw: float, limits: tuple[float, float]
) -> tuple[Floats, Floats, Floats]:
    """Round to a common step, so that the parts still add up. Rounded values take much less space in the store."""
    step_mw = 2.0 ** (np.ceil(np.log2(typical_mw)) - _INTRADAY_BITS)
    offsets_mw, parts_mw = (np.round(each / step_mw) * step_mw for each in (bounds_mw - load_mw, parts_mw))
    load_mw = np.where(np.isin(load_mw, limits), load_mw, parts_mw.sum(axis=0).clip(*limits))
    parts_mw[0] += load_mw - parts_mw.sum(axis=0)
    return load_mw, load_mw + offsets_mw, parts_mw


def _temperatures_c(history: History, fitted: FittedModel, day: int) -> Floats:
    """Return the temperature that the model used, [slot], or NaN. With daily weather, it is the day's mean."""
    known = history.weather.values if fitted.model.uses_weather else {}
    names = ["temp_mean_c"] if "temp_mean_c" in known else [name for name in known if name.startswith("temp")]
    return np.full(history.slot_count, np.mean([known[name][day] for name in names], axis=0) if names else np.nan)


def check_possible(days: list[DayForecast], history: History, fitted: FittedModel, kind: ForecastKind) -> None:
    """Raise `FitError` for a forecast that is not finite, or is far outside the range of past load."""
    seen_mw = seen_range_mw(history, fitted.hindcast)
    for forecast in days:
        _check_day(forecast, target_intervals(history, forecast.day, kind)[1], history, *seen_mw)


def _check_day(forecast: DayForecast, slots: Ints, history: History, low_mw: float, high_mw: float) -> None:
    if not np.isfinite(np.vstack([forecast.all_parts_mw, forecast.offsets_mw])[:, slots]).all():
        raise FitError("The forecast has values that are not finite.")
    margin_mw = max(high_mw - low_mw, 0.5 * float(known_mean(np.abs(history.load_mw))), 1e-6)
    # Load that has stayed well above zero does not fall to nothing.
    floor_mw = max(low_mw - margin_mw, low_mw / 4) if low_mw > 0.2 * history.typical_mw else low_mw - margin_mw
    # A user input, such as an announced shutdown, may correctly take the load outside its past range.
    load_mw = np.array([forecast.all_parts_mw.sum(axis=0), forecast.parts_mw.sum(axis=0)])[:, slots]
    if ((load_mw < floor_mw) | (load_mw > high_mw + margin_mw)).all(axis=0).any():
        raise FitError(
            f"The forecast spans {significant(load_mw[0].min())} to {significant(load_mw[0].max())} MW, "
            f"far outside the {significant(low_mw)} to {significant(high_mw)} MW seen."
        )
