"""Publishes a site's forecasts again when its overrides have changed. Any run does so, so a kill loses nothing."""

from datetime import timedelta
from functools import partial
from typing import get_args

import numpy as np
import pandas as pd

from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.pipeline import ForecastResult
from loadfc.site import LONGEST_HORIZON_DAYS
from storage.published import latest_intervals, newest_issue
from storage.records.overrides import read_overrides
from storage.tables import FORECASTS
from tasks.forecast import publish
from tasks.forecast.daily_figures import complete_daily_figures, store_daily_figures
from tasks.forecast.remake import Knowledge
from tasks.report.wording import describe_rows
from tasks.run.context import SiteRun
from tasks.run.issues import visible_rows

# A revision is the same forecast from the same data, so it keeps its place among the site's issues, and an old one does
# not pass for today's. This step only gives it an `issued_at` of its own, by which receivers and queries identify it.
_REVISION_STEP = timedelta(seconds=1)


def complete_publication(run: SiteRun) -> None:
    """Apply new overrides and withdrawals to the published forecasts, and add any missing daily figures."""
    if read_overrides(run.store, run.now(), run.now()):
        with publish.publication_lock(run):
            revisions = [_revise(run, rows) for rows in _current_issues(run) if lacks_overrides(run, rows)]
        for rows in revisions:
            if rows["kind"].iloc[0] == "day_ahead":
                store_daily_figures(run, rows, partial(_remade, run, rows))
    complete_daily_figures(run)


def lacks_overrides(run: SiteRun, rows: pd.DataFrame) -> bool:
    """Return True if an override or a withdrawal that a stored forecast has not seen would change it."""
    if rows.empty:
        return False
    again = publish.with_known_overrides(run, rows)
    known, seen = (set(each["override_entries"].fillna("").iloc[0].split()) for each in (again, rows))
    # A replay of an earlier time knows less than the stored forecast did, and must not undo anything.
    is_new = any(entry not in seen and f"{entry}/withdrawn" not in seen for entry in known)
    return is_new and not np.array_equal(again["load_mw"], rows["load_mw"])


def _current_issues(run: SiteRun) -> list[pd.DataFrame]:
    """Return each issue that is the newest of its kind for an interval still ahead, without its replaced days."""
    now, issues = run.now(), []
    for kind in get_args(ForecastKind):
        is_day_ahead = kind == "day_ahead"
        since = now - timedelta(days=(LONGEST_HORIZON_DAYS if is_day_ahead else 1) + 1)
        rows = run.store.versions(FORECASTS, since, (*FORECASTS.columns, *FORECASTS.internal), day_ahead=is_day_ahead)
        rows = visible_rows(run, rows[(rows["kind"] == kind) & (rows["replayed"] == bool(run.replay_at))])
        latest = latest_intervals(rows)
        for issued_at in latest["issued_at"][latest["target_start"] >= now].unique():
            days = latest["target_date"][latest["issued_at"] == issued_at]
            own = rows[(rows["issued_at"] == issued_at) & rows["target_date"].isin(days)]
            issues.append(newest_issue(own).reset_index(drop=True))
    return issues


def _revise(run: SiteRun, stored: pd.DataFrame) -> pd.DataFrame:
    kind, issued_at = stored[["kind", "issued_at"]].iloc[0]
    rows = stored.assign(
        issued_at=min(issued_at + _REVISION_STEP, run.now().tz_convert("UTC")),
        target_start=stored["target_start"].dt.tz_convert(run.site.timezone),
        target_date=stored["target_date"].dt.date,
        first_issued_at=stored["first_issued_at"].fillna(stored["issued_at"]),
        first_published_at=stored["first_published_at"].fillna(stored["published_at"]),
    )
    rows = publish.with_publication_columns(run, rows, kind, run.now())
    rows = rows.assign(reason=rows["reason"].where(stored["before_gate"], stored["reason"]))  # it is marked late once
    run.store.append(FORECASTS, rows)
    run.result.add_summary(f"revised {describe_rows(rows)}" if kind == "day_ahead" else "revised the intraday update")
    return rows


def _remade(run: SiteRun, rows: pd.DataFrame) -> ForecastResult:
    return Knowledge.behind(rows, run.store, run.site, run.sources).remade()
