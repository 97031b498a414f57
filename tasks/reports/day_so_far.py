"""Today's and tomorrow's forecasts against the load so far, from the last few days of the store alone."""

from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.forecasting.intervals import BOUNDS
from loadfc.numerics.arrays import Floats
from loadfc.timekeeping.clock import MINUTE_US, instant_us, microseconds
from storage.store import SiteStore
from storage.tables import LOAD_FLAGS, LOADS
from tasks.reports.charts import two_days_chart
from tasks.reports.curves import Curves
from tasks.reports.issues import newest_issue, read_issues, standing_rows
from tasks.reports.plot import Picture, Size
from tasks.reports.site_state import SiteState


def day_so_far(state: SiteState, size: Size) -> Picture:
    subject, site, today = state.subject, state.subject.site, state.today.day
    start, end = site.market_at(today), site.market_at(today + timedelta(days=2))
    rows = read_issues(subject.store, subject.table, site.market_at(today - timedelta(days=site.horizon_days)), BOUNDS)
    days = [Curves.of(own) for day in (today, state.tomorrow.day) if len(own := standing_rows(rows, day))]
    update = newest_issue(rows, "intraday", today)
    return two_days_chart(
        size,
        (instant_us(start), instant_us(end)),
        days,
        Curves.of(update) if len(update) else None,
        accepted_load(subject.store, start),
        site.timezone,
    )


def accepted_load(store: SiteStore, since: pd.Timestamp) -> tuple[Floats, Floats]:
    """The middles of the readings' intervals, in microseconds, and their MW; with NaN at each flag and gap."""
    loads, flags = store.current(LOADS, since), store.current(LOAD_FLAGS, since)
    flagged = loads["interval_start"].isin(flags["interval_start"][flags["flag"].notna()])
    starts_us = microseconds(loads["interval_start"])
    ends_us = starts_us + loads["interval_minutes"].to_numpy() * MINUTE_US
    gaps = np.flatnonzero(starts_us[1:] > ends_us[:-1]) + 1
    load_mw = loads["load_mw"].mask(flagged).to_numpy(float)
    return np.insert((starts_us + ends_us) / 2, gaps, np.nan), np.insert(load_mw, gaps, np.nan)
