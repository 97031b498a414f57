"""Expected failures. Each message names the cause and the remedy, and is shown without a traceback."""

from collections.abc import Iterable


class LoadfcError(Exception):
    """The work could not be done.

    `code` identifies the cause, such as "file_missing", for logic that must not depend on the wording of the message.
    It defaults to `default_code`, or else to the name of the class.
    """

    default_code = ""

    def __init__(self, *args: object, code: str | None = None) -> None:
        super().__init__(*args)
        self.code = code or self.default_code or type(self).__name__


class InputError(LoadfcError):
    """A setting, an argument or an input file is wrong."""


class TooLittleHistoryError(LoadfcError):
    """There are too few usable days to fit a model."""


class FitError(LoadfcError):
    """A fit did not converge, or gave a forecast that cannot be right."""


class SecondOpinionError(LoadfcError):
    """The second opinion's model is missing, too slow, or gave no forecast."""


# What numerical code raises on data that it cannot cope with. NumPy's LinAlgError is a ValueError.
MODEL_FAILURES = (FitError, TooLittleHistoryError, ArithmeticError, ValueError, LookupError)


def is_unexpected(error: Exception) -> bool:
    """Return whether a model failure may be a bug, in which case its traceback should be shown."""
    return not isinstance(error, FitError | TooLittleHistoryError | SecondOpinionError)


def summarize(error: Exception) -> str:
    """Return the first sentence of a model failure's message, after the name of its type if it is unexpected."""
    sentence = str(error).strip().partition("\n")[0].split(". ")[0].rstrip(".")
    return f"{type(error).__name__}: {sentence}" if is_unexpected(error) else sentence


def some_names(names: Iterable[str], most: int = 5) -> str:
    """Join at most `most` names for a message, and say how many more there are."""
    names = list(names)
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)
