"""The last checks on a forecast: that it is near the recent load, and that the recent load continues the earlier.

Each check is first made on the load as it is. Only if that fails is it repeated without the effects of the weather,
the calendar, infections and drivers, because those take time to compute. Listed events are never in that load.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loadfc.data.history import History
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS, DayForecast
from loadfc.forecasting.members import is_new_load
from loadfc.forecasting.status import implausible_degradation
from loadfc.models.naive import Naive
from loadfc.numerics.arrays import Floats, Ints, known_mean, known_median, newest_known
from loadfc.numerics.rounding import significant
from loadfc.quality.implausible import Implausible
from loadfc.timekeeping.clock import date_of
from loadfc.training.driver_effects import driver_effects, without_effects
from loadfc.training.refit import FittedModel

_RECORD_DAYS = 35
_WEEK_DAYS = 7
_MIN_DAYS = 14  # of load, before anything counts as usual
# Each limit is the larger of a share of the site's typical load and a multiple of what is usual there.
_FAR_SHARE, _FAR_TIMES_USUAL = 0.12, 4.0
_JUMP_SHARE, _JUMP_TIMES_USUAL = 0.05, 8.0
_CHANGE_SHARE, _CHANGE_TIMES_USUAL = 0.05, 2.5
_LARGE_STEP_LIMITS = 4.0
_RAMP_GROWTH = 1.3  # ramps are steeper in a heat wave, and after a step
_UNDONE_SHARE, _UNDONE_DAYS = 0.5, 63  # of the jump; an intraday update reads these days too
# A shift in time must be this long, give this correlation with the usual day, and leave this share of the misfit.
_SHORTEST_SHIFT_HOURS, _SHIFTED_CORRELATION, _SHIFTED_MISFIT_SHARE = 2, 0.9, 0.15

_EXPLAINING = ("weather_mw", "calendar_mw", "infections_mw", "drivers_mw")
# These follow from the newest readings and from the list of events, which have their own checks.
_NOT_CHECKED = ("intraday_mw", "events_mw")


def check_plausibility(days: list[DayForecast], history: History, fitted: FittedModel) -> list[DayForecast]:
    """Add a degradation to each day's forecast that is implausible, or that follows implausible load."""
    if history.usable_days < _MIN_DAYS:
        return days
    record = _Record(history, fitted)
    of_load = None if is_new_load(history) else _step(record) or _time_shift(record)
    checked = []
    for day in days:
        found = filter(None, (of_load, _far_from_recent_load(record, day)))
        checked.append(replace(day, degradations=[*day.degradations, *map(implausible_degradation, found)]))
    return checked


@dataclass(frozen=True)
class _Record:
    history: History
    fitted: FittedModel

    @cached_property
    def newest_day(self) -> int:
        return (self.history.known_slots - 1) // self.history.slot_count

    @cached_property
    def days(self) -> Ints:
        """The weeks up to the newest reading."""
        return np.arange(max(self.newest_day - _RECORD_DAYS, 0), self.newest_day + 1)

    @cached_property
    def size_mw(self) -> float:
        """The mean absolute load of these weeks or of the year, whichever is larger."""
        loads_mw = (self.history.load_mw[self.days], self.fitted.hindcast.actual_mw)
        return float(np.fmax(*(known_mean(np.abs(each)) for each in loads_mw)))

    @cached_property
    def usual_change_mw(self) -> float:
        """How far a day's load usually is from that of two days or a week before, whichever is nearer."""
        load_mw = np.vstack([self.fitted.hindcast.actual_mw[:-_RECORD_DAYS], self.history.load_mw[self.days]])
        changes_mw = [known_mean(np.abs(load_mw[7:] - load_mw[7 - lag : -lag]), axis=1) for lag in (2, 7)]
        return float(known_mean(np.fmin(*changes_mw)))

    @cached_property
    def change_limit_mw(self) -> float:
        """The smallest change in the load that is reported."""
        error_mw = known_mean(np.abs(self.fitted.hindcast.error_mw[0]))
        return float(np.fmax(_CHANGE_SHARE * self.size_mw, _CHANGE_TIMES_USUAL * error_mw))

    @cached_property
    def unexplained(self) -> History:
        """The history with the load of these weeks only, and without the effects that the model knows."""
        history, fitted, days = self.history, self.fitted, self.days[self.days > 0]
        parts = fitted.model.predict(fitted.fit, history, days - 1, 1, history.weather.latest(days - 1, 1))
        load_mw = np.full(history.load_mw.shape, np.nan)
        load_mw[days] = without_effects(history, driver_effects(fitted.fit, history)).load_mw[days]
        load_mw[days] -= parts.load_mw - parts.baseline_mw
        return replace(history, load_mw=load_mw)

    def newest_and_usual_mw(self, history: History) -> tuple[Floats, Floats]:
        """Return the last 24 hours' load, and its median on similar days before the past week. Both are [slot]."""
        slots = np.arange(history.slot_count)
        newest_days = (self.history.known_slots - 1 - slots) // history.slot_count
        earlier, off = self.days[: -_WEEK_DAYS - 1], history.days.off
        alike = off[earlier, None] == off[newest_days]
        return history.load_mw[newest_days, slots], known_median(np.where(alike, history.load_mw[earlier], np.nan))

    def is_checked(self, subject: str, day: int) -> bool:
        return self.history.first_day_number + day > self.history.site.last_accepted_day(subject)

    def implausible(self, subject: str, reason: str, day: int) -> Implausible:
        return Implausible(subject, reason, date_of(self.history.first_day_number + day))


def _far_from_recent_load(record: _Record, forecast: DayForecast) -> Implausible | None:
    """Report a forecast that is far from both the newest readings and the naive forecast, for no known reason."""
    parts_mw = dict(zip((*PARTS, *USER_PARTS), forecast.all_parts_mw, strict=True))
    load_mw = np.sum([part_mw for name, part_mw in parts_mw.items() if name not in _NOT_CHECKED], axis=0)
    limit_mw = max(_FAR_SHARE * record.size_mw, _FAR_TIMES_USUAL * record.usual_change_mw)
    if not (distance_mw := _distance_mw(load_mw, record.history, forecast.day)) > limit_mw:
        return None
    rest_mw = load_mw - sum(parts_mw[name] for name in _EXPLAINING)
    if not (_distance_mw(rest_mw, record.unexplained, forecast.day) > limit_mw):
        return None
    reason = (
        f"the forecast is {significant(distance_mw)} MW or more from both the recent load and the naive forecast, "
        f"against a usual {significant(record.usual_change_mw)} MW, and the weather, the calendar and the listed "
        "events do not explain that"
    )
    return record.implausible("forecast", reason, forecast.day) if record.is_checked("forecast", forecast.day) else None


def _distance_mw(load_mw: Floats, history: History, day: int) -> float:
    """Return the mean distance to each slot's newest reading or to the naive forecast, whichever is nearer."""
    recent_mw = history.load_mw[: (history.known_slots - 1) // history.slot_count + 1][-_RECORD_DAYS:]
    newest_mw = np.take_along_axis(recent_mw, newest_known(np.isfinite(recent_mw))[-1:], axis=0)[0]
    naive = Naive()
    issue = np.array([history.today]), day - history.today
    naive_mw = naive.predict(naive.fit(history, {}), history, *issue, {}).load_mw[0]
    return float(np.fmin(*(known_mean(np.abs(load_mw - each)) for each in (newest_mw, naive_mw))))


def _step(record: _Record) -> Implausible | None:
    """Report load that jumped from one reading to the next in the past week, and has stayed at its new level.

    The weather and the calendar change load as much, but not as abruptly. A step may be real, so it is not left out.
    """
    history, days = record.history, record.days
    if len(days) < _WEEK_DAYS + _MIN_DAYS:
        return None
    jumps_mw = np.diff(history.load_mw[days].ravel(), prepend=np.nan).reshape(len(days), -1)
    jumps_mw, earlier_mw = jumps_mw[-_WEEK_DAYS - 1 :], jumps_mw[: -_WEEK_DAYS - 1]
    # Only the part that is beyond every earlier move at that time of day counts. A missing ramp is not a jump.
    ramps_mw = (_RAMP_GROWTH * extreme.reduce(earlier_mw, initial=0) for extreme in (np.fmin, np.fmax))
    week = days[-_WEEK_DAYS - 1 :]
    ordinary = ~(history.days.holiday[week] | history.days.holiday[week - 1])  # a site may close or open abruptly
    beyond_mw = np.nan_to_num((jumps_mw - jumps_mw.clip(*ramps_mw)) * ordinary[:, None]).ravel()
    largest = int(np.abs(beyond_mw).argmax())
    sign, size_mw = np.sign(beyond_mw[largest]), abs(beyond_mw[largest])
    usual_mw = float(known_median(np.abs(earlier_mw - known_median(earlier_mw)).ravel()))
    row, slot = divmod(largest, history.slot_count)
    day, minute = int(week[row]), slot * history.slot_minutes
    is_abrupt = size_mw > max(_JUMP_SHARE * record.size_mw, _JUMP_TIMES_USUAL * usual_mw)
    if not (is_abrupt and record.is_checked("load", day)) or _has_opposite_jump(record, beyond_mw[largest]):
        return None
    changes_mw = (np.subtract(*record.newest_and_usual_mw(each)) for each in (history, record.unexplained))
    metered_mw, unexplained_mw = (float(sign * known_median(each)) for each in changes_mw)
    # A fit that has seen a large step may mistake it for weather.
    step_mw = metered_mw if metered_mw > _LARGE_STEP_LIMITS * record.change_limit_mw else unexplained_mw
    if not step_mw > record.change_limit_mw:
        return None
    reason = (
        f"the load jumped at {date_of(history.first_day_number + day)} {minute // 60:02}:{minute % 60:02} and has "
        f"stayed about {significant(step_mw)} MW {'higher' if sign > 0 else 'lower'} than before: "
        "the forecast follows it, though the meter or its scale may have changed"
    )
    return record.implausible("load", reason, day)


def _has_opposite_jump(record: _Record, jump_mw: float) -> bool:
    """Return whether a jump is the start or the end of a period that is over, such as a shutdown."""
    load_mw = record.history.load_mw[: record.newest_day + 1][-_UNDONE_DAYS:]
    back_mw = np.nan_to_num(-np.sign(jump_mw) * np.diff(load_mw.ravel(), prepend=np.nan)).reshape(load_mw.shape)
    ramps_mw = _RAMP_GROWTH * np.sort(back_mw, axis=0)[-3].clip(0)
    return bool((back_mw - ramps_mw).max() > _UNDONE_SHARE * abs(jump_mw))


def _time_shift(record: _Record) -> Implausible | None:
    """Report the last 24 hours if they have the site's usual shape, but some hours early or late."""
    history = record.history
    if history.days.holiday[record.days[-2:]].any():
        return None
    newest_mw, usual_mw = record.newest_and_usual_mw(history)
    if not (np.isfinite(newest_mw + usual_mw).all() and np.ptp(newest_mw) > 0 and np.ptp(usual_mw) > 0):
        return None
    newest, usual = ((each - each.mean()) / each.std() for each in (newest_mw, usual_mw))
    correlations = sliding_window_view(np.tile(newest, 2)[:-1], len(newest)) @ usual / len(usual)
    best = int(correlations.argmax())
    hours = (best * history.slot_minutes / 60 + 12) % 24 - 12
    is_shifted = (
        abs(hours) >= _SHORTEST_SHIFT_HOURS
        and correlations[best] > _SHIFTED_CORRELATION
        and 1 - correlations[best] < _SHIFTED_MISFIT_SHARE * (1 - correlations[0])
        and np.abs(newest_mw - np.roll(newest_mw, -best)).mean() > record.change_limit_mw
    )
    # Once accepted, new working hours take some weeks to become the usual shape.
    if not (is_shifted and record.is_checked("load", int(record.days[0]))):
        return None
    reason = (
        f"the last day's load has its usual shape {abs(hours):g} h {'late' if hours > 0 else 'early'}: "
        "the forecast follows it, though the readings may be in another time zone"
    )
    return record.implausible("load", reason, record.newest_day)
