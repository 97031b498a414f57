"""The `file` source: its files read to one series, with advice where they cannot be."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from loadfc.data.schema import conform
from loadfc.errors import InputError
from tasks.secrets import redact
from tasks.sources.base import Request
from tasks.sources.files.advice import Adviser
from tasks.sources.files.bookmark import Files
from tasks.sources.files.faults import Question
from tasks.sources.files.findings import Findings
from tasks.sources.files.formats.archive import unpacked
from tasks.sources.files.locate import contents
from tasks.sources.files.series.reading import Reading
from tasks.sources.files.series.summary import describe
from tasks.sources.files.settings import FileSettings
from tasks.sources.http.client import Client

_MOST_NOTES = 20
_MOST_WARNINGS = 3
# Once an input has been read, a file or a column that is gone is more likely its supplier's fault than a setting's.
_BLAMES_A_SETTING = re.compile(r"(?<=\. )Correct (?=`)")
_WORKED_BEFORE = "This input has been read before, so check what supplies it. If it has changed for good, change "


class FileSource(FileSettings):
    """A path, glob or URL of tables, of metering standards' files, or of archives of them."""

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        return self.read_files(self.files(request, client), request).drop(columns="line", errors="ignore")

    def files(self, request: Request, client: Client) -> Files:
        with _minding_the_past(request):
            return list(contents(self.path, request.folder, client))

    def read_files(self, files: Files, request: Request) -> pd.DataFrame:
        """The rows, with the `file` and the `line` that each is from."""
        with _minding_the_past(request):
            return _read(self, request, files)[0]


@contextmanager
def _minding_the_past(request: Request) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if request.established and _BLAMES_A_SETTING.search(str(error)):
            raise InputError(_BLAMES_A_SETTING.sub(_WORKED_BEFORE, str(error))) from None
        raise


def inspect(source: FileSource, request: Request, client: Client) -> list[str]:
    """Read the source, and say what its files said and hold; then what was assumed, and what is in doubt."""
    rows, findings = _read(source, request, list(contents(source.path, request.folder, client)))
    rows = conform(rows, request.series, request.site, source.known_after(request.series))
    lines = [
        *findings.said[:_MOST_NOTES],
        *describe(rows, request.series, request.timezone),
        *(f"Assumed: {text}" for text in findings.assumed[:_MOST_NOTES]),
        *(f"Warning: {' '.join(text.splitlines())}" for text in request.warnings),
    ]
    return [redact(line) for line in lines]


def _read(settings: FileSettings, request: Request, files: Files) -> tuple[pd.DataFrame, Findings]:
    reading = Reading(list(unpacked(files)), request)

    def makes_sense(other: FileSettings) -> bool:
        trial = Findings(request.established, request.inherited)
        reading.rows(other, trial)
        return trial.makes_sense

    adviser = Adviser.for_files(settings, makes_sense, sum(len(file.data) for file in reading.files))
    findings = Findings(request.established, request.inherited)
    try:
        rows = reading.rows(settings, findings)
    except Question as question:
        question.file_name = question.file_name or findings.file_name
        raise InputError(adviser.message(question)) from None
    for doubt in (*findings.changes, *findings.doubts[:_MOST_WARNINGS]):
        request.warn(adviser.message(doubt))
    return rows, findings
