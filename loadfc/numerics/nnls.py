"""Non-negative least squares (NNLS) on the normal equations.

It uses block principal pivoting: Portugal, Júdice and Vicente (1994), "A comparison of block pivoting and
interior-point algorithms for linear least squares problems with nonnegative variables". Where that fails, it uses the
active-set method of Lawson and Hanson (1974), "Solving Least Squares Problems".
"""

import numpy as np
from scipy.linalg.lapack import dposv

from loadfc.errors import FitError
from loadfc.numerics.arrays import Bools, Floats

_MAX_PIVOTS = 25
# Both are shares of the largest moment. A gradient below the first is rounding; one above the second is not optimal.
_ROUNDING = 1e-13
_TOLERANCE = 1e-7


def solve_nnls(gram: Floats, moment: Floats, start: Floats | None = None) -> Floats:
    """Return the x >= 0 that minimises x'Gx / 2 - m'x, where G = X'X plus any ridge, [n, n], and m = X'y, [n].

    `start` is the solution of a similar problem; only which of its entries are positive matters.
    G may be singular or badly scaled. Raises `FitError` if no solution is found.
    """
    if not (np.isfinite(gram).all() and np.isfinite(moment).all()):
        raise FitError("The least-squares problem has values that are not finite. Check the load and weather data.")
    diagonal = gram.diagonal()
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    gram, moment = gram * scales * scales[:, None], moment * scales
    free = start > 0 if start is not None and start.shape == moment.shape else diagonal > 0
    solution = _pivot_blocks(gram, moment, free)
    if solution is None or not _is_optimal(gram, moment, solution):
        solution = _lawson_hanson(gram, moment)
    if solution is None or not _is_optimal(gram, moment, solution):
        raise FitError("The non-negative least-squares fit did not converge. Check the load and weather data.")
    return solution * scales


def _pivot_blocks(gram: Floats, moment: Floats, free: Bools) -> Floats | None:
    """Solve by block principal pivoting, which is fast but can cycle, and needs a non-singular `gram`."""
    rounding = _ROUNDING * np.abs(moment).max()
    for _ in range(_MAX_PIVOTS):
        solution = np.zeros(len(moment))
        if len(places := np.flatnonzero(free)):
            _, solution[places], failed = dposv(gram[places][:, places], moment[places])
            if failed:
                return None
        wrong = np.where(free, solution < 0, gram @ solution - moment < -rounding)
        if not wrong.any():
            return solution
        free = free ^ wrong
    return None


def _lawson_hanson(gram: Floats, moment: Floats) -> Floats | None:
    """Solve by the active-set method on a square root of `gram`, which is slow but descends at every step."""
    from scipy.optimize import nnls  # seldom needed, and slow to import

    values, vectors = np.linalg.eigh(gram)
    # Lifting the null space to the level of rounding keeps the solution bounded along it.
    roots = np.sqrt(np.maximum(values, _ROUNDING * max(values[-1], 1.0)))
    try:
        return nnls((vectors * roots).T, moment @ vectors / roots, maxiter=30 * len(moment))[0]
    except RuntimeError:
        return None


def _is_optimal(gram: Floats, moment: Floats, solution: Floats) -> bool:
    """Check the Karush-Kuhn-Tucker conditions: a zero gradient at positive coefficients, and no descent at zeros."""
    gradient = gram @ solution - moment
    return bool(np.where(solution > 0, np.abs(gradient), -gradient).max() <= _TOLERANCE * np.abs(moment).max())
