"""The outcome of a check. `tasks.alert.recording` turns findings into stored alerts."""

from typing import Literal, NamedTuple

from loadfc.errors import LoadfcError

Code = Literal[
    "missing_data",
    "stale_data",
    "outlier",
    "flatline",
    "source_error",
    "doubtful_input",
    "implausible",
    "fallback",
    "forecast_missing",
    "run_failed",
    "accuracy_drift",
    "weather_out_of_range",
    "limit_risk",
    "delivery_failed",
]
Severity = Literal["warning", "critical"]


class Finding(NamedTuple):
    """One fault. An alert that is already open is notified again if its `causes` gain a code."""

    severity: Severity
    message: str  # what happened and what to do; only people read it
    causes: frozenset[str] = frozenset()
    quiet: bool = False  # the fault did no harm, so it is recorded without a notification

    @classmethod
    def of(cls, severity: Severity, error: LoadfcError, prefix: str = "") -> "Finding":
        return cls(severity, f"{prefix}{error}", frozenset([error.code]))


# Keyed by alert code and subject. None means that the check passed, which clears the alert.
Findings = dict[tuple[Code, str], Finding | None]
