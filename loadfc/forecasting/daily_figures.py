"""A delivery day's energy and peak, with prediction intervals and probabilities from whole-day scenarios."""

from typing import Any

import numpy as np
import pandas as pd

from loadfc.forecasting.intervals import BOUNDS
from loadfc.forecasting.limits import limits_mw
from loadfc.forecasting.pipeline import ForecastResult
from loadfc.forecasting.scenarios import MIN_DAYS, assumed_errors, past_errors, quantile_bounds, scenarios_mw
from loadfc.forecasting.status import STATUSES
from loadfc.numerics.arrays import Floats, Ints
from loadfc.site import Site
from loadfc.timekeeping.clock import DAY_US, HOUR_US, MINUTE_US, microseconds, wall_us
from loadfc.training.hindcast import Hindcast
from loadfc.weather.known_weather import DAYS_BEFORE_ISSUE

_ASSUMED = "too few past errors: how they move through a day is assumed"


def site_days(rows: pd.DataFrame, hindcast: Hindcast | None, site: Site) -> pd.DataFrame:
    """Return the `daily_figures` of a site's day-ahead forecast."""
    errors = past_errors(rows, hindcast, site)
    errors = errors[np.isfinite(errors[:, 0])]
    if len(errors) < MIN_DAYS:
        errors = assumed_errors(microseconds(rows["target_start"]))
        reasons = (rows["reason"] + f"; {_ASSUMED}").fillna(_ASSUMED)
        rows = rows.assign(status=rows["status"].replace("ok", "degraded"), reason=reasons)
    return daily_figures(rows, scenarios_mw(rows, errors, site), site)


def daily_figures(rows: pd.DataFrame, possible_mw: Floats, site: Site) -> pd.DataFrame:
    """Return a row for each delivery day, with its worst interval's status. The scenarios are [scenario, interval]."""
    starts_us, dates = microseconds(rows["target_start"]), rows["target_date"].to_numpy()
    hours_us = starts_us - wall_us(starts_us, site.timezone) % HOUR_US
    load_mw, lengths_h = rows["load_mw"].to_numpy(), rows["interval_minutes"].to_numpy() / 60
    badness = np.array([STATUSES.index(status) for status in rows["status"].tolist()])
    days = []
    for day in dict.fromkeys(dates):
        own = np.flatnonzero(dates == day)
        day_mw, worst = possible_mw[:, own], own[badness[own].argmax()]
        hour_us, hour_pct = _likeliest_hour(day_mw, hours_us[own])
        days.append(
            {
                **{name: rows[name].iloc[worst] for name in ("kind", "issued_at", "target_date", "status", "reason")},
                **with_bounds("energy", "mwh", load_mw[own] @ lengths_h[own], day_mw @ lengths_h[own]),
                **with_bounds("peak", "mw", load_mw[own].max(), day_mw.max(axis=1)),
                "peak_start": pd.Timestamp(hour_us, unit="us", tz=site.timezone),
                "peak_start_pct": hour_pct,
                "over_limit_pct": np.nan if site.limit_mw is None else over_limit_pct(day_mw, site.limit_mw),
                "limit_mw": np.nan if site.limit_mw is None else float(site.limit_mw),
            }
        )
    return pd.DataFrame(days)


def over_limit_pct(possible_mw: Floats, limit_mw: float) -> float:
    """Return the share of scenarios in which some interval is above the limit."""
    return 100 * float((possible_mw.max(axis=1) > limit_mw).mean())


def peak_mw_per_c(made: ForecastResult) -> Floats:
    """Return the change in each delivery day's peak if the coming days are 1 °C warmer."""
    rows, history, fitted = made.rows, made.history, made.fitted
    dates = rows["target_date"].to_numpy()
    if not fitted.model.uses_weather:
        return np.full(len(set(dates)), np.nan)
    walls_us = microseconds(rows["target_local"])
    days, slots = walls_us // DAY_US - history.first_day_number, walls_us % DAY_US // (history.slot_minutes * MINUTE_US)
    load_mw = rows["load_mw"].to_numpy()
    warmer_mw, (floor_mw, ceiling_mw) = load_mw.copy(), limits_mw(history, fitted.hindcast)
    for day in np.unique(days).tolist():
        issue_days, lead = np.array([min(history.today, day - 1)]), max(day - history.today, 1)
        weather = history.weather.latest(issue_days.repeat(2), lead)
        for name in (name for name in weather if name.startswith("temp")):
            weather[name][1, DAYS_BEFORE_ISSUE + 1 :] += 1
        both_mw = fitted.model.predict(fitted.fit, history, issue_days.repeat(2), lead, weather).load_mw
        warmer_mw[days == day] += np.diff(both_mw.clip(floor_mw, ceiling_mw), axis=0)[0, slots[days == day]]
    warmer_mw = warmer_mw.clip(floor_mw, ceiling_mw)
    return np.array([warmer_mw[dates == day].max() - load_mw[dates == day].max() for day in dict.fromkeys(dates)])


def with_bounds(figure: str, unit: str, forecast: Any, values: Floats) -> dict[str, float]:
    """Return a figure and the bounds from its scenarios, by their column names."""
    names = [f"{figure}_{unit}", *(f"{figure}_{bound.removesuffix('mw')}{unit}" for bound in BOUNDS)]
    return dict(zip(names, [forecast, *quantile_bounds(values, forecast)], strict=True))


def _likeliest_hour(possible_mw: Floats, hours_us: Ints) -> tuple[int, float]:
    """Return the hour in which most scenarios peak, and their share in %. Tied hours split a scenario equally."""
    hours_us, firsts = np.unique(hours_us, return_index=True)
    highs_mw = np.maximum.reduceat(possible_mw, firsts, axis=1)
    at_peak = highs_mw == highs_mw.max(axis=1, keepdims=True)
    shares = (at_peak / at_peak.sum(axis=1, keepdims=True)).mean(axis=0)
    return int(hours_us[shares.argmax()]), 100 * float(shares.max())
