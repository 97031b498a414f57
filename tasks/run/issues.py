"""The stored day-ahead forecasts of a site or total, as a run sees them. `storage.published` decides which counts."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from loadfc.forecasting.status import STATUSES, Status
from loadfc.timekeeping.clock import instant_us, microseconds
from storage.files.atomic import StoreError
from storage.published import PRECEDENCE_COLUMNS
from tasks.run.context import SiteRun

_COLUMNS = ("target_date", "target_start", "status", "reason", "run_id", *PRECEDENCE_COLUMNS)


def visible_rows(run: SiteRun, rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows that were issued by the run's time. A live run also ignores what replays have stored."""
    is_visible = microseconds(rows["issued_at"]) <= instant_us(run.now())
    if not run.replay_at:
        is_visible &= ~rows["replayed"].to_numpy()
    return rows if is_visible.all() else rows[is_visible]


def day_ahead_issues(run: SiteRun, day: date) -> pd.DataFrame:
    """Return the labels of the visible day-ahead rows for `day` that were issued on the day before or later."""
    return visible_rows(run, _stored(run, day))


def has_forecast(run: SiteRun, day: date) -> bool:
    """Return True if a day-ahead forecast for `day` exists, and False if not or if the store cannot be read.

    A replay is enough for a day that has begun, because it is too late to deliver a live forecast in its place.
    A day that is not supplied needs no forecast, and counts as having one.
    """
    if day not in run.site.supply:
        return True
    try:
        rows, now = _stored(run, day), run.now()
    except StoreError:
        return False
    if day <= run.site.market_date(now):
        return bool((microseconds(rows["issued_at"]) <= instant_us(now)).any())
    return not visible_rows(run, rows).empty


def worst_status(rows: pd.DataFrame) -> Status:
    """Return the worst status among the intervals of a forecast's first delivery day."""
    days = rows["target_date"].to_numpy()
    statuses = set(rows["status"].to_numpy()[days == days.min()]) if len(rows) else set()
    return next((status for status in reversed(STATUSES) if status in statuses), "ok")


def stored_causes(issue: pd.DataFrame) -> frozenset[str]:
    """Return the codes of what was wrong with a site's stored forecast. Older releases stored none."""
    causes = issue["causes"].iloc[0]
    return frozenset(() if pd.isna(causes) else causes.split())


def _stored(run: SiteRun, day: date) -> pd.DataFrame:
    table = run.forecast_table
    since = run.site.market_at(day - timedelta(days=1))
    rows = run.store.versions(table, since, (*_COLUMNS, *table.internal), day_ahead=True)
    is_for_day = rows["target_date"].to_numpy() == np.datetime64(day)
    return rows if is_for_day.all() else rows[is_for_day]
