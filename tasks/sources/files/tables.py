"""What the `file` and `sql` sources share: they pass bytes to `loadfc.io`, and take its options."""

from abc import abstractmethod
from collections.abc import Hashable

import pandas as pd

from loadfc.data.input_kinds import INPUT_KINDS
from loadfc.data.schema import conform
from loadfc.io.errors import masking
from loadfc.io.options import ReadOptions
from loadfc.io.reader import ReadResult, read_series
from loadfc.io.series.summary import describe
from tasks.secrets import redact
from tasks.sources.base import Request, Source
from tasks.sources.files.bookmark import Files, Groups
from tasks.sources.http.client import Client

_MAX_NOTES = 20


class TableSource(ReadOptions, Source):
    """A source of the user's own tables."""

    provides = tuple(INPUT_KINDS)
    windowed = False

    @property
    @abstractmethod
    def contents_key(self) -> Hashable:
        """Sources with the same key have the same `files`."""

    @abstractmethod
    def files(self, request: Request, client: Client) -> Files:
        """Return everything that the source holds."""

    def groups(self, files: Files, request: Request) -> Groups:
        """Return each station's files."""
        return {"": files}

    def parse(self, files: Files, request: Request) -> ReadResult:
        """Return the files' rows, with an account of how they were interpreted."""
        return read_series(files, request, self, mask=redact)

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        return self.read_files(self.files(request, client), request).drop(columns="line", errors="ignore")

    def read_files(self, files: Files, request: Request) -> pd.DataFrame:
        """Parse the files. Each row includes the `file` and `line` that it came from."""
        return _read(self, request, files).rows


def inspect(source: TableSource, request: Request, client: Client) -> list[str]:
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


def _read(source: TableSource, request: Request, files: Files) -> ReadResult:
    result = source.parse(files, request)
    request.interpretation.clear()
    request.interpretation.update(result.interpretation)
    for message, code in result.warnings:
        request.warn(message, code)
    return result
