"""Suggest settings that fix a problem. A setting is suggested only if the files then give plausible values."""

import json
from collections.abc import Callable

from loadfc.errors import InputError
from loadfc.io.errors import Fix, Question, masked
from loadfc.io.options import ReadOptions

_MAX_SETTINGS = 4  # The most settings that one suggestion may combine.
_MAX_TRIALS = 40
_MIN_TRIALS = 5
_TRIAL_BYTES = 200_000_000  # All trials together read about this much, so a large file is still refused promptly.


class Adviser:
    """Tests the fixes of a `Question`. `is_plausible` reads the files again with other settings."""

    def __init__(self, settings: ReadOptions, is_plausible: Callable[[ReadOptions], bool], byte_count: int) -> None:
        self.settings, self.is_plausible = settings, is_plausible
        self.trials_left = min(_MAX_TRIALS, max(_MIN_TRIALS, _TRIAL_BYTES // max(byte_count, 1)))

    def message(self, question: Question) -> str:
        """Return the message for a question, with those of its fixes that work."""
        working = self._working(question, self.settings, _MAX_SETTINGS, len(question.fixes))
        choices = [f"{self._written(fix)} {fix.when}".strip() for fix in working]
        advice = f"Set {', or '.join(choices)}." if choices else ""
        place = question.file_name + (f", line {question.line}" if question.line else "")
        remedy = f"{advice} {question.otherwise}".strip()
        if not remedy:
            remedy = "No setting that was tried makes it readable. Correct the file, or export it again."
        return masked(f"{place}: {question}\n{remedy}")

    def _working(self, question: Question, settings: ReadOptions, depth: int, enough: int) -> list[Fix]:
        working: list[Fix] = []
        for fix in question.fixes:
            if len(working) < enough and (whole := self._completed(fix, settings, depth)):
                working.append(whole)
        return working

    def _completed(self, fix: Fix, settings: ReadOptions, depth: int) -> Fix | None:
        """Return the fix, extended by any further setting that it clearly needs, or None if it does not help."""
        changed = _with(settings, fix.settings)
        if not depth or self.trials_left <= 0 or changed == settings:
            return None
        self.trials_left -= 1
        try:
            return fix if self.is_plausible(changed) else None
        except Question as further:
            if further.keys & fix.settings.keys() - {"columns", "where"}:
                return None
            answers = self._working(further, changed, depth - 1, enough=2)
        except InputError:
            return None
        if len(answers) == 1:
            return Fix(_merged(fix.settings, answers[0].settings), fix.when)
        return fix if answers else None

    def _written(self, fix: Fix) -> str:
        changed = _with(self.settings, fix.settings)
        values = {
            key: getattr(changed, key) if isinstance(value, dict) else value for key, value in fix.settings.items()
        }
        return " and ".join(f"{key} = {_toml(value)}" for key, value in values.items())


def _merged(settings: dict, more: dict) -> dict:
    return settings | {
        key: settings.get(key, {}) | value if isinstance(value, dict) else value for key, value in more.items()
    }


def _with(settings: ReadOptions, changes: dict) -> ReadOptions:
    given = {name: getattr(settings, name) for name in settings.model_fields_set}
    return type(settings).model_validate(_merged(given, changes))


def _toml(value: object) -> str:
    if isinstance(value, dict):
        pairs = (
            f"{key if key.isascii() and key.isidentifier() else _toml(key)} = {_toml(item)}"
            for key, item in value.items()
        )
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False)
