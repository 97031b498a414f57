"""Keeps users' text as text in Markdown."""

import re
from collections.abc import Iterable

# Markup, and what would make a link of an address. An underscore within a word is neither.
_MARKUP = re.compile(r"[\\`*\[\]<>|~&$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")


def markdown_text(words: str) -> str:
    """One line on which nothing is markup, also inside a table."""
    return _MARKUP.sub(r"\\\g<0>", " ".join(words.split()))


def markdown_table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    return "\n".join(f"| {' | '.join(map(markdown_text, row))} |" for row in (header, ("---",) * len(header), *rows))
