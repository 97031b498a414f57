"""A forecast on the compressed scale: the fit's effects and the level, adapted to the weeks before the issue.

It keeps no state. It adapts to the errors of earlier forecasts, which it recomputes as extra rows of the same arrays.
"""

from typing import NamedTuple

import numpy as np

from loadfc.data.history import History
from loadfc.models.adaptive import level
from loadfc.models.adaptive.cycles import cycles_on, start_times, take_out_cycles
from loadfc.models.adaptive.effects import Effects, effects_on
from loadfc.models.adaptive.gains import moving_gains, responses
from loadfc.models.adaptive.load_transform import compress
from loadfc.models.adaptive.short_memory import CALENDAR, SCORED_DAYS, memory_differences, memory_weights
from loadfc.models.adaptive.weather_terms import WINDOW_DAYS, covariates_of
from loadfc.models.base import Fit
from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.weather.weather_grid import Weather

# This is longer than a works holiday, whose end the calendar may predict, and it covers a month of weekends.
_SHUT_DAYS = 28
_SHUT_READINGS = 4


class _Issues(NamedTuple):
    """The requested issues, followed by earlier next-day issues whose errors are known."""

    days: Ints  # [row]: the days on which effects are needed. Those that were forecast have a row for each issue.
    effects: Effects  # [row, slot]
    back: Ints  # [issue, age]: the days that each looks back on
    back_rows: Ints  # [issue, age]
    newest_slot: int
    target_rows: Ints  # [issue]
    scored: Ints  # [requested issue, age]: the earlier issues whose errors each one uses


def compressed_parts(fit: Fit, history: History, issue_days: Ints, lead_days: int, weather: Weather) -> Floats:
    """Return the baseline, calendar, weather and infection parts, [4, issue, slot].

    On a day off, the level's difference from a working day's counts as calendar.
    """
    issues, count = _issues(fit, history, issue_days, lead_days, weather), len(issue_days)
    effects, back_rows, target_rows = issues.effects, issues.back_rows, issues.target_rows
    load_mw, day_weather = history.load_mw[issues.days], effects.weather.mean(axis=1)
    levels = compress(load_mw, fit) - effects.total
    recent = level.gather(history.days, issues.back, issues.newest_slot, levels[back_rows], day_weather[back_rows])

    starts = start_times(history, issues.days)
    amplitudes = take_out_cycles(recent.level, recent.known, starts[back_rows], fit["cycles"])
    cycles = cycles_on(starts[target_rows], amplitudes, fit["cycles"], history.slot_count)

    regressors = responses(effects)
    recent, gains = _adapted(recent, regressors, back_rows, fit)
    gained = regressors[target_rows] * gains[:, None]

    targets = level.Kinds.of(history.days, issues.days[target_rows], day_weather[target_rows])
    learned = level.forecast(recent, targets, fit, np.where(np.arange(len(gains)) < count, lead_days, 1))
    calendars = effects.ordinary + effects.calendar
    differences = memory_differences(recent, calendars[back_rows], targets.off, learned, calendars[target_rows])
    errors = levels[target_rows] - cycles - gained.sum(axis=2) - learned
    scored = np.s_[:count, 1 : SCORED_DAYS + 1]
    errors = np.where(recent.known[scored], errors[issues.scored], np.nan)
    weights = memory_weights(errors, differences[issues.scored], recent.trust[scored], differences[:count], fit["miss"])

    recent, targets, gained = recent.take(slice(count)), targets.take(slice(count)), gained[:count]
    effects = Effects(*(effect[target_rows[:count]] for effect in effects))
    # The calendar's memory replaces this share of the day's own effect, which the calendar part loses.
    forgotten = weights[:, CALENDAR, None] * effects.calendar
    own = learned[:count] + np.einsum("ism,im->is", differences[:count], weights) + forgotten
    worked = own.copy()
    if len(off := np.flatnonzero(targets.off)):
        before, as_worked = recent.take(off), targets.take(off).as_worked()
        learned = level.forecast(before, as_worked, fit, np.full(len(off), lead_days))
        past_calendars = calendars[back_rows[off]]
        differences = memory_differences(before, past_calendars, as_worked.off, learned, effects.ordinary[off])
        worked[off] = learned + np.einsum("ism,im->is", differences, weights[off])

    above_mild = effects.weather + gained[:, :, 1:].sum(axis=2)
    baseline = worked + cycles[:count] + effects.ordinary + above_mild.clip(max=0)
    calendar = effects.calendar - forgotten + gained[:, :, 0] + own - worked
    drawn = (np.abs(load_mw) > 0)[back_rows[:count]]
    open_, open_if_worked = (~_shut(recent, drawn, kinds) for kinds in (targets, targets.as_worked()))
    open_if_worked = np.where(targets.off[:, None], open_if_worked, open_)
    calendar = calendar * open_ + baseline * (open_.astype(float) - open_if_worked)
    return np.array([baseline * open_if_worked, calendar, above_mild.clip(0) * open_, effects.infections * open_])


def _adapted(recent: level.Recent, regressors: Floats, rows: Ints, fit: Fit) -> tuple[level.Recent, Floats]:
    """Remove level shifts and the gains' effects from the level, in place. Return it and the gains, [issue, gain].

    `regressors` are [row, slot, gain], and `rows`, [issue, age], are those of the recent days.
    """
    gains = np.zeros((len(rows), regressors.shape[2]))

    def take_out_gains(recent: level.Recent, issues: Ints) -> None:
        further = moving_gains(recent, issues, regressors, rows)
        gains[issues] += further
        for issue, own in zip(issues[further.any(axis=1)], further[further.any(axis=1)], strict=True):
            recent.level[issue] -= regressors[rows[issue]] @ own * recent.known[issue]

    # Gains come first, or a hot spell at a site with new cooling would look like a level shift.
    take_out_gains(recent, np.arange(len(rows)))
    adapted = level.without_shifts(recent, fit)
    # A shift distorts the gains, and a lasting one changes the responses too.
    if len(shifted := np.flatnonzero((adapted.trust < recent.trust).any(axis=1))):
        take_out_gains(adapted, shifted)
    return adapted, gains


def _shut(recent: level.Recent, drawn: Bools, targets: level.Kinds) -> Bools:
    """Mark the slots, [issue, slot], in which no load was `drawn`, [issue, age, slot], for weeks on similar days."""
    alike = ((recent.known > 0) & (recent.kinds.off == targets.off[:, None])[:, :, None])[:, :_SHUT_DAYS]
    return (alike.sum(axis=1) >= _SHUT_READINGS) & ~(alike & drawn[:, :_SHUT_DAYS]).any(axis=1)


def _issues(fit: Fit, history: History, issue_days: Ints, lead_days: int, weather: Weather) -> _Issues:
    """Find the days that these issues depend on, and compute the effects once for each."""
    count, lag_slots = len(issue_days), int(fit["lag_slots"])
    scored_days = level.recent_days(issue_days, lag_slots, history.slot_count)[0][:, 1 : SCORED_DAYS + 1].clip(1)
    earlier_targets = np.unique(scored_days)
    back, newest_slot = level.recent_days(np.append(issue_days, earlier_targets - 1), lag_slots, history.slot_count)
    past = np.union1d(back.clip(0), earlier_targets)
    # The issue day's own weather was still partly a forecast, so it too comes from the windows.
    days = np.concatenate([past, issue_days, issue_days + lead_days])
    own_rows = len(past) + np.arange(count)
    back_rows = np.searchsorted(past, back.clip(0))
    back_rows[:count] = np.where(back[:count] == issue_days[:, None], own_rows[:, None], back_rows[:count])
    windows = {
        name: np.concatenate([window, weather[name][:, :WINDOW_DAYS], weather[name][:, -WINDOW_DAYS:]])
        for name, window in history.weather.latest(past, 0).items()
    }
    covariates = covariates_of(windows, history.slot_count)
    effects = effects_on(fit, history, days, covariates, np.concatenate([(days[:-count] - 1).clip(0), issue_days]))
    target_rows = np.append(own_rows + count, np.searchsorted(past, earlier_targets))
    scored = count + np.searchsorted(earlier_targets, scored_days)
    return _Issues(days, effects, back, back_rows, newest_slot, target_rows, scored)
