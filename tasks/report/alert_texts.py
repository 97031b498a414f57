"""A site's open alerts as the pages list them, with each cause stated once.

`run_failed` and `forecast_missing` quote the error that led to them, because each must make sense alone in a
notification. Where they are listed beside that error, they refer to it instead.
"""

from collections.abc import Iterable
from dataclasses import replace

from loadfc.errors import LoadfcError
from storage.records.alerts import Alert
from tasks.run.flow_kinds import FLOW_KINDS

_CONSEQUENCES = {"run_failed": 1, "forecast_missing": 2}  # in the order in which they follow from their cause
_VAGUE_CAUSES = {"InputError", "LoadfcError"}  # unrelated errors share these codes


def listed_alerts(alerts: Iterable[Alert], has_failed: bool = False, timezone: str = "UTC") -> list[Alert]:
    """Order the alerts, critical ones first and causes before their consequences, and shorten those consequences.

    `has_failed` says that the error of a failed run is shown beside them. An acknowledgement is added to the
    message, with its times in `timezone`.
    """
    ordered = sorted(alerts, key=lambda alert: (alert.severity != "critical", _CONSEQUENCES.get(alert.code, 0)))
    has_failed |= any(_is_failed_run(alert) and alert.severity == "critical" for alert in ordered)

    def text(alert: Alert) -> str:
        if _is_failed_run(alert) and any(_has_causes(each, alert.causes) for each in ordered):
            return f"The {alert.subject} run failed because of the `source_error`."
        # A total's message is kept, since it names the sites that are missing.
        is_missing = (alert.code, alert.subject) == ("forecast_missing", "forecast")
        if is_missing and has_failed and alert.causes and "sites_missing" not in alert.causes:
            return f"There is no day-ahead forecast for {max(alert.causes)}. Fix the cause, then run `loadfc run`."
        return alert.message

    return [
        replace(alert, message=f"{text(alert)} {acknowledgement_text(alert, timezone)}".rstrip()) for alert in ordered
    ]


def acknowledgement_text(alert: Alert, timezone: str) -> str:
    """Say who acknowledged the alert, when and why. Return "" if nobody has."""
    if not (given := alert.acknowledgement):
        return ""
    end = f", until {given.until.tz_convert(timezone):%Y-%m-%d %H:%M %Z}" if given.until else ""
    return f"Acknowledged by {given.by} at {given.at.tz_convert(timezone):%Y-%m-%d %H:%M %Z}{end}: {given.reason}"


def states_error(alert: Alert, error: LoadfcError | None) -> bool:
    """Return whether an alert has the same cause as the error that stopped a run."""
    return error is not None and _has_causes(alert, frozenset([error.code]))


def _is_failed_run(alert: Alert) -> bool:
    return alert.code == "run_failed" and alert.subject in FLOW_KINDS


def _has_causes(alert: Alert, causes: frozenset[str] | None) -> bool:
    """Several causes are never matched: an alert keeps the code of each, but the message of only the last."""
    if alert.code != "source_error" or alert.causes != causes or not causes or len(causes) > 1:
        return False
    return alert.severity == "critical" or not causes & _VAGUE_CAUSES
