"""Measured savings: metered load against a baseline that has seen no load from the period's start on.

This is the whole-facility method (option C) of the International Performance Measurement and Verification Protocol.
CV(RMSE) and the bias are defined as in ASHRAE Guideline 14, but on days that the fit has not seen.
"""

from dataclasses import dataclass, replace
from datetime import date, datetime

import numpy as np
import pandas as pd

from loadfc.data.history import History
from loadfc.data.inputs import Inputs
from loadfc.errors import InputError, TooLittleHistoryError, some_names
from loadfc.long_term.long_history import is_constant, places_of
from loadfc.long_term.periods import (
    check_metered,
    metered_mw,
    period_of,
    with_hindsight_until,
    with_members_at,
    with_period_as_event,
)
from loadfc.long_term.projection import MIN_DAYS, Projection, Projector
from loadfc.numerics.arrays import Floats, known_mean
from loadfc.timekeeping.clock import date_of, instant_us, microseconds, stamps

# The baseline is tested on as many days before the start as the period has, within these limits.
_TESTED_DAYS = (14, 90)
# With the weather known, the interval rests on the errors alone, and on only some twenty stretches of them. Without
# this factor, the 80% interval of a day or less covered 70 to 77% on development years.
_WIDENING = 1.2
# ASHRAE Guideline 14 accepts an hourly model up to these errors.
_LARGEST_CV_RMSE_PCT, _LARGEST_BIAS_PCT = 30.0, 10.0


@dataclass(frozen=True)
class Savings:
    """`rows` has `target_start`, `baseline_mw` and `actual_mw`. The energies count the intervals that have a reading.

    `cv_rmse_pct` and `bias_pct` describe a baseline for the weeks before the start, and are NaN if none can be fitted.
    """

    rows: pd.DataFrame
    baseline_mwh: float
    actual_mwh: float
    saved_mwh: float
    saved_lower_80_mwh: float
    saved_upper_80_mwh: float
    cv_rmse_pct: float
    bias_pct: float
    warnings: tuple[str, ...]


def savings(inputs: Inputs, start: date | datetime | str, end: date | datetime | str) -> Savings:
    """Compare a period's load with what the site would have used, given its weather and the load before `start`.

    Dates are the first and the last day. Times, for an event of some hours, are its start and its exclusive end.
    A site of meters is measured on the meters that were under contract at the start.
    """
    return _measured(inputs, *period_of(inputs.site, start, end))


def _measured(inputs: Inputs, start: pd.Timestamp, end: pd.Timestamp) -> Savings:
    site = inputs.site
    inputs = with_members_at(inputs, start)
    history = with_hindsight_until(inputs, start, end)
    if any((each - site.at(each.date())) % pd.Timedelta(minutes=history.slot_minutes) for each in (start, end)):
        raise InputError(f"The load has {history.slot_minutes}-minute intervals. Start and end the period with one.")
    actual_mw, accepted_mw = (
        metered_mw(each, start, end, history.slot_minutes)
        for each in (with_period_as_event(inputs, start, end), inputs)
    )
    check_metered(actual_mw, start, end)
    baseline = _baseline(history, start, end)
    known, hours = np.isfinite(actual_mw), history.slot_minutes / 60
    baseline_mwh, actual_mwh = (float(each[known].sum() * hours) for each in (baseline.load_mw, actual_mw))
    possible_mwh = baseline.scenarios_mw[:, known].sum(axis=1, dtype=float) * hours
    lower_mwh, upper_mwh = np.quantile(possible_mwh - actual_mwh, [0.1, 0.9]).tolist()
    saved_mwh = baseline_mwh - actual_mwh
    rows = {"target_start": stamps(baseline.starts_us, site.timezone), "baseline_mw": baseline.load_mw}
    result = Savings(
        pd.DataFrame(rows | {"actual_mw": actual_mw}),
        baseline_mwh,
        actual_mwh,
        saved_mwh,
        min(lower_mwh, saved_mwh),
        max(upper_mwh, saved_mwh),
        *_accuracy_pct(history, (end - start).days),
        tuple(each.reason for each in baseline.degradations),
    )
    warnings = [*result.warnings, *_warnings(result, history, start, end)]
    if suspect := int((known & np.isnan(accepted_mw)).sum()):
        warnings.append(
            f"{suspect:,} of {len(known):,} intervals count although the quality checks would usually reject them: "
            "make sure that the meter was working"
        )
    return replace(result, warnings=tuple(warnings))


def _baseline(history: History, start: pd.Timestamp, end: pd.Timestamp) -> Projection:
    """Project on the period's own weather. Its events are left out, since one of them may be the measure itself."""
    projector = Projector.fitted(replace(history, user=replace(history.user, events=None)))
    return projector.project(start, end, projector.days_until(end)[None], _WIDENING)


def _accuracy_pct(history: History, period_days: int) -> tuple[float, float]:
    """Return the CV(RMSE) and the bias of a baseline for the last days with load, fitted only on those before them."""
    known_days = np.flatnonzero(history.known_shares[: history.today] >= 0.5)
    count = min(int(np.clip(period_days, *_TESTED_DAYS)), len(known_days) // 3, len(known_days) - MIN_DAYS)
    if count < _TESTED_DAYS[0] // 2:
        return np.nan, np.nan
    first, after = known_days[-count], known_days[-1] + 1
    load_mw = history.load_mw.copy()
    load_mw[first:] = np.nan
    start, end = (history.site.at(date_of(history.first_day_number + day)) for day in (first, after))
    try:
        baseline = _baseline(replace(history, today=first, load_mw=load_mw), start, end)
    except TooLittleHistoryError:
        return np.nan, np.nan
    actual_mw: Floats = history.load_mw.ravel()[places_of(history, baseline.starts_us)]
    errors_pct = 100 * (baseline.load_mw - actual_mw) / max(float(known_mean(np.abs(actual_mw))), 1e-9)
    return float(np.sqrt(known_mean(errors_pct**2))), float(known_mean(errors_pct))


def _warnings(result: Savings, history: History, start: pd.Timestamp, end: pd.Timestamp) -> list[str]:
    found = []
    if result.saved_lower_80_mwh <= 0 <= result.saved_upper_80_mwh:
        found.append("the saving cannot be told from noise: its 80% interval contains zero")
    if np.isnan(result.cv_rmse_pct):
        found.append("there are too few days before the start to test the baseline")
    elif result.cv_rmse_pct > _LARGEST_CV_RMSE_PCT or abs(result.bias_pct) > _LARGEST_BIAS_PCT:
        found.append(
            f"the baseline is poor: ASHRAE Guideline 14 accepts a CV(RMSE) of {_LARGEST_CV_RMSE_PCT:.0f}% "
            f"and a bias of {_LARGEST_BIAS_PCT:.0f}%"
        )
    if missing := int(result.rows["actual_mw"].isna().sum()):
        found.append(f"{missing:,} of {len(result.rows):,} intervals have no usable reading, and are left out")
    counted = result.rows.dropna()
    days = np.unique(places_of(history, microseconds(counted["target_start"])) // history.slot_count)
    if is_constant(history):
        found.append("the site has no weather, so the baseline is not adjusted for it")
    elif unobserved := int((~history.weather.observed[days]).sum()):
        found.append(f"{unobserved} of {len(days)} days have no observed weather, so near-normal weather is assumed")
    if events := history.user.events:
        inside = (events.ends_us > instant_us(start)) & (events.starts_us < instant_us(end))
        if names := sorted(set(events.names[inside])):
            found.append(f"the effects of these events count as part of the saving: {some_names(map(repr, names))}")
    return found
