"""Read a set of files into one series.

If that fails or gives a warning, settings are suggested, but only those with which the files give plausible values.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import pandas as pd

from loadfc.errors import InputError
from loadfc.io.errors import Fix, Question, as_toml, masked, masking
from loadfc.io.findings import Findings
from loadfc.io.formats.archive import unpacked
from loadfc.io.options import ReadOptions
from loadfc.io.request import ReadRequest
from loadfc.io.series.file_set import FileSet

_MAX_WARNINGS = 3

_MAX_SETTINGS = 4  # The most settings that one suggestion may combine.
_SUM_SETTINGS = ("columns", "where", "sheet", "table", "duplicates")
_MAX_TRIALS = 40
_MIN_TRIALS = 5
_TRIAL_BYTES = 200_000_000  # All trials together read about this much, so a large file is still refused promptly.


@dataclass(frozen=True)
class ReadResult:
    """The rows that were read, and an account of how the files were interpreted."""

    rows: pd.DataFrame  # The input's columns, plus the `file` and `line` of each row where they are known.
    notes: list[str]  # What the files or the options state.
    assumptions: list[str]  # What neither states, and the reader took for granted.
    warnings: list[tuple[str, str]]  # Each is a message and its code.
    # The "column", "unit" and "timezone" that the last file was read with, whether set, stated or inferred. A key is
    # absent if it does not apply. The texts stay the same while the file only grows, or is saved in another format.
    interpretation: dict[str, str]


def read_series(
    files: Iterable[tuple[str, bytes]], request: ReadRequest, options: ReadOptions, mask: Callable[[str], str] = str
) -> ReadResult:
    """Read `files`, each a name and its bytes, into the rows of one input.

    `mask` hides secrets. It is applied to every message, and to any text from a file before that is shortened for
    quoting. Raises `InputError` if the files cannot be read. The message then suggests options that make them readable.
    """
    with masking(mask):
        file_set = FileSet(list(unpacked(files)), request)

        def is_plausible(other: ReadOptions) -> bool:
            trial = Findings(request.established, request.inherited)
            file_set.rows(other, trial)
            changes_sum = any(getattr(other, key) != getattr(options, key) for key in _SUM_SETTINGS)
            return trial.is_plausible and not (changes_sum and trial.may_sum_wrongly)

        adviser = _Adviser(options, is_plausible, sum(len(file.data) for file in file_set.files))
        findings = Findings(request.established, request.inherited)
        try:
            rows = file_set.rows(options, findings)
        except Question as question:
            question.file_name = question.file_name or findings.file_name
            question.fixes += [fix for fix in file_set.other_readings(question, options) if fix not in question.fixes]
            raise InputError(adviser.message(question), code=question.code) from None
        shown = (*findings.inferences, *findings.warnings[:_MAX_WARNINGS])
        warnings = [(adviser.message(question), question.code) for question in shown]
    notes, assumptions = list(map(mask, findings.notes)), list(map(mask, findings.assumptions))
    interpretation = {key: mask(text) for key, text in findings.interpretation.items()}
    return ReadResult(rows, notes, assumptions, warnings, interpretation)


class _Adviser:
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
            if any(fix.targets & other.targets for other in further.fixes):  # It is asked about again.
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
        return " and ".join(f"{key} = {as_toml(value)}" for key, value in values.items())


def _merged(settings: dict, more: dict) -> dict:
    return settings | {
        key: settings.get(key, {}) | value if isinstance(value, dict) else value for key, value in more.items()
    }


def _with(settings: ReadOptions, changes: dict) -> ReadOptions:
    given = {name: getattr(settings, name) for name in settings.model_fields_set}
    return type(settings).model_validate(_merged(given, changes))
