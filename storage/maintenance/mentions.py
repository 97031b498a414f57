"""Finds the names of sites and meters in text, however a message, a path or a page has spelled them."""

import json
import re
from collections.abc import Collection, Iterable

from storage.files.layout import slug

FORGOTTEN = "[forgotten]"
_LONGEST_PLAIN_NUMBER = 4  # a name of so few digits is also a part of dates, times and figures


class Mentions:
    """A name counts where no letter or digit adjoins it, unless it is a part of one of the `other_names` there."""

    def __init__(self, names: Collection[str], other_names: Iterable[str] = ()) -> None:
        own = {spelling for name in names for spelling in _spellings(name)}
        others = {spelling for name in {FORGOTTEN, *other_names}.difference(names) for spelling in _spellings(name)}
        longer = {other for other in others.difference(names) if any(spelling in other for spelling in own)}
        # The empty group marks another name. The longest spelling that fits is the one that was meant.
        choices = (
            _pattern(spelling) + "()" * (spelling in longer) for spelling in sorted(own | longer, key=len, reverse=True)
        )
        self._pattern = re.compile(rf"(?:(?<![^\W_])|(?<=\\[nt])|(?<=%[0-9A-F]{{2}}))(?:{'|'.join(choices)})(?![^\W_])")

    def are_in(self, text: str) -> bool:
        return any(match.lastindex is None for match in self._pattern.finditer(text))

    def are_in_json(self, text: str) -> bool:
        """Search only the strings, so that a meter named 12 is not found in every count."""
        return any(map(self.are_in, re.findall(r'"(?:[^"\\]|\\.)*"', text)))

    def masked(self, text: str) -> str:
        return self._pattern.sub(lambda match: FORGOTTEN if match.lastindex is None else match[0], text)


def _spellings(name: str) -> set[str]:
    """Return the name, its form in a line of text, and its forms in folder names and in Prefect's keys."""
    return {name, " ".join(name.split()), slug(name), re.sub("[^a-z0-9]+", "-", slug(name))}


def _pattern(spelling: str) -> str:
    if spelling.isdigit() and len(spelling) <= _LONGEST_PLAIN_NUMBER:
        return rf"(?<!\d[-.,:]){spelling}(?![-.,:]\d)"
    return "".join(letter if letter.isascii() and letter.isalnum() else _escaped(letter) for letter in spelling)


def _escaped(letter: str) -> str:
    """Match a character as it is, or as Python, Markdown, JSON or a URL escapes it."""
    in_json = re.escape(json.dumps(letter)[1:-1])
    in_url = "".join(f"%{byte:02X}" for byte in letter.encode())
    return rf"(?:\\{{0,7}}(?:{re.escape(letter)}|{in_json})|{in_url})"
