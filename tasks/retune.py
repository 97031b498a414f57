"""The retune stage: choose each site's hyperparameters again."""

import math
from functools import partial
from itertools import chain

import pandas as pd

from loadfc.data.history import History
from loadfc.data.inputs import Inputs, known_history
from loadfc.errors import MODEL_FAILURES, FitError, LoadfcError
from loadfc.models.registry import MODELS
from loadfc.numerics.metrics import Measure
from loadfc.training.tuning import Tuning, first_suitable, is_due, tune_for_period, tune_history
from storage.records.models import save_tuning, stored_tunings
from tasks.alert.recording import record_findings
from tasks.check import check_inputs
from tasks.report.hyperparameters import hyperparameters_text
from tasks.report.wording import counted
from tasks.run.context import SiteRun
from tasks.run.opinion_process import OpinionProcess, sharing_a_model
from tasks.run.opinions import opinion_findings, report_weight, store_opinions
from tasks.run.results import log_traceback
from tasks.run.state import Run
from tasks.run.supply import has_work


def retune(run: Run, only_if_due: bool) -> None:
    """Choose each site's hyperparameters by their out-of-sample error over the past year."""
    step = partial(_retune_site, only_if_due=only_if_due)
    run.in_chunks([*filter(has_work, run.sites)], partial(sharing_a_model, step, run.workers.deadline))


def history_and_tuning(run: SiteRun, inputs: Inputs, as_of: pd.Timestamp) -> tuple[History, Tuning | None]:
    """Return what was known at this time, and the newest stored tuning that is compatible with it."""
    tunings = stored_tunings(run.store, run.site.model, as_of)
    newest = next(tunings, None)
    # Without the tuning's weights, those of several weather stations would be learned again in every run.
    history = known_history(inputs, as_of, stations=newest.stations if newest else None)
    return history, first_suitable(chain([newest] if newest else [], tunings), history)


def tune_and_save(run: SiteRun, inputs: Inputs, history: History, *, for_period: bool) -> Tuning:
    """Tune on the data up to now, or with `for_period` on what was known when the tuning period began."""
    try:
        tuning = tune_for_period(inputs, history) if for_period else tune_history(MODELS[run.site.model], history)
    except LoadfcError:
        raise
    except MODEL_FAILURES as error:
        log_traceback(error)
        message = f"Retuning failed ({type(error).__name__}: {error}). The previous settings stay in use."
        raise FitError(message, code=type(error).__name__) from error
    save_tuning(run.store, tuning)
    return tuning


def _retune_site(run: SiteRun, model: OpinionProcess, only_if_due: bool) -> None:
    checked = check_inputs(run)
    inputs = checked.usable_inputs()
    history, current = history_and_tuning(run, inputs, checked.as_of)
    run.result.warn(*(str(outcome.error) for outcome in run.fetched.values() if outcome.error))
    tuning = current if only_if_due else None
    if tuning is None or is_due(tuning, history):
        tuning = tune_and_save(run, inputs, history, for_period=only_if_due)
        _report_tuning(run, history, tuning)
    else:
        run.result.summary = "no retuning is due"
    collected = store_opinions(run, inputs, history, tuning, model)
    if collected.error:  # only a day-ahead run can clear the alert
        record_findings(run, opinion_findings(collected))
    report_weight(run, collected)


def _report_tuning(run: SiteRun, history: History, tuning: Tuning) -> None:
    mape_pct, scored = tuning.ranking[0].mape_pct, ""
    if not math.isnan(mape_pct):
        in_percent = Measure.suiting(history.load_mw).in_percent
        scored = f" on {counted(tuning.scored_days, 'day')}" + f", with a MAPE of {mape_pct:.2f}%" * in_percent
    chosen = hyperparameters_text(tuning.hyperparameters, explained=True)
    run.result.summary = f"tuned {tuning.model}{scored}, and chose {chosen}"
    run.result.warn(*filter(None, [tuning.note]))
