"""How the reader's errors point at a place in a file."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from loadfc.errors import InputError

_LONGEST_QUOTE = 48
_LONGEST_LIST = 16
_LONGEST_NAME = 200
_mask: ContextVar[Callable[[str], str]] = ContextVar("mask", default=str)


class LineError(InputError):
    """One line, or row of a sheet, is at fault."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


class NoRowsError(InputError):
    """A file holds no values yet, which is harmless beside files that do."""


@dataclass(frozen=True)
class Offer:
    """Settings that may answer a question, and when they are the right answer."""

    settings: dict[str, Any]
    when: str = ""


class Question(InputError):
    """What the file leaves open. Its offers are tried before any is shown; `otherwise` is shown as it is."""

    def __init__(self, problem: str, offers: Iterable[Offer], otherwise: str = "", line: int | None = None) -> None:
        super().__init__(problem)
        self.offers, self.otherwise, self.line = list(offers), otherwise, line
        self.file_name = ""

    @property
    def keys(self) -> set[str]:
        return {key for offer in self.offers for key in offer.settings}

    @property
    def topic(self) -> set[str] | str:
        """Questions that the same settings answer are one question."""
        return self.keys or str(self)


@contextmanager
def masking(mask: Callable[[str], str]) -> Iterator[None]:
    """Within this block, hide secrets in messages with the function `mask`."""
    token = _mask.set(mask)
    try:
        yield
    finally:
        _mask.reset(token)


def masked(text: str) -> str:
    return _mask.get()(text)


@contextmanager
def naming(file_name: str) -> Iterator[None]:
    """Begin the message of any input error with the file's name."""
    try:
        yield
    except Question as question:
        question.file_name = question.file_name or file_name
        raise
    except InputError as error:
        place = f"{file_name}, line {error.line}" if isinstance(error, LineError) else file_name
        kind = NoRowsError if isinstance(error, NoRowsError) else InputError
        raise kind(masked(f"{place}: {error}")) from None


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text[:_LONGEST_NAME])


def quoted(text: str) -> str:
    """A piece of a file, made short and printable."""
    text = masked(text)
    shown = printable(text[:_LONGEST_QUOTE])
    return f'"{shown}..."' if len(text) > _LONGEST_QUOTE else f'"{shown}"'


def listed(texts: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(texts))
    hidden = len(distinct) - _LONGEST_LIST
    return ", ".join(map(quoted, distinct[:_LONGEST_LIST])) + (f" and {hidden} more" if hidden > 0 else "")
