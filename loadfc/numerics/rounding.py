"""Rounds numbers for people to read."""

import math
from collections.abc import Iterable

import numpy as np


def significant_decimals(value: float, digits: int = 3) -> int:
    """Return how many decimals show `digits` significant figures of the value."""
    if value == 0 or not math.isfinite(value):
        return 0
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])  # after rounding, which turns 99.96 into 100
    return max(digits - 1 - exponent, 0)


def significant(value: float, digits: int = 3) -> str:
    """Format a value such as "39.0", "0.0123" or "41,230": with all digits before the point, and no exponent."""
    return f"{value:z,.{significant_decimals(value, digits)}f}"


def rounded_parts(parts: Iterable[float], step: float) -> list[float]:
    """Round the parts to multiples of `step` that add up to their rounded sum, by the largest remainder method."""
    exact = np.fromiter(parts, float) / step
    steps = exact.round()
    lacking = int(exact.sum().round() - steps.sum())
    steps[np.argsort(np.sign(lacking) * (steps - exact), kind="stable")[: abs(lacking)]] += np.sign(lacking)
    return (steps * step).tolist()
