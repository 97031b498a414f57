"""Degradations for the times of day at which a site sends no readings, so that their forecast has no recent data."""

import numpy as np

from loadfc.data.history import History
from loadfc.forecasting.status import Degradation
from loadfc.quality.readings import WEEK_DAYS
from loadfc.quality.reporting import usual_reporting
from loadfc.training.hindcast import Hindcast

_FORMER_PATTERN_DAYS = 168  # hours without readings count as new opening hours after 18 weeks
_SILENT = Degradation(
    "ok", "hours_unreported", "hours that the site does not report are forecast without a recent reading"
)
_LOST = Degradation(
    "degraded", "hours_lost", "readings for some hours of the day have stopped or are flagged: older ones are used"
)


def silence_labels(history: History, hindcast: Hindcast, day: int) -> dict[int, list[Degradation]]:
    """Return degradations by slot, for the slots of this day that are never reported or are no longer reported."""
    known = np.isfinite(history.load_mw)
    if history.user.event_load_mw is not None:
        known |= np.isfinite(history.user.event_load_mw)
    # The hindcast has the months that an intraday run does not read.
    older = hindcast.span(min(hindcast.first_day_number, history.first_day_number), history.first_day_number)
    known = np.vstack([np.isfinite(older.actual_mw), known])
    day_type = history.site.calendar.days(older.first_day_number, len(known)).day_type
    now, formerly = (
        usual_reporting(known, day_type, *days)[history.days.day_type[day]] for days in ((), (_FORMER_PATTERN_DAYS,))
    )
    silent = ~now | ~known[known.any(axis=1)][-WEEK_DAYS:].any(axis=0)
    return {int(slot): [_LOST if formerly[slot] else _SILENT] for slot in np.flatnonzero(silent)}
