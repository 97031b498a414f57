"""The live page's chart: today's and tomorrow's forecasts, and the load so far. It reads only recent data."""

from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.evaluation.totals import summed_load_mw
from loadfc.forecasting.intervals import BOUNDS
from loadfc.numerics.arrays import Floats
from loadfc.timekeeping.clock import MINUTE_US, instant_us, microseconds
from storage.published import counted_issue, newest_issue
from storage.records.readings import accepted_readings
from storage.store import SiteStore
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
        supplied = {member.name for member in subject.members if today in member.site.supply}
        stores = [store for store in summed_stores(subject) if store.name in supplied]
        readings = _summed_load(stores, start, site.market_at(state.tomorrow.day))
    span_us = instant_us(start), instant_us(end)
    newest = Curves.of(update) if len(update) else None
    return two_days_chart(size, span_us, days, newest, readings, site.timezone, site.limit_mw)


def summed_stores(subject: Subject) -> list[SiteStore]:
    """Return the stores of a total's sites, or none if there are too many to read for a chart."""
    return [member.store for member in subject.members] if len(subject.members) <= MAX_SUMMED_SITES else []


def _accepted_load(store: SiteStore, since: pd.Timestamp) -> tuple[Floats, Floats]:
    """Return the midpoints of the accepted readings in microseconds and their load in MW, with NaN at each gap."""
    readings = accepted_readings(store, since)
    starts_us, lengths_us = (
        microseconds(readings["interval_start"]),
        readings["interval_minutes"].to_numpy() * MINUTE_US,
    )
    gaps = np.flatnonzero(starts_us[1:] > (starts_us + lengths_us)[:-1]) + 1
    load_mw = readings["load_mw"].to_numpy(float)
    return np.insert(starts_us + lengths_us / 2, gaps, np.nan), np.insert(load_mw, gaps, np.nan)


def _summed_load(stores: list[SiteStore], start: pd.Timestamp, end: pd.Timestamp) -> tuple[Floats, Floats]:
    """Like `_accepted_load`, but summed over sites on their longest interval. It is NaN where any site has a gap."""
    by_site = {store.name: accepted_readings(store, start) for store in stores}
    if not (
        minutes := max((each["interval_minutes"].to_numpy().max(initial=0) for each in by_site.values()), default=0)
    ):
        return np.empty(0), np.empty(0)
    starts = pd.date_range(start, end, freq=f"{minutes}min", inclusive="left")
    grid = pd.DataFrame({"target_start": starts, "interval_minutes": minutes})
    load_mw = summed_load_mw(grid, [tuple(by_site)] * len(grid), by_site.__getitem__)
    return microseconds(grid["target_start"]) + minutes * MINUTE_US / 2, load_mw
