"""Many ridge problems with X'X = A ⊗ B, solved together: the inner loop of the retuning.

The eigenvectors of the two small factors give K = (A ⊗ B + λI)⁻¹ for every λ. The NNLS solution is K(m + μ), where
the multipliers μ are zero except at the coefficients that are held to zero. Those are few, and nearly the same from
one λ to the next, so block pivoting takes one or two small solves.
"""

from dataclasses import dataclass

import numpy as np

from loadfc.errors import FitError
from loadfc.models.paper.regression import ridge_gram, working_ridge
from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.numerics.nnls import solve_nnls

_VALUES_PER_BATCH = 100_000  # about what the processor's cache holds


def solve_ridge_path(
    day_grams: Floats, slot_gram: Floats, moments: Floats, ridges: Floats, *, non_negative: bool, max_pivots: int = 12
) -> Floats:
    """Solve for the coefficients Γ in MW at every λ, [ridge, problem, term, spline]. A failed problem gives NaN.

    `day_grams` is [problem, term, term], `slot_gram` [spline, spline] and `moments` [problem, term, spline].
    A problem that needs more than `max_pivots` steps goes to `solve_nnls`.
    """
    day_values, day_vectors = np.linalg.eigh(day_grams)
    slot_values, slot_vectors = np.linalg.eigh(slot_gram)
    values = np.maximum(day_values, 0)[:, :, None] * slot_values
    path = np.empty((len(ridges), *moments.shape))
    held = np.zeros(moments.shape, bool)
    for solutions, ridge in zip(path, ridges, strict=True):
        gains = 1 / (values + working_ridge(ridge, day_grams, slot_gram)[:, None, None])
        inverse = _Inverse(day_vectors, slot_vectors, gains)
        solutions[:] = inverse.times(moments)
        for problem in _pivot(inverse, solutions, held, max_pivots) if non_negative else ():
            gram = ridge_gram(day_grams[problem], slot_gram, ridge)
            try:
                solutions[problem].flat = solve_nnls(gram, moments[problem].ravel(), 1.0 * ~held[problem].ravel())
            except FitError:
                solutions[problem] = np.nan
            held[problem] = solutions[problem] == 0
    return path


@dataclass(frozen=True)
class _Inverse:
    """K for each problem, as its eigenvectors and eigenvalues."""

    day_vectors: Floats  # [problem, term, term]
    slot_vectors: Floats  # [spline, spline]
    gains: Floats  # [problem, term, spline]

    def take(self, problems: Ints) -> "_Inverse":
        return _Inverse(self.day_vectors[problems], self.slot_vectors, self.gains[problems])

    def times(self, moments: Floats) -> Floats:
        turned = self.day_vectors.mT @ moments @ self.slot_vectors
        return self.day_vectors @ (turned * self.gains) @ self.slot_vectors.T

    def block(self, places: Ints) -> Floats:
        """K's rows and columns at `places`, [problem, place]."""
        terms, splines = np.divmod(places, len(self.slot_vectors))
        day_rows = self.day_vectors[np.arange(len(places))[:, None], terms]
        rows = np.einsum("pzt,pzs,pts->pzts", day_rows, self.slot_vectors[splines], np.sqrt(self.gains))
        rows = rows.reshape(*places.shape, self.gains[0].size)
        return rows @ rows.mT


def _pivot(inverse: _Inverse, solutions: Floats, held: Bools, max_pivots: int) -> Ints:
    """Make unconstrained `solutions` non-negative, updating them and `held` in place. Returns the problems left."""
    pending = np.arange(len(solutions))
    for _ in range(max_pivots):
        unsettled, zeros = inverse.take(pending), held[pending]
        multipliers = _multipliers(unsettled, solutions[pending], zeros)
        trials = np.where(zeros, 0.0, solutions[pending] + unsettled.times(multipliers))
        wrong = (trials < 0) | (multipliers < 0)
        held[pending] = zeros ^ wrong
        settled = ~wrong.any(axis=(1, 2))
        solutions[pending[settled]] = trials[settled]
        if not len(pending := pending[~settled]):
            break
    return pending


def _multipliers(inverse: _Inverse, unconstrained: Floats, held: Bools) -> Floats:
    """Return the μ that brings the held coefficients to zero."""
    flat_held, targets = held.reshape(len(held), -1), -unconstrained.reshape(len(held), -1)
    counts = flat_held.sum(axis=1)
    held_first = np.argsort(~flat_held, axis=1, kind="stable")
    multipliers = np.zeros(targets.shape)
    # Problems with similar counts are batched together, as each batch is padded to its largest.
    batch_count = min(counts.sum() * targets.shape[1] // _VALUES_PER_BATCH + 1, len(held))
    for batch in np.array_split(np.argsort(counts), batch_count):
        size = counts[batch[-1]]
        places, real = held_first[batch, :size], np.arange(size) < counts[batch, None]
        blocks = np.where(real[:, :, None] & real[:, None], inverse.take(batch).block(places), np.eye(size))
        cells = batch[:, None], places
        multipliers[cells] = np.linalg.solve(blocks, (targets[cells] * real)[:, :, None])[:, :, 0]
    return multipliers.reshape(held.shape)
