"""Takes one delivery's parcels to its receiver, over one connection and each within a limit of time."""

import hashlib
import time

from loadfc.errors import LoadfcError
from tasks.delivery.contents import file_content
from tasks.delivery.owed import Parcel
from tasks.delivery.receivers.base import Receiver, UnreachableError, Upload
from tasks.delivery.receivers.file_system import FileSystem
from tasks.delivery.receivers.folder import Folder
from tasks.delivery.receivers.web import Web
from tasks.run.deadline import OutOfTimeError, within
from tasks.settings.deliveries import Delivery, check_options
from tasks.settings.destinations import SFTP, WEB, Destination
from tasks.settings.keys import explained

# Chosen by hand.
_SEND_SECONDS = 15.0
_SLOWEST_BYTES_PER_SECOND = 200_000  # a large file gets that much longer


class Courier:
    def __init__(self, delivery: Delivery) -> None:
        self._delivery = delivery
        self._receiver: Receiver | None = None

    def send(self, parcel: Parcel) -> None:
        """Raises `RefusedError`, `UnreachableError`, or `InputError` if the settings or the environment are wrong."""
        delivery, to = self._delivery, self._delivery.to.resolved()
        delivery.check_paths(to, [parcel.site], parcel.day)
        receiver = self._receiver = self._receiver or _receiver_for(delivery, to)
        content = file_content(parcel.contents, delivery.unit, to.suffix)
        key = hashlib.sha256(delivery.delivery_id.encode() + content).hexdigest()[:32]
        seconds = _SEND_SECONDS + len(content) / _SLOWEST_BYTES_PER_SECOND
        upload = Upload(to.filled(parcel.site, parcel.day, expanded=True), content, key, time.monotonic() + seconds)
        try:
            within(seconds, lambda: receiver.send(upload))
        except Exception as error:
            if isinstance(error, OutOfTimeError) or time.monotonic() >= upload.deadline:
                raise UnreachableError(f"It did not finish within {seconds:.0f} s. Check the receiver.") from None
            if isinstance(error, LoadfcError):
                raise
            # A library's message may quote a credential.
            raise UnreachableError(f"It failed with {type(error).__name__}. Check `to` and `options`.") from None

    def close(self) -> None:
        if self._receiver:
            self._receiver.close()


def check_deliveries(deliveries: tuple[Delivery, ...]) -> None:
    """Refuse now what would fail only when it is first needed, such as a variable that is not set."""
    for number, delivery in enumerate(deliveries, 1):
        with explained(f"delivery {number}"):
            to = delivery.to.resolved()
            to.filled(None, None, expanded=True)
            delivery.check_paths(to, delivery.sites)
            _receiver_for(delivery, to).close()


def _receiver_for(delivery: Delivery, to: Destination) -> Receiver:
    """Reads the credentials, and does not connect yet."""
    check_options(to, delivery.options)
    if to.scheme in WEB:
        return Web(to, delivery.options)
    if to.scheme in SFTP:
        from tasks.delivery.receivers.sftp import Sftp  # needs the extra

        return Sftp(to, delivery.options, delivery.folder)
    return FileSystem(to, delivery.options) if to.scheme else Folder(delivery.folder)
