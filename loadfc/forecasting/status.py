"""Degradations: the problems with a forecast, which set its status and widen its prediction intervals."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal
from urllib.parse import quote

import numpy as np

from loadfc.data.history import History
from loadfc.data.input_kinds import INPUT_KINDS, kind_of
from loadfc.data.spans import Grid
from loadfc.numerics.arrays import Bools, known_mean
from loadfc.numerics.rounding import significant
from loadfc.quality.implausible import Implausible
from loadfc.quality.readings import MEMORY_DAYS, WEEK_DAYS, runs
from loadfc.quality.reporting import usual_reporting
from loadfc.quality.shutdowns import MIN_SHUTDOWN_DAYS, YEAR_DAYS, standby_limit_mw
from loadfc.timekeeping.clock import DAY_US, MINUTE_US, instant_us, stamps
from loadfc.training.hindcast import Hindcast
from loadfc.training.refit import FittedModel
from loadfc.weather.screening import vendor_subject
from loadfc.weather.weights import WeatherFault

Status = Literal["ok", "degraded", "fallback"]
STATUSES: tuple[Status, ...] = ("ok", "degraded", "fallback")

YOUNG_DAYS = 120  # a forecast from fewer training days is `degraded`
_POOR_VENDORS_GROWTH = 2.0  # losing one of two equal and independent vendors multiplies the error by only 1.4
OLD_FORECAST_HOURS = INPUT_KINDS["weather_forecast"].stale_after / timedelta(hours=1)
LATE_LOAD = INPUT_KINDS["load"].stale_after
_SUSPECT_IDLE_DAYS = 2  # a single idle day may be a day off that the calendar lacks
_IDLE_SHARE = 0.3  # of the year's mean load: ten weeks below it say little about the site's size
_FORMER_PATTERN_DAYS = 168  # hours without readings count as new opening hours after 18 weeks


@dataclass(frozen=True)
class Degradation:
    """One shortcoming of a forecast. `widening` multiplies each bound's distance from the forecast.

    `code` identifies the cause and has no spaces. Runs store it, so it must not change when `reason` is reworded.
    """

    status: Status
    code: str
    reason: str
    widening: float = 1.0
    implausible: Implausible | None = None  # set if the cause is a failed plausibility check
    fault: WeatherFault | None = None  # set if the cause is one of several weather stations or vendors


_SILENT = Degradation(
    "ok", "hours_unreported", "hours that the site does not report are forecast without a recent reading"
)
_LOST = Degradation(
    "degraded", "hours_lost", "readings for some hours of the day have stopped or are flagged: older ones are used"
)


def named_code(code: str, name: str) -> str:
    """Return the code of a degradation that concerns one driver or event, such as `driver_missing:line%202`."""
    return f"{code}:{quote(name, safe='')}"


def implausible_degradation(found: Implausible) -> Degradation:
    """Return the degradation for a failed plausibility check."""
    return Degradation("degraded", named_code("implausible", found.subject), found.reason, implausible=found)


def load_overdue(history: History) -> timedelta:
    """Return how long the next reading is overdue, not counting hours in which the site does not usually report."""
    due_wall_us = instant_us((history.as_of - history.site.delay).tz_localize(None))
    settled_slots = max(history.known_slots, history.user.excused_slots)
    newest_end_us = history.first_day_number * DAY_US + settled_slots * history.slot_minutes * MINUTE_US
    slot_us = history.slot_minutes * MINUTE_US
    waits_us = np.clip(due_wall_us - newest_end_us - slot_us * np.arange(history.load_mw.size), 0, slot_us)
    awaited = history.reported.ravel()[settled_slots:]
    return timedelta(microseconds=int(waits_us[: len(awaited)] @ awaited))


def old_lags_widening(age: timedelta) -> float:
    """Return the widening for lags this much older than usual. Errors grow about with the root of age, up to a cap."""
    return min(1.05 + 0.15 * (age / timedelta(days=1)) ** 0.5, 2.0)


def unexplained_idle_days(history: History) -> int:
    """Count the working days in the current idle period, or return 0 if the site was also idle in this week last year.

    Standby load counts as idle only at a site that has shut down before, since there the quality checks may have
    skipped it.
    """
    peaks_mw = np.abs(np.nan_to_num(history.load_mw)).max(axis=1)
    working = peaks_mw > standby_limit_mw(peaks_mw[: history.today + 1])
    firsts, ends = runs(~working & (history.known_shares >= 0.5))
    has_shut_down = ((ends - firsts >= MIN_SHUTDOWN_DAYS) & (firsts <= history.today - YEAR_DAYS)).any()
    return max(_unexplained_days(history, peaks_mw > 0), _unexplained_days(history, working) if has_shut_down else 0)


def _unexplained_days(history: History, working: Bools) -> int:
    idle = ~working & (history.known_shares >= 0.5)
    first = int(np.flatnonzero(working).max(initial=-1)) + 1
    if not idle[first:].any():
        return 0
    year_ago = history.today - YEAR_DAYS
    firsts, ends = runs(idle)
    near = (firsts <= year_ago + WEEK_DAYS) & (ends > year_ago - WEEK_DAYS)
    if (near & (ends - firsts >= MIN_SHUTDOWN_DAYS) & (firsts < first)).any():
        return 0
    before = np.arange(max(first - MEMORY_DAYS, 0), first)
    day_type = history.days.day_type
    worked = [kind for kind in range(WEEK_DAYS) if not known_mean(1.0 * idle[before][day_type[before] == kind]) >= 0.5]
    return int((idle & np.isin(day_type, worked))[first:].sum())


def needs_full_history(recent: History, fitted: FittedModel) -> bool:
    """Return whether recent data alone could make a shutdown look like a dead meter, or like a very small site."""
    idle = recent.typical_mw < _IDLE_SHARE * float(known_mean(np.abs(fitted.hindcast.actual_mw)))
    return idle or load_overdue(recent) >= recent.site.stale_after or unexplained_idle_days(recent) > 0


def input_degradations(
    history: History, fitted: FittedModel, target_day: int, *, lag_is_allowed_for: bool = False
) -> list[Degradation]:
    """Return the degradations that missing, old, short or implausible inputs cause on this day."""
    faults = history.weather.faults_on(target_day, history.implausible) if fitted.model.uses_weather else []
    replaced = {vendor_subject(each.name) for each in faults if each.code == "vendor_implausible"}
    degradations = [
        implausible_degradation(found)
        for found in (*history.implausible, *_implausible_events(history, target_day))
        if found.subject not in replaced and (fitted.model.uses_weather or not kind_of(found.subject).is_weather)
    ]
    degradations += [Degradation("ok", named_code(each.code, each.name), each.reason, fault=each) for each in faults]
    lacks_vendor = any(each.code in ("vendor_missing", "vendor_implausible") for each in faults)
    if lacks_vendor and (growth := history.weather.error_growth(target_day)) >= _POOR_VENDORS_GROWTH:
        reason = f"the remaining vendors have lately had {growth:.1f} times the usual error"
        degradations.append(Degradation("degraded", "weather_forecast_poor", reason, 1.2))
    if fitted.model.uses_weather and not history.weather.observed[target_day]:
        age_hours = history.weather.forecast_age_hours(target_day, instant_us(history.as_of))
        if not history.weather.sourced[target_day]:
            reason = "no usable weather forecast for this day: normal weather is assumed"
            degradations.append(Degradation("fallback", "weather_forecast_missing", reason, 1.2))
        elif age_hours is not None and age_hours >= OLD_FORECAST_HOURS:
            reason = f"the newest weather forecast is {age_hours:.0f} h old"
            widening = min(1 + 0.12 * age_hours / 24, 2.0)
            degradations.append(Degradation("degraded", "weather_forecast_old", reason, widening))
        if history.weather.sourced[target_day] and (names := history.weather.patched(target_day)):
            reason = f"the weather forecast has missing or implausible values of {', '.join(names)}: they are estimated"
            degradations.append(Degradation("degraded", "weather_forecast_patched", reason, 1.1))
    if (overdue := load_overdue(history)) >= LATE_LOAD:
        reason = f"load readings are {overdue / timedelta(hours=1):.0f} h late or flagged: older lags are used"
        if overdue >= timedelta(days=MIN_SHUTDOWN_DAYS):
            reason += ", and the site is assumed to be operating, though it may be shut down"
        status: Status = "degraded" if overdue >= history.site.stale_after else "ok"
        widening = 1.0 if lag_is_allowed_for else old_lags_widening(overdue)
        degradations.append(Degradation(status, "load_late", reason, widening))
    if (days := unexplained_idle_days(history)) >= _SUSPECT_IDLE_DAYS:
        reason = f"load is at or near zero on {days} working days: a shutdown is assumed, but the meter may be dead"
        degradations.append(Degradation("degraded", "load_idle", reason))
    if fitted.training_days < YOUNG_DAYS:
        degradations.append(Degradation("degraded", "short_history", f"only {fitted.training_days} days of history"))
    return degradations


def _implausible_events(history: History, day: int) -> Iterator[Implausible]:
    if not (events := history.user.rejected_events):
        return
    grid = Grid(history.first_day_number + day, 1, history.slot_minutes)
    for place, name in enumerate(events.names):
        if events.take(np.arange(len(events)) == place).shares(grid).any():
            reason = (
                f"the event {name!r} states {events.event_mw[place]:,g} MW, at a site whose load is typically "
                f"{significant(history.typical_mw)} MW: it is left out"
            )
            yield Implausible("events", reason, stamps(events.starts_us, events.timezone)[place].date())


def label(degradations: list[Degradation]) -> tuple[Status, str | None, frozenset[str]]:
    """Return the worst status, the joined reasons, and the codes of the degradations whose status is not `ok`."""
    status = max((degradation.status for degradation in degradations), key=STATUSES.index, default=STATUSES[0])
    codes = frozenset(degradation.code for degradation in degradations if degradation.status != "ok")
    return status, "; ".join(degradation.reason for degradation in degradations) or None, codes


def silence_labels(history: History, hindcast: Hindcast, day: int) -> dict[int, list[Degradation]]:
    """Return degradations by slot, for the slots of this day that are never reported or are no longer reported."""
    known = np.isfinite(history.load_mw)
    if history.user.event_load_mw is not None:
        known |= np.isfinite(history.user.event_load_mw)
    # The hindcast has the months that an intraday run does not read.
    older = hindcast.span(min(hindcast.first_day_number, history.first_day_number), history.first_day_number)
    known = np.vstack([np.isfinite(older.actual_mw), known])
    day_type = history.site.calendar.days(older.first_day_number, len(known)).day_type
    now, formerly = (
        usual_reporting(known, day_type, *days)[history.days.day_type[day]] for days in ((), (_FORMER_PATTERN_DAYS,))
    )
    silent = ~now | ~known[known.any(axis=1)][-WEEK_DAYS:].any(axis=0)
    return {int(slot): [_LOST if formerly[slot] else _SILENT] for slot in np.flatnonzero(silent)}
