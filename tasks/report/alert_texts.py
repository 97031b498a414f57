"""A site's open alerts as the pages list them, with each cause stated once."""

import re
from collections.abc import Iterable
from dataclasses import replace

from storage.records.alerts import Alert

# These alerts quote the error that led to them, because each must make sense alone in a notification.
_CONSEQUENCES = ("run_failed", "forecast_missing")
_SENTENCE_END = re.compile(r"(?<=\.)\s+")


def listed_alerts(alerts: Iterable[Alert], error: str = "") -> tuple[str, list[Alert]]:
    """Order the alerts, critical ones first and causes before their consequences, and remove what consequences repeat.

    `error` is why a run failed for the site. Return what no cause says of it, and the shortened alerts.
    """
    ordered = sorted(alerts, key=lambda alert: (alert.severity != "critical", alert.code in _CONSEQUENCES))
    causes = [alert.message for alert in ordered if alert.code not in _CONSEQUENCES]
    said = {sentence for message in causes for sentence in _SENTENCE_END.split(message)}

    def unsaid(message: str) -> str:
        sentences = [sentence for sentence in _SENTENCE_END.split(message) if sentence not in said]
        said.update(sentences)
        return " ".join(sentences)

    return unsaid(error), [
        replace(alert, message=unsaid(alert.message)) if alert.code in _CONSEQUENCES else alert for alert in ordered
    ]
