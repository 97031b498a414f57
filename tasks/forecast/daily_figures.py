"""Stores each day's energy and peak for a published day-ahead forecast."""

from collections.abc import Callable
from datetime import timedelta

import pandas as pd

from loadfc.forecasting.daily_figures import peak_mw_per_c, site_days
from loadfc.forecasting.pipeline import ForecastResult
from storage.published import newest_issue
from storage.tables import FORECASTS
from tasks.alert.recording import record_findings
from tasks.forecast.remake import Knowledge
from tasks.run.context import SiteRun
from tasks.run.findings import Finding
from tasks.run.issues import visible_rows
from tasks.run.results import reportable_error

_PUBLICATION_COLUMNS = ("run_id", "published_at", "replayed", "before_gate")


def append_daily_rows(run: SiteRun, days: pd.DataFrame, rows: pd.DataFrame) -> None:
    """Store daily figures with the publication columns of the forecast `rows` that they summarize."""
    firsts = rows.drop_duplicates("target_date")
    run.store.append(run.daily_table, days.assign(**{name: firsts[name].array for name in _PUBLICATION_COLUMNS}))


def lacks_daily_figures(run: SiteRun, since: pd.Timestamp) -> bool:
    """Return True if a day-ahead forecast that was issued from `since` on has no daily figures."""
    forecasts = run.store.arrow_versions(run.forecast_table, since, ("issued_at",), day_ahead=True)
    days = run.store.arrow_versions(run.daily_table, since, ("issued_at",)) if len(forecasts) else forecasts
    return not set(forecasts["published_at"].unique().to_pylist()) <= set(days["published_at"].to_pylist())


def store_daily_figures(
    run: SiteRun, rows: pd.DataFrame, get_result: Callable[[], ForecastResult], warning: Finding | None = None
) -> None:
    """A failure here raises an alert and does not fail the site, whose forecast is already published."""
    try:
        made = get_result()
        mw_per_c = dict(zip(dict.fromkeys(made.rows["target_date"]), peak_mw_per_c(made), strict=True))
        days = site_days(rows, made.fitted.hindcast, run.site)
        append_daily_rows(run, days.assign(mw_per_c=[mw_per_c.get(day) for day in days["target_date"]]), rows)
    except Exception as error:
        prefix = "The forecast is published, but it has no row in daily_forecasts, and limit_mw was not checked. "
        warning = Finding.of("warning", reportable_error(error), prefix)
    record_findings(run, {("run_failed", "daily figures"): warning})


def complete_daily_figures(run: SiteRun) -> None:
    """Compute the daily figures of the newest day-ahead forecast, if its own run was stopped before it did."""
    since = run.site.market_at(run.site.due_day(run.now()) - timedelta(days=1))
    if not lacks_daily_figures(run, since):
        return
    rows = newest_issue(visible_rows(run, run.store.versions(FORECASTS, since, day_ahead=True)))
    if rows.empty or not lacks_daily_figures(run, rows["issued_at"].iloc[0]):
        return
    rows = rows.assign(target_date=rows["target_date"].dt.date).reset_index(drop=True)
    day, warning = rows["target_date"].iloc[0], None
    if rows["before_gate"].iloc[0] and run.now() > run.site.gate_for(day):
        message = (
            f"The daily figures and the check of limit_mw for {day} were completed only after the gate. "
            "Find out why the day-ahead run stopped early."
        )
        warning = Finding("warning", message, frozenset([str(day)]))
    store_daily_figures(run, rows, lambda: Knowledge.behind(rows, run.store, run.site, run.sources).remade(), warning)
