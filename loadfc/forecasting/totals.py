"""The sum of several sites' forecasts. Its prediction intervals come from summing scenarios of the same past day."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from loadfc.errors import InputError, some_names
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS, ForecastKind
from loadfc.forecasting.intervals import BOUNDS
from loadfc.forecasting.reshaping import error_correlation
from loadfc.forecasting.scenarios import MIN_DAYS, assumed_errors, past_errors, quantile_bounds, scenarios_mw
from loadfc.forecasting.status import STATUSES, Status
from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.site import Site
from loadfc.timekeeping.clock import MINUTE_US, instant_us, microseconds, stamps
from loadfc.training.hindcast import Hindcast

_SUMMED = ("load_mw", *PARTS, *USER_PARTS)
_REASONS_GIVEN = 5
_ASSUMED = "too few past errors, so they are assumed to follow those of the other sites"


@dataclass(frozen=True)
class Member:
    """A site in a total, with its forecast rows, if any. They are in time order and have one interval length."""

    name: str
    site: Site
    rows: pd.DataFrame
    hindcast: Hindcast | None
    usual_minutes: int = 0  # the site's interval length, if known, which fixes the total's while the site has no rows


@dataclass(frozen=True)
class TotalForecast:
    rows: pd.DataFrame  # as a site's, with `sites_missing`
    scenarios_mw: Floats  # [scenario, interval]
    lacking: list[str]  # the sites that are missing from at least one interval
    summed: list[tuple[str, ...]]  # for each interval, the sites that are in it


@dataclass(frozen=True)
class _Placed:
    """A member, restricted to the total's intervals that it covers completely."""

    member: Member
    filled: Bools  # [interval of the total]
    each: int  # the number of its rows in each of those intervals

    def spread(self, values: Floats) -> Floats:
        """Average values, [..., row], over the total's intervals. The result is zero where the member has no rows."""
        means = np.zeros((*values.shape[:-1], len(self.filled)))
        means[..., self.filled] = values.reshape(*values.shape[:-1], -1, self.each).mean(axis=-1)
        return means


def add_forecasts(
    members: Sequence[Member], total: Site, kind: ForecastKind, issued_at: pd.Timestamp
) -> TotalForecast | None:
    """Sum the members at their longest interval length, wherever any has a forecast. Return None if none has.

    A site counts only on the days on which it is supplied. On other days it is neither added nor missing.
    """
    members = [replace(member, rows=member.site.supply.keep(member.rows)) for member in members]
    if not (present := [member for member in members if len(member.rows)]):
        return None
    minutes = max(int(member.rows["interval_minutes"].iloc[0]) for member in present)
    minutes = max(minutes, *(member.usual_minutes for member in members))
    filled_us = [_filled_starts_us(member, total, minutes) for member in present]
    if not len(starts_us := np.unique(np.concatenate(filled_us))):
        return None
    placed = [
        _place(member, np.isin(starts_us, own_us), own_us, minutes)
        for member, own_us in zip(present, filled_us, strict=True)
        if len(own_us)
    ]
    sums_mw = np.sum([each.spread(np.array([each.member.rows[name] for name in _SUMMED])) for each in placed], axis=0)
    possible_mw, assumed = _joint_scenarios_mw(placed, starts_us)
    filled = {member.name: np.zeros(len(starts_us), bool) for member in members}
    filled |= {each.member.name: each.filled for each in placed}
    dates = stamps(starts_us, total.market_zone).date
    missing = {member.name: member.site.supply.mask(dates) & ~filled[member.name] for member in members}
    statuses, reasons = _labels(placed, missing, assumed)
    rows = pd.DataFrame(
        {
            "kind": kind,
            "issued_at": stamps(np.full(len(starts_us), instant_us(issued_at)), total.timezone),
            "target_start": stamps(starts_us, total.timezone),
            "target_date": dates,
            "interval_minutes": minutes,
            **dict(zip(_SUMMED, sums_mw, strict=True)),
            **dict(zip(BOUNDS, quantile_bounds(possible_mw, sums_mw[0]), strict=True)),
            "model": ", ".join(sorted({model for each in placed for model in each.member.rows["model"].unique()})),
            "model_id": None,
            "status": pd.array(statuses, dtype="str"),
            "reason": pd.array(reasons, dtype="str"),
            "target_local": stamps(starts_us, total.timezone).tz_localize(None),
            "temp_c": _mean_temperature_c(placed),
            "error_correlation": error_correlation(possible_mw - sums_mw[0], starts_us, total),
            "sites_missing": np.sum(list(missing.values()), axis=0),
        }
    )
    summed = [tuple(compress(filled, own)) for own in np.transpose(list(filled.values())).tolist()]
    return TotalForecast(rows, possible_mw, [name for name, own in missing.items() if own.any()], summed)


def _filled_starts_us(member: Member, total: Site, minutes: int) -> Ints:
    """Return the start times of the total's intervals, `minutes` long, that one site's forecast covers in full."""
    own_minutes = int(member.rows["interval_minutes"].iloc[0])
    origin_us = instant_us(total.market_at(total.market_date(member.rows["target_start"].iloc[0])))
    since_us = microseconds(member.rows["target_start"]) - origin_us
    if (since_us % (own_minutes * MINUTE_US)).any():
        raise InputError(
            f"The {own_minutes}-minute intervals of {member.name!r}, in {member.site.timezone}, straddle those of the "
            f"delivery day in {total.market_zone}. Give that site a finer resolution, or take it out of the total."
        )
    places, counts = np.unique(since_us // (minutes * MINUTE_US), return_counts=True)
    return origin_us + places[counts * own_minutes == minutes] * minutes * MINUTE_US


def _place(member: Member, filled: Bools, filled_us: Ints, minutes: int) -> _Placed:
    own_minutes = int(member.rows["interval_minutes"].iloc[0])
    wanted_us = filled_us[:, None] + np.arange(0, minutes, own_minutes) * MINUTE_US
    wanted = np.isin(microseconds(member.rows["target_start"]), wanted_us)
    return _Placed(member if wanted.all() else replace(member, rows=member.rows[wanted]), filled, wanted_us.shape[1])


def _joint_scenarios_mw(placed: list[_Placed], starts_us: Ints) -> tuple[Floats, list[str]]:
    """Return the sum of the sites' scenarios, [past day, interval], and the sites whose errors had to be assumed.

    The site with the most days sets the days. If another site lacks one of them, it uses its errors from the day on
    which the sites before it had the most similar errors (nearest-neighbour imputation). So a new site does not shorten
    the others' samples.
    """
    errors = [past_errors(each.member.rows, each.member.hindcast, each.member.site) for each in placed]
    known = np.isfinite([each[:, 0] for each in errors])
    order = np.argsort(-known.sum(axis=1), kind="stable")
    days = known[order[0]] | (known[order[0]].sum() < MIN_DAYS)
    sum_mw, assumed = np.zeros((days.sum(), len(starts_us))), []
    for place in order:
        each, has = placed[place], known[place][days]
        if has.sum() >= MIN_DAYS:
            own_errors, so_far_mw = errors[place][days][has], sum_mw.mean(axis=1)
            donors = has.cumsum() - 1
            donors[~has] = np.abs(so_far_mw[~has, None] - so_far_mw[has]).argmin(axis=1)
        else:
            rest = np.where(np.ptp(sum_mw, axis=0) > 0, sum_mw, assumed_errors(starts_us)[days])
            own_errors, donors = rest[:, each.filled].repeat(each.each, axis=1), np.arange(len(sum_mw))
            assumed.append(each.member.name)
        sum_mw += each.spread(scenarios_mw(each.member.rows, own_errors, each.member.site))[donors]
    return sum_mw, assumed


def _labels(
    placed: list[_Placed], missing: dict[str, Bools], assumed: list[str]
) -> tuple[list[Status], list[str | None]]:
    """Return each interval's worst status and its sites' reasons, worst first. A missing site makes it a fallback."""
    faults: list[dict[tuple[Status, str], dict[str, None]]] = [defaultdict(dict) for _ in placed[0].filled]
    for name, own in missing.items():
        for place in np.flatnonzero(own):
            faults[place]["fallback", "no forecast, so the total is incomplete"][name] = None
    for each in placed:
        name, rows = each.member.name, each.member.rows
        places = np.flatnonzero(each.filled).repeat(each.each)
        for place, status, reason in zip(places, rows["status"].tolist(), rows["reason"].tolist(), strict=True):
            if status != "ok":
                faults[place][status, reason][name] = None
            if name in assumed:
                faults[place]["degraded", _ASSUMED][name] = None
    statuses: list[Status] = []
    reasons = []
    for found in faults:
        worst_first = sorted(found, key=lambda fault: -STATUSES.index(fault[0]))
        texts = [f"{some_names(found[fault])}: {fault[1]}" for fault in worst_first[:_REASONS_GIVEN]]
        statuses.append(worst_first[0][0] if found else "ok")
        reasons.append("; ".join(texts + ["more in the sites' own rows"] * (len(found) > _REASONS_GIVEN)) or None)
    return statuses, reasons


def _mean_temperature_c(placed: list[_Placed]) -> Floats:
    """Average the sites' temperatures, weighted by their mean absolute forecasts."""
    sums = np.zeros((2, len(placed[0].filled)))
    for each in placed:
        temps_c, weight = each.member.rows["temp_c"].to_numpy(float), each.member.rows["load_mw"].abs().mean()
        sums += weight * each.spread(np.array([np.nan_to_num(temps_c), np.isfinite(temps_c)]))
    return sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
