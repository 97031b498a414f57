"""The inverse hyperbolic sine (asinh) transform, on which the model's effects add up.

Effects on load are partly proportional: a holiday lowers a high load by more than a low one. A logarithm would capture
that too, but it fails at zero and below. See Burbidge, Magee and Robb (1988), "Alternative transformations to handle
extreme values of the dependent variable".
"""

import numpy as np

from loadfc.models.base import Fit
from loadfc.numerics.arrays import Floats


def compress(load_mw: Floats, fit: Fit) -> Floats:
    """Return asinh(b · load / typical load) · √(1 + b²) / b, where b is the fit's `bend`. The result has no unit.

    It is linear near zero and logarithmic far from it, the sooner the larger b is. The last factor makes the slope 1 at
    the typical load, so that there a step of 0.01 is 1% of load whatever the bend.
    """
    bend = float(fit["bend"])
    return np.arcsinh(bend * load_mw / fit["typical_mw"]) * np.hypot(1, bend) / bend


def expand_mw(compressed: Floats, fit: Fit) -> Floats:
    """Invert `compress`, which gives load in MW."""
    bend = float(fit["bend"])
    return np.sinh(compressed * bend / np.hypot(1, bend)) * fit["typical_mw"] / bend
