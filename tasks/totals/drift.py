"""Checks a total for accuracy drift. Its usual error is that of the sum of its sites' hindcasts."""

from dataclasses import replace
from datetime import timedelta
from functools import cache, partial

import numpy as np
import pandas as pd

from loadfc.evaluation.totals import interval_means_mw, summed_load_mw
from loadfc.forecasting.totals import Member
from loadfc.models.base import HINDCAST_DAYS
from loadfc.numerics.arrays import Floats, known_mean
from loadfc.timekeeping.clock import day_number
from loadfc.timekeeping.supply import Supply
from loadfc.training.hindcast import Hindcast
from storage.records.readings import accepted_readings, summed_sites
from tasks.alert.drift import PastErrors, accuracy_drift
from tasks.run.context import SiteRun
from tasks.run.findings import Finding, Findings
from tasks.run.results import reportable_error

_QUARTER_HOUR, _QUARTERS_IN_DAY = timedelta(minutes=15), 96
_DEPARTED_SHARE = (
    0.1  # a day is left out if more of its load than this was that of sites or meters that have since left
)


def drift_findings(run: SiteRun, members: list[Member], minutes: int) -> Findings:
    """`minutes` is the total's interval. The total is already published, so a failure is reported and not raised."""
    try:
        actual_mw = partial(_comparable_load_mw, run, members)
        drift = accuracy_drift(run, run.now(), _summed_hindcast(run, members, minutes), actual_mw)
    except Exception as error:
        prefix = "The total was not checked for accuracy drift. "
        return {("run_failed", "model checks"): Finding.of("warning", reportable_error(error), prefix)}
    return {("accuracy_drift", "forecast"): drift, ("run_failed", "model checks"): None}


def _summed_hindcast(run: SiteRun, members: list[Member], minutes: int) -> PastErrors:
    """Where some sites have no error, the sum of the others is scaled up by the sites' mean absolute errors."""
    now = run.now()
    end = day_number(now.date()) + 1
    sum_mw, known_mw = np.zeros((2, HINDCAST_DAYS * _QUARTERS_IN_DAY))
    whole_mw = 0.0
    for member in members:
        if member.hindcast is None:
            continue
        own_mw = member.hindcast.span(end - HINDCAST_DAYS, end).error_mw[0]
        ahead = (member.site.instant(now).tz_localize(None) - run.site.instant(now).tz_localize(None)) // _QUARTER_HOUR
        own_mw = np.roll(own_mw.repeat(_QUARTERS_IN_DAY // own_mw.shape[1]), -ahead)
        size_mw = float(np.nan_to_num(known_mean(np.abs(own_mw))))
        sum_mw += np.nan_to_num(own_mw)
        known_mw += size_mw * np.isfinite(own_mw)
        whole_mw += size_mw
    errors_mw = sum_mw * whole_mw / np.where(known_mw > 0, known_mw, np.nan)
    by_interval = errors_mw.reshape(HINDCAST_DAYS, -1, timedelta(minutes=minutes) // _QUARTER_HOUR)
    return PastErrors.of(end - HINDCAST_DAYS, by_interval.mean(axis=2))


def _comparable_load_mw(run: SiteRun, members: list[Member], rows: pd.DataFrame) -> Floats:
    """Return the actual load for a total's rows, except on days that the usual error of today's sites does not fit."""

    @cache
    def readings(name: str) -> pd.DataFrame:
        return accepted_readings(replace(run.store, name=name), rows["target_start"].min(), run.now())

    summed, current = summed_sites(rows), {member.name for member in members}
    actual_mw = summed_load_mw(rows, summed, readings)
    departed = {names: tuple(name for name in names if name not in current) for names in set(summed)}
    departed_mw = np.nan_to_num(np.abs(summed_load_mw(rows, [departed[names] for names in summed], readings)))
    for member in members:
        if member.hindcast and member.site.contracted != Supply():
            own_mw = np.abs(interval_means_mw(readings(member.name), rows))
            departed_mw += np.nan_to_num(own_mw - _of_current_meters_mw(member.hindcast, rows))
    sizes = pd.DataFrame({"all": np.abs(actual_mw), "departed": departed_mw * np.isfinite(actual_mw)})
    by_day = sizes.groupby(rows["target_date"].to_numpy()).transform("sum")
    return np.where(by_day["departed"] > _DEPARTED_SHARE * by_day["all"], np.nan, actual_mw)


def _of_current_meters_mw(hindcast: Hindcast, rows: pd.DataFrame) -> Floats:
    """Return the mean absolute load that a site's present meters had on each row's day, or on the last day known."""
    daily_mw = pd.Series(known_mean(np.abs(hindcast.actual_mw), axis=1)).ffill().to_numpy(float)
    places = rows["target_date"].to_numpy("datetime64[D]").astype(int) - hindcast.first_day_number
    return daily_mw.take(places, mode="clip")
