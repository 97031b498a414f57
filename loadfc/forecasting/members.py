"""Adapts the forecast of a site of meters to each day's own members, and to how much of their load is estimated.

The model is fitted for one set of members. A day with other members gets the forecast of that set, converted by the
recent relation between the two sets' own histories.
"""

from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
from scipy.special import ndtri

from loadfc.data.history import History
from loadfc.data.load_grid import ordinary_load
from loadfc.data.portfolio.contracts import Members
from loadfc.data.portfolio.imputation import Smoother, fit_loadings
from loadfc.data.portfolio.meter_grid import MISSING, MeterGrid, is_faulty
from loadfc.data.portfolio.versions import Membership
from loadfc.errors import FitError
from loadfc.forecasting.day_forecast import USER_PARTS, DayForecast
from loadfc.forecasting.intervals import QUANTILES
from loadfc.forecasting.status import Degradation
from loadfc.numerics.arrays import Bools, Floats, known_mean
from loadfc.quality import ESTIMATED
from loadfc.quality.readings import WEEK_DAYS
from loadfc.site import Site
from loadfc.timekeeping.clock import DAY_MINUTES, instant_us

# A forecast is degraded if this share of it is for meters without history, or for meters that are overdue.
_DEGRADED_SHARE = 0.05
_MENTIONED_SHARE = 0.001
_LARGE_CHANGE_SHARE = 0.1
_RELATION_DAYS = 56
_LAG_HALF_LIFE_DAYS = 2.0  # of a past day's weight in a forecast, roughly
_LAG_ERROR_SHARE = 0.3  # of the error in recent load that a forecast inherits; chosen on GEFCom2012 in 2006
_PERSISTENCE_HOURS = 6.0  # the time constant of the newest error in the relation between two sets of members
_SUPPLIERS_ERROR = 0.1  # the least error that is assumed of a supplier's estimate, as a share of the meter's size
_ERROR_CORRELATION = 0.1  # between the estimates of two meters


@dataclass(frozen=True)
class Estimation:
    """How far a forecast for some members rests on estimates. Shares are of their load in the last week."""

    share: float
    new_share: float  # the part of `share` that is due to meters with less than a week of recent readings
    new_count: int
    other_count: int  # the meters that have more readings, but also estimates
    error_mw: float  # the standard deviation that this adds to the forecast

    @classmethod
    def of(cls, meters: MeterGrid, members: Members) -> "Estimation":
        """Measure it on the intervals in which the members' total is known."""
        rows, day_intervals = meters.rows(members), DAY_MINUTES // meters.interval_minutes
        recent = np.flatnonzero(np.isfinite(meters.total_mw(members)))[-_RELATION_DAYS * day_intervals :]
        flags, sizes_mw = meters.flags[rows][:, recent], meters.sizes_mw[rows]
        is_new = (flags == 0).sum(axis=1) < min(WEEK_DAYS * day_intervals, len(recent) / 2)
        week = flags[:, -WEEK_DAYS * day_intervals :]
        shares = (week != 0).mean(axis=1) * sizes_mw / sizes_mw.sum()

        weights = 0.5 ** (np.arange(week.shape[1])[::-1] / day_intervals / _LAG_HALF_LIFE_DAYS)
        errors_mw = meters.errors_mw[rows, None]
        errors_mw = np.where(week == ESTIMATED, np.maximum(errors_mw, _SUPPLIERS_ERROR * sizes_mw[:, None]), errors_mw)
        errors_mw = (errors_mw * (week != 0)) @ weights / weights.sum() * np.where(is_new, 1.0, _LAG_ERROR_SHARE)
        variance = (1 - _ERROR_CORRELATION) * (errors_mw**2).sum() + _ERROR_CORRELATION * errors_mw.sum() ** 2
        other_count = int(((shares > 0) & ~is_new).sum())
        return cls(shares.sum(), shares[is_new].sum(), int(is_new.sum()), other_count, float(np.sqrt(variance)))

    def degradations(self) -> list[Degradation]:
        """Say how much is estimated. No meter is named, because a published forecast outlives a forgotten meter."""
        if self.share < _MENTIONED_SHARE and not self.new_count:
            return []
        causes = {"little or no history": self.new_count, "late, faulty or estimated readings": self.other_count}
        counts = " and ".join(f"{_meters(count)} with {cause}" for cause, count in causes.items() if count)
        reason = f"{_percent(self.share)} of the load is estimated, for {counts}"
        return [Degradation("degraded" if self.new_share >= _DEGRADED_SHARE else "ok", "load_estimated", reason)]


def for_members(days: list[DayForecast], history: History) -> list[DayForecast]:
    """Return each day's forecast for the meters under contract on that day. An ordinary site's stays as it is."""
    membership = history.membership
    return [_for_day(day, history, membership) for day in days] if membership else days


def overdue_meters(meters: MeterGrid, site: Site, as_of_us: int, *, or_faulty: bool = False) -> Bools:
    """Mark the meters under contract whose readings are `stale_after` late, although others have newer ones."""
    present = meters.flags != MISSING
    present &= ~is_faulty(meters.flags) if or_faulty else True
    counts = present.any(axis=1) * (present.shape[1] - present[:, ::-1].argmax(axis=1))
    due_us = as_of_us - (site.delay + site.stale_after) // timedelta(microseconds=1)
    days, places = np.unique(meters.days, return_inverse=True)
    # The first interval that each meter lacks, among those for which it is under contract.
    lacking = meters.contracts.supplied(meters.names, days)[:, places] & (np.arange(len(places)) >= counts[:, None])
    return lacking[:, counts.max() - 1] & (meters.starts_us[lacking.argmax(axis=1)] <= due_us)


def is_new_load(history: History) -> bool:
    """Return whether much of the load is estimated for lack of history, so that its past says little about faults."""
    membership = history.membership
    return membership is not None and Estimation.of(membership.meters, membership.members).new_share >= _DEGRADED_SHARE


def has_other_members(history: History) -> bool:
    """Return whether the week before the newest reading had such different members that its errors do not compare."""
    if not (membership := history.membership):
        return False
    meters, own = membership.meters, set(membership.meters.rows(membership.members))
    size_mw = meters.sizes_mw[list(own)].sum()
    return any(
        meters.sizes_mw[list(own ^ set(meters.rows(membership.members_on(day))))].sum() >= _LARGE_CHANGE_SHARE * size_mw
        for day in range(meters.days[-1] - WEEK_DAYS - 1, meters.days[-1] + 1)
    )


def _for_day(forecast: DayForecast, history: History, membership: Membership) -> DayForecast:
    meters, members = membership.meters, membership.members_on(history.first_day_number + forecast.day)
    if not members:
        reason = Degradation("ok", "no_members", "no meter is under contract on this day")
        return DayForecast(forecast.day, 0 * forecast.parts_mw, 0 * forecast.offsets_mw, [reason])
    if not np.isfinite(meters.total_mw(members)).any():
        raise FitError("No load is known of the meters that are under contract on one of the days.")
    if members != membership.members:
        forecast = _converted(forecast, history, meters, members)
    estimation = Estimation.of(meters, members)
    degradations = [*forecast.degradations, *estimation.degradations(), *_overdue(history, meters, members)]
    return replace(forecast, offsets_mw=_widened(forecast.offsets_mw, estimation.error_mw), degradations=degradations)


def _converted(forecast: DayForecast, history: History, meters: MeterGrid, members: Members) -> DayForecast:
    """Model these members' load as a multiple of the history's load, plus their usual departure from that."""
    first = max(history.known_slots // history.slot_count - _RELATION_DAYS, 0)
    grid = history.grid._replace(first_day_number=history.first_day_number + first, day_count=forecast.day + 1 - first)
    base_mw = history.load_mw[first : forecast.day + 1]
    own_mw = ordinary_load(meters.history(members), history.user.events, grid)
    known = np.isfinite(own_mw + base_mw)
    ratio = np.abs(own_mw[known]).sum() / max(np.abs(base_mw[known]).sum(), 1e-12)
    scale = max(float(fit_loadings(own_mw[None], base_mw, np.array([ratio]))[0]), 0.0)
    rest_mw = np.where(known, own_mw - scale * base_mw, 0.0)
    mean_mw = rest_mw.sum() / max(known.sum(), 1)
    smoother = Smoother(history.site.calendar.days(*grid[:2]), 1.0 * known[None])
    usual_mw = mean_mw + smoother(rest_mw[None] - mean_mw)[0]
    misses_mw = np.where(known, rest_mw - usual_mw, np.nan).ravel()

    newest = int(np.flatnonzero(known).max(initial=0))
    hours_ahead = (np.arange(known.size)[-history.slot_count :] - newest).clip(0) * history.slot_minutes / 60
    persistence = np.exp(-hours_ahead / _PERSISTENCE_HOURS)
    parts_mw = scale * forecast.parts_mw
    parts_mw[0] += usual_mw[-1] + persistence * np.nan_to_num(misses_mw[newest])
    error_mw = np.sqrt(np.nan_to_num(known_mean(misses_mw**2)) * (1 - persistence**2))
    user_parts_mw = forecast.user_parts_mw
    if user_parts_mw is not None:  # an event states its own MW
        user_parts_mw = (
            user_parts_mw * np.array([1.0 if name == "events_mw" else scale for name in USER_PARTS])[:, None]
        )
    offsets_mw = _widened(scale * forecast.offsets_mw, error_mw)
    return replace(forecast, parts_mw=parts_mw, offsets_mw=offsets_mw, user_parts_mw=user_parts_mw)


def _widened(offsets_mw: Floats, error_mw: Floats | float) -> Floats:
    """Add an independent, normal error to the bounds' offsets, [quantile, slot]."""
    extra_mw = ndtri(QUANTILES)[:, None] * error_mw
    return offsets_mw + np.sign(extra_mw) * (np.hypot(offsets_mw, extra_mw) - np.abs(offsets_mw))


def _overdue(history: History, meters: MeterGrid, members: Members) -> list[Degradation]:
    rows = meters.rows(members)
    overdue = overdue_meters(meters, history.site, instant_us(history.as_of), or_faulty=True)[rows]
    if (share := meters.sizes_mw[rows][overdue].sum() / meters.sizes_mw[rows].sum()) < _DEGRADED_SHARE:
        return []
    reason = f"readings are overdue or flagged for {_meters(int(overdue.sum()))} with {_percent(share)} of the load"
    return [Degradation("degraded", "meters_overdue", reason)]


def _meters(count: int) -> str:
    return f"{count:,} meter{'s' * (count != 1)}"


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.01 else f"{100 * share:.1g}%" if share >= 1e-4 else "under 0.01%"
