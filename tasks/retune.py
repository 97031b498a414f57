"""The step that chooses a model's hyperparameters afresh."""

from loadfc.data.history import History
from loadfc.data.inputs import Inputs
from loadfc.errors import MODEL_FAILURES, FitError, LoadfcError
from loadfc.models.registry import MODELS
from loadfc.training.tuning import Tuning, first_suitable, tune_for_period, tune_history
from storage.records.models import save_tuning, stored_tunings
from tasks.run.context import SiteRun
from tasks.run.prefect_task import step


def standing_tuning(run: SiteRun, history: History) -> Tuning | None:
    """The newest stored tuning that the site can forecast with."""
    return first_suitable(stored_tunings(run.store, run.site.model, history.as_of), history)


@step
def retune(run: SiteRun, inputs: Inputs, history: History, *, for_period: bool) -> Tuning:
    """Choose the hyperparameters by the past year's out-of-sample error. If that fails, the last tuning stays."""
    try:
        tuning = tune_for_period(inputs, history) if for_period else tune_history(MODELS[run.site.model], history)
    except LoadfcError:
        raise
    except MODEL_FAILURES as error:
        raise FitError(f"Retuning failed ({type(error).__name__}: {error}). The previous settings stay.") from error
    save_tuning(run.store, tuning)
    return tuning
