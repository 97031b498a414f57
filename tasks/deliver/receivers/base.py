"""The interface of a receiver, and its errors."""

import posixpath
import time
import uuid
from dataclasses import dataclass, field
from typing import Protocol

from loadfc.errors import LoadfcError
from storage.files.atomic import PARTIAL_SUFFIX
from tasks.sources.errors import UnreachableError


class RefusedError(LoadfcError):
    """The receiver rejected this file, but may accept the next."""


@dataclass(frozen=True)
class Upload:
    path: str = field(repr=False)
    content: bytes = field(repr=False)
    key: str  # the idempotency key, which is the same when the same content is sent again
    deadline: float  # by `time.monotonic`
    warnings: list[str] = field(default_factory=list)  # the receiver adds any problem that did not stop the upload

    def seconds_left(self) -> float:
        """Call this before the final rename. After the timeout, a newer issue may already have that name."""
        if (left := self.deadline - time.monotonic()) <= 0:
            raise UnreachableError("The upload timed out.")
        return left


class Receiver(Protocol):
    def send(self, upload: Upload) -> None: ...

    def check(self) -> None:
        """Raise `UnreachableError` if a local file, such as a key, cannot be used."""
        return

    def close(self) -> None:
        """Close any connection. This must return at once, even while a `send` is hanging."""
        return


def partial_name(path: str, stem: str | None = None) -> str:
    """Return a temporary name in the same folder. It is hidden, and has a suffix that no reader looks for."""
    return posixpath.join(posixpath.dirname(path), f".{stem or uuid.uuid4().hex}{PARTIAL_SUFFIX}")
