"""The blend with a second opinion: a pretrained model's forecast of the same load.

That model is slow, so its record is a sample of the past days. The sample depends only on the date and the tuning, and
so a first run, a run after downtime and a backtest learn the same weights.
"""

from dataclasses import replace
from pathlib import PurePath

import numpy as np

from loadfc.data.history import History
from loadfc.data.opinions import Opinion
from loadfc.forecasting.blend import Blend, learn_blend
from loadfc.forecasting.limits import seen_range_mw
from loadfc.numerics.arrays import Floats
from loadfc.site import Site, issue_instants
from loadfc.timekeeping.clock import day_number
from loadfc.training.hindcast import Hindcast
from loadfc.training.tuning import Tuning

STEP_DAYS = 4  # between the days of the sample; it has no factor in common with the week
TRIAL_DAYS = 60  # the size of the sample at a retuning
RECENT_DAYS = 2  # an intraday update also blends the days that are forecast from this many days before today
_TRIAL_WEIGHT = 0.2
# A reference must show two. With a sixth of its days, that would often reject a gain of a few percent.
_STANDARD_ERRORS = 1.0


def model_name(site: Site) -> str:
    """Return the name under which the second opinion's forecasts are stored. A folder keeps it when it is moved."""
    return PurePath(site.second_opinion or "").name


def trial_days(tuning: Tuning) -> list[int]:
    """Return the issue days on which a tuning tests the second opinion. A short history adds the days in between."""
    scored = np.flatnonzero(np.isfinite(tuning.hindcast.error_mw[0]).any(axis=1)) + tuning.hindcast.first_day_number
    return sorted((scored - 1).tolist(), key=lambda number: (number % STEP_DAYS != 0, -number))[:TRIAL_DAYS]


def days_in_use(history: History, tuning: Tuning) -> list[int]:
    """Return the issue days whose forecasts the blend uses: the trial's, the sample since then, and the newest."""
    today = history.first_day_number + history.today
    since = range(max(day_number(tuning.as_of.date()), today - STEP_DAYS * TRIAL_DAYS), today)
    sample = (number for number in since if number % STEP_DAYS == 0)
    return sorted({*trial_days(tuning), *sample, *range(today - RECENT_DAYS, today + 1)})


def current_opinions(history: History) -> dict[int, Opinion]:
    """Return, by issue day, the newest forecast that suits the site's present settings.

    For a past day, the one nearest to the issue time comes first, since a late run or a replay knew more of the load.
    """
    wanted = model_name(history.site), (history.site.lead_days, history.slot_count)
    opinions = [each for each in history.user.opinions if (each.model, each.load_mw.shape) == wanted]
    if not opinions:
        return {}
    numbers, issued_us = np.array([(each.day_number, each.issued_us) for each in opinions]).T
    is_past = numbers < history.first_day_number + history.today
    offsets_us = is_past * np.abs(issued_us - issue_instants(history.site, numbers))
    return {opinions[place].day_number: opinions[place] for place in np.argsort(-offsets_us, kind="stable")}


def earns_weight(history: History, tuning: Tuning) -> bool | None:
    """Return whether a small, fixed weight lowers the tuning's hindcast errors, or None if the trial is incomplete.

    This tests forecast encompassing (Harvey, Leybourne and Newbold, 1998). On so few days, the noise of weights that
    are still being learned would hide their gain.
    """
    days, hindcast = trial_days(tuning), tuning.hindcast
    if not current_opinions(history).keys() >= set(days):
        return None
    blend = _blend(history, days, hindcast, hindcast.forecast_mw[0], 1)
    blend = replace(blend, weights=np.full_like(blend.weights, _TRIAL_WEIGHT))
    return blend.clearly_helps(hindcast.forecast_mw[0], hindcast.actual_mw, _STANDARD_ERRORS)


def opinion_blend(history: History, tuning: Tuning, hindcast: Hindcast, forecast_mw: Floats, lead_days: int) -> Blend:
    """Learn the blend with these forecasts at this lead, [day, slot], on the hindcast's days."""
    return _blend(history, days_in_use(history, tuning), hindcast, forecast_mw, lead_days)


def _blend(history: History, days: list[int], hindcast: Hindcast, forecast_mw: Floats, lead_days: int) -> Blend:
    known, other_mw = current_opinions(history), np.full(hindcast.actual_mw.shape, np.nan)
    for number in known.keys() & days:
        if 0 <= (row := number + lead_days - hindcast.first_day_number) < len(other_mw):
            other_mw[row] = known[number].load_mw[lead_days - 1]
    # Unlike a reference, it cannot have a wrong unit or zone, and when it is far from the model it is often right.
    low_mw, high_mw = seen_range_mw(history, hindcast)
    margin_mw = max(high_mw - low_mw, history.typical_mw / 2)
    wild = ((other_mw < low_mw - margin_mw) | (other_mw > high_mw + margin_mw)).any(axis=1, keepdims=True)
    return learn_blend(
        "second_opinion", other_mw, wild & np.isfinite(other_mw), forecast_mw, history, hindcast, lead_days
    )
