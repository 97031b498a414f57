"""Read a set of files into one series."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import pandas as pd

from loadfc.errors import InputError
from loadfc.io.advice import Adviser
from loadfc.io.errors import Question, masking
from loadfc.io.findings import Findings
from loadfc.io.formats.archive import unpacked
from loadfc.io.options import ReadOptions
from loadfc.io.request import ReadRequest
from loadfc.io.series.file_set import FileSet

_MAX_WARNINGS = 3


@dataclass(frozen=True)
class ReadResult:
    """The rows that were read, and an account of how the files were interpreted."""

    rows: pd.DataFrame  # The input's columns, plus the `file` and `line` of each row where they are known.
    notes: list[str]  # What the files or the options state.
    assumptions: list[str]  # What neither states, and the reader took for granted.
    warnings: list[tuple[str, str]]  # Each is a message and its code.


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
            return trial.is_plausible

        adviser = Adviser(options, is_plausible, sum(len(file.data) for file in file_set.files))
        findings = Findings(request.established, request.inherited)
        try:
            rows = file_set.rows(options, findings)
        except Question as question:
            question.file_name = question.file_name or findings.file_name
            raise InputError(adviser.message(question), code=question.code) from None
        shown = (*findings.inferences, *findings.warnings[:_MAX_WARNINGS])
        warnings = [(adviser.message(question), question.code) for question in shown]
    return ReadResult(rows, list(map(mask, findings.notes)), list(map(mask, findings.assumptions)), warnings)
