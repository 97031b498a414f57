"""Sends notifications through Apprise, and calls the heartbeat. A failure here never fails a run."""

import logging
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING

import requests

from loadfc.errors import InputError
from tasks.alert.digest import Notification
from tasks.secrets import expand, protect
from tasks.settings.settings import AlertSettings
from tasks.timeouts import TimedOutError, call_with_timeout

if TYPE_CHECKING:
    from apprise import Apprise

_HEARTBEAT_TIMEOUT_SECONDS = 10
SEND_SECONDS = 20.0


def send(addresses: dict[int, str], notifications: dict[int, Notification]) -> dict[int, str]:
    """Send all notifications in parallel. Return the reason for each failure. All three are keyed by address number."""

    def attempt(number: int) -> str | None:
        try:
            return call_with_timeout(SEND_SECONDS, partial(_send, addresses[number], notifications[number]))
        except TimedOutError as error:
            return str(error)

    with ThreadPoolExecutor(max(len(notifications), 1)) as pool:
        problems = dict(zip(notifications, pool.map(attempt, notifications), strict=True))
    return {number: problem for number, problem in problems.items() if problem}


def check_addresses(settings: AlertSettings) -> None:
    """Raise `InputError` at start-up for an address that would otherwise fail only when it is first needed."""
    for number, address in enumerate(settings.notify, 1):
        try:
            _sender(address)
        except InputError as error:
            raise InputError(f"Address {number} of [alerts] notify cannot be used. {error}") from None
    expand(settings.heartbeat or "")


def call_heartbeat(address: str) -> str | None:
    """Call the heartbeat address. Return what went wrong, without revealing the address."""
    try:
        with requests.get(protect(expand(address)), timeout=_HEARTBEAT_TIMEOUT_SECONDS, stream=True) as reply:
            return None if reply.ok else f"The heartbeat address answered with status {reply.status_code}."
    except InputError as error:
        return f"The heartbeat was not sent. {error}"
    except (requests.RequestException, ValueError) as error:
        return f"The heartbeat address could not be reached ({type(error).__name__})."


def _sender(address: str) -> "Apprise":
    import apprise  # slow to import, and most runs have nothing to send

    logging.getLogger("apprise").disabled = True  # its messages quote addresses
    sender = apprise.Apprise()
    if not sender.add(protect(expand(address))):
        raise InputError('It is not an Apprise URL. Write it like "json://host/path" or "mailto://...".')
    if "overflow=" not in address:  # a service with short messages would reject a long notification every time
        sender[0].overflow_mode = apprise.OverflowMode.SPLIT
    return sender


def _send(address: str, notification: Notification) -> str | None:
    try:
        sender = _sender(address)
    except InputError as error:
        return str(error)
    sent = sender.notify(
        title=notification.title, body=notification.body, notify_type=notification.apprise_type, body_format="text"
    )
    return None if sent else "It did not accept the notification."
