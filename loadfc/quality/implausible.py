"""The result of a plausibility check that has failed. See docs/quality.md for the checks."""

from dataclasses import dataclass
from datetime import date


@dataclass(frozen=True)
class Implausible:
    """An input, or the forecast itself, that contradicts the site's own record."""

    subject: str  # an input series, such as "reference" or "drivers.production", or "forecast"
    reason: str  # a clause for the forecast's `reason`, which also says whether the input was left out
    last_day: date  # the site's `accept_until` must reach this day to accept it


def acceptance(subject: str, last_day: date) -> str:
    """Return the setting that accepts an input series, or the forecast, up to this day."""
    return f"accept_until.{subject.partition('.')[0]} = {last_day}"
