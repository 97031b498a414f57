"""The reader's errors, and helpers that quote a file safely in a message."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from loadfc.errors import InputError, some_names

_LONGEST_QUOTE = 48
_LONGEST_LIST = 16
_LONGEST_NAME = 200
_mask: ContextVar[Callable[[str], str]] = ContextVar("mask", default=str)


class ReadError(InputError):
    """The file is damaged, or its format is not supported."""

    default_code = "unreadable_file"


class LineError(ReadError):
    """One line of a file, or one row of a sheet, is invalid."""

    default_code = "bad_line"

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line

    def __reduce__(self) -> tuple:
        return type(self), (self.line, str(self)), self.__dict__


class NoRowsError(ReadError):
    """A file holds no values yet. The reader skips it if other files hold some."""

    default_code = "no_rows"


@dataclass(frozen=True)
class Fix:
    """Settings that may resolve a `Question`. `when` tells the user in which case they are the right choice."""

    settings: dict[str, Any]
    when: str = ""

    @property
    def targets(self) -> set[tuple[str, str]]:
        """Each setting's name, with the keys that it sets if it is a table such as `columns`."""
        return {
            (name, key) for name, value in self.settings.items() for key in (value if isinstance(value, dict) else [""])
        }


class Question(ReadError):
    """A problem that a setting may resolve, such as an ambiguous date. It is raised, or recorded as a warning.

    Its fixes are tested before they are shown. `otherwise` is further advice that is always shown.
    """

    default_code = "ambiguous_format"

    def __init__(
        self, problem: str, fixes: Iterable[Fix] = (), otherwise: str = "", line: int | None = None, *, code: str = ""
    ) -> None:
        super().__init__(problem, code=code)
        self.fixes, self.otherwise, self.line = list(fixes), otherwise, line
        self.file_name = ""

    @property
    def keys(self) -> set[str]:
        return {key for fix in self.fixes for key in fix.settings}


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
    """Prefix the message of any `InputError` with the file's name, and keep its code."""
    try:
        yield
    except Question as question:
        question.file_name = question.file_name or file_name
        raise
    except InputError as error:
        place = f"{file_name}, line {error.line}" if isinstance(error, LineError) else file_name
        kind = NoRowsError if isinstance(error, NoRowsError) else InputError
        raise kind(masked(f"{place}: {error}"), code=error.code) from None


def correct_setting(key: str, established: bool) -> str:
    """Return the remedy for a setting that names something missing. If it worked before, the supplier is suspected."""
    if established:
        return f"This input has been read before, so check what supplies it. If it has changed for good, change `{key}`"
    return f"Correct `{key}`"


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text[:_LONGEST_NAME])


def quoted(text: str) -> str:
    """Quote text from a file for a message: masked, shortened and printable."""
    text = masked(text)
    shown = printable(text[:_LONGEST_QUOTE])
    return f'"{shown}..."' if len(text) > _LONGEST_QUOTE else f'"{shown}"'


def listed(texts: Iterable[str]) -> str:
    return some_names(map(quoted, dict.fromkeys(texts)), _LONGEST_LIST)


def as_toml(value: object) -> str:
    if isinstance(value, dict):
        pairs = (
            f"{key if key.isascii() and key.isidentifier() else as_toml(key)} = {as_toml(item)}"
            for key, item in value.items()
        )
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False)
