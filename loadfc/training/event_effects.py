"""The effect of a named event, learned from how load differed from the model's forecast in earlier occurrences."""

from typing import NamedTuple

import numpy as np

from loadfc.data.events import Events
from loadfc.data.history import History
from loadfc.numerics.arrays import Floats, Ints, known_mean
from loadfc.timekeeping.clock import instant_us
from loadfc.training.tuning import Tuning

_NEWEST_DAYS = 120  # of the days with the event; this limits the work and ignores old occurrences
_SLOPE_PRIOR = 0.5  # the prior standard deviation of the slope, whose prior mean is 0
_HOUR_PRIOR = 0.25  # the prior standard deviation of an hour's own effect, as a share of the whole
_INDEPENDENT_MINUTES = 180  # errors this far apart count as separate evidence
_HUBER_MEDIANS = 3.0  # Huber's threshold, in median absolute residuals
_CHANGE_SHARE = 0.1  # the relative change in an effect from one occurrence to the next


class EventEffect(NamedTuple):
    """The effect in MW is `offsets_mw` + `slope` × ordinary load. The slope is 0 for added load, -1 for a shutdown."""

    offsets_mw: Floats  # [slot]
    slope: float
    spread_mw: float  # the expected standard deviation of the load around the forecast

    def effect_mw(self, ordinary_mw: Floats) -> Floats:
        """Return the effect on a day with this ordinary load, [slot]."""
        return self.offsets_mw + self.slope * ordinary_mw


def learn_event_effect(history: History, tuning: Tuning, name: str, before_us: int) -> EventEffect | None:
    """Return the effect of events of this name, or None unless one that began before `before_us` has readings."""
    events, metered_mw, grid = history.user.events, history.user.event_load_mw, history.grid
    assert events is not None and metered_mw is not None
    own, others = events.take(events.names == name), events.take(events.names != name)
    shares, earlier = own.shares(grid), own.take(own.starts_us < before_us)
    informative = np.isfinite(metered_mw) & (shares > 0) & (others.unstated.shares(grid) == 0)
    informative[0] = False  # there is no day before it to forecast from
    if not (informative & (earlier.shares(grid) > 0)).any():
        return None
    days = np.flatnonzero(informative.any(axis=1))[-_NEWEST_DAYS:]
    ordinary_mw = tuning.method.predict(tuning.fit, history, days - 1, 1, history.weather.latest(days - 1, 1)).load_mw
    departures_mw = (metered_mw - others.stated_mw(grid))[days] - ordinary_mw
    used, hours = informative[days], np.arange(history.slot_count) * 24 // history.slot_count
    usual_error_mw = float(np.nan_to_num(known_mean(np.abs(tuning.hindcast.error_mw[0]))))
    offsets_mw, slope, noise_mw = _regress(
        departures_mw[used],
        ordinary_mw[used],
        shares[days][used],
        hours[used.nonzero()[1]],
        least_noise_mw=max(usual_error_mw, 1e-3 * history.typical_mw),
        evidence=history.slot_minutes / _INDEPENDENT_MINUTES,
    )
    change_mw = _CHANGE_SHARE * np.median(np.abs(departures_mw[used])) / np.sqrt(_begun(earlier, history))
    return EventEffect(offsets_mw[hours], slope, float(np.hypot(noise_mw, change_mw)))


def _begun(events: Events, history: History) -> int:
    return max(int((events.starts_us < instant_us(history.as_of)).sum()), 1)


def _regress(
    departures_mw: Floats, ordinary_mw: Floats, shares: Floats, hours: Ints, *, least_noise_mw: float, evidence: float
) -> tuple[Floats, float, float]:
    """Fit a ridge regression on a constant, the ordinary load and the hour, with Huber weights. Inputs are [reading].

    Returns the offset for each hour in MW, the slope, and the residuals' standard deviation in MW.
    """
    centre_mw, size_mw = ordinary_mw.mean(), np.median(np.abs(departures_mw)) + least_noise_mw
    design = np.column_stack([np.ones(len(hours)), ordinary_mw - centre_mw, np.eye(24)[hours]]) * shares[:, None]
    precisions = np.array([0, _SLOPE_PRIOR**-2, *[(_HOUR_PRIOR * size_mw) ** -2] * 24])
    misses_mw = np.abs(departures_mw - np.median(departures_mw))
    for _ in range(4):
        usual_miss_mw = max(float(np.median(misses_mw)), least_noise_mw)
        weighted = design.T * (
            evidence / usual_miss_mw**2 / np.maximum(misses_mw / (_HUBER_MEDIANS * usual_miss_mw), 1)
        )
        coefficients = np.linalg.solve(weighted @ design + np.diag(precisions), weighted @ departures_mw)
        misses_mw = np.abs(departures_mw - design @ coefficients)
    slope = float(coefficients[1].clip(-1, 1))
    # For a normal distribution, the standard deviation is 1.48 median absolute residuals.
    return coefficients[0] - slope * centre_mw + coefficients[2:], slope, 1.48 * float(np.median(misses_mw))
