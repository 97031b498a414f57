"""Tells the operator, through Apprise and the heartbeat. A failure to tell never fails a run."""

import logging
import threading
import time
from typing import TYPE_CHECKING

import requests

from loadfc.errors import InputError
from tasks.alerts.digest import Notice
from tasks.secrets import expand, protect
from tasks.settings.settings import AlertSettings

if TYPE_CHECKING:
    from apprise import Apprise

_HEARTBEAT_TIMEOUT_SECONDS = 10
_SEND_SECONDS = 20.0


def send(addresses: dict[int, str], notices: dict[int, Notice]) -> dict[int, str]:
    """Send each address its notice, all at once. Both are by the address's number. Returns why some did not arrive."""
    problems = dict.fromkeys(notices, f"It did not answer within {_SEND_SECONDS:g} s.")

    def attempt(number: int) -> None:
        problems[number] = _send(addresses[number], notices[number]) or ""

    threads = [threading.Thread(target=attempt, args=(number,), daemon=True) for number in notices]
    deadline = time.monotonic() + _SEND_SECONDS
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
    return {number: problem for number, problem in problems.items() if problem}


def check_addresses(settings: AlertSettings) -> None:
    """Refuse now an address that would fail only when it is first needed."""
    for number, address in enumerate(settings.notify, 1):
        try:
            _sender(address)
        except InputError as error:
            raise InputError(f"Address {number} of [alerts] notify cannot be used. {error}") from None
    expand(settings.heartbeat or "")


def beat(address: str) -> str | None:
    """Call the heartbeat address. Returns what went wrong, without the address."""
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
    if "overflow=" not in address:  # a service with short messages would refuse a long digest for ever
        sender[0].overflow_mode = apprise.OverflowMode.SPLIT
    return sender


def _send(address: str, notice: Notice) -> str | None:
    try:
        sender = _sender(address)
    except InputError as error:
        return str(error)
    sent = sender.notify(title=notice.title, body=notice.body, notify_type=notice.kind, body_format="text")
    return None if sent else "It did not accept the notice."
