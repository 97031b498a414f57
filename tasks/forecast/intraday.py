"""Intraday updates for one chunk of sites. They are published together, in one file."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import timedelta

import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.errors import MODEL_FAILURES, FitError, LoadfcError
from loadfc.forecasting.pipeline import ForecastResult, incremental_update, issue_forecast, retry_warning
from loadfc.training.refit import FittedModel
from storage.files.atomic import StoreError
from storage.files.run_files import Batch
from storage.records.inputs import Failures
from storage.records.models import newest_fit, save_fit, stored_tunings
from storage.tables import FORECASTS, MODELS
from tasks.alert.implausible import implausible_findings
from tasks.alert.input_faults import source_faults
from tasks.alert.recording import open_alerts, record_findings
from tasks.check import Checked, check_inputs, full_inputs
from tasks.forecast import publish
from tasks.forecast.remake import Knowledge
from tasks.forecast.revise import complete_publication
from tasks.report.wording import describe_rows
from tasks.run.context import SiteRun
from tasks.run.results import SiteResult, log_traceback

_FIT_IS_CURRENT_FOR = timedelta(hours=24)  # an older fit may have had a successor whose file is lost
_REMADE_WITHIN = timedelta(days=7)


def update_chunk(runs: dict[str, SiteRun], on_start: Callable[[str], None]) -> Iterator[tuple[str, SiteResult]]:
    updates: dict[SiteRun, pd.DataFrame] = {}
    for name, run in runs.items():
        on_start(name)
        with run.isolating_errors():
            if len(rows := _update(run)):
                updates[run] = rows
            else:
                run.result.summary = "no interval is still ahead"
        with run.isolating_errors():
            complete_publication(run)
    if updates:
        _publish(updates)
    yield from ((name, run.result) for name, run in runs.items())


def _update(run: SiteRun) -> pd.DataFrame:
    fitted = _current_fit(run)
    checked = check_inputs(run, _recent_only_series(run, fitted))
    try:
        made = _forecast(run, checked, fitted)
        checked.findings.update(implausible_findings(run, made))
    finally:
        record_findings(run, checked.findings)
    publish.log_model_errors(made)
    publish.save_model(run, made)
    return run.site.supply.keep(publish.rows_to_store(made))


def _publish(updates: dict[SiteRun, pd.DataFrame]) -> None:
    """Checking and writing under one lock keeps two runs from storing the same update."""
    first = next(iter(updates))
    batch, batched = Batch(first.store.root), []
    try:
        with publish.publication_lock(first, publish.intraday_lock(first)):
            for run, rows in updates.items():
                with run.isolating_errors():
                    issued_at = rows["issued_at"].iloc[0]
                    if not publish.is_already_published(run, "intraday", issued_at):
                        stamped = publish.with_publication_columns(run, rows, "intraday", issued_at)
                        batch.append(run.name, FORECASTS, stamped)
                        batched.append((run, stamped))
            batch.write()
    except StoreError as error:
        for run in updates:
            run.result.error = error
        return
    for run, rows in batched:
        publish.report_published(run, rows, f"updated {describe_rows(rows)}")


def _forecast(run: SiteRun, checked: Checked, fitted: FittedModel | None) -> ForecastResult:
    """Use recent data only if that is enough, and otherwise the whole history."""
    inputs, as_of = checked.usable_inputs(), checked.as_of
    if checked.recent_only:
        with suppress(*MODEL_FAILURES):  # `issue_forecast` tries again below, and reports a failure that persists
            made = incremental_update(inputs, as_of, fitted) if fitted else None
            if made and (made.history.weather.statistics or checked.recent_only == ("load",)):
                return made
        damage: Failures = {}
        inputs = full_inputs(run, as_of, damage)
        checked.findings.update(source_faults(run, damage))
    tunings = stored_tunings(run.store, run.site.model, as_of)
    made = issue_forecast(inputs, as_of, "intraday", tunings=tunings, previous=fitted, keep_fit=True)
    if made.incremental_error:
        log_traceback(made.incremental_error)
        run.result.warn(retry_warning(made.incremental_error))
    return made


def _current_fit(run: SiteRun) -> FittedModel | None:
    """Return the last day-ahead run's fit. If its file is lost, repeat that fit so that no figure changes."""
    now, model = run.now(), run.site.model
    fitted = newest_fit(run.store, model, now)
    if fitted and now - fitted.as_of < _FIT_IS_CURRENT_FOR:
        return fitted
    fits = run.store.versions(MODELS, now - _REMADE_WITHIN, ("model", "model_id"))
    fits = fits[(fits["model"] == model) & (fits["fitted_at"] <= now)].nlargest(1, "fitted_at")
    if fits.empty or (fitted and fitted.as_of >= fits["fitted_at"].item()):
        return fitted
    last = fits.rename(columns={"fitted_at": "issued_at", "written_at": "published_at"})
    try:
        made = Knowledge.behind(last, run.store, run.site, run.sources).refitted()
        if made.fitted.as_of != made.history.as_of or made.fitted.tuning.model != model:
            raise FitError(f"The attempt fell back: {made.rows['reason'].iloc[0]}.")
    except LoadfcError as error:
        run.result.warn(f"The last fit is lost, and could not be made again. {error}")
        return fitted
    run.result.warn(f"The fit of {made.fitted.as_of:%Y-%m-%d %H:%M} was not in the store, and was made again.")
    with run.optional_write("fit"):
        save_fit(run.store, made.fitted, made.forecast.weather_effects())
    return made.fitted


def _recent_only_series(run: SiteRun, fitted: FittedModel | None) -> tuple[InputKind, ...]:
    """Return the inputs for which recent data is enough. An input with an open alert is read in full."""
    if fitted is None:
        return ()
    faulty = {subject for code, subject in open_alerts(run) if code in ("source_error", "outlier")}
    wanted = ["load", *(series for series in run.sources if fitted.weather and kind_of(series).is_weather)]
    return tuple(series for series in wanted if series not in faulty)
