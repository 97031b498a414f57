"""Whether the forecast that stands at the gate should be issued again."""

import pandas as pd

from loadfc.forecasting.status import STATUSES, Status
from storage.records.forecasts import day_ahead_issues
from tasks.alerts.findings import gist
from tasks.run.context import SiteRun


def standing_forecast(run: SiteRun, as_of: pd.Timestamp) -> pd.DataFrame:
    """The rows of the day-ahead forecast for the day that is due: the gate's, failing that the newest."""
    rows = day_ahead_issues(run.store, run.site, run.site.due_day(as_of), as_of)
    rows = rows[rows["before_gate"]] if rows["before_gate"].any() else rows
    return rows[rows["issued_at"] == rows["issued_at"].max()]


def is_only_replayed(run: SiteRun, as_of: pd.Timestamp) -> bool:
    """Whether tomorrow's forecast is due, and only replays have made it. A live run never delivers those."""
    day = run.site.due_day(as_of)
    if run.replay_at or day <= run.site.market_date(as_of):
        return False
    replayed = day_ahead_issues(run.store, run.site, day, as_of)["replayed"]
    return len(replayed) > 0 and bool(replayed.all())


def worst_status(rows: pd.DataFrame) -> Status:
    """Of a forecast's first delivery day."""
    statuses = set(rows["status"][rows["target_date"] == rows["target_date"].min()])
    return next((status for status in reversed(STATUSES) if status in statuses), "ok")


def lacks_less(rows: pd.DataFrame, others: pd.DataFrame) -> bool:
    """Whether a forecast has a better status than another; or the same, for only some of its reasons."""
    rank, other_rank = (STATUSES.index(worst_status(each)) for each in (rows, others))
    return rank < other_rank or (rank == other_rank and _reasons(rows) < _reasons(others))


def _reasons(rows: pd.DataFrame) -> set[str]:
    texts = set(rows["reason"][rows["target_date"] == rows["target_date"].min()].dropna())
    return {gist(reason) for text in texts for reason in text.split("; ")}
