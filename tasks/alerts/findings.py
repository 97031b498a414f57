"""What a run judged: each fault that it looked for, and what it found."""

import re
from typing import Literal, NamedTuple

Code = Literal[
    "missing_data",
    "stale_data",
    "outlier",
    "flatline",
    "source_error",
    "doubtful_input",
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
    severity: Severity
    message: str  # the cause, and what to do
    quiet: bool = False  # it harmed nothing, so it is recorded and nobody is sent a notice


# By code and subject; None where the fault was looked for and not found. A fault that is absent was not looked for.
Findings = dict[tuple[Code, str], Finding | None]


def gist(message: str) -> str:
    """The message without its figures, times and numbered names, which change while its cause stays the same."""
    return re.sub(r"\S*\d\S*", "", message)


def news_in(code: str, message: str) -> str:
    """What tells two messages of one code apart: the cause, and for a missing forecast its day."""
    return gist(message) + (first_date(message) if code == "forecast_missing" else "")


def first_date(message: str) -> str:
    return "".join(re.findall(r"\d{4}-\d\d-\d\d", message)[:1])
