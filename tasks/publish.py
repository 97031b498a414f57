"""The step that puts a forecast in the store, once."""

from contextlib import ExitStack

import pandas as pd

from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.pipeline import ForecastResult
from storage.files.locks import LockedError
from storage.records.forecasts import is_published, record_site
from storage.records.models import record_fallback, save_fit
from storage.tables import FORECASTS
from tasks.gate import judge_against_gate
from tasks.run.context import SiteRun
from tasks.run.prefect_task import step


@step
def publish(run: SiteRun, made: ForecastResult, kind: ForecastKind) -> pd.DataFrame | None:
    """Store the fit, then all the rows in one file. Returns them, or None if another run got there first."""
    with ExitStack() as turn:
        try:
            turn.enter_context(run.store.lock("forecasts"))
        except LockedError as error:  # at worst, two runs of the same second both store their issue
            run.warnings.append(f"The forecast was published out of turn. {error}")
        if is_published(run.store, kind, made.history.as_of):
            return None
        if made.fitted.as_of == made.history.as_of:
            save = save_fit if made.fitted.tuning.model == run.site.model else record_fallback
            with run.storing("fit"):
                save(run.store, made.fitted, made.forecast.weather_effects())
        now = pd.Timestamp.now("UTC")
        rows = made.rows.assign(run_id=run.run_id, published_at=now, replayed=bool(run.replay_at), before_gate=False)
        if kind == "day_ahead":
            rows = judge_against_gate(run, rows, made.history.as_of, now)
        run.store.append(FORECASTS, rows)
        with run.storing("site's row"):
            record_site(run.store, run.site)
    return rows
