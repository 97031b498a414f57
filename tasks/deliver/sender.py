"""Uploads one delivery's files to its receiver over one connection, each with a timeout."""

import hashlib
import time
from contextlib import closing

from loadfc.errors import LoadfcError
from tasks.deliver.contents import file_content
from tasks.deliver.files import DeliveryFile
from tasks.deliver.receivers.base import Receiver, UnreachableError, Upload
from tasks.deliver.receivers.file_system import FileSystem
from tasks.deliver.receivers.folder import Folder
from tasks.deliver.receivers.web import Web
from tasks.settings.deliveries import Delivery, check_options
from tasks.settings.destinations import SFTP, WEB, Destination
from tasks.settings.keys import explained
from tasks.timeouts import TimedOutError, call_with_timeout

SEND_SECONDS = 15.0
_SLOWEST_BYTES_PER_SECOND = 200_000  # the timeout grows with the file's size at this rate


class Sender:
    def __init__(self, delivery: Delivery) -> None:
        self._delivery = delivery
        self._receiver: Receiver | None = None

    def send(self, file: DeliveryFile) -> list[str]:
        """Return the receiver's warnings.

        Raises `RefusedError`, `UnreachableError`, or `InputError` if the settings or the environment are wrong.
        """
        delivery, to = self._delivery, self._delivery.to.resolved()
        delivery.check_paths(to, [file.site], file.day)
        receiver = self._receiver = self._receiver or _receiver_for(delivery, to)
        content = file_content(file.contents, delivery.shape, to.suffix)
        key = hashlib.sha256(delivery.delivery_id.encode() + content).hexdigest()[:32]
        seconds = SEND_SECONDS + len(content) / _SLOWEST_BYTES_PER_SECOND
        upload = Upload(to.filled(file.site, file.day, expanded=True), content, key, time.monotonic() + seconds)
        try:
            call_with_timeout(seconds, lambda: receiver.send(upload))
        except Exception as error:
            if isinstance(error, TimedOutError) or time.monotonic() >= upload.deadline:
                raise UnreachableError(
                    f"The upload did not finish within {seconds:.0f} s. Check the receiver."
                ) from None
            if isinstance(error, LoadfcError):
                raise
            # A library's message may quote a credential.
            raise UnreachableError(f"The upload raised {type(error).__name__}. Check `to` and `options`.") from None
        return upload.warnings

    def close(self) -> None:
        if self._receiver:
            self._receiver.close()


def check_deliveries(deliveries: tuple[Delivery, ...]) -> dict[str, LoadfcError]:
    """Find the faults that would show only at delivery, without contacting any receiver.

    Raises `InputError` for one that needs a restart, such as an unset variable. Returns by label those that can be
    fixed while the service runs, such as a wrong key file.
    """
    faults: dict[str, LoadfcError] = {}
    for number, delivery in enumerate(deliveries, 1):
        with explained(f"delivery {number}"):
            to = delivery.to.resolved()
            to.filled(None, None, expanded=True)
            delivery.check_paths(to, delivery.sites)
            try:
                with closing(_receiver_for(delivery, to)) as receiver:
                    receiver.check()
            except UnreachableError as error:
                faults[delivery.label] = error
    return faults


def _receiver_for(delivery: Delivery, to: Destination) -> Receiver:
    """Create the receiver. This reads the environment, but does not connect yet."""
    check_options(to, delivery.options)
    if to.scheme in WEB:
        return Web(to, delivery.options)
    if to.scheme in SFTP:
        try:
            from tasks.deliver.receivers.sftp import Sftp
        except ImportError:
            message = "sftp:// needs asyncssh, from the sftp extra. Install it: pip install 'loadfc[sftp]'."
            raise UnreachableError(message, code="extra_missing") from None
        return Sftp(to, delivery.options, delivery.folder)
    return FileSystem(to, delivery.options) if to.scheme else Folder(delivery.folder)
