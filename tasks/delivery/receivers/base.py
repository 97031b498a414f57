"""What every receiver is given, and how it fails."""

import posixpath
import time
import uuid
from dataclasses import dataclass, field
from typing import Protocol

from loadfc.errors import LoadfcError
from storage.files.atomic import PARTIAL_SUFFIX


class RefusedError(LoadfcError):
    """The receiver would not take this parcel, and may take the next."""


class UnreachableError(LoadfcError):
    """The receiver takes nothing at present."""


@dataclass(frozen=True)
class Upload:
    path: str = field(repr=False)
    content: bytes = field(repr=False)
    key: str  # the same for a repeat
    deadline: float  # by `time.monotonic`

    def seconds_left(self) -> float:
        """Asked before a file takes its name: once the run has given up, a newer issue may be there."""
        if (left := self.deadline - time.monotonic()) <= 0:
            raise UnreachableError("It was too slow.")
        return left


class Receiver(Protocol):
    def send(self, upload: Upload) -> None: ...

    def close(self) -> None:
        """Does not wait, also while a `send` hangs."""


def partial_name(path: str) -> str:
    """Beside the file, hidden, and with a suffix that no reader looks for."""
    return posixpath.join(posixpath.dirname(path), f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
