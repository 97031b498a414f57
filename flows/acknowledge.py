"""The flow that acknowledges an alert."""

from flows.forms import form_flow
from tasks.alert.acknowledging import acknowledge_alerts
from tasks.run.findings import Code
from tasks.settings.settings_file import read_settings


@form_flow("acknowledge")
def acknowledge(config: str, site: str, code: Code, reason: str, by: str = "", until: str = "") -> str:
    """Stop the notifications of an open alert. It stays visible, and a new cause or a worse severity is notified.

    Args:
        config: The path of the settings file, on the machine that runs the flow.
        site: The name of the site or total that has the alert.
        code: The alert's code, as the live page or the notification shows it.
        reason: Why the alert needs no more attention, such as "The meter is replaced on Friday".
        by: Your name. If it is empty, the account that runs the service is recorded.
        until: When to notify again if the alert is still open, such as 2025-01-17T09:00, in the site's local time
            unless it has an offset. Leave it empty to acknowledge the alert until it clears.
    """
    return acknowledge_alerts(read_settings(config), site, code, reason, by, until)
