"""Escapes text from users and sources, so that Markdown and spreadsheets display it literally."""

import re
from collections.abc import Iterable

# This matches markup and whatever would turn a URL into a link, but not an underscore within a word.
_MARKUP = re.compile(r"[\\`*\[\]<>|~&$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
_CODE = re.compile(r"(?<!`)`([^`\n]+)`(?!`)")


def split_code(message: str) -> list[str]:
    """Split a message at its backticks. The pieces at odd positions are commands or settings, to be shown as code."""
    return _CODE.split(message)


def markdown_text(words: str) -> str:
    """Return the text on one line with all markup escaped, so that it is also safe in a table cell."""
    return _MARKUP.sub(r"\\\g<0>", " ".join(words.split()))


def markdown_message(message: str) -> str:
    """Like `markdown_text`, but show what is in backticks as code. The result is not safe in a table cell."""
    pieces = enumerate(split_code(" ".join(message.split())))
    return "".join(f"`{piece}`" if place % 2 else _MARKUP.sub(r"\\\g<0>", piece) for place, piece in pieces)


def markdown_table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    return "\n".join(f"| {' | '.join(map(markdown_text, row))} |" for row in (header, ("---",) * len(header), *rows))


def as_csv_text(text: str) -> str:
    """Prefix the text with an apostrophe if a spreadsheet would treat it as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
