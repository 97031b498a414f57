"""Detect from their values that some series measure the same flow, so that adding them would count it twice."""

from itertools import combinations

import numpy as np

_MAX_ROWS = 2_000
_MIN_ROWS = 12
_MAX_PAIRED = 30
_TOLERANCE = 0.01  # A total and its parts are rounded separately, and may differ by losses.
_MIN_SHAPE_DIFFERENCE = 0.001
_CLOSER = 3  # The parts must fit the total this many times better than a multiple of their largest does.
_SURE_SHARE = 0.9
_COPY_SHARE = 0.25  # A flow and the same flow net of exports are equal at least at night.


def find_total(values: np.ndarray, *, signed: bool = False) -> tuple[int, list[int]] | None:
    """Return a column that is the sum of two or more others, and those others. `values` has a row for each time.

    If `signed`, the others may also be subtracted, as a net flow is an import minus an export.
    """
    columns = np.flatnonzero(np.nan_to_num(values).any(axis=0))
    values = values[:, columns]
    values = values[~np.isnan(values).any(axis=1)][-_MAX_ROWS:]
    if len(columns) < 3 or len(values) < _MIN_ROWS or not values.any():
        return None
    values = values / np.abs(values).max()
    # Row i of the inverse Gram matrix, divided by its diagonal, is the least-squares fit of column i on the others.
    gram = values.T @ values
    inverse = np.linalg.inv(gram + 1e-12 * gram.max() * np.eye(len(gram)))
    weights = np.round(-inverse / np.diag(inverse)[:, np.newaxis]).clip(-signed, 1)
    np.fill_diagonal(weights, 0)
    sizes = np.abs(values).sum(axis=0)
    for total in np.argsort(-sizes):
        own, parts = values[:, total], np.flatnonzero(weights[total] * sizes)
        misfit = np.abs(own - values @ weights[total]).sum()
        if len(parts) < 2 or misfit >= _TOLERANCE * sizes[total]:
            continue
        # Series of one shape add up to one another by chance.
        largest = parts[sizes[parts].argmax()]
        unlike = np.abs(own - values[:, largest] * sizes[total] / sizes[largest]).sum()
        if unlike > max(_CLOSER * misfit, _MIN_SHAPE_DIFFERENCE * sizes[total]):
            return int(columns[total]), columns[parts].tolist()
    return None


def find_copy(values: np.ndarray) -> tuple[int, int] | None:
    """Return two columns that are often equal, in the rows in which both have a value other than zero."""
    for one, other in combinations(range(min(values.shape[1], _MAX_PAIRED)), 2):
        if are_copies(values[:, one], values[:, other]):
            return one, other
    return None


def are_copies(one: np.ndarray, other: np.ndarray) -> bool:
    shared = np.abs(one * other) > 0
    if not (is_equal := np.isclose(one[shared], other[shared], rtol=1e-6, atol=0)).any():
        return False
    # Coarse values are often equal by chance.
    return bool(is_equal.mean() > max(_COPY_SHARE, min(2 / len(np.unique(one[shared])), _SURE_SHARE)))
