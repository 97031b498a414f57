"""How a fetch fails."""

from collections.abc import Callable
from typing import TypeVar

from loadfc.errors import LoadfcError

Fetched = TypeVar("Fetched")


class SourceError(LoadfcError):
    """An outside service failed, or sent something that is not data."""

    def __init__(self, message: str, status: int | None = None, *, code: str | None = None) -> None:
        super().__init__(message, code=code or (f"http_{status}" if status else "unusable_reply"))
        self.status = status


class TransientError(SourceError):
    """A fault that another try may not meet: a busy server, a broken connection, a cut-off body."""

    def __init__(self, message: str, status: int | None = None, retry_after_seconds: float = 0.0) -> None:
        super().__init__(message, status, code="transient")
        self.retry_after_seconds = retry_after_seconds


def if_published(fetch: Callable[[], Fetched]) -> Fetched | None:
    """What `fetch` returns; None if the service says that it has no such thing."""
    try:
        return fetch()
    except SourceError as error:
        if error.status in (404, 410):
            return None
        raise
