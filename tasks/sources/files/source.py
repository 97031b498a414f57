"""The `file` source, and the description of its files that `loadfc inspect` prints."""

from typing import Literal

import pandas as pd
from pydantic import Field

from loadfc.data.input_kinds import INPUT_KINDS
from loadfc.data.schema import conform
from loadfc.io.errors import masking
from loadfc.io.options import ReadOptions
from loadfc.io.reader import ReadResult, read_series
from loadfc.io.request import ReadRequest
from loadfc.io.series.summary import describe
from tasks.secrets import redact
from tasks.sources.base import Request, Source
from tasks.sources.files.bookmark import Files
from tasks.sources.files.locate import contents
from tasks.sources.http.client import Client

_MAX_NOTES = 20


class _PathSource(Source):
    """A separate base class keeps `path` before the reader's options. Stored digests depend on that order."""

    source: Literal["file"] = "file"
    path: str = Field(min_length=1)


class FileSource(ReadOptions, _PathSource):
    """A path, glob or URL that leads to tables, metering standards' files, or archives of them."""

    provides = tuple(INPUT_KINDS)
    windowed = False

    def __hash__(self) -> int:
        return hash(self.path)  # The inherited hash fails on the fields that are dictionaries.

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        return self.read_files(self.files(request, client), request).drop(columns="line", errors="ignore")

    def files(self, request: Request, client: Client) -> Files:
        with masking(redact):
            return list(contents(self.path, request.folder, client, request.established))

    def read_files(self, files: Files, request: Request) -> pd.DataFrame:
        """Parse the files. Each row includes the `file` and `line` that it came from."""
        return _read(self, request, files).rows


def inspect(source: FileSource, request: Request, client: Client) -> list[str]:
    """Read the source and return lines that describe its format, its contents, the assumptions and the warnings."""
    result = _read(source, request, source.files(request, client))
    rows = conform(result.rows, request.series, request.site, source.known_after(request.series))
    with masking(redact):
        summary = describe(rows, request.series, request.timezone)
    lines = [
        *result.notes[:_MAX_NOTES],
        *summary,
        *(f"Assumed: {text}" for text in result.assumptions[:_MAX_NOTES]),
        *(f"Warning: {' '.join(text.splitlines())}" for text in request.warnings),
    ]
    return [redact(line) for line in lines]


def _read(source: FileSource, request: Request, files: Files) -> ReadResult:
    wanted = ReadRequest(request.series, request.site, request.now, request.established, request.inherited)
    result = read_series(files, wanted, source, mask=redact)
    for message, code in result.warnings:
        request.warn(message, code)
    return result
