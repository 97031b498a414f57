"""Validate one table of the settings, with errors that name the key and the remedy."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from loadfc.errors import InputError

Table = dict[str, Any]
Model = TypeVar("Model", bound=BaseModel)


class Keys(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)


def checked(keys: type[Model], table: Table, where: str) -> Model:
    refuse_unknown(table, keys.model_fields, where)
    with explained(where):
        return keys.model_validate(table)


def refuse_unknown(table: Table, known: Iterable[str], where: str) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"{_heading(where)}Unknown key {key!r}. {suggestion(key, known)}")


def check_name(name: str, noun: str) -> None:
    if not name.strip() or not name.isprintable() or len(name) > 100:
        raise InputError(f"{name[:100]!r} cannot name a {noun}. Use 1 to 100 printable characters.")


def suggestion(word: str, known: Iterable[str]) -> str:
    nearest = get_close_matches(word.lower(), list(known), n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose among: {', '.join(sorted(known))}."


@contextmanager
def explained(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{_heading(where)}{error}", code=error.code) from None
    except ValidationError as error:
        raise InputError(_heading(where) + _describe(error.errors()[0])) from None


def _describe(problem: Any) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "missing":
        return f"{key} is missing. Add it."
    if problem["type"] == "tuple_type":
        return f"{key} must be a list. Put its values in square brackets."
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
    return f"{key}: {message}. Correct its value." if key else f"{message}."


def _heading(where: str) -> str:
    return f"[{where}] " if where else ""
