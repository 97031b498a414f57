"""The level: compressed load minus its weather and calendar effects, forecast from its own recent values.

It is a direct forecast, with one ridge regression for each lead and slot, on kernel-weighted means of the last six
weeks. This takes the place of the fixed lag weights in Hirose's model.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from loadfc.data.history import History
from loadfc.models.adaptive.cycles import cycles_on, find_cycles, start_times, take_out_cycles
from loadfc.models.adaptive.level_shifts import mean_departures, steps_since, temporary_shift_weights, usual_move
from loadfc.models.base import Fit
from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean, known_median, quantile
from loadfc.timekeeping.calendar import Days

# The numbers here, and the kernels in `_features`, were chosen on development years.
LOOKBACK_DAYS = 42
_NO_DAY_TYPE = -1
_HOLIDAY_WEIGHT = 0.3  # an ordinary day has weight 1
_BEFORE_STEP_WEIGHT = 0.02
_SHIFT_END_HOURS = (0, 3, 6)  # a level shift has ended only if the last 3 hours and the 3 before both show it
_SIMILAR_WEATHER = 0.05  # Gaussian bandwidth in the day's mean weather effect: about 5% of load
_NEWEST_HOURS = (0, 1, 2, 4, 8, 12, 18, 24)  # edges of the spans averaged, back from the newest reading
_HALF_LIFE_DAYS = 900  # of a training day's weight
# The weights are shrunk towards this prior, in the order of the features. It counts as `_RIDGE_DAYS` of data.
_PRIOR = np.array([0.05, 0.15, 0.3, 0.15, 0.05, 0.15, 0.1, 0.05, 0, 0, 0, 0, 0, 0])
_RIDGE_DAYS = 80.0
_HUBER_MEDIANS = 1.5  # Huber's threshold, in median absolute residuals
_MIN_MISS = 1e-4  # only guards a division, where the fit is perfect
_MIN_SLOT_MISS = 0.5  # a slot's median error counts as at least this share of the site's
_SHARED_HOURS = 1.0  # Gaussian bandwidth over which neighbouring slots pool their data
_BLOCK_SLOTS = 6000  # slots per batch; it affects only the speed

# For bridging short gaps: the Gaussian bandwidth, and the minimum weight of readings, which equals one 2 h away.
_GAP_BANDWIDTH_H = 0.7
_MIN_MASS = 0.015


class Kinds(NamedTuple):
    """The traits by which past days are matched to a target day. The three arrays have one shape."""

    off: Bools
    day_type: Ints
    weather: Floats  # the day's mean weather effect

    @classmethod
    def of(cls, calendar: Days, days: Ints, weather: Floats) -> "Kinds":
        """Return the traits of these rows of `calendar`, given their mean weather effects."""
        return cls(calendar.off[days], calendar.day_type[days], weather)

    def take(self, issues: Ints | slice) -> "Kinds":
        """Return the traits of these issues."""
        return Kinds(self.off[issues], self.day_type[issues], self.weather[issues])

    def as_worked(self) -> "Kinds":
        """Return the same days as if they were working days. A former day off then matches no day type."""
        return Kinds(np.zeros_like(self.off), np.where(self.off, _NO_DAY_TYPE, self.day_type), self.weather)


class Recent(NamedTuple):
    """The days up to each issue's newest reading, newest first, on the compressed scale."""

    level: Floats  # [issue, age, slot], adjusted for any later level shift; 0 where unknown
    known: Floats  # [issue, age, slot]; 1 or 0
    trust: Floats  # [issue, age]: a weight, which is lower for a holiday and for a day at another level
    kinds: Kinds  # [issue, age]
    newest_slot: int

    def take(self, issues: Ints | slice) -> "Recent":
        """Return the recent days of these issues."""
        return Recent(
            self.level[issues], self.known[issues], self.trust[issues], self.kinds.take(issues), self.newest_slot
        )


class _Features(NamedTuple):
    """Departures from the slow mean."""

    own: Floats  # [issue, feature, slot]
    shared: Floats  # [issue, feature]: the same for every slot


def recent_days(issue_days: Ints, lag_slots: int, slot_count: int) -> tuple[Ints, int]:
    """Return the past days that each issue uses, [issue, age], and the last known slot of the newest day."""
    days_back, newest_slot = divmod(slot_count - 1 - lag_slots, slot_count)
    return issue_days[:, None] + days_back - np.arange(LOOKBACK_DAYS), newest_slot


def gather(calendar: Days, days: Ints, newest_slot: int, level: Floats, weather: Floats) -> Recent:
    """Prepare each issue's recent levels: hide what was not yet known, bridge gaps and weight the days.

    `level` is [issue, age, slot] and is overwritten. `days` and their mean `weather` effects are [issue, age].
    """
    past = np.ones(level.shape[1:], bool)
    past[0, newest_slot + 1 :] = False
    known = np.isfinite(level) & past
    known[days < 0] = False
    np.copyto(level, 0.0, where=~known)
    _bridge(level, known, past)
    days = days.clip(0)
    trust = np.where(calendar.holiday[days], _HOLIDAY_WEIGHT, 1.0)
    return Recent(level, known.astype(float), trust, Kinds.of(calendar, days, weather), newest_slot)


def without_shifts(recent: Recent, fit: Fit) -> Recent:
    """Lower the weights of the days in a temporary level shift, and of those before a lasting one.

    The latter are also moved to the current level, in place.
    """
    slot_count, move = recent.level.shape[2], float(fit["move"])
    spans = np.column_stack([np.ones(slot_count), _hours_back(recent.newest_slot, slot_count, _SHIFT_END_HOURS)])
    departures = mean_departures(recent.level, recent.known, spans)
    trust = recent.trust * temporary_shift_weights(departures, recent.kinds.off, move)
    shifts, confidence = steps_since(departures[0], trust <= _HOLIDAY_WEIGHT, move)
    moved = np.nonzero(shifts)
    recent.level[moved] += shifts[moved][:, None] * recent.known[moved]
    return recent._replace(trust=trust * (1 - (1 - _BEFORE_STEP_WEIGHT) * confidence))


def forecast(recent: Recent, targets: Kinds, fit: Fit, lead_days: Ints) -> Floats:
    """Return the compressed level on each target day, [issue, slot]: the slow mean plus weighted departures from it."""
    slow, features = _features(recent, targets, fit["usual"])
    own, shared = np.split(fit["level"][lead_days - 1], [features.own.shape[1]], axis=2)
    return slow + np.einsum("ifs,isf->is", features.own, own) + (shared @ features.shared[:, :, None])[:, :, 0]


def _features(recent: Recent, targets: Kinds, usual: Floats) -> tuple[Floats, _Features]:
    """Return the slow mean of the level, [issue, slot], and departures from it.

    Each is a weighted mean of the available readings, so a gap only shifts weight to older days. `usual` is used for a
    slot that has no readings.
    """
    ages = np.arange(LOOKBACK_DAYS)
    same_kind = recent.kinds.off == targets.off[:, None]
    same_type = same_kind & (recent.kinds.day_type == targets.day_type[:, None])
    similar = np.exp(-0.5 * ((recent.kinds.weather - targets.weather[:, None]) / _SIMILAR_WEATHER) ** 2)
    fortnight = 0.5 ** (ages / 14)
    # Each kernel is paired with the weight that shrinks its mean towards the slow mean.
    kernels, priors = zip(
        (fortnight, 1e-9),  # the slow mean itself
        (0.1**ages, 1e-9),  # the newest reading
        (same_kind * 0.5 ** (ages / 3), 1e-4),
        (0.5 ** (ages / 2), 1e-4),
        (same_type * fortnight, 0.3),
        (similar * fortnight, 0.5),
        strict=True,
    )
    weights = np.stack(np.broadcast_arrays(*kernels), axis=1) * recent.trust[:, None]
    sums, masses = weights @ recent.level, weights @ recent.known
    slow = (sums[:, 0] + priors[0] * usual) / (masses[:, 0] + priors[0])
    departures = ((sums - masses * slow[:, None]) / (masses + np.array(priors)[:, None]))[:, 1:]
    # Every slot also sees the hours before the issue, which say where the level is heading.
    across = [
        departures[:, 0] @ _hours_back(recent.newest_slot, slow.shape[1], _NEWEST_HOURS),
        departures[:, 1] @ _hours_back(recent.newest_slot, slow.shape[1], (0, 2, 24)),
    ]
    return slow, _Features(departures, np.hstack(across))


def profile(values: Floats) -> Floats:
    """Return each slot's mean over the newest days that have values, without gaps."""
    newest = values[np.isfinite(values).any(axis=1)][-LOOKBACK_DAYS:]
    return np.nan_to_num(known_mean(newest, axis=0), nan=float(np.nan_to_num(known_mean(newest))))


def fit_level(history: History, days: Ints, levels: Floats, weather: Floats) -> Fit:
    """Learn the features' weights as `level`, [lead - 1, slot, feature], and median day-ahead errors as `miss`, [slot].

    `levels` is [day, slot] and `weather` the mean weather effect, [day], on consecutive `days`. Each day serves as an
    issue day if its last week holds three days' worth of readings.
    """
    fit = {"usual": profile(levels), "move": np.array(usual_move(levels))}
    fit["cycles"] = find_cycles(levels, start_times(history, days))
    rows = np.arange(len(days))
    # Process a few issues at a time, so that their six weeks of data stay in the processor's cache.
    blocks = np.array_split(rows, -(-len(rows) * history.slot_count // _BLOCK_SLOTS))
    examples = [_examples(history, days, block, levels, weather, fit) for block in blocks]
    by_lead = []
    for pieces in zip(*examples, strict=True):
        own, shared, outcomes = map(np.concatenate, zip(*pieces, strict=True))
        by_lead.append(_regress(_Features(own, shared), outcomes, 0.5 ** (rows[::-1] / _HALF_LIFE_DAYS)))
    weights, misses = zip(*by_lead, strict=True)
    return fit | {"miss": np.maximum(misses[0], _MIN_MISS), "level": np.array(weights)}


def _examples(
    history: History, days: Ints, rows: Ints, levels: Floats, weather: Floats, fit: Fit
) -> list[tuple[Floats, Floats, Floats]]:
    """Return, for each lead, the features of the issues at these `rows`, and the level minus the slow mean."""
    back, newest_slot = recent_days(rows, history.lag_slots, history.slot_count)
    back_days = np.where(back < 0, -1, back + days[0])
    recent = gather(history.days, back_days, newest_slot, levels[back.clip(0)], weather[back.clip(0)])
    starts = start_times(history, days)
    amplitudes = take_out_cycles(recent.level, recent.known, starts[back.clip(0)], fit["cycles"])
    recent = without_shifts(recent, fit)
    informed = recent.known[:, :7].sum(axis=(1, 2)) >= 3 * history.slot_count
    examples = []
    for lead in range(1, history.site.lead_days + 1):
        ahead = np.minimum(rows + lead, len(days) - 1)
        slow, features = _features(recent, Kinds.of(history.days, days[ahead], weather[ahead]), fit["usual"])
        cycles = cycles_on(starts[ahead], amplitudes, fit["cycles"], history.slot_count)
        outcomes = np.where((informed & (rows + lead == ahead))[:, None], levels[ahead] - cycles - slow, np.nan)
        examples.append((*features, outcomes))
    return examples


def _regress(features: _Features, outcomes: Floats, day_weights: Floats) -> tuple[Floats, Floats]:
    """Fit a ridge regression towards `_PRIOR` for each slot, pooled with its neighbours.

    Returns the weights, [slot, feature], and median absolute residuals, [slot]. `outcomes` are [day, slot], NaN where
    unknown. Three passes of IRLS with Huber weights make it robust; `estimation` has the references.
    """
    known, shared = np.ascontiguousarray(np.isfinite(outcomes.T)), features.shared
    (slot_count, day_count), own_count, count = known.shape, features.own.shape[1], len(_PRIOR)
    if not known.any():
        return np.tile(_PRIOR, (slot_count, 1)), np.full(slot_count, np.inf)
    # The outcome goes first among a slot's own columns, so that the same products give the moments.
    own = np.empty((slot_count, 1 + own_count, day_count))
    own[:, 0], own[:, 1:] = np.where(known, outcomes.T, 0.0), features.own.T
    shared_products = (shared[:, :, None] * shared[:, None]).reshape(day_count, -1)
    hours = np.arange(slot_count) * 24 / slot_count
    pooling = np.exp(-0.5 * ((hours[:, None] - hours) / _SHARED_HOURS) ** 2)
    pooling /= pooling.sum(axis=1, keepdims=True)
    ridge = (_RIDGE_DAYS * quantile(np.abs(own[:, 0][known]), 0.5) ** 2 + 1e-10) * np.eye(count)
    weights = prior_weights = known * day_weights
    for _ in range(3):
        weighted = own * weights[:, None]
        mixed = (weighted.reshape(-1, day_count) @ shared).reshape(slot_count, 1 + own_count, -1)
        among_shared = (weights @ shared_products).reshape(slot_count, count - own_count, -1)
        products = np.block([[weighted @ own.swapaxes(1, 2), mixed], [mixed.swapaxes(1, 2), among_shared]])
        products = np.tensordot(pooling, products, 1)
        moments = products[:, 1:, :1] + ridge @ _PRIOR[:, None]
        coefficients = np.linalg.solve(products[:, 1:, 1:] + ridge, moments)[..., 0]
        fitted = (coefficients[:, None, :own_count] @ own[:, 1:])[:, 0] + coefficients[:, own_count:] @ shared.T
        misses = np.abs(own[:, 0] - fitted)
        miss = quantile(misses[known], 0.5)
        weights = prior_weights / np.maximum(misses / (_HUBER_MEDIANS * miss + 1e-10), 1)
    return coefficients, np.fmax(known_median(np.where(known, misses, np.nan).T), _MIN_SLOT_MISS * miss)


def _hours_back(newest_slot: int, slot_count: int, edges_h: tuple[int, ...]) -> Floats:
    """Return weights, [slot, span], that average the slots between each pair of edges, counted back from the newest."""
    ages_h = (newest_slot - np.arange(slot_count)) % slot_count * 24 / slot_count
    inside = np.column_stack([(first <= ages_h) & (ages_h < end) for first, end in pairwise(edges_h)])
    return inside / inside.sum(axis=0)


def _bridge(level: Floats, known: Bools, past: Bools) -> None:
    """Interpolate short gaps in `level`, [issue, age, slot], and mark them `known`, in place. `past` is [age, slot].

    Otherwise a blank slot would fall back on an older day than its neighbours do, and put a kink in the forecast. What
    is interpolated is the departure from the slot's mean, so a slot that never has a reading stays unknown.
    """
    if not (gaps := past & ~known).any():
        return
    issues, ages = np.nonzero(gaps.any(axis=2) & known.any(axis=2))
    counts = known.sum(axis=1)
    profile, there = (level.sum(axis=1) / np.maximum(counts, 1))[issues], known[issues, ages]
    hours = np.arange(level.shape[2]) * 24 / level.shape[2]
    kernel = np.exp(-0.5 * ((hours[:, None] - hours) / _GAP_BANDWIDTH_H) ** 2)
    sums, masses = ((level[issues, ages] - profile) * there) @ kernel, there @ kernel
    filled = ~there & past[ages] & (masses >= _MIN_MASS) & (counts[issues] > 0)
    level[issues, ages] += filled * (profile + sums / np.maximum(masses, _MIN_MASS))
    known[issues, ages] |= filled
