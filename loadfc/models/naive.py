"""The seasonal naive benchmark, which is also the last fallback."""

import numpy as np

from loadfc.data.history import History
from loadfc.models.base import Fit, Hyperparameters, Model, Parts
from loadfc.numerics.arrays import Floats, Ints, known_mean
from loadfc.weather.weather_grid import Weather

# Five weeks leave room for two readings of a weekday despite holidays and gaps.
_DAYS_AVERAGED = 2
_DAYS_SEARCHED = 35


class Naive(Model):
    """Forecasts each slot as the mean of its last two readings on days of the same type. Holidays count as Sundays."""

    name = "naive"
    min_days = 2
    uses_weather = False

    def candidates(self, history: History) -> list[Hyperparameters]:
        """Return one empty candidate, as there is nothing to tune."""
        return [{}]

    def fit(
        self, history: History, hyperparameters: Hyperparameters, *, infections: bool = False, start: Fit | None = None
    ) -> Fit:
        """Record how old the newest reading is at the issue time. There is nothing else to learn."""
        return {"lag_slots": np.array(history.lag_slots)}

    def predict(self, fit: Fit, history: History, issue_days: Ints, lead_days: int, weather: Weather) -> Parts:
        """Return the mean of recent similar days, all of it as `baseline_mw`. Weather is ignored."""
        ends = np.minimum((issue_days + 1) * history.slot_count - int(fit["lag_slots"]), history.known_slots)
        days = (ends[:, None] - 1) // history.slot_count - np.arange(_DAYS_SEARCHED + history.user.blanked_days)
        places = days[:, :, None] * history.slot_count + np.arange(history.slot_count)
        recent_mw = np.where((places >= 0) & (places < ends[:, None, None]), history.load_mw[days.clip(0)], np.nan)

        load_mw = np.full((len(issue_days), history.slot_count), np.nan)
        # Without days of the same type, match working days or days off; without those, use any day.
        for kind in (history.days.day_type, history.days.off, np.zeros_like(history.days.off)):
            alike = kind[days.clip(0)] == kind[issue_days + lead_days, None]
            load_mw = np.where(np.isnan(load_mw), _newest_mean(recent_mw, alike), load_mw)
        last_resort_mw = known_mean(recent_mw, axis=(1, 2))
        for issue in np.flatnonzero(np.isnan(last_resort_mw)):
            last_resort_mw[issue] = _mean_before(history.load_mw.ravel(), ends[issue])
        load_mw = np.where(np.isnan(load_mw), last_resort_mw[:, None], load_mw)
        return Parts(load_mw, *np.zeros((3, *load_mw.shape)))


def _newest_mean(recent_mw: Floats, alike: np.ndarray) -> Floats:
    usable = alike[:, :, None] & np.isfinite(recent_mw)
    return known_mean(np.where(usable & (usable.cumsum(axis=1) <= _DAYS_AVERAGED), recent_mw, np.nan), axis=1)


def _mean_before(load_mw: Floats, end: int) -> float:
    """Average the readings before this slot. If there are none, use the first reading, although it is later."""
    first = int(np.isfinite(load_mw).argmax())
    return float(known_mean(load_mw[: max(end, first + 1)]))
