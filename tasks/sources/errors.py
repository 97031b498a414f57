"""Errors from external services."""

from collections.abc import Callable
from typing import TypeVar

from loadfc.errors import LoadfcError

Fetched = TypeVar("Fetched")


class SourceError(LoadfcError):
    """An external service failed, or sent something that is not data. The default code names the HTTP status."""

    def __init__(self, message: str, status: int | None = None, *, code: str | None = None) -> None:
        super().__init__(message, code=code or (f"http_{status}" if status else "unusable_reply"))
        self.status = status


class TransientError(SourceError):
    """A failure that is worth retrying, such as a busy server, a broken connection or a truncated reply."""

    def __init__(self, message: str, status: int | None = None, retry_after_seconds: float = 0.0) -> None:
        super().__init__(message, status, code="transient")
        self.retry_after_seconds = retry_after_seconds


class UnreachableError(LoadfcError):
    """No connection or login was possible, so nothing can be read from this server or sent to it at present."""

    retry_after_seconds = 0.0  # the pause that it asked for


def if_published(fetch: Callable[[], Fetched]) -> Fetched | None:
    """Return the result of `fetch`, or None if the service answers 404 or 410."""
    try:
        return fetch()
    except SourceError as error:
        if error.status in (404, 410):
            return None
        raise
