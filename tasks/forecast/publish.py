"""What publishing a forecast involves, for sites and totals and for both kinds of forecast."""

from contextlib import AbstractContextManager

import pandas as pd

from loadfc.errors import LoadfcError
from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.overrides import with_overrides
from loadfc.forecasting.pipeline import ForecastResult
from loadfc.forecasting.reshaping import site_correlation
from loadfc.site import RESOLUTIONS_MINUTES
from storage.files.locks import held, lock_if_possible, lock_timeout_seconds
from storage.records.forecasts import find_issue, record_site
from storage.records.models import record_fallback, save_fit
from storage.records.overrides import read_overrides
from tasks.run.context import SiteRun
from tasks.run.issues import worst_status
from tasks.run.results import log_traceback

_LATE = "published after the gate"
_LONGEST_INTERVAL = pd.Timedelta(minutes=max(RESOLUTIONS_MINUTES))


def publication_lock(run: SiteRun, lock: AbstractContextManager[None] | None = None) -> AbstractContextManager[None]:
    """Hold `lock`, or else the site's own. A stuck lock must not cost a forecast."""
    risk = "The forecast was published without the store lock, so it may be stored twice."
    return lock_if_possible(lock or run.store.lock("forecasts"), run.result.warn, risk)


def intraday_lock(run: SiteRun) -> AbstractContextManager[None]:
    """The lock under which the updates of all sites are published."""
    return held(run.store.root / "locks" / "_intraday.lock", lock_timeout_seconds(run.deadline.due_at))


def is_already_published(run: SiteRun, kind: ForecastKind, as_of: pd.Timestamp) -> bool:
    """Return True, and report the stored forecast, if one exists for this time or from this run's first attempt."""
    rows = find_issue(run.store, kind, run.replay_at or run.started_at, as_of, run.run_id)
    if len(rows):
        result = run.result
        result.issued_at, result.status = rows["issued_at"].iloc[-1], worst_status(rows)
        result.published = bool(rows["run_id"].iloc[-1] == run.run_id)
        result.summary = f"the forecast as of {run.site.instant(result.issued_at):%Y-%m-%d %H:%M} is already published"
    return len(rows) > 0


def log_model_errors(made: ForecastResult) -> None:
    """Log the traceback of each unexpected error that made the forecast fall back."""
    for error in made.errors:
        if not isinstance(error, LoadfcError):
            log_traceback(error)


def save_model(run: SiteRun, made: ForecastResult) -> None:
    """Store the site's row and any new fit. These go first, so that no published forecast lacks them."""
    with run.optional_write("site's row"):
        record_site(run.store, run.site)
    if made.fitted.as_of == made.history.as_of:
        save = save_fit if made.fitted.tuning.model == run.site.model else record_fallback
        with run.optional_write("fit"):
            save(run.store, made.fitted, made.forecast.weather_effects())


def rows_to_store(made: ForecastResult) -> pd.DataFrame:
    """Return a site's rows with what a delivery needs to merge intervals, so that it does not depend on the fit."""
    return made.rows.assign(error_correlation=site_correlation(made.rows, made.fitted.hindcast, made.history.site))


def with_known_overrides(run: SiteRun, rows: pd.DataFrame) -> pd.DataFrame:
    """Apply the overrides of a site or total that had been entered by the run's time to one of its forecasts."""
    known = read_overrides(run.store, rows["target_start"].iloc[0], run.now()) if len(rows) else []
    if overrides := [each for each in known if each.start_at < rows["target_start"].iloc[-1] + _LONGEST_INTERVAL]:
        return with_overrides(rows, overrides, run.site)
    return rows


def with_publication_columns(
    run: SiteRun, rows: pd.DataFrame, kind: ForecastKind, issued_at: pd.Timestamp
) -> pd.DataFrame:
    """Return the rows of supplied days as they are published: with overrides, and with who published them and when."""
    rows, now = with_known_overrides(run, run.site.supply.keep(rows)), pd.Timestamp.now("UTC")
    columns = {"run_id": run.run_id, "published_at": now, "replayed": bool(run.replay_at), "before_gate": False}
    if kind == "day_ahead":
        # A replay is judged by its own clock, unless the site was live then and the replay could pass as on time.
        available_at = max(now, issued_at) if not run.replay_at or run.was_live(issued_at) else issued_at
        on_time = {day: available_at <= run.site.gate_for(day) for day in set(rows["target_date"].tolist())}
        columns["before_gate"] = before_gate = [on_time[day] for day in rows["target_date"].tolist()]
        if not all(on_time.values()):
            columns["reason"] = rows["reason"].where(before_gate, (rows["reason"] + f"; {_LATE}").fillna(_LATE))
    return rows.assign(**columns)


def report_published(run: SiteRun, rows: pd.DataFrame, summary: str) -> None:
    result = run.result
    result.published, result.status = True, worst_status(rows)
    result.issued_at = rows["issued_at"].iloc[0].tz_convert("UTC")
    result.add_summary(summary)
