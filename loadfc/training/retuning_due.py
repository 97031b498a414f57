"""When a site must be retuned."""

from loadfc.data.history import History
from loadfc.training.tuning import Tuning, period_start


def is_due(tuning: Tuning | None, history: History) -> bool:
    """Return whether a new period has begun, the tuning is no longer valid, or much older load has been added."""
    return (
        tuning is None
        or not tuning.suits(history)
        or tuning.as_of < period_start(history)
        or history.first_day_number < tuning.first_day_number - 30
    )
