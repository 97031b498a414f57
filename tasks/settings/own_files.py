"""Protect the files that loadfc reads or stores from being overwritten by a delivery or by `--out`."""

import os
import re
from collections import defaultdict
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

from loadfc.errors import InputError
from tasks.secrets import expand

_WILDCARD = re.compile(r"[*?[]")


class OwnFiles:
    """The settings file, the store and the inputs. Comparisons follow symlinks and ignore case, as some disks do."""

    def __init__(self, settings_path: Path, store: Path, inputs: dict[str, str]) -> None:
        """`inputs` maps each file source's `path` to the name of its table in the settings."""
        self._settings_path, self._store, self._inputs = settings_path, store, inputs

    def refuse(self, path: Path, key: str) -> None:
        """Raise if `path` is protected, or would be read as an input once written. `key` names its setting."""
        real = _real(path)
        for end in range(len(real) + 1):
            for pattern, what in self._by_start.get(real[:end], ()):
                if _matches(real[end:].split("/"), pattern.split("/")):
                    raise InputError(f"{key} leads to {what}. Write somewhere else, such as to a folder of its own.")

    @cached_property
    def _by_start(self) -> dict[str, list[tuple[str, str]]]:
        """Patterns indexed by the text before their first wildcard, so that a lookup need not try every site's."""
        found = defaultdict(list)
        found[_real(self._settings_path)].append(("", "the settings file"))
        found[f"{_real(self._store)}/"].append(("**", "a place inside the store"))
        for path, table in self._inputs.items():
            with suppress(InputError):  # An unset variable is reported when the source is read.
                target, what = expand(path), f"a file that [{table}] reads"
                if "://" in target:
                    continue
                found[_real(self._settings_path.parent, target)].append(("", what))
                if wildcard := _WILDCARD.search(target):
                    folder, name = os.path.split(target[: wildcard.start()])
                    start = f"{_real(self._settings_path.parent, folder).rstrip('/')}/{name.casefold()}"
                    found[start].append((Path(target[wildcard.start() :]).as_posix().casefold(), what))
        return found


def _real(path: Path, below: str = "") -> str:
    return Path(os.path.realpath(path / os.path.expanduser(below))).as_posix().casefold()  # noqa: PTH111 (never raises)


def _matches(parts: list[str], patterns: list[str]) -> bool:
    """Match as `glob` does: only `**` crosses folders."""
    if not patterns:
        return not parts
    if patterns[0] == "**":
        return any(_matches(parts[skipped:], patterns[1:]) for skipped in range(len(parts) + 1))
    return bool(parts) and fnmatchcase(parts[0], patterns[0]) and _matches(parts[1:], patterns[1:])
