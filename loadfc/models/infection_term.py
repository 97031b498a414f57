"""The basis of the infection term, which `adaptive` and `paper` share."""

import numpy as np

from loadfc.numerics.arrays import Floats


def infection_basis(case_means: Floats, seen_max: float) -> Floats:
    """Return -s, -s² and -s³ as [..., 3], where s is the mean daily count over the largest in training, at most 1.

    With non-negative coefficients the effect is never positive, and it stops growing beyond the counts seen.
    After Hirose, "Interpretable modeling for short- and medium-term electricity load forecasting", section 5.1.
    """
    shares = np.clip(case_means / seen_max, 0.0, 1.0) if seen_max > 0 else np.zeros(np.shape(case_means))
    return -np.stack([shares, shares**2, shares**3], axis=-1)
