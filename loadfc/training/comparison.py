"""The significance test that decides whether a driver, a reference or a second opinion is used."""

import numpy as np

from loadfc.numerics.arrays import Floats

_MIN_DAYS = 7
STANDARD_ERRORS = 2.0  # by which the mean daily gain must exceed zero
_MIN_GAIN = 0.005  # as a share of the error


def clearly_lower(errors_mw: Floats, others_mw: Floats, standard_errors: float = STANDARD_ERRORS) -> bool:
    """Return whether the first of two forecasts' mean absolute errors, [day], are significantly lower.

    It is a paired t-test on the days on which they differ, as in Diebold and Mariano (1995), "Comparing predictive
    accuracy", but without their allowance for correlation between days.
    """
    differ = np.abs(others_mw - errors_mw) > 1e-6 * others_mw
    gains_mw = (others_mw - errors_mw)[differ]
    if len(gains_mw) < _MIN_DAYS:
        return False
    standard_error_mw = gains_mw.std(ddof=1) / np.sqrt(len(gains_mw))
    return bool(gains_mw.mean() > max(standard_errors * standard_error_mw, _MIN_GAIN * others_mw[differ].mean()))
