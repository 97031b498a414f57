"""The `file` source: its files read to one series, with advice where they cannot be."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, Literal

import pandas as pd
from pydantic import Field

from loadfc.data.input_kinds import INPUT_KINDS, InputKind
from loadfc.data.schema import conform
from loadfc.errors import InputError
from loadfc.io.faults import masking
from loadfc.io.options import ReadOptions
from loadfc.io.reader import ReadResult, read_series
from loadfc.io.request import ReadRequest
from loadfc.io.series.summary import describe
from tasks.secrets import redact
from tasks.sources.base import Request, Source
from tasks.sources.files.bookmark import Files
from tasks.sources.files.locate import contents
from tasks.sources.http.client import Client

_MOST_NOTES = 20
_MOST_WARNINGS = 3
# Once an input has been read, a file or a column that is gone is more likely its supplier's fault than a setting's.
_BLAMES_A_SETTING = re.compile(r"(?<=\. )Correct (?=`)")
_WORKED_BEFORE = "This input has been read before, so check what supplies it. If it has changed for good, change "


class _PathSource(Source):
    """A separate base class keeps `path` before the reader's options. Stored digests depend on that order."""

    source: Literal["file"] = "file"
    path: str = Field(min_length=1)


class FileSource(ReadOptions, _PathSource):
    """A path, glob or URL of tables, of metering standards' files, or of archives of them."""

    provides: ClassVar[tuple[InputKind, ...]] = tuple(INPUT_KINDS)
    windowed: ClassVar[bool] = False

    def __hash__(self) -> int:
        return hash(self.path)  # The inherited hash fails on the fields that are dictionaries.

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        return self.read_files(self.files(request, client), request).drop(columns="line", errors="ignore")

    def files(self, request: Request, client: Client) -> Files:
        with masking(redact), _minding_the_past(request):
            return list(contents(self.path, request.folder, client))

    def read_files(self, files: Files, request: Request) -> pd.DataFrame:
        """The rows, with the `file` and the `line` that each is from."""
        with _minding_the_past(request):
            return _read(self, request, files).rows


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
    result = _read(source, request, source.files(request, client))
    rows = conform(result.rows, request.series, request.site, source.known_after(request.series))
    with masking(redact):
        summary = describe(rows, request.series, request.timezone)
    lines = [
        *result.notes[:_MOST_NOTES],
        *summary,
        *(f"Assumed: {text}" for text in result.assumptions[:_MOST_NOTES]),
        *(f"Warning: {' '.join(text.splitlines())}" for text in request.warnings),
    ]
    return [redact(line) for line in lines]


def _read(source: FileSource, request: Request, files: Files) -> ReadResult:
    wanted = ReadRequest(request.series, request.site, request.now, request.established, request.inherited)
    result = read_series(files, wanted, source, mask=redact)
    for message in result.warnings:
        request.warn(message)
    return result
