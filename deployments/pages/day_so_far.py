"""The live page's chart: today's and tomorrow's forecasts, and the load so far. It reads only recent data."""

from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.forecasting.intervals import BOUNDS
from loadfc.numerics.arrays import Floats, Ints
from loadfc.timekeeping.clock import MINUTE_US, instant_us, microseconds
from storage.published import counted_issue, newest_issue
from storage.store import SiteStore
from storage.tables import LOAD_FLAGS, LOADS
from tasks.report.charts import Picture, Size, two_days_chart
from tasks.report.curves import Curves
from tasks.report.issues import ISSUE_COLUMNS, rows_of
from tasks.report.site_state import SiteState, Subject

MAX_SUMMED_SITES = 50


def day_so_far(state: SiteState, size: Size) -> Picture:
    """Draw the forecast that counts for today and for tomorrow, the newest intraday update and today's readings."""
    subject, site, today = state.subject, state.subject.site, state.today.day
    start, end = site.market_at(today), site.market_at(today + timedelta(days=2))
    rows = subject.read_forecasts(site.market_at(today - timedelta(days=site.horizon_days)), (*ISSUE_COLUMNS, *BOUNDS))
    by_day = (counted_issue(rows_of(rows, "day_ahead", day)) for day in (today, state.tomorrow.day))
    days = [Curves.of(own) for own in by_day if len(own)]
    update = newest_issue(rows_of(rows, "intraday", today))
    if not subject.is_total:
        readings = _accepted_load(subject.store, start)
    else:
        readings = _summed_load(summed_stores(subject), start, site.market_at(state.tomorrow.day))
    span_us = instant_us(start), instant_us(end)
    newest = Curves.of(update) if len(update) else None
    return two_days_chart(size, span_us, days, newest, readings, site.timezone, site.limit_mw)


def summed_stores(subject: Subject) -> list[SiteStore]:
    """Return the stores of a total's sites, or none if there are too many to read for a chart."""
    return [member.store for member in subject.members] if len(subject.members) <= MAX_SUMMED_SITES else []


def _readings(store: SiteStore, since: pd.Timestamp) -> tuple[Ints, Ints, Floats]:
    """Return each reading's start and length in microseconds, and its load in MW, which is NaN if flagged."""
    loads, flags = store.current(LOADS, since), store.current(LOAD_FLAGS, since)
    flagged = loads["interval_start"].isin(flags["interval_start"][flags["flag"].notna()])
    lengths_us = loads["interval_minutes"].to_numpy() * MINUTE_US
    return microseconds(loads["interval_start"]), lengths_us, loads["load_mw"].mask(flagged).to_numpy(float)


def _accepted_load(store: SiteStore, since: pd.Timestamp) -> tuple[Floats, Floats]:
    """Return the midpoints of the readings in microseconds and their load in MW, with NaN at each flag and gap."""
    starts_us, lengths_us, load_mw = _readings(store, since)
    gaps = np.flatnonzero(starts_us[1:] > (starts_us + lengths_us)[:-1]) + 1
    return np.insert(starts_us + lengths_us / 2, gaps, np.nan), np.insert(load_mw, gaps, np.nan)


def _summed_load(stores: list[SiteStore], start: pd.Timestamp, end: pd.Timestamp) -> tuple[Floats, Floats]:
    """Like `_accepted_load`, but summed over sites on their longest interval. It is NaN where any site has a gap."""
    by_site = [_readings(store, start) for store in stores]
    step_us = max((lengths_us.max(initial=0) for _, lengths_us, _ in by_site), default=0)
    if not step_us:
        return np.empty(0), np.empty(0)
    edges_us = np.arange(instant_us(start), instant_us(end) + 1, step_us)
    total_mw = np.zeros(len(edges_us) - 1)
    for starts_us, lengths_us, load_mw in by_site:
        known = np.isfinite(load_mw)
        shares = lengths_us[known] / step_us
        covered, mean_mw = (
            np.histogram(starts_us[known], edges_us, weights=shares * by)[0] for by in (1, load_mw[known])
        )
        total_mw += np.where(np.isclose(covered, 1), mean_mw, np.nan)
    return edges_us[:-1] + step_us / 2, total_mw
