"""`loadfc ack`."""

from argparse import Namespace

from tasks.alert.acknowledging import acknowledge_alerts
from tasks.settings.settings_file import read_settings


def ack(arguments: Namespace) -> int:
    settings = read_settings(arguments.config)
    print(acknowledge_alerts(settings, arguments.site, arguments.code, arguments.reason, arguments.by, arguments.until))
    return 0
